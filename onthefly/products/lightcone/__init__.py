"""Light cones: the particles as an observer at z = 0 sees them."""

"""Mock galaxies made during a run, in the box and on its light cones."""

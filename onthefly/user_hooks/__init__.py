"""What a run does for users' own hooks: it measures halos, finds particles and stores tables."""

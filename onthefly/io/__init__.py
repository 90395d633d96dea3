"""Where a run's files go, their format version, and the guard of their directory."""

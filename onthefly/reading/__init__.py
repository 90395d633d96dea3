"""A run's files as tables. Nothing here starts MPI or loads numba."""

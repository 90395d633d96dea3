"""Everything that moves between ranks. Only this package imports mpi4py."""

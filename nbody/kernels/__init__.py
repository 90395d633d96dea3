"""What kernels are written with: arrays, compilation, threads, sorting, hashing and the like."""

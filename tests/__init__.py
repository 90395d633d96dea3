import os

# swiftsimio has numba look for a GPU, and it would find the simulator's half of a driver.
os.environ["NUMBA_DISABLE_CUDA"] = "1"

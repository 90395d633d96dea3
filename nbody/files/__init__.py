"""Opening text and HDF5 files."""

"""GADGET HDF5 snapshots."""

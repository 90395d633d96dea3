"""Snapshots: GADGET's and SWIFT's HDF5, GADGET's binary and Abacus's slices in; GADGET HDF5 out."""

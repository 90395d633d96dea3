"""Abacus's subsamples A and B."""

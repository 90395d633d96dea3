"""Merger trees from tracer particles, by the ACACIA method (Ivkovic and Teyssier 2022)."""

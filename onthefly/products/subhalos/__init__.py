"""Subhalos by their history: each halo keeps its particles after it falls into another."""

"""Dumps of all particles."""

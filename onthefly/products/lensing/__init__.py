"""Weak lensing in the Born approximation, from the maps of a light cone's shells."""

"""The errors that users catch, from a module that is quick to load."""

from nbody.errors import InputError, StoppedEarly

__all__ = ["InputError", "StoppedEarly"]

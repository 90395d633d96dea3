"""Initial conditions from a seed."""

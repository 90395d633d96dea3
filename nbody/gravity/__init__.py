"""P³M gravity: a mesh for the long range and a pair sum for the short."""

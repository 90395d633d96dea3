"""The implementations of the operations that touch every particle."""

"""The parameters that belong to no product, and the kinds of value that any parameter can have."""

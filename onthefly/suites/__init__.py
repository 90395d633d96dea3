"""Many runs from one parameter file: their design, and the groups of ranks that make them."""

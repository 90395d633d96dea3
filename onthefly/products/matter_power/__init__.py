"""The matter power spectrum, and a picture of a slice, at each epoch."""

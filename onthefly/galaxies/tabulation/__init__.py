"""A galaxy model's mean clustering, from pairs of halos and particles that are counted once."""

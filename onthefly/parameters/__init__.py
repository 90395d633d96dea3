"""The parameter file: its schema, how it is read, and how it is resolved into a plan."""

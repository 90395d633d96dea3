"""The error that stands for a mistake in what the user supplied."""


class InputError(ValueError):
    """A bad parameter or input file. Its message names the cause; commands exit with status 2."""

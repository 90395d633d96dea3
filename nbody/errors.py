"""The ways in which a run ends early without being at fault."""


class InputError(ValueError):
    """A bad parameter or input file. Its message names the cause; commands exit with status 2."""


class DeviceError(RuntimeError):
    """A GPU ran out of memory, or gave wrong answers. Commands exit with status 1."""


class StoppedEarly(SystemExit):
    """The run wrote a checkpoint and stopped, on a signal or ahead of its wall limit.

    It is raised on every rank. Left uncaught, it ends the process with status 75.
    """

    STATUS = 75

    def __init__(self) -> None:
        super().__init__(self.STATUS)

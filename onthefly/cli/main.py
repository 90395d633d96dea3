"""The commands. Exit status: 0 done, 2 bad input, 1 any other failure, 75 stopped early."""

import gc
import logging
import os
import signal
import sys
from collections.abc import Sequence
from typing import NoReturn


def main(arguments: Sequence[str], is_program: bool = False) -> int:
    """Carry out a command line, and return its exit status."""
    # The libraries are imported only now, so that `run_and_exit` has prepared for them.
    from nbody.errors import InputError, StoppedEarly
    from nbody.parallel.failures import explained, needs_no_traceback
    from onthefly.io.log import logger, report_once, warnings_as_notes
    from onthefly.io.suite import SuiteError

    try:
        from onthefly.cli.dispatch import carry_out  # here, where Ctrl-C is caught

        if is_program:
            gc.freeze()
            gc.enable()
        with warnings_as_notes():
            carry_out(arguments)
    except InputError as error:
        report_once(str(error), logging.ERROR)
        return 2
    except SuiteError as error:
        report_once(str(error), logging.ERROR)
        return 1
    except StoppedEarly:
        return StoppedEarly.STATUS
    except KeyboardInterrupt:
        print("interrupted", file=sys.stderr)
        return 128 + signal.SIGINT
    except BrokenPipeError:  # as under `| head`; Python would complain again as it exits
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 1
    except Exception as error:
        if not needs_no_traceback(error):
            raise
        logger.error(explained(error))
        return 1
    return 0


def run_and_exit(*command: str) -> NoReturn:
    """The program: `main` on these words and then the process's own arguments."""
    gc.disable()  # collecting among the libraries' million objects only costs time
    # Or numpy's idle threads would spin for a tenth of a second, on cores that other ranks need.
    os.environ.setdefault("OPENBLAS_THREAD_TIMEOUT", "16")
    status = main([*command, *sys.argv[1:]], is_program=True)
    gc.freeze()
    sys.exit(status)

"""The commands. Exit status: 0 done, 2 bad input, 1 any other failure, 75 stopped early."""

import gc
import os
import signal
import sys
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any, NoReturn

from nbody.errors import InputError, InputWarning, StoppedEarly
from nbody.parallel.failures import explained, needs_no_traceback
from onthefly.cli.printing import report_once


def main(arguments: Sequence[str], is_program: bool = False) -> int:
    """Carry out a command line, and return its exit status."""
    try:
        from onthefly.cli.dispatch import carry_out  # here, where Ctrl-C is caught

        if is_program:
            gc.freeze()
            gc.enable()
        with _warnings_as_notes():
            carry_out(arguments)
    except InputError as error:
        report_once(f"error: {error}", sys.stderr)
        return 2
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
        print(f"error: {explained(error)}", file=sys.stderr)
        return 1
    return 0


def run_and_exit(*command: str) -> NoReturn:
    """The program: `main` on these words and then the process's own arguments."""
    gc.disable()  # collecting among the libraries' million objects only costs time
    status = main([*command, *sys.argv[1:]], is_program=True)
    gc.freeze()
    sys.exit(status)


@contextmanager
def _warnings_as_notes() -> Iterator[None]:
    with warnings.catch_warnings():
        usual = warnings.showwarning

        def show(message: Any, category: type[Warning], *place: Any) -> None:
            if issubclass(category, InputWarning):
                print(f"note: {message}", file=sys.stderr, flush=True)
            else:
                usual(message, category, *place)

        warnings.showwarning = show  # type: ignore[assignment]
        warnings.simplefilter("default", InputWarning)
        yield

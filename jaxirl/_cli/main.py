"""The entry point: exit statuses, and the settings that suit a process of its own."""

import gc
import io
import os
import shlex
import sys
import warnings
from collections.abc import Sequence
from typing import Any

from cyclopts import CycloptsError

from jaxirl._base.cache import cache_through_environment
from jaxirl._base.errors import InputError, StorageError
from jaxirl._base.text import printable
from jaxirl._base.wording import ON_COMMAND_LINE, TYPED_COMMAND
from jaxirl._cli.commands import app
from jaxirl._cli.output import INTERRUPTED

_OBJECTS_BETWEEN_COLLECTIONS = 500_000


def _tell(text: Any) -> None:
    print(printable(str(text)), file=sys.stderr)


def execute(arguments: Sequence[str]) -> int:
    """0 when the work was done, 1 when results could not be stored or `check` fails,
    2 for bad input, 3 when `verify` does not pass, 130 when interrupted."""
    token = ON_COMMAND_LINE.set(True)
    typed = TYPED_COMMAND.set(shlex.join(["jaxirl", *(word for word in arguments if word != "--json")]))
    try:
        with warnings.catch_warnings():
            warnings.showwarning = lambda message, *_, **__: _tell(f"Warning: {message}")
            command, bound, _ = app.parse_args(arguments, exit_on_error=False, print_error=False)
            return command(*bound.args, **bound.kwargs) or 0
    except (InputError, CycloptsError) as error:
        _tell(f"Error: {error}")
        return 2
    except StorageError as error:
        _tell(f"Error: {error}")
        return 1
    except KeyboardInterrupt:
        _tell("Interrupted. A study resumes from its finished chunks when its command is repeated.")
        return INTERRUPTED
    except BrokenPipeError:
        pass
    except OSError as error:  # Files have errors of their own, so this comes from printing.
        _tell(f"Error: {error.filename or 'standard output'} could not be used ({error.strerror}).")
        return 1
    finally:
        ON_COMMAND_LINE.reset(token)
        TYPED_COMMAND.reset(typed)
    return 0


def main() -> None:
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(errors="backslashreplace")  # σ must not crash a legacy console.
    # The matrices here are small: BLAS threads would only fight the study's own for the cores.
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    cache_through_environment()
    # Importing and tracing make millions of objects that last, and looking through them for cycles only takes time.
    gc.set_threshold(_OBJECTS_BETWEEN_COLLECTIONS)
    status = execute(sys.argv[1:])
    gc.freeze()
    try:
        sys.stdout.flush()
    except OSError as error:
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())  # Or Python would try again as it exits.
        if not status and not isinstance(error, BrokenPipeError):
            _tell(f"Error: standard output could not be written ({error.strerror}).")
            status = 1
    if status == INTERRUPTED:
        # All is saved, and nobody wants to wait for a compilation that is still under way.
        sys.stderr.flush()
        os._exit(status)
    sys.exit(status)

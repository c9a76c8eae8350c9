"""One family of exceptions and warnings."""

import inspect
import os
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any


class Error(Exception):
    """Base of every exception that aartgpu raises on purpose."""


class InputError(Error, ValueError):
    """An argument or setting is out of range or of the wrong kind."""


class FileError(Error, OSError):
    """A file is missing, damaged, foreign, in use, or would be overwritten."""


class BackendError(Error, RuntimeError):
    """A backend cannot run here, or gives wrong results."""


class ResourceError(Error, MemoryError):
    """A request needs more memory or disk than there is."""


class ConvergenceError(Error, ArithmeticError):
    """An iterative solve did not reach its tolerance."""


class RingFitError(Error, ValueError):
    """The amplitudes do not determine a ring diameter."""


class AccuracyWarning(UserWarning):
    """A result was computed, but may be less accurate than it looks."""


class BackendWarning(UserWarning):
    """`auto` chose a slower backend than it might have, or a backend must work in a slower way."""


def warn(message: str, category: type[Warning] = AccuracyWarning) -> None:
    """Warn at the first caller outside the package."""
    package = str(Path(__file__).parent.parent) + os.sep
    level = 1
    frame = inspect.currentframe()
    while frame is not None and frame.f_code.co_filename.startswith(package):
        level += 1
        frame = frame.f_back
    warnings.warn(message, category, stacklevel=level)


@contextmanager
def noting_warnings(notes: list[str]) -> Iterator[None]:
    """Add to `notes` the text of each warning that bears on the numbers. Warnings still show as they arise."""
    with warnings.catch_warnings():
        show = warnings.showwarning

        def note(message: Warning | str, *rest: Any, **options: Any) -> None:
            if str(message) in notes:
                return
            if not isinstance(message, BackendWarning):
                notes.append(str(message))
            show(message, *rest, **options)

        warnings.simplefilter("always", UserWarning)
        warnings.showwarning = note
        yield

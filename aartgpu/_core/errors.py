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
    package, level, frame = str(Path(__file__).parent) + os.sep, 1, inspect.currentframe()
    while frame is not None and frame.f_code.co_filename.startswith(package):
        level, frame = level + 1, frame.f_back
    warnings.warn(message, category, stacklevel=level)


@contextmanager
def noting_warnings(notes: list[str]) -> Iterator[None]:
    """Warnings still show as they arise, and the texts of those that bear on the numbers are added to `notes`."""
    with warnings.catch_warnings():
        show = warnings.showwarning

        def note(message: Warning | str, *rest: Any, **options: Any) -> None:
            if str(message) not in notes:
                notes.extend([] if isinstance(message, BackendWarning) else [str(message)])
                show(message, *rest, **options)

        warnings.simplefilter("always", UserWarning)
        warnings.showwarning = note
        yield

"""Errors that say which table they come from."""

from collections.abc import Iterator
from contextlib import contextmanager

from .._core.errors import InputError, RingFitError


@contextmanager
def in_table(name: str) -> Iterator[None]:
    try:
        yield
    except (InputError, RingFitError) as error:
        raise InputError(f"[{name}] {error}") from None

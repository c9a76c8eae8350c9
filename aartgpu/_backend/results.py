"""Results that wait on the backend, so that many can come to the host together."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from itertools import accumulate, pairwise
from typing import Generic, TypeVar

import numpy as np

from .arrays import Array

T = TypeVar("T", covariant=True)
R = TypeVar("R")


@dataclass(frozen=True)
class DeviceResult(Generic[T]):
    """A result that `finish` works out from `arrays`, once they are on the host. `Backend.fetch` gets it."""

    arrays: Sequence[Array]
    finish: Callable[..., T]

    def then(self, step: Callable[[T], R]) -> "DeviceResult[R]":
        """Add a step on the host."""
        finish = self.finish  # and not `self`, whose arrays may go as soon as they are copied
        return DeviceResult(self.arrays, lambda *arrays: step(finish(*arrays)))

    @property
    def nbytes(self) -> int:
        return sum(array.nbytes for array in self.arrays)


def ready_result(value: R) -> DeviceResult[R]:
    """Wrap a value that is on the host already."""
    return DeviceResult((), lambda: value)


def copy_of(array: Array) -> DeviceResult[np.ndarray]:
    """Ask for an array itself."""
    return DeviceResult((array,), np.asarray)


def gather(parts: Sequence[DeviceResult[R]]) -> DeviceResult[list[R]]:
    """Join several results into a list, for which the host waits only once."""
    finishes = [part.finish for part in parts]
    bounds = list(pairwise(accumulate((len(part.arrays) for part in parts), initial=0)))

    def finish_all(*arrays: np.ndarray) -> list[R]:
        return [finish(*arrays[start:stop]) for finish, (start, stop) in zip(finishes, bounds, strict=True)]

    return DeviceResult([array for part in parts for array in part.arrays], finish_all)

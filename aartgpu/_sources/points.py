"""The events at which a source is sampled, and the form of the function that samples it there."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from .._backend.arrays import Array
from .._backend.base import Backend
from .._core import validation
from .._core.errors import InputError
from .._core.units import LENGTH_IN_M, TIME_IN_M, Unit
from .._fluid.base_flow import BaseFlow
from .._fluid.photons import Photons
from .._geodesics.view import View
from .monitor import NullMonitor

# sampler(time, out, add) writes weight × intensity into `out`, or adds it if `add` is true. On a GPU, `out` is CuPy's
# counterpart of a NumPy array.
Sampler: TypeAlias = Callable[[float, np.ndarray, bool], None]

_RADIANS = Unit("radians", {"rad": 1})


@dataclass(frozen=True)
class EmissionPoints:
    """The events at which null geodesics cross the disk, as flat arrays on the backend.

    `t` is counted from the time of the frame. `weight` multiplies the intensity: it holds ζ g^power and, in a camera,
    the area of the screen that each ray stands for.
    """

    backend: Backend
    view: View
    flow: BaseFlow
    r: Array
    phi: Array
    t: Array
    weight: Array
    resident: dict[int, Array]  # by a grid's id, all its frames on the backend, or None if it is streamed
    monitor: NullMonitor = field(default_factory=NullMonitor)
    photons: Photons | None = None  # None in the disk's own plane, where there are no rays
    unit: Unit | None = None  # that a user's function must return, if the source is a property of the gas

    def blank(self) -> Array:
        """Allocate an uninitialized array with one value for each point."""
        return self.backend.xp.empty(self.r.size, dtype=self.weight.dtype)

    def scaled(self, factor: float) -> "EmissionPoints":
        """Give the same points with their weights multiplied by `factor`."""
        photons = self.photons
        if photons:
            photons = replace(photons, scale=factor * photons.scale)
        return replace(self, weight=self.weight * factor, photons=photons)


def write_or_add(values: Array, out: Array, add: bool) -> None:
    if add:
        out += values
    else:
        out[...] = values


def checked_events(r: ArrayLike, phi: ArrayLike, t: ArrayLike) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Check the arguments of a built-in source's `evaluate`, and broadcast them to one shape."""
    r = validation.reals("r", r, unit=LENGTH_IN_M)
    phi = validation.reals("phi", phi, unit=_RADIANS)
    t = validation.reals("t", t, unit=TIME_IN_M)
    if (r <= 0).any():
        raise InputError(f"r must be positive, not {r.min():g}")
    try:
        r, phi, t = np.broadcast_arrays(r, phi, t)
    except ValueError:
        raise InputError(f"r, phi and t must broadcast together, not {r.shape}, {phi.shape} and {t.shape}") from None
    return r, phi, t

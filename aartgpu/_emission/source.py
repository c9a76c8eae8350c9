"""What every source offers, and sources made of others."""

import numbers
from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, TypeAlias

import numpy as np

from .. import _checks
from .._backend.base import Array, Backend, chunks
from .._errors import InputError
from .._geometry.view import View
from .flows import AnyFlow

# sampler(time, out, add) writes weight × intensity into `out`, or adds it.
Sampler: TypeAlias = Callable[[float, Array, bool], None]


@dataclass(frozen=True)
class Points:
    """Events in the disk, `t` after the time of the frame, as flat arrays on the backend."""

    backend: Backend
    view: View
    flow: AnyFlow
    r: Array
    phi: Array
    t: Array
    weight: Array
    resident: dict[int, Array]  # whole cubes on the backend by their id, shared by the samplers of one movie

    def blank(self) -> Array:
        return self.backend.xp.empty(self.r.size, dtype=np.float32)


def write(values: Array, out: Array, add: bool) -> None:
    if add:
        out += values
    else:
        out[...] = values


class Source(ABC):
    """The intensity of the disk as a function of r, φ and t. Sources add, and scale by a number."""

    __array_ufunc__ = None  # so that a NumPy number on the left scales us

    @abstractmethod
    def _sampler(self, points: Points) -> Sampler:
        """Do once whatever does not depend on the time of the frame."""

    @property
    def _stationary(self) -> bool:
        return False

    @property
    def _fades(self) -> bool:
        """Whether a nearly dark frame is to be expected, as of a flare that has yet to begin."""
        return False

    def _mean(self) -> "Source":
        """This source without its random fluctuations."""
        return self

    def _doubts(self, view: View, flow: AnyFlow) -> list[str]:
        """Reasons why images of it may be inaccurate."""
        return []

    def __add__(self, other: Any) -> "Source":
        if isinstance(other, int) and other == 0:  # the start of sum()
            return self
        return Sum(self, as_source(other))

    __radd__ = __add__

    def __mul__(self, factor: Any) -> "Source":
        if not isinstance(factor, numbers.Real):
            return NotImplemented
        return Scaled(self, _checks.real("the factor of a source", factor, 0))

    __rmul__ = __mul__


class StationarySource(Source):
    @abstractmethod
    def _weighted(self, points: Points) -> Array: ...

    @property
    def _stationary(self) -> bool:
        return True

    def _sampler(self, points: Points) -> Sampler:
        values = self._weighted(points)
        return lambda time, out, add: write(values, out, add)


@dataclass(frozen=True)
class Sum(Source):
    first: Source
    second: Source

    def _sampler(self, points: Points) -> Sampler:
        first, second = self.first._sampler(points), self.second._sampler(points)

        def sample(time: float, out: Array, add: bool) -> None:
            first(time, out, add)
            second(time, out, True)

        return sample

    @property
    def _stationary(self) -> bool:
        return self.first._stationary and self.second._stationary

    @property
    def _fades(self) -> bool:
        return self.first._fades or self.second._fades

    def _mean(self) -> Source:
        return Sum(self.first._mean(), self.second._mean())

    def _doubts(self, view: View, flow: AnyFlow) -> list[str]:
        return self.first._doubts(view, flow) + self.second._doubts(view, flow)


@dataclass(frozen=True)
class Scaled(Source):
    source: Source
    factor: float

    def _sampler(self, points: Points) -> Sampler:
        return self.source._sampler(replace(points, weight=points.weight * self.factor))

    @property
    def _stationary(self) -> bool:
        return self.source._stationary

    @property
    def _fades(self) -> bool:
        return self.source._fades

    def _mean(self) -> Source:
        return Scaled(self.source._mean(), self.factor)

    def _doubts(self, view: View, flow: AnyFlow) -> list[str]:
        return self.source._doubts(view, flow)


@dataclass(frozen=True)
class CustomSource(Source):
    """A source of one's own: `function(r, phi, t)` takes NumPy arrays, with φ from -π to π, and returns the intensity.

    It runs on the CPU whatever the backend. If it ignores t, say `stationary=True` and it is called only once.
    """

    function: Callable[[np.ndarray, np.ndarray, np.ndarray], Any]
    stationary: bool = False

    def __post_init__(self) -> None:
        if not callable(self.function):
            raise InputError(f"a source must be a Source or a function of (r, phi, t), not {str(self.function)[:60]}")
        _checks.flag("stationary", self.stationary)

    @property
    def _stationary(self) -> bool:
        return self.stationary

    def _sampler(self, points: Points) -> Sampler:
        backend = points.backend
        r, phi, t, weight = (backend.to_host(array) for array in (points.r, points.phi, points.t, points.weight))
        phi = (phi + np.pi) % (2 * np.pi) - np.pi

        def weighted(time: float) -> Array:
            values = np.empty(r.size, np.float32)
            for part in chunks(r.size, 1 << 16):
                given = self.function(r[part].copy(), phi[part].copy(), t[part] + time)
                intensity = _checks.returned("the source function", given, r[part].shape)
                if intensity.min() < 0 or intensity.max() > 1e30:
                    worst = intensity.argmin() if intensity.min() < 0 else intensity.argmax()
                    where = f"{intensity[worst]:g} at r = {r[part][worst]:g}"
                    raise InputError(f"the source function must return intensities from 0 to 1e30, not {where}")
                values[part] = intensity * weight[part]
            return backend.to_device(values)

        if self.stationary:
            values = weighted(0.0)
            return lambda time, out, add: write(values, out, add)
        return lambda time, out, add: write(weighted(time), out, add)


def as_source(source: Any) -> Source:
    return source if isinstance(source, Source) else CustomSource(source)


def intensity_at(
    backend: Backend,
    source: Source,
    view: View,
    flow: AnyFlow,
    r: np.ndarray,
    phi: np.ndarray,
    weight: Any = 1.0,
    resident: dict[int, Array] | None = None,
) -> Callable[[float], Array]:
    """A function of time that gives weight × intensity at fixed places in the disk, flattened."""
    r, phi, weight = (np.ravel(array) for array in np.broadcast_arrays(r, phi, weight))
    r, phi, t = (backend.to_device(array, np.float64) for array in (r, phi, np.zeros(r.size)))
    points = Points(backend, view, flow, r, phi, t, backend.to_device(weight, np.float32), resident or {})
    sampler = source._sampler(points)

    def at(time: float) -> Array:
        out = points.blank()
        sampler(time, out, False)
        return out

    return at

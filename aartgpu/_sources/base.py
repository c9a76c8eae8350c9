"""What every source offers, and sources made of others."""

import math
import numbers
from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Literal, NamedTuple, TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from .._backend.arrays import Array
from .._backend.base import Backend
from .._backend.select import get_backend
from .._core import validation
from .._core.errors import InputError
from .._core.units import INTENSITY, Unit, as_quantity, is_quantity, time_for_mass, unit_of_source
from .._fluid.flows import BaseFlow
from .._fluid.magnetic import MagneticField
from .._fluid.photons import Photons
from .._geodesics.view import View
from .monitor import Watch
from .structure import Detail, Scene
from .terms import Gridded, Term

SourceFunction: TypeAlias = Callable[[np.ndarray, np.ndarray, np.ndarray], ArrayLike]  # of r, φ and t
# sampler(time, out, add) writes weight × intensity into `out`, or adds it.
Sampler: TypeAlias = Callable[[float, Array, bool], None]

DIMMEST = 1e-18  # an image whose peak intensity is less loses its fainter parts to the range of float32


@dataclass(frozen=True)
class Points:
    """Events in the disk, `t` after the time of the frame, as flat arrays on the backend."""

    backend: Backend
    view: View
    flow: BaseFlow
    r: Array
    phi: Array
    t: Array
    weight: Array
    resident: dict[int, Array]  # by their id, whole cubes on the backend, or None for one that is streamed
    watch: Watch = field(default_factory=Watch)
    photons: Photons | None = None  # None in the disk's own plane, where there are no rays
    unit: Unit | None = None  # that a user's function must return, if the source is a property of the gas

    def blank(self) -> Array:
        return self.backend.xp.empty(self.r.size, dtype=self.weight.dtype)

    def scaled(self, factor: float) -> "Points":
        photons = self.photons and replace(self.photons, scale=factor * self.photons.scale)
        return replace(self, weight=self.weight * factor, photons=photons)


class Nature(NamedTuple):
    """How a source's light reaches the camera."""

    beamed: bool = True  # whether any of it takes the factor ζ g^power
    own_power: float | None = None  # about the least power of g in the rest, which depends on the photon
    frequency: float | None = None  # in GHz, if it is in janskys
    fields: tuple[MagneticField, ...] = ()
    absorbs: bool = False
    mass: float | None = None  # in suns, if it is a plasma, whose depth depends on it
    period: float | None = None  # in M, the shortest after which one of its fields or grids repeats in time
    gridded: bool = False  # whether any of it is a `GriddedSource`
    unit: str = INTENSITY.name  # of its values, if they were given as a density, a temperature or a magnetic strength

    def power(self, redshift_power: float) -> float:
        """The least in all of it."""
        return min([redshift_power] * self.beamed + [each for each in [self.own_power] if each is not None])

    def units(self) -> str:
        return "arbitrary units" if self.frequency is None else f"janskys at {self.frequency:g} GHz"


class Fluctuation(NamedTuple):
    """A lognormal factor of a source. `on` gives another profile with it, at another σ."""

    sigma: float
    on: Callable[["Source", float], "Source"]


def write(values: Array, out: Array, add: bool) -> None:
    if add:
        out += values
    else:
        out[...] = values


class Source(ABC):
    """The intensity of the disk as a function of r, φ and t. Sources add, and scale by a number."""

    __array_ufunc__ = None  # so that a NumPy number on the left scales us
    _unit = INTENSITY  # to which its values were converted, if they were given as an Astropy quantity

    @abstractmethod
    def prepare(self, points: Points) -> Sampler:
        """Do once whatever does not depend on the time of the frame."""

    @property
    def is_stationary(self) -> bool:
        return False

    @property
    def _fades(self) -> bool:
        """Whether a nearly dark frame is to be expected, as of a flare that has yet to begin."""
        return False

    @property
    def radiative_properties(self) -> Nature:
        return Nature(unit=self._unit.name)

    def _fluctuations(self) -> list[Fluctuation]:
        """Those that `without_fluctuations` leaves out."""
        return []

    def _lognormal_grid(self) -> Gridded | None:
        """If it is no more than its steady `without_fluctuations` times the lognormal values of this grid."""
        return None

    def without_fluctuations(self) -> "Source":
        """This source without its random fluctuations."""
        return self

    @abstractmethod
    def structure(self, scene: Scene) -> list[Detail]:
        """What a camera must resolve."""

    def accuracy_warnings(self, scene: Scene) -> list[str]:
        """Reasons why images of it may be inaccurate."""
        return []

    def _why_dark(self, scene: Scene) -> str | None:
        """Name the cause of a dark image, and its remedy, if that lies in the source."""
        if self._fades:
            return None
        mean = self.without_fluctuations()
        peak = exact_intensity(mean, scene.view, scene.some_flow, *sample_events(scene, mean)).max()
        return faintness(float(peak), scene)

    def _terms(self, view: View, flow: BaseFlow) -> list[Term] | None:
        """None for a source that only its sampler can evaluate."""
        return None

    def __add__(self, other: "SourceLike | Literal[0]") -> "Source":
        if isinstance(other, int) and other == 0:  # the start of sum()
            return self
        from .custom import as_source

        return Sum(self, as_source(other))

    __radd__ = __add__

    def __mul__(self, factor: float) -> "Source":
        given = as_quantity(factor)
        if not (isinstance(given, numbers.Real) or is_quantity(given)):
            return NotImplemented
        unit = unit_of_source(given)
        own_unit = "Jy" if self.radiative_properties.frequency else self.radiative_properties.unit
        if unit is not INTENSITY and own_unit != INTENSITY.name:
            raise InputError(f"a source in {own_unit} cannot be multiplied by a quantity in {unit.name}")
        return Scaled(self, validation.real("the factor of a source", given, 0, unit=unit), unit.name)

    __rmul__ = __mul__


SourceLike: TypeAlias = Source | SourceFunction


def time_unit_of(source: Source) -> Unit:
    """Give the unit M of time, to which a plasma's mass converts a duration."""
    return time_for_mass(source.radiative_properties.mass)


def shortest_period(*sources: Source) -> float | None:
    """Give the shortest period with which a field or grid in any of the sources repeats, or None if there is none."""
    periods = [source.radiative_properties.period for source in sources]
    return min((period for period in periods if period is not None), default=None)


@dataclass(frozen=True)
class Sum(Source):
    first: Source
    second: Source

    def __post_init__(self) -> None:
        first, second = self.first.radiative_properties, self.second.radiative_properties
        if not math.isclose(first.frequency or 0, second.frequency or 0, rel_tol=1e-12):
            raise InputError(f"sources whose units differ cannot be added: {first.units()}, and {second.units()}")
        if INTENSITY.name not in (first.unit, second.unit) and first.unit != second.unit:
            raise InputError(f"sources whose units differ cannot be added: {first.unit}, and {second.unit}")
        if first.mass and second.mass and not math.isclose(first.mass, second.mass, rel_tol=1e-9):
            raise InputError(
                f"plasmas round black holes of different masses cannot be added: {first.mass:.10g} and "
                f"{second.mass:.10g} solar masses. Give both the same `mass`"
            )

    @property
    def radiative_properties(self) -> Nature:
        first, second = self.first.radiative_properties, self.second.radiative_properties
        power = min((each.own_power for each in (first, second) if each.own_power is not None), default=None)
        return Nature(
            beamed=first.beamed or second.beamed,
            own_power=power,
            frequency=first.frequency,
            fields=first.fields + second.fields,
            absorbs=first.absorbs,
            mass=first.mass,
            period=shortest_period(self.first, self.second),
            gridded=first.gridded or second.gridded,
            unit=second.unit if first.unit == INTENSITY.name else first.unit,
        )

    def _fluctuations(self) -> list[Fluctuation]:
        return self.first._fluctuations() + self.second._fluctuations()

    def prepare(self, points: Points) -> Sampler:
        first, second = self.first.prepare(points), self.second.prepare(points)

        def sample(time: float, out: Array, add: bool) -> None:
            first(time, out, add)
            second(time, out, True)

        return sample

    @property
    def is_stationary(self) -> bool:
        return self.first.is_stationary and self.second.is_stationary

    @property
    def _fades(self) -> bool:
        return self.first._fades or self.second._fades

    def without_fluctuations(self) -> Source:
        return Sum(self.first.without_fluctuations(), self.second.without_fluctuations())

    def structure(self, scene: Scene) -> list[Detail]:
        return self.first.structure(scene) + self.second.structure(scene)

    def accuracy_warnings(self, scene: Scene) -> list[str]:
        apart = [
            "plasmas that are added do not absorb each other's light: add their densities"
        ] * self.radiative_properties.absorbs
        return self.first.accuracy_warnings(scene) + self.second.accuracy_warnings(scene) + apart

    def _why_dark(self, scene: Scene) -> str | None:
        first = self.first._why_dark(scene)
        second = self.second._why_dark(scene)
        return first and second and "; and ".join(dict.fromkeys([first, second]))

    def _terms(self, view: View, flow: BaseFlow) -> list[Term] | None:
        first, second = self.first._terms(view, flow), self.second._terms(view, flow)
        return first and second and first + second


@dataclass(frozen=True)
class Scaled(Source):
    source: Source
    factor: float
    unit: str = field(default=INTENSITY.name, repr=False)  # of the factor

    def prepare(self, points: Points) -> Sampler:
        return self.source.prepare(points.scaled(self.factor))

    @property
    def radiative_properties(self) -> Nature:
        nature = self.source.radiative_properties
        return nature if self.unit == INTENSITY.name else nature._replace(unit=self.unit)

    def _fluctuations(self) -> list[Fluctuation]:
        return self.source._fluctuations()

    def _lognormal_grid(self) -> Gridded | None:
        return self.source._lognormal_grid()

    @property
    def is_stationary(self) -> bool:
        return self.source.is_stationary

    @property
    def _fades(self) -> bool:
        return self.source._fades

    def without_fluctuations(self) -> Source:
        return replace(self, source=self.source.without_fluctuations())

    def structure(self, scene: Scene) -> list[Detail]:
        return self.source.structure(scene) if self.factor else []

    def accuracy_warnings(self, scene: Scene) -> list[str]:
        return self.source.accuracy_warnings(scene)

    def _why_dark(self, scene: Scene) -> str | None:
        if self.factor < DIMMEST:
            return f"the source is multiplied by {self.factor:g}: scale the source toward 1"
        # Synchrotron light has causes of its own to name, and a grid knows its values without being sampled.
        if self.radiative_properties.fields or self.radiative_properties.gridded:
            return self.source._why_dark(scene)
        return super()._why_dark(scene) or self.source._why_dark(scene)

    def _terms(self, view: View, flow: BaseFlow) -> list[Term] | None:
        terms = self.source._terms(view, flow)
        return terms and [term._replace(scale=self.factor * term.scale) for term in terms]


def intensity_at(
    backend: Backend,
    source: Source,
    view: View,
    flow: BaseFlow,
    r: np.ndarray,
    phi: np.ndarray,
    weight: ArrayLike = 1.0,
    resident: dict[int, Array] | None = None,
    watch: Watch | None = None,
) -> Callable[[float], Array]:
    """A function of time that gives weight × intensity at fixed places in the disk, flattened."""
    r, phi, weight = (np.ravel(array) for array in np.broadcast_arrays(r, phi, weight))
    r, phi, t = (backend.to_device(array, np.float64) for array in (r, phi, np.zeros(r.size)))
    weight = backend.to_device(weight, np.float32)
    points = Points(backend, view, flow, r, phi, t, weight, {} if resident is None else resident, watch or Watch())
    sampler = source.prepare(points)

    def at(time: float) -> Array:
        out = points.blank()
        sampler(time, out, False)
        return out

    return at


def sample_events(scene: Scene, *sources: Source) -> list[np.ndarray]:
    """Give flat arrays of r, φ and t that cover the visible disk coarsely, and its times if these sources change."""
    horizon = scene.view.outer_horizon
    r = np.geomspace(1.001 * horizon, max(scene.farthest, 2 * horizon), 200)
    phi = np.linspace(-3, 3, 7)  # no symmetry of a source makes all of these dark
    steady = all(source.without_fluctuations().is_stationary for source in sources)
    # A function may be a flare between the first frame and the last. A grid could mean reading all of its file.
    moments = 1 if steady else 3 if any(source.radiative_properties.gridded for source in sources) else 101
    first, last = scene.times or (0.0, 0.0)
    t = np.unique(np.linspace(first, last, moments))
    return [array.ravel() for array in np.meshgrid(r, phi, t)]


def faintness(peak: float, scene: Scene) -> str | None:
    """Describe a source whose `peak` in the visible disk is too faint to show, or give None if it is not."""
    if peak >= DIMMEST:
        return None
    where = f"from the horizon at r = {scene.view.outer_horizon:.3g} out to r = {scene.farthest:.3g}"
    if peak:
        return f"the source is at most {peak:.1g} {where}: scale the source toward 1, or move it there"
    return (
        f"the source is 0 wherever it was sampled, {where}: check its values, and its radii and times, which are in M"
    )


def exact_intensity(
    source: Source, view: View, flow: BaseFlow, r: np.ndarray, phi: np.ndarray, t: np.ndarray
) -> np.ndarray:
    """At flat arrays of events, on the host and in float64, so that its smoothness can be judged."""
    points = Points(get_backend("numpy"), view, flow, r, phi, t, np.ones(r.size), {})
    source.prepare(points)(0.0, out := points.blank(), False)
    return np.asarray(out)

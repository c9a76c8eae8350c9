"""What every source offers, and sources made of others."""

import math
import numbers
from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Literal, NamedTuple, TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from .. import _checks
from .._backend.arrays import Array
from .._backend.base import Backend
from .._backend.choose import get_backend
from .._errors import InputError
from .._geometry.view import View
from .._units import INTENSITY, Unit, as_quantity, is_quantity, time_for_mass, unit_of_source
from .detail import Detail, Scene
from .flows import AnyFlow
from .magnetic import MagneticField
from .photons import Photons
from .terms import Gridded, Term
from .watch import Watch

SourceFunction: TypeAlias = Callable[[np.ndarray, np.ndarray, np.ndarray], ArrayLike]  # of r, φ and t
# sampler(time, out, add) writes weight × intensity into `out`, or adds it.
Sampler: TypeAlias = Callable[[float, Array, bool], None]

DIMMEST = 1e-18  # an image whose peak intensity is less loses its fainter parts to the range of float32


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
    def _sampler(self, points: Points) -> Sampler:
        """Do once whatever does not depend on the time of the frame."""

    @property
    def _stationary(self) -> bool:
        return False

    @property
    def _fades(self) -> bool:
        """Whether a nearly dark frame is to be expected, as of a flare that has yet to begin."""
        return False

    @property
    def _nature(self) -> Nature:
        return Nature(unit=self._unit.name)

    def _fluctuations(self) -> list[Fluctuation]:
        """Those that `_mean` leaves out."""
        return []

    def _lognormal_grid(self) -> Gridded | None:
        """If it is no more than its steady `_mean` times the lognormal values of this grid."""
        return None

    def _mean(self) -> "Source":
        """This source without its random fluctuations."""
        return self

    @abstractmethod
    def _details(self, scene: Scene) -> list[Detail]:
        """What a camera must resolve."""

    def _doubts(self, scene: Scene) -> list[str]:
        """Reasons why images of it may be inaccurate."""
        return []

    def _why_dark(self, scene: Scene) -> str | None:
        """Name the cause of a dark image, and its remedy, if that lies in the source."""
        if self._fades:
            return None
        mean = self._mean()
        peak = exact_intensity(mean, scene.view, scene.some_flow, *sample_events(scene, mean)).max()
        return faintness(float(peak), scene)

    def _terms(self, view: View, flow: AnyFlow) -> list[Term] | None:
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
        own_unit = "Jy" if self._nature.frequency else self._nature.unit
        if unit is not INTENSITY and own_unit != INTENSITY.name:
            raise InputError(f"a source in {own_unit} cannot be multiplied by a quantity in {unit.name}")
        return Scaled(self, _checks.real("the factor of a source", given, 0, unit=unit), unit.name)

    __rmul__ = __mul__


SourceLike: TypeAlias = Source | SourceFunction

# A source's hooks are private, so that they stay out of the public interface. The package asks through these.


def sampler_of(source: Source, points: Points) -> Sampler:
    return source._sampler(points)  # noqa: SLF001


def details_of(source: Source, scene: Scene) -> list[Detail]:
    return source._details(scene)  # noqa: SLF001


def doubts_of(source: Source, scene: Scene) -> list[str]:
    return source._doubts(scene)  # noqa: SLF001


def why_dark(source: Source, scene: Scene) -> str | None:
    return source._why_dark(scene)  # noqa: SLF001


def terms_of(source: Source, view: View, flow: AnyFlow) -> list[Term] | None:
    return source._terms(view, flow)  # noqa: SLF001


def nature_of(source: Source) -> Nature:
    return source._nature  # noqa: SLF001


def fluctuations_in(source: Source) -> list[Fluctuation]:
    return source._fluctuations()  # noqa: SLF001


def lognormal_grid_of(source: Source) -> Gridded | None:
    return source._lognormal_grid()  # noqa: SLF001


def mean_of(source: Source) -> Source:
    return source._mean()  # noqa: SLF001


def is_stationary(source: Source) -> bool:
    return source._stationary  # noqa: SLF001


def fades(source: Source) -> bool:
    return source._fades  # noqa: SLF001


def time_unit_of(source: Source) -> Unit:
    """Give the unit M of time, to which a plasma's mass converts a duration."""
    return time_for_mass(nature_of(source).mass)


def shortest_period(*sources: Source) -> float | None:
    """Give the shortest period with which a field or grid in any of the sources repeats, or None if there is none."""
    periods = [nature_of(source).period for source in sources]
    return min((period for period in periods if period is not None), default=None)


@dataclass(frozen=True)
class Sum(Source):
    first: Source
    second: Source

    def __post_init__(self) -> None:
        first, second = nature_of(self.first), nature_of(self.second)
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
    def _nature(self) -> Nature:
        first, second = nature_of(self.first), nature_of(self.second)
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
        return fluctuations_in(self.first) + fluctuations_in(self.second)

    def _sampler(self, points: Points) -> Sampler:
        first, second = sampler_of(self.first, points), sampler_of(self.second, points)

        def sample(time: float, out: Array, add: bool) -> None:
            first(time, out, add)
            second(time, out, True)

        return sample

    @property
    def _stationary(self) -> bool:
        return is_stationary(self.first) and is_stationary(self.second)

    @property
    def _fades(self) -> bool:
        return fades(self.first) or fades(self.second)

    def _mean(self) -> Source:
        return Sum(mean_of(self.first), mean_of(self.second))

    def _details(self, scene: Scene) -> list[Detail]:
        return details_of(self.first, scene) + details_of(self.second, scene)

    def _doubts(self, scene: Scene) -> list[str]:
        apart = ["plasmas that are added do not absorb each other's light: add their densities"] * self._nature.absorbs
        return doubts_of(self.first, scene) + doubts_of(self.second, scene) + apart

    def _why_dark(self, scene: Scene) -> str | None:
        first = why_dark(self.first, scene)
        second = why_dark(self.second, scene)
        return first and second and "; and ".join(dict.fromkeys([first, second]))

    def _terms(self, view: View, flow: AnyFlow) -> list[Term] | None:
        first, second = terms_of(self.first, view, flow), terms_of(self.second, view, flow)
        return first and second and first + second


@dataclass(frozen=True)
class Scaled(Source):
    source: Source
    factor: float
    unit: str = field(default=INTENSITY.name, repr=False)  # of the factor

    def _sampler(self, points: Points) -> Sampler:
        return sampler_of(self.source, points.scaled(self.factor))

    @property
    def _nature(self) -> Nature:
        nature = nature_of(self.source)
        return nature if self.unit == INTENSITY.name else nature._replace(unit=self.unit)

    def _fluctuations(self) -> list[Fluctuation]:
        return fluctuations_in(self.source)

    def _lognormal_grid(self) -> Gridded | None:
        return lognormal_grid_of(self.source)

    @property
    def _stationary(self) -> bool:
        return is_stationary(self.source)

    @property
    def _fades(self) -> bool:
        return fades(self.source)

    def _mean(self) -> Source:
        return replace(self, source=mean_of(self.source))

    def _details(self, scene: Scene) -> list[Detail]:
        return details_of(self.source, scene) if self.factor else []

    def _doubts(self, scene: Scene) -> list[str]:
        return doubts_of(self.source, scene)

    def _why_dark(self, scene: Scene) -> str | None:
        if self.factor < DIMMEST:
            return f"the source is multiplied by {self.factor:g}: scale the source toward 1"
        # Synchrotron light has causes of its own to name, and a grid knows its values without being sampled.
        if self._nature.fields or self._nature.gridded:
            return why_dark(self.source, scene)
        return super()._why_dark(scene) or why_dark(self.source, scene)

    def _terms(self, view: View, flow: AnyFlow) -> list[Term] | None:
        terms = terms_of(self.source, view, flow)
        return terms and [term._replace(scale=self.factor * term.scale) for term in terms]


def intensity_at(
    backend: Backend,
    source: Source,
    view: View,
    flow: AnyFlow,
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
    sampler = sampler_of(source, points)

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
    steady = all(is_stationary(mean_of(source)) for source in sources)
    # A function may be a flare between the first frame and the last. A grid could mean reading all of its file.
    moments = 1 if steady else 3 if any(nature_of(source).gridded for source in sources) else 101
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
    source: Source, view: View, flow: AnyFlow, r: np.ndarray, phi: np.ndarray, t: np.ndarray
) -> np.ndarray:
    """At flat arrays of events, on the host and in float64, so that its smoothness can be judged."""
    points = Points(get_backend("numpy"), view, flow, r, phi, t, np.ones(r.size), {})
    sampler_of(source, points)(0.0, out := points.blank(), False)
    return np.asarray(out)

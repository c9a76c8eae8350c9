"""What every source offers, and sources made of others."""

import math
import numbers
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import KW_ONLY, dataclass, field, replace
from typing import Literal, NamedTuple, TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from .._backend.arrays import Array
from .._backend.base import Backend, chunks
from .._backend.select import get_backend
from .._backend.user_code import call_users
from .._core import validation
from .._core.errors import InputError
from .._core.units import INTENSITY, LENGTH_IN_M, Unit, as_quantity, is_quantity, time_for_mass, unit_of_source
from .._fluid.base_flow import BaseFlow
from .._fluid.magnetic import MagneticField
from .._fluid.photons import Photon, Photons, photons_of
from .._geodesics.view import View
from .monitor import BoundaryRays, NullMonitor
from .structure import RenderContext, Structure, UnknownStructure, orbiting_gaussians
from .terms import GridTerm, SourceTerm

SourceFunction: TypeAlias = Callable[[np.ndarray, np.ndarray, np.ndarray], ArrayLike]  # of r, φ and t
# sampler(time, out, add) writes weight × intensity into `out`, or adds it.
Sampler: TypeAlias = Callable[[float, Array, bool], None]

DIMMEST = 1e-18  # an image whose peak intensity is less loses its fainter parts to the range of float32


@dataclass(frozen=True)
class EmissionPoints:
    """Events in the disk, `t` after the time of the frame, as flat arrays on the backend."""

    backend: Backend
    view: View
    flow: BaseFlow
    r: Array
    phi: Array
    t: Array
    weight: Array
    resident: dict[int, Array]  # by their id, whole cubes on the backend, or None for one that is streamed
    monitor: NullMonitor = field(default_factory=NullMonitor)
    photons: Photons | None = None  # None in the disk's own plane, where there are no rays
    unit: Unit | None = None  # that a user's function must return, if the source is a property of the gas

    def blank(self) -> Array:
        return self.backend.xp.empty(self.r.size, dtype=self.weight.dtype)

    def scaled(self, factor: float) -> "EmissionPoints":
        photons = self.photons and replace(self.photons, scale=factor * self.photons.scale)
        return replace(self, weight=self.weight * factor, photons=photons)


class RadiativeProperties(NamedTuple):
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


def write_or_add(values: Array, out: Array, add: bool) -> None:
    if add:
        out += values
    else:
        out[...] = values


class Source(ABC):
    """The intensity of the disk as a function of r, φ and t. Sources add, and scale by a number."""

    __array_ufunc__ = None  # so that a NumPy number on the left scales us
    _unit = INTENSITY  # to which its values were converted, if they were given as an Astropy quantity

    @abstractmethod
    def prepare(self, points: EmissionPoints) -> Sampler:
        """Do once whatever does not depend on the time of the frame."""

    @property
    def is_stationary(self) -> bool:
        return False

    @property
    def _fades(self) -> bool:
        """Whether a nearly dark frame is to be expected, as of a flare that has yet to begin."""
        return False

    @property
    def radiative_properties(self) -> RadiativeProperties:
        return RadiativeProperties(unit=self._unit.name)

    def _fluctuations(self) -> list[Fluctuation]:
        """Those that `without_fluctuations` leaves out."""
        return []

    def _lognormal_grid(self) -> GridTerm | None:
        """If it is no more than its steady `without_fluctuations` times the lognormal values of this grid."""
        return None

    def without_fluctuations(self) -> "Source":
        """This source without its random fluctuations."""
        return self

    @abstractmethod
    def structure(self, scene: RenderContext) -> list[Structure]:
        """What a camera must resolve."""

    def accuracy_warnings(self, scene: RenderContext) -> list[str]:
        """Reasons why images of it may be inaccurate."""
        return []

    def _why_dark(self, scene: RenderContext) -> str | None:
        """Name the cause of a dark image, and its remedy, if that lies in the source."""
        if self._fades:
            return None
        mean = self.without_fluctuations()
        peak = exact_intensity(mean, scene.view, scene.flow_or_default, *sample_events(scene, mean)).max()
        return faintness(float(peak), scene)

    def _terms(self, view: View, flow: BaseFlow) -> list[SourceTerm] | None:
        """None for a source that only its sampler can evaluate."""
        return None

    def __add__(self, other: "SourceLike | Literal[0]") -> "Source":
        if isinstance(other, int) and other == 0:  # the start of sum()
            return self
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
    def radiative_properties(self) -> RadiativeProperties:
        first, second = self.first.radiative_properties, self.second.radiative_properties
        power = min((each.own_power for each in (first, second) if each.own_power is not None), default=None)
        return RadiativeProperties(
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

    def prepare(self, points: EmissionPoints) -> Sampler:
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

    def structure(self, scene: RenderContext) -> list[Structure]:
        return self.first.structure(scene) + self.second.structure(scene)

    def accuracy_warnings(self, scene: RenderContext) -> list[str]:
        apart = [
            "plasmas that are added do not absorb each other's light: add their densities"
        ] * self.radiative_properties.absorbs
        return self.first.accuracy_warnings(scene) + self.second.accuracy_warnings(scene) + apart

    def _why_dark(self, scene: RenderContext) -> str | None:
        first = self.first._why_dark(scene)
        second = self.second._why_dark(scene)
        return first and second and "; and ".join(dict.fromkeys([first, second]))

    def _terms(self, view: View, flow: BaseFlow) -> list[SourceTerm] | None:
        first, second = self.first._terms(view, flow), self.second._terms(view, flow)
        return first and second and first + second


@dataclass(frozen=True)
class Scaled(Source):
    source: Source
    factor: float
    unit: str = field(default=INTENSITY.name, repr=False)  # of the factor

    def prepare(self, points: EmissionPoints) -> Sampler:
        return self.source.prepare(points.scaled(self.factor))

    @property
    def radiative_properties(self) -> RadiativeProperties:
        nature = self.source.radiative_properties
        return nature if self.unit == INTENSITY.name else nature._replace(unit=self.unit)

    def _fluctuations(self) -> list[Fluctuation]:
        return self.source._fluctuations()

    def _lognormal_grid(self) -> GridTerm | None:
        return self.source._lognormal_grid()

    @property
    def is_stationary(self) -> bool:
        return self.source.is_stationary

    @property
    def _fades(self) -> bool:
        return self.source._fades

    def without_fluctuations(self) -> Source:
        return replace(self, source=self.source.without_fluctuations())

    def structure(self, scene: RenderContext) -> list[Structure]:
        return self.source.structure(scene) if self.factor else []

    def accuracy_warnings(self, scene: RenderContext) -> list[str]:
        return self.source.accuracy_warnings(scene)

    def _why_dark(self, scene: RenderContext) -> str | None:
        if self.factor < DIMMEST:
            return f"the source is multiplied by {self.factor:g}: scale the source toward 1"
        # Synchrotron light has causes of its own to name, and a grid knows its values without being sampled.
        if self.radiative_properties.fields or self.radiative_properties.gridded:
            return self.source._why_dark(scene)
        return super()._why_dark(scene) or self.source._why_dark(scene)

    def _terms(self, view: View, flow: BaseFlow) -> list[SourceTerm] | None:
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
    monitor: NullMonitor | None = None,
) -> Callable[[float], Array]:
    """A function of time that gives weight × intensity at fixed places in the disk, flattened."""
    r, phi, weight = (np.ravel(array) for array in np.broadcast_arrays(r, phi, weight))
    r, phi, t = (backend.to_device(array, np.float64) for array in (r, phi, np.zeros(r.size)))
    weight = backend.to_device(weight, np.float32)
    points = EmissionPoints(
        backend, view, flow, r, phi, t, weight, {} if resident is None else resident, monitor or NullMonitor()
    )
    sampler = source.prepare(points)

    def at(time: float) -> Array:
        out = points.blank()
        sampler(time, out, False)
        return out

    return at


def sample_events(scene: RenderContext, *sources: Source) -> list[np.ndarray]:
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


def faintness(peak: float, scene: RenderContext) -> str | None:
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
    points = EmissionPoints(get_backend("numpy"), view, flow, r, phi, t, np.ones(r.size), {})
    source.prepare(points)(0.0, out := points.blank(), False)
    return np.asarray(out)


PhotonFunction: TypeAlias = Callable[[np.ndarray, np.ndarray, np.ndarray, Photon], ArrayLike]

_EVERYWHERE = 0.0, np.inf
# Where there are no rays, a function gets a photon that is not shifted, and lies along none of the axes.
_AT_REST = np.array([[1.0], [0.36], [0.48], [0.8]])
_USUAL_POWER = 2.0  # g³, and a path through the disk that grows as 1 / g


@dataclass(frozen=True)
class CustomSource(Source):
    """A source of one's own: `function(r, phi, t)` takes NumPy arrays, with φ from -π to π, and returns the intensity.

    It runs on the CPU whatever the backend. If it ignores t, say `stationary=True` and it is sampled only once.
    `Camera.for_baselines` looks for its detail at t = 0. To spare it the search, or for detail that comes later, give
    `finest_scale` (the standard deviation of its smallest feature, in M), the `extent` (inner, outer) of the radii at
    which such features lie, and the radii of any `edges`.

    `with_photon=True` gives the function a `Photon` as its fourth argument. It then returns the observed intensity, so
    `zeta` and `redshift_power` do not apply.
    """

    function: SourceFunction | PhotonFunction
    stationary: bool = False
    _: KW_ONLY
    finest_scale: float | None = None
    extent: tuple[float, float] | None = None
    edges: Sequence[float] = ()
    with_photon: bool = False

    def __post_init__(self) -> None:
        if not callable(self.function):
            raise InputError(f"a source must be a Source or a function of (r, phi, t), not {str(self.function)[:60]}")
        validation.flag("stationary", self.stationary)
        validation.flag("with_photon", self.with_photon)
        scale = self.finest_scale
        if scale is not None:
            scale = validation.real("finest_scale", scale, 1e-6, 1e6, unit=LENGTH_IN_M)
        edges = validation.vector("edges", self.edges, unit=LENGTH_IN_M).tolist()
        validation.store(
            self,
            finest_scale=scale,
            edges=tuple(sorted(validation.positive("the radius of an edge", edge) for edge in edges)),
        )
        if self.extent is not None:
            inner, outer = validation.vector("extent", self.extent, 2, unit=LENGTH_IN_M).tolist()
            if not 0 <= inner <= outer <= 1e6:
                raise InputError(f"extent must be two rising radii from 0 to 1e6 M, not {self.extent}")
            if scale is None:
                raise InputError(f"extent={self.extent} says where features of finest_scale lie, so give that too")
            validation.store(self, extent=(inner, outer))

    @property
    def is_stationary(self) -> bool:
        return self.stationary

    @property
    def radiative_properties(self) -> RadiativeProperties:
        return RadiativeProperties(False, _USUAL_POWER) if self.with_photon else RadiativeProperties()

    def _intensity(
        self, r: np.ndarray, phi: np.ndarray, t: np.ndarray, photon: np.ndarray = _AT_REST, unit: Unit | None = None
    ) -> np.ndarray:
        more = [Photon(*(photon + 0 * r))] if self.with_photon else []
        given = call_users(self.function, r.copy(), phi.copy(), t, *more)
        intensity = validation.returned("the source function", given, r.shape, unit or unit_of_source(given))
        if intensity.min() < 0 or intensity.max() > 1e30:
            worst = intensity.argmin() if intensity.min() < 0 else intensity.argmax()
            where = f"{intensity[worst]:g} at r = {r[worst]:g}"
            raise InputError(f"the source function must return intensities from 0 to 1e30, not {where}")
        return intensity

    def structure(self, scene: RenderContext) -> list[Structure]:
        details: list[Structure] = [
            UnknownStructure(self._intensity, self.stationary, tuple(self.edges), bool(self.finest_scale))
        ]
        if self.finest_scale:
            name, extent = f"a source with features of {self.finest_scale:g} M", self.extent or _EVERYWHERE
            details += orbiting_gaussians(scene, name, self.finest_scale, extent, extent[1], falls=False)
        return details

    def _brightest_beyond(self, surround: BoundaryRays, time: float) -> float:
        r, phi, t = (array.ravel() for array in surround)
        try:
            with np.errstate(all="ignore"):
                return float(self._intensity(r, _wrapped(phi), t + time).max())
        except (ArithmeticError, LookupError, ValueError):  # it need only be defined where the camera's rays meet it
            return 0.0

    def prepare(self, points: EmissionPoints) -> Sampler:
        backend, highest = points.backend, [1e-300]
        r, phi, t, weight = (backend.to_host(array) for array in (points.r, points.phi, points.t, points.weight))
        phi, seen = _wrapped(phi), None
        if self.with_photon and (photons := points.photons):
            weight, seen = photons.scale * backend.to_host(photons.area), np.empty((4, r.size))
            for part, rays in photons.pieces():
                seen[:, part] = photons_of(rays, points.flow)
            seen = np.where(weight > 0, seen, _AT_REST)

        def weighted(time: float) -> Array:
            values = np.empty(r.size, weight.dtype)
            for part in chunks(r.size, 1 << 16):
                intensity = self._intensity(
                    r[part], phi[part], t[part] + time, _AT_REST if seen is None else seen[:, part], points.unit
                )
                values[part], highest[0] = intensity * weight[part], max(highest[0], float(intensity.max()))
            points.monitor.outside(lambda surround: self._brightest_beyond(surround, time) / highest[0])
            points.monitor.summed(flux := backend.to_device(values), self.stationary)
            return flux

        if self.stationary:
            values = weighted(0.0)
            return lambda time, out, add: write_or_add(values, out, add)
        return lambda time, out, add: write_or_add(weighted(time), out, add)


def _wrapped(phi: np.ndarray) -> np.ndarray:
    return (phi + np.pi) % (2 * np.pi) - np.pi


def as_source(source: SourceLike) -> Source:
    return source if isinstance(source, Source) else CustomSource(source)

"""`Source`, the interface of all that emits light; a user's function as a source; and sums and multiples of sources.

These refer to one another, since adding a function to a source makes a `Sum` with a `CustomSource`.
"""

import copy
import math
import numbers
from abc import ABC
from collections.abc import Callable, Sequence
from dataclasses import KW_ONLY, dataclass, field, replace
from functools import partial
from typing import TYPE_CHECKING, Literal, NamedTuple, TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from .._backend.arrays import Array
from .._backend.base import Backend
from .._backend.select import get_backend
from .._core import validation
from .._core.errors import InputError
from .._core.units import (
    INTENSITY,
    LENGTH_IN_M,
    Unit,
    as_quantity,
    is_quantity,
    time_for_mass,
    unit_of_source,
)
from .._fluid.base_flow import BaseFlow
from .._fluid.photons import Photon
from .._geodesics.view import View
from .function_sampling import PLACEHOLDER_PHOTON, call_and_check, call_at_events, function_sampler
from .grid_sampling import grid_values_at
from .monitor import NullMonitor
from .points import EmissionPoints, Sampler, checked_events
from .radiative_properties import RadiativeProperties
from .structure import RenderContext, Structure, UnknownStructure, orbiting_gaussians
from .terms import GridTerm, SourceTerm

SourceFunction: TypeAlias = Callable[[np.ndarray, np.ndarray, np.ndarray], ArrayLike]  # of r, φ and t
PhotonFunction: TypeAlias = Callable[[np.ndarray, np.ndarray, np.ndarray, Photon], ArrayLike]

DIMMEST = 1e-18  # an image whose peak intensity is less loses its fainter parts to the range of float32
_USUAL_POWER = 2.0  # of g, in a function of the photon: g³, and a path through the disk that grows as 1 / g


class Fluctuation(NamedTuple):
    """A lognormal factor of a source. `on(profile, sigma)` gives another profile with that factor, at another σ."""

    sigma: float
    on: Callable[["Source", float], "Source"]


def _defining_class(cls: type, name: str) -> type:
    """Find the class from which `cls` gets an attribute."""
    return next(base for base in cls.__mro__ if name in vars(base))


def _is_built_in(cls: type) -> bool:
    return cls.__module__.partition(".")[0] == "aartgpu"


class Source(ABC):  # noqa: B024, since a subclass may define either of two methods
    """The intensity that the disk emits, as a function of r, φ and t.

    To make a source of your own, subclass this and define `evaluate`. That is enough for cameras, movies and films.
    The other members have defaults. Sources add to one another and to functions, and scale by a number.

    Attributes
    ----------
    is_stationary : bool
        Whether the intensity is the same at all times, so that it need be evaluated only once for a movie. The default
        is False. A subclass may set it in the class, on the instance, or as a property.

    See Also
    --------
    CustomSource : A source from a plain function, with hints about its finest features.

    Notes
    -----
    A ray that crosses the disk with the redshift g brings ζ g³ times this intensity to the screen, unless a camera is
    given another `redshift_power` (Cárdenas-Avendaño, Lupsasca & Zhu 2023, Sec. III A).

    Built-in sources are rendered by their own kernels, which never call `evaluate`. So a subclass of one may not
    override `evaluate`: subclass `Source`, and call the built-in source's `evaluate` from yours.

    Examples
    --------
    >>> class Annulus(ag.Source):
    ...     is_stationary = True
    ...     def evaluate(self, r, phi, t):
    ...         return np.exp(-((r - 6) ** 2) / 2)
    >>> (3 * Annulus()).evaluate([6, 7], 0, 0).round(3)
    array([3.  , 1.82])
    """

    __array_ufunc__ = None  # so that a NumPy number on the left scales us
    _unit = INTENSITY  # to which its values were converted, if they were given as an Astropy quantity

    if TYPE_CHECKING:  # a property, so that subclasses may compute it

        @property
        def is_stationary(self) -> bool: ...

    else:  # a plain attribute, so that instances may set it
        is_stationary = False

    def __init_subclass__(cls, **options: object) -> None:
        """Make sure that a kernel never stands in for a method that a user has overridden."""
        super().__init_subclass__(**options)
        with_kernels = [
            base for base in cls.__mro__ if _is_built_in(base) and base is not Source and "prepare" in vars(base)
        ]
        if not with_kernels:
            return
        if not _is_built_in(_defining_class(cls, "evaluate")):
            parent = next(base for base in cls.__mro__ if _is_built_in(base)).__name__
            raise InputError(
                f"{cls.__name__} overrides `evaluate`, but a {parent} is rendered by kernels that would ignore it: "
                f"subclass Source instead, and call a {parent}'s `evaluate` from your own"
            )
        if not _is_built_in(_defining_class(cls, "prepare")):
            for fast_path in "_terms", "_lognormal_grid":
                setattr(cls, fast_path, vars(Source)[fast_path])

    def evaluate(self, r: ArrayLike, phi: ArrayLike, t: ArrayLike) -> ArrayLike:
        """Compute the emitted intensity at events in the disk.

        A subclass's `evaluate` runs on the CPU whatever the backend. It is called many times, on a shallow copy of the
        source, with flat NumPy arrays of one length and with φ from -π to π. A built-in source takes any arguments that
        broadcast together.

        Parameters
        ----------
        r : array_like
            Boyer-Lindquist radii, in units of M.
        phi : array_like
            Azimuths, in radians.
        t : array_like
            Times of emission, in units of M.

        Returns
        -------
        array_like
            The intensity at each event, from 0 to 1e30, before any redshift. A subclass may return anything that
            broadcasts to the shape of `r`.

        Raises
        ------
        InputError
            If the intensity has no meaning without a view or a flow. That is so of synchrotron light, of a hot spot
            that moves with the flow, and of a `JohnsonSU` whose `mu` is left to be the inner horizon.

        Examples
        --------
        >>> ag.PowerLaw(slope=-2).evaluate(r=[2, 4], phi=0, t=0)
        array([0.25  , 0.0625])
        """
        self._check_definition()
        grid = self._lognormal_grid()
        if grid is None:
            raise InputError(
                f"a {type(self).__name__} cannot be evaluated from r, phi and t alone, because its light depends on "
                "the view and the flow: render it with a Camera"
            )
        events = checked_events(r, phi, t)
        return self.without_fluctuations()._intensity_at_events(*events) * grid_values_at(grid, *events)

    def prepare(self, points: EmissionPoints) -> Sampler:
        """Do once whatever does not depend on the time of the frame, and return a function that does the rest.

        The default calls `evaluate` on the CPU and checks its result. Override this only to keep work between frames,
        or to stay on a GPU. It may be called on any backend, and with any number of points, including none.

        Parameters
        ----------
        points : object
            The events at which rays cross the disk. Its attributes `r`, `phi`, `t` and `weight` are flat arrays, of
            CuPy on a GPU and of NumPy otherwise, which must not be changed. `phi` is not wrapped into one turn, and `t`
            is counted from the time of the frame. Its `view` and `flow` are those of the image.

        Returns
        -------
        callable
            A function ``sample(time, out, add)``, which writes ``weight`` times the intensity at ``t + time`` into the
            array `out`, or adds it to `out` if `add` is true. Its values are not checked.

        Examples
        --------
        >>> class Pulsing(ag.Source):
        ...     def prepare(self, points):
        ...         envelope = points.weight * np.exp(-points.r)
        ...         def sample(time, out, add):
        ...             flux = envelope * (2 + np.sin(points.t + time))
        ...             out[:] = out + flux if add else flux
        ...         return sample
        """
        self._check_definition()
        with_photon = not self.radiative_properties.beamed
        # A movie renders its frames on demand, by when a loop may have set other attributes on this source.
        as_it_is_now = copy.copy(self)
        return function_sampler(as_it_is_now._checked_intensity, points, self.is_stationary, with_photon)

    def structure(self, context: RenderContext) -> list[Structure]:
        """Describe the features that a camera must resolve.

        The default says that they are unknown. A fitted camera or a film then finds them by sampling the source, which
        can miss a very small or brief one. To state them, return the description of a source that has such features,
        as in the example.

        Parameters
        ----------
        context : object
            How the source will be seen. Its `view` is the `View`. Its `flow`, and its `times` (the earliest and the
            latest at which the source is sampled, in M), are None while they are not yet known.

        Returns
        -------
        list
            Descriptions, whose types are private. The lists of several sources may be joined.

        Examples
        --------
        >>> class Clumps(ag.Source):
        ...     def evaluate(self, r, phi, t):
        ...         return np.exp(-((r - 6) ** 2) / 0.02) * np.cos(30 * phi) ** 2
        ...     def structure(self, context):
        ...         return ag.CustomSource(self.evaluate, finest_scale=0.1, extent=(5, 7)).structure(context)
        """
        self._check_definition()
        if type(self).evaluate is Source.evaluate:
            through_prepare = partial(exact_intensity, self, context.view, context.flow_or_default)
            return [UnknownStructure(through_prepare, self.is_stationary)]
        return [UnknownStructure(self._checked_intensity, self.is_stationary)]

    def accuracy_warnings(self, context: RenderContext) -> list[str]:
        """List the reasons why images of this source may be inaccurate. By default there are none.

        Parameters
        ----------
        context : object
            How the source will be seen, as for `structure`.

        Returns
        -------
        list of str
            Messages, each of which a camera or a film issues as an `AccuracyWarning`.
        """
        return []

    def without_fluctuations(self) -> "Source":
        """Give this source without its random fluctuations.

        Returns
        -------
        Source
            The mean over all realizations, such as the profile of a `FluctuatingDisk`. By default it is this source.
        """
        return self

    @property
    def radiative_properties(self) -> RadiativeProperties:
        """How the light of this source reaches the camera.

        The default describes a transparent disk in arbitrary units, and a subclass should leave it so.

        Returns
        -------
        tuple
            A named tuple. Its `frequency` is in GHz if images are in janskys, and otherwise None. `absorbs` tells
            whether the source dims the light behind it. `period` is the shortest time, in M, after which one of its
            grids repeats, or None. Its other fields are private.
        """
        return RadiativeProperties(unit=self._unit.name)

    def _check_definition(self) -> None:
        """Refuse a subclass that does not say what it emits, or whose `is_stationary` is not a truth value."""
        cls = type(self)
        if cls.evaluate is Source.evaluate and cls.prepare is Source.prepare:
            raise InputError(
                f"{cls.__name__} does not say what it emits: a subclass of Source must define "
                "`evaluate(self, r, phi, t)`, or else `prepare`"
            )
        validation.flag(f"{cls.__name__}.is_stationary", self.is_stationary)

    def _checked_intensity(
        self,
        r: np.ndarray,
        phi: np.ndarray,
        t: np.ndarray,
        photon: np.ndarray = PLACEHOLDER_PHOTON,
        unit: Unit | None = None,
    ) -> np.ndarray:
        """Call `evaluate` at flat arrays of events, and check its result. Only a `CustomSource` uses the photon."""
        return call_and_check(f"{type(self).__name__}.evaluate", self.evaluate, r, phi, t, unit)

    def _intensity_at_events(self, r: np.ndarray, phi: np.ndarray, t: np.ndarray) -> np.ndarray:
        """Evaluate this source as a part of another, at events whose arrays have one shape."""
        name = f"{type(self).__name__}.evaluate"
        return call_at_events(name, self.evaluate, r, phi, t)

    @property
    def _fades(self) -> bool:
        """Whether a nearly dark frame is to be expected, as of a flare that has yet to begin."""
        return False

    def _fluctuations(self) -> list[Fluctuation]:
        """List the factors that `without_fluctuations` leaves out."""
        return []

    def _lognormal_grid(self) -> GridTerm | None:
        """Give a grid if this source is just its stationary `without_fluctuations` times that grid's values."""
        return None

    def _terms(self, view: View, flow: BaseFlow) -> list[SourceTerm] | None:
        """Give the terms for a film's fused kernel, or None if only the sampler can evaluate this source."""
        return None

    def _why_dark(self, context: RenderContext) -> str | None:
        """Name the cause of a dark image, and its remedy, if that lies in the source."""
        if self._fades:
            return None
        mean = self.without_fluctuations()
        peak = exact_intensity(mean, context.view, context.flow_or_default, *sample_events(context, mean)).max()
        return faintness(float(peak), context)

    def __add__(self, other: "SourceLike | Literal[0]") -> "Source":
        if isinstance(other, int) and other == 0:  # the start of sum()
            return self
        return Sum(as_source(self), as_source(other))

    __radd__ = __add__

    def __mul__(self, factor: float) -> "Source":
        given = as_quantity(factor)
        if not (isinstance(given, numbers.Real) or is_quantity(given)):
            return NotImplemented
        unit = unit_of_source(given)
        own_unit = "Jy" if self.radiative_properties.frequency else self.radiative_properties.unit
        if unit is not INTENSITY and own_unit != INTENSITY.name:
            raise InputError(f"a source in {own_unit} cannot be multiplied by a quantity in {unit.name}")
        return Scaled(as_source(self), validation.real("the factor of a source", given, 0, unit=unit), unit.name)

    __rmul__ = __mul__


SourceLike: TypeAlias = Source | SourceFunction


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
        if self.with_photon and self._overrides_evaluate:
            raise InputError(
                f"{type(self).__name__} overrides `evaluate`, which takes no photon and would be ignored: "
                "leave out with_photon=True, or change the function itself"
            )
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
        if self.with_photon:
            return RadiativeProperties(beamed=False, own_power=_USUAL_POWER)
        return RadiativeProperties()

    def evaluate(self, r: ArrayLike, phi: ArrayLike, t: ArrayLike) -> ArrayLike:
        if self.with_photon:
            raise InputError(
                "a source with with_photon=True cannot be evaluated from r, phi and t alone, because the photon "
                "depends on the view and the flow: render it with a Camera"
            )
        return call_at_events("the source function", self.function, *checked_events(r, phi, t))

    @property
    def _overrides_evaluate(self) -> bool:
        return type(self).evaluate is not CustomSource.evaluate

    def _checked_intensity(
        self,
        r: np.ndarray,
        phi: np.ndarray,
        t: np.ndarray,
        photon: np.ndarray = PLACEHOLDER_PHOTON,
        unit: Unit | None = None,
    ) -> np.ndarray:
        """Call the function itself, so that it can be given the photon and its result is checked only once."""
        if self._overrides_evaluate:
            return super()._checked_intensity(r, phi, t, photon, unit)
        more_arguments = [Photon(*(photon + 0 * r))] if self.with_photon else []
        return call_and_check("the source function", self.function, r, phi, t, unit, *more_arguments)

    def structure(self, context: RenderContext) -> list[Structure]:
        scale = self.finest_scale
        unknown = UnknownStructure(self._checked_intensity, self.stationary, tuple(self.edges), bool(scale))
        if not scale:
            return [unknown]
        name = f"a source with features of {scale:g} M"
        extent = self.extent or (0.0, np.inf)
        return [unknown, *orbiting_gaussians(context, name, scale, extent, extent[1], falls=False)]


def as_source(source: SourceLike) -> Source:
    """Check a source that a user has given, or make one of a function."""
    if isinstance(source, Source):
        source._check_definition()
        return source
    given: object = source
    if isinstance(given, type) and issubclass(given, Source):
        raise InputError(f"a source must be an instance, not the class itself: write {given.__name__}(...)")
    return CustomSource(source)


@dataclass(frozen=True)
class Sum(Source):
    """The sum of two sources."""

    first: Source
    second: Source

    def __post_init__(self) -> None:
        first = self.first.radiative_properties
        second = self.second.radiative_properties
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
    def is_stationary(self) -> bool:
        return self.first.is_stationary and self.second.is_stationary

    @property
    def radiative_properties(self) -> RadiativeProperties:
        first = self.first.radiative_properties
        second = self.second.radiative_properties
        own_powers = [part.own_power for part in (first, second) if part.own_power is not None]
        return RadiativeProperties(
            beamed=first.beamed or second.beamed,
            own_power=min(own_powers, default=None),
            frequency=first.frequency,
            fields=first.fields + second.fields,
            absorbs=first.absorbs,
            mass=first.mass,
            period=shortest_period(self.first, self.second),
            gridded=first.gridded or second.gridded,
            unit=second.unit if first.unit == INTENSITY.name else first.unit,
        )

    def evaluate(self, r: ArrayLike, phi: ArrayLike, t: ArrayLike) -> np.ndarray:
        events = checked_events(r, phi, t)
        return self.first._intensity_at_events(*events) + self.second._intensity_at_events(*events)

    def prepare(self, points: EmissionPoints) -> Sampler:
        sample_first = self.first.prepare(points)
        sample_second = self.second.prepare(points)

        def sample(time: float, out: Array, add: bool) -> None:
            sample_first(time, out, add)
            sample_second(time, out, True)

        return sample

    def structure(self, context: RenderContext) -> list[Structure]:
        return self.first.structure(context) + self.second.structure(context)

    def accuracy_warnings(self, context: RenderContext) -> list[str]:
        messages = self.first.accuracy_warnings(context) + self.second.accuracy_warnings(context)
        if self.radiative_properties.absorbs:
            messages.append("plasmas that are added do not absorb each other's light: add their densities")
        return messages

    def without_fluctuations(self) -> Source:
        return Sum(self.first.without_fluctuations(), self.second.without_fluctuations())

    @property
    def _fades(self) -> bool:
        return self.first._fades or self.second._fades

    def _fluctuations(self) -> list[Fluctuation]:
        return self.first._fluctuations() + self.second._fluctuations()

    def _terms(self, view: View, flow: BaseFlow) -> list[SourceTerm] | None:
        first = self.first._terms(view, flow)
        second = self.second._terms(view, flow)
        if first is None or second is None:
            return None
        return first + second

    def _why_dark(self, context: RenderContext) -> str | None:
        first = self.first._why_dark(context)
        second = self.second._why_dark(context)
        if first is None or second is None:
            return None
        return first if first == second else f"{first}; and {second}"


@dataclass(frozen=True)
class Scaled(Source):
    """A source times a number."""

    source: Source
    factor: float
    unit: str = field(default=INTENSITY.name, repr=False)  # of the factor

    @property
    def is_stationary(self) -> bool:
        return self.source.is_stationary

    @property
    def radiative_properties(self) -> RadiativeProperties:
        properties = self.source.radiative_properties
        return properties if self.unit == INTENSITY.name else properties._replace(unit=self.unit)

    def evaluate(self, r: ArrayLike, phi: ArrayLike, t: ArrayLike) -> np.ndarray:
        return self.factor * self.source._intensity_at_events(*checked_events(r, phi, t))

    def prepare(self, points: EmissionPoints) -> Sampler:
        return self.source.prepare(points.scaled(self.factor))

    def structure(self, context: RenderContext) -> list[Structure]:
        return self.source.structure(context) if self.factor else []

    def accuracy_warnings(self, context: RenderContext) -> list[str]:
        return self.source.accuracy_warnings(context)

    def without_fluctuations(self) -> Source:
        return replace(self, source=self.source.without_fluctuations())

    @property
    def _fades(self) -> bool:
        return self.source._fades

    def _fluctuations(self) -> list[Fluctuation]:
        return self.source._fluctuations()

    def _lognormal_grid(self) -> GridTerm | None:
        return self.source._lognormal_grid()

    def _terms(self, view: View, flow: BaseFlow) -> list[SourceTerm] | None:
        terms = self.source._terms(view, flow)
        if terms is None:
            return None
        return [term._replace(scale=self.factor * term.scale) for term in terms]

    def _why_dark(self, context: RenderContext) -> str | None:
        if self.factor < DIMMEST:
            return f"the source is multiplied by {self.factor:g}: scale the source toward 1"
        # Synchrotron light has causes of its own to name, and a grid knows its values without being sampled.
        if self.radiative_properties.fields or self.radiative_properties.gridded:
            return self.source._why_dark(context)
        return super()._why_dark(context) or self.source._why_dark(context)


def time_unit_of(source: Source) -> Unit:
    """Give the unit M of time, to which a plasma's mass converts a duration."""
    return time_for_mass(source.radiative_properties.mass)


def shortest_period(*sources: Source) -> float | None:
    """Give the shortest period with which a field or grid in any of the sources repeats, or None if there is none."""
    periods = [source.radiative_properties.period for source in sources]
    return min((period for period in periods if period is not None), default=None)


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
    """Make a function of time that gives weight × intensity at fixed places in the disk, as a flat array."""
    r, phi, weight = (np.ravel(array) for array in np.broadcast_arrays(r, phi, weight))
    points = EmissionPoints(
        backend,
        view,
        flow,
        r=backend.to_device(r, np.float64),
        phi=backend.to_device(phi, np.float64),
        t=backend.to_device(np.zeros(r.size), np.float64),
        weight=backend.to_device(weight, np.float32),
        resident={} if resident is None else resident,
        monitor=monitor or NullMonitor(),
    )
    sampler = source.prepare(points)

    def at_time(time: float) -> Array:
        out = points.blank()
        sampler(time, out, False)
        return out

    return at_time


def exact_intensity(
    source: Source, view: View, flow: BaseFlow, r: np.ndarray, phi: np.ndarray, t: np.ndarray
) -> np.ndarray:
    """Sample a source at flat arrays of events, on the host and in float64, so that rounding does not look rough."""
    points = EmissionPoints(get_backend("numpy"), view, flow, r, phi, t, np.ones(r.size), {})
    out = points.blank()
    source.prepare(points)(0.0, out, False)
    return np.asarray(out)


def sample_events(context: RenderContext, *sources: Source) -> list[np.ndarray]:
    """Give flat arrays of r, φ and t that cover the visible disk coarsely, and its times if these sources change."""
    horizon = context.view.outer_horizon
    r = np.geomspace(1.001 * horizon, max(context.farthest, 2 * horizon), 200)
    phi = np.linspace(-3, 3, 7)  # no symmetry of a source makes all of these dark
    if all(source.without_fluctuations().is_stationary for source in sources):
        time_count = 1
    elif any(source.radiative_properties.gridded for source in sources):
        time_count = 3  # more could mean reading all of a grid's file
    else:
        time_count = 101  # a function may be a flare between the first frame and the last
    first, last = context.times or (0.0, 0.0)
    t = np.unique(np.linspace(first, last, time_count))
    return [array.ravel() for array in np.meshgrid(r, phi, t)]


def faintness(peak: float, context: RenderContext) -> str | None:
    """Describe a source whose `peak` in the visible disk is too faint to show, or give None if it is not."""
    if peak >= DIMMEST:
        return None
    where = f"from the horizon at r = {context.view.outer_horizon:.3g} out to r = {context.farthest:.3g}"
    if peak:
        return f"the source is at most {peak:.1g} {where}: scale the source toward 1, or move it there"
    return (
        f"the source is 0 wherever it was sampled, {where}: check its values, and its radii and times, which are in M"
    )

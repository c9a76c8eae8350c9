"""Synchrotron light from thermal electrons, with absorption, in janskys."""

from contextlib import suppress
from dataclasses import dataclass, replace
from functools import partial

from .._backend.arrays import Array
from .._backend.reductions import total
from .._core import validation
from .._core.errors import InputError, warn
from .._core.units import GAUSS, GIGAHERTZ, INTENSITY, KELVINS, PER_CUBIC_CENTIMETRE, SUNS, Unit
from .._fluid.magnetic import MagneticField, checked_field, why_no_field
from .._sources.base import Source, SourceLike, sample_events, shortest_period
from .._sources.points import EmissionPoints, Sampler, write_or_add
from .._sources.profiles import PowerLaw
from .._sources.radiative_properties import RadiativeProperties
from .._sources.structure import GaussianStructure, GridStructure, Profile, RenderContext, Structure
from .approximate_profile import ApproximateEmissionProfile
from .dark_plasma import cold_share, why_plasma_is_dark
from .plasma import Plasma, RayCrossings
from .power_law import plain_source
from .thin_disk import RELATIVISTIC_TEMPERATURE, SlabConstants, to_janskys

PLASMA_PROPERTIES = "density", "temperature", "strength"
_LARGEST_COLD_SHARE = 0.1  # of the flux, that may come from gas with Θ < 1 without a warning
# The light goes as up to the fourth power of the temperature, which halves the width of a spot.
_SPOT_NARROWING = 0.5


@dataclass(frozen=True, init=False)
class ThermalSynchrotron(Source):
    """A slab of plasma that emits and absorbs, in Jy per M² of the screen at the observer's `frequency` in GHz.

    `density` (cm⁻³), `temperature` (K) and the magnetic `strength` (G) are each a source, a function of (r, φ, t) or a
    number. `field` is the direction, as `PowerLawSynchrotron` takes it. `height` is the slab's thickness over r, and
    `mass` is in suns. Each crossing of a ray dims those behind it. `zeta` and `redshift_power` do not apply.
    """

    density: Source
    temperature: Source
    strength: Source
    field: MagneticField
    height: float
    mass: float
    frequency: float

    def __init__(
        self,
        density: SourceLike | float,
        temperature: SourceLike | float,
        strength: SourceLike | float,
        field: MagneticField,
        height: float = 0.5,
        mass: float = 6.5e9,
        frequency: float = 230.0,
    ) -> None:
        validation.store(
            self,
            density=_checked_property("density", density, PER_CUBIC_CENTIMETRE),
            temperature=_checked_property("temperature", temperature, KELVINS),
            strength=_checked_property("strength", strength, GAUSS),
            field=checked_field(field),
            height=validation.positive("height", height, 10),
            mass=validation.real("mass", mass, 1e-3, 1e13, unit=SUNS),
            frequency=validation.real("frequency", frequency, 1e-3, 1e6, unit=GIGAHERTZ),
        )

    def at(self, frequency: float) -> "ThermalSynchrotron":
        """Give the same plasma, seen at another `frequency` in GHz."""
        return replace(self, frequency=frequency)

    @property
    def _parts(self) -> tuple[Source, Source, Source]:
        return self.density, self.temperature, self.strength

    @property
    def _constants(self) -> SlabConstants:
        return SlabConstants.of(self.frequency, self.height, self.mass)

    @property
    def radiative_properties(self) -> RadiativeProperties:
        return RadiativeProperties(
            beamed=False,
            own_power=3.0,
            frequency=self.frequency,
            fields=(self.field,),
            absorbs=True,
            mass=self.mass,
            period=shortest_period(*self._parts),
            gridded=any(part.radiative_properties.gridded for part in self._parts),
        )

    @property
    def is_stationary(self) -> bool:
        return all(part.is_stationary for part in self._parts)

    @property
    def _fades(self) -> bool:
        return any(part._fades for part in self._parts)

    def without_fluctuations(self) -> Source:
        return replace(
            self,
            density=self.density.without_fluctuations(),
            temperature=self.temperature.without_fluctuations(),
            strength=self.strength.without_fluctuations(),
        )

    def _mean_parts(self) -> tuple[Source, ...]:
        return tuple(part.without_fluctuations() for part in self._parts)

    def _approximate_profile(self, context: RenderContext) -> ApproximateEmissionProfile:
        return ApproximateEmissionProfile(self._mean_parts(), self._constants, context)

    def _proxy_sources(self, context: RenderContext) -> list[Source]:
        """Give plain sources that have about the structure of this one's light, with its fluctuations if it has any."""
        profile = self._approximate_profile(context)
        fluctuations = []
        sigma = 0.0  # of the light's logarithm
        for k, part in enumerate(self._parts):
            of_part = part._fluctuations()
            if of_part:
                sigma += profile.sensitivity_to(k) * max(fluctuation.sigma for fluctuation in of_part)
                fluctuations += of_part
        if not fluctuations:
            return [profile]
        return [fluctuation.on(profile, sigma) for fluctuation in fluctuations]

    def structure(self, context: RenderContext) -> list[Structure]:
        of_proxies = [structure for source in self._proxy_sources(context) for structure in source.structure(context)]
        # Every proxy has the same radial profile, which comes first.
        structures = [of_proxies[0]]
        structures += [structure for structure in of_proxies if isinstance(structure, GridStructure)]
        profile = self._approximate_profile(context)
        structures += profile.clear_spots(context)
        for structure in profile.property_structures:
            if not isinstance(structure, Profile):
                structures.append(structure)
            if isinstance(structure, GaussianStructure):
                structures.append(replace(structure, width=_SPOT_NARROWING * structure.width))
        return structures

    def accuracy_warnings(self, context: RenderContext) -> list[str]:
        sources = [*self._proxy_sources(context), *self._mean_parts()]
        messages = list(dict.fromkeys(message for source in sources for message in source.accuracy_warnings(context)))
        if not (context.measured or self._fades):
            with suppress(ArithmeticError, LookupError, ValueError):  # a function need only be defined where rays go
                share = cold_share(self._parts, self._constants, context)
                if not share <= _LARGEST_COLD_SHARE:
                    messages.append(_cold_plasma_warning(share, self.frequency))
        return messages

    def _why_dark(self, context: RenderContext) -> str | None:
        cause = why_plasma_is_dark(self._parts, self._constants, self.frequency, context)
        if cause:
            return cause
        r, phi, _ = sample_events(context)
        return why_no_field(self.field, r, phi)

    def _plasma(self, points: EmissionPoints, mean: bool = False) -> Plasma:
        """Give the gas along the rays, without its fluctuations if `mean`. Other frequencies share it."""
        parts = self._mean_parts() if mean else self._parts
        photons = points.photons
        if photons is None:
            return Plasma(parts, points, RayCrossings.face_on(points))
        key = *map(id, self._parts), repr(self.field), mean
        plasma = photons.shared.get(key)
        if not isinstance(plasma, Plasma):
            trace = partial(RayCrossings.traced, points, photons, self.field)
            crossings = photons.cached(points.flow, self.field, ("ray crossings", photons.slow_light), trace)
            plasma = Plasma(parts, points, crossings)
            photons.shared[key] = plasma
        return plasma

    def prepare(self, points: EmissionPoints) -> Sampler:
        sampler = _ThermalSampler(self, points)
        if not self.is_stationary:
            return sampler
        flux = points.blank()
        sampler(0.0, flux, False)
        return lambda time, out, add: write_or_add(flux, out, add)


class _ThermalSampler:
    """The flux of a `ThermalSynchrotron` at some points, frame by frame, with the checks of its accuracy."""

    def __init__(self, source: ThermalSynchrotron, points: EmissionPoints) -> None:
        self._points = points
        self._frequency = source.frequency
        self._constants = source._constants
        self._plasma = source._plasma(points)
        self._profile = source._approximate_profile(RenderContext(points.view, points.flow))
        self._janskys = to_janskys(source.frequency, points.view)
        self._weight = points.weight
        if points.photons:
            self._janskys *= points.photons.scale
            self._weight = points.photons.area

        has_field = any(part._fluctuations() for part in source._parts)
        has_grid = any(isinstance(structure, GridStructure) for structure in self._profile.property_structures)
        self._is_rough = has_field or has_grid
        # A random field is much the same in every frame, but a spot or a user's function may not be.
        self._mean_changes = not all(part.is_stationary for part in self._profile.properties)
        self._has_checked_a_frame = False
        self._has_warned_of_cold = False

        if points.photons and points.monitor.measures and self._is_rough and not self._mean_changes:
            # The noise of a field would hide the kinks of the light, so the nodes' error is that of the mean plasma.
            mean_flux = points.blank()
            mean_plasma = source._plasma(points, mean=True)
            mean_plasma.integrate_transfer(0.0, self._constants, self._janskys, self._weight, mean_flux, False)
            points.monitor.summed(mean_flux, True)

    def __call__(self, time: float, out: Array, add: bool) -> None:
        if self._has_checked_a_frame and not self._mean_changes:
            self._plasma.integrate_transfer(time, self._constants, self._janskys, self._weight, out, add)
            return
        flux = self._points.blank()
        self._plasma.integrate_transfer(time, self._constants, self._janskys, self._weight, flux, False)
        self._check_frame(time, flux)
        self._has_checked_a_frame = True
        write_or_add(flux, out, add)

    def _check_frame(self, time: float, flux: Array) -> None:
        """Show a frame to the camera's monitor of accuracy, and warn if much of its light comes from cold gas."""
        monitor = self._points.monitor
        if not self._is_rough:
            monitor.summed(flux, not self._mean_changes)
        monitor.outside(lambda boundary: self._profile.brightness_at_boundary(boundary, time))
        if monitor.is_monitoring and self._points.photons and not self._has_warned_of_cold:
            share = self._cold_share(time, flux)
            if not share <= _LARGEST_COLD_SHARE:
                warn(_cold_plasma_warning(share, self._frequency))
                self._has_warned_of_cold = True

    def _cold_share(self, time: float, flux: Array) -> float:
        """Measure the share of a frame's flux that comes from gas with Θ < 1."""
        backend = self._points.backend
        cold_flux = self._points.blank()
        self._plasma.integrate_transfer(
            time, self._constants, self._janskys, self._weight, cold_flux, False, RELATIVISTIC_TEMPERATURE
        )
        cold = backend.fetch(total(backend, cold_flux))
        whole = backend.fetch(total(backend, flux))
        return cold / (whole or 1)


def _cold_plasma_warning(share: float, frequency: float) -> str:
    return (
        f"{share:.0%} of the light at {frequency:g} GHz comes from plasma below {RELATIVISTIC_TEMPERATURE:.2g} K "
        "(Θ < 1), where the fit for its emissivity does not hold: raise `temperature`, which is in kelvins"
    )


def _checked_property(name: str, given: SourceLike | float, unit: Unit) -> Source:
    """Check a property of the plasma, and make a uniform source of a number."""
    if not (isinstance(given, Source) or callable(given)):
        return validation.positive(name, given, 1e30, unit=unit) * PowerLaw(0)
    source = plain_source(name, given)
    if source.radiative_properties.unit not in (INTENSITY.name, unit.name):
        raise InputError(
            f"{name} is in {unit.name}, but was given a source in the unit {source.radiative_properties.unit}"
        )
    return source

"""Synchrotron light from thermal electrons, with absorption, in janskys."""

from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np

from .._backend.arrays import Array
from .._backend.reductions import total
from .._core import validation
from .._core.errors import InputError, warn
from .._core.units import GAUSS, GIGAHERTZ, INTENSITY, KELVINS, PER_CUBIC_CENTIMETRE, SUNS, Unit
from .._fluid.magnetic import MagneticField, checked_field, why_no_field
from .._sources.base import (
    EmissionPoints,
    RadiativeProperties,
    Sampler,
    Source,
    SourceLike,
    sample_events,
    shortest_period,
    write_or_add,
)
from .._sources.profiles import PowerLaw
from .._sources.structure import GaussianStructure, GridStructure, Profile, RenderContext, Structure
from .approximate_profile import Glow
from .dark_plasma import cold_share, why_plasma_is_dark
from .plasma import Plasma, Sightlines
from .power_law import plain_source
from .thin_disk import RELATIVISTIC, Constants, to_janskys

PLASMA_PROPERTIES = "density", "temperature", "strength"
_MOST_COLD = 0.1  # of the flux
_SHARPER = 0.5  # the light goes as up to the fourth power of the temperature, which halves the width of a spot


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
            density=_part("density", density, PER_CUBIC_CENTIMETRE),
            temperature=_part("temperature", temperature, KELVINS),
            strength=_part("strength", strength, GAUSS),
            field=checked_field(field),
            height=validation.positive("height", height, 10),
            mass=validation.real("mass", mass, 1e-3, 1e13, unit=SUNS),
            frequency=validation.real("frequency", frequency, 1e-3, 1e6, unit=GIGAHERTZ),
        )

    def at(self, frequency: float) -> "ThermalSynchrotron":
        """The same plasma, seen at another `frequency` in GHz."""
        return replace(self, frequency=frequency)

    @property
    def _parts(self) -> tuple[Source, Source, Source]:
        return self.density, self.temperature, self.strength

    @property
    def _constants(self) -> Constants:
        return Constants.of(self.frequency, self.height, self.mass)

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

    def _glow(self, scene: RenderContext) -> Glow:
        return Glow(tuple(part.without_fluctuations() for part in self._parts), self._constants, scene)

    def _stand_ins(self, scene: RenderContext) -> list[Source]:
        """Plain sources that have about the detail of its light."""
        glow, found = self._glow(scene), [part._fluctuations() for part in self._parts]
        sigma = sum(glow.response(k) * max(each.sigma for each in some) for k, some in enumerate(found) if some)
        return [each.on(glow, sigma) for some in found for each in some] or [glow]

    def structure(self, scene: RenderContext) -> list[Structure]:
        details = [each for source in self._stand_ins(scene) for each in source.structure(scene)]
        details = [details[0], *(each for each in details if isinstance(each, GridStructure))]
        details += (glow := self._glow(scene)).holes(scene)
        for each in glow.described:
            details += [] if isinstance(each, Profile) else [each]
            details += [replace(each, width=_SHARPER * each.width)] if isinstance(each, GaussianStructure) else []
        return details

    def accuracy_warnings(self, scene: RenderContext) -> list[str]:
        sources = [*self._stand_ins(scene), *(part.without_fluctuations() for part in self._parts)]
        doubts = list(dict.fromkeys(doubt for source in sources for doubt in source.accuracy_warnings(scene)))
        if not (scene.measured or self._fades):
            with suppress(ArithmeticError, LookupError, ValueError):  # a function need only be defined where rays go
                doubts += self._too_cold(cold_share(self._parts, self._constants, scene))
        return doubts

    def _why_dark(self, scene: RenderContext) -> str | None:
        cause = why_plasma_is_dark(self._parts, self._constants, self.frequency, scene)
        return cause or why_no_field(self.field, *sample_events(scene)[:2])

    def _plasma(self, points: EmissionPoints, mean: bool = False) -> Plasma:
        """Give the gas along the rays, without its fluctuations if `mean`. Other frequencies share it."""
        parts = tuple(part.without_fluctuations() for part in self._parts) if mean else self._parts
        if (photons := points.photons) is None:  # at rest, and seen from above across the field
            ones = points.backend.xp.full(points.r.size, 1, dtype=np.float32)
            return Plasma(parts, points, Sightlines([ones, ones, points.r.astype(np.float32)], [], [], []))
        key = *map(id, self._parts), repr(self.field), mean
        if not isinstance(plasma := photons.shared.get(key), Plasma):
            traced = "sightlines", photons.slow_light
            lines = photons.cached(
                points.flow, self.field, traced, lambda: Sightlines.traced(points, photons, self.field)
            )
            photons.shared[key] = plasma = Plasma(parts, points, lines)
        return plasma

    def prepare(self, points: EmissionPoints) -> Sampler:
        plasma, photons, scene = self._plasma(points), points.photons, RenderContext(points.view, points.flow)
        weight, scale = (photons.area, photons.scale) if photons else (points.weight, 1.0)
        light, glow = (self._constants, scale * to_janskys(self.frequency, points.view), weight), self._glow(scene)
        rough = any(part._fluctuations() for part in self._parts) or any(
            isinstance(each, GridStructure) for each in glow.described
        )
        # A random field is much the same in every frame, but a spot or a user's function may not be.
        changes, judged = not all(part.is_stationary for part in glow.parts), list[bool]()

        if photons and points.monitor.measures and rough and not changes:
            # The noise of a field would hide the kinks of the light, so the nodes are judged on the mean plasma.
            mean = points.blank()
            self._plasma(points, mean=True).shine(0.0, *light, mean, False)
            points.monitor.summed(mean, True)

        def judge(time: float, flux: Array) -> None:
            if not rough:
                points.monitor.summed(flux, not changes)
            points.monitor.outside(lambda surround: glow.beyond(surround, time))
            if points.monitor.is_monitoring and photons and True not in judged:
                plasma.shine(time, *light, cold := points.blank(), False, RELATIVISTIC)
                part, whole = (points.backend.fetch(total(points.backend, each)) for each in (cold, flux))
                for doubt in self._too_cold(part / (whole or 1)):
                    warn(doubt)
                    judged.append(True)

        def sample(time: float, out: Array, add: bool) -> None:
            if judged and not changes:
                return plasma.shine(time, *light, out, add)
            plasma.shine(time, *light, flux := points.blank(), False)
            judge(time, flux)
            judged.append(False)
            return write_or_add(flux, out, add)

        if not self.is_stationary:
            return sample
        sample(0.0, values := points.blank(), False)
        return lambda time, out, add: write_or_add(values, out, add)

    def _too_cold(self, share: float) -> list[str]:
        """Give the warning, if any, for this share of the light from gas with Θ < 1."""
        if share <= _MOST_COLD:
            return []
        return [
            f"{share:.0%} of the light at {self.frequency:g} GHz comes from plasma below {RELATIVISTIC:.2g} K "
            "(Θ < 1), where the fit for its emissivity does not hold: raise `temperature`, which is in kelvins"
        ]


def _part(name: str, given: SourceLike | float, unit: Unit) -> Source:
    if not (isinstance(given, Source) or callable(given)):
        return validation.positive(name, given, 1e30, unit=unit) * PowerLaw(0)
    source = plain_source(name, given)
    if source.radiative_properties.unit not in (INTENSITY.name, unit.name):
        raise InputError(
            f"{name} is in {unit.name}, but was given a source in the unit {source.radiative_properties.unit}"
        )
    return source

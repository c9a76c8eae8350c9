"""Optically thin synchrotron light from a power law of electrons (Palumbo et al. 2022, ApJ 939, 107)."""

from dataclasses import dataclass, replace

import numpy as np

from .._backend.arrays import Array
from .._backend.base import kernel
from .._core import validation
from .._core.errors import InputError
from .._fluid.magnetic import MagneticField, checked_field, why_no_field
from .._fluid.photons import Photons, fill_pitch_and_path
from .._sources.base import Fluctuation, Source, SourceLike, as_source, sample_events
from .._sources.points import EmissionPoints, Sampler, write_or_add
from .._sources.radiative_properties import RadiativeProperties
from .._sources.structure import RenderContext, Structure

SPECTRAL_INDEX_LIMITS = -1.0, 20.0  # below the first, light along the field would be infinitely bright


@kernel("transfer/synchrotron")
def power_law_weights(
    part: slice, index: float, longest_path: float, g: Array, pitch_sine: Array, path: Array, area: Array, weight: Array
) -> None:
    """Write `area` × g^(3 + `index`) |sin θ|^(1 + `index`) min(`path`, `longest_path`), for the pitch angle θ.

    See Palumbo et al. (2022), ApJ 939, 107.
    """
    redshift = g[part].astype(np.float64)
    g_sine = redshift * pitch_sine[part]
    beaming = redshift * redshift * np.maximum(g_sine, 1e-300) ** (1 + index)
    capped_path = np.minimum(path[part].astype(np.float64), longest_path)
    weight[part] = np.where(g_sine > 0, area[part] * (beaming * capped_path), 0)


def plain_source(name: str, given: SourceLike) -> Source:
    """Check a source that stands for a property of the gas, and so must not depend on the photon."""
    source = as_source(given)
    if source.radiative_properties.own_power is not None:
        raise InputError(f"{name} must be a function of place and time alone, but this one depends on the photon")
    return source


@dataclass(frozen=True, init=False)
class PowerLawSynchrotron(Source):
    """Optically thin synchrotron light from electrons whose energies follow a power law.

    Each crossing adds `profile` × g^(3 + `index`) |sin θ|^(1 + `index`) min(1 / |k_vertical|, `longest_path`).
    k is the photon's direction in the fluid's frame, and θ its angle from the magnetic `field`, which is a `FluidField`
    or anything else that `polarize_rays` takes. `profile` is any source. `zeta` and `redshift_power` do not apply.
    """

    profile: Source
    field: MagneticField
    index: float
    longest_path: float

    def __init__(self, profile: SourceLike, field: MagneticField, index: float, longest_path: float = 100.0) -> None:
        validation.store(
            self,
            profile=plain_source("profile", profile),
            field=checked_field(field),
            index=validation.real("index", index, *SPECTRAL_INDEX_LIMITS),
            longest_path=validation.real("longest_path", longest_path, 1, 1e12),
        )

    def _weights(self, points: EmissionPoints, photons: Photons) -> Array:
        """Compute the factor by which each point's `profile` adds to the flux."""
        backend = points.backend
        weight = points.blank()
        for part, rays in photons.pieces():
            count = rays.r.size
            g, pitch_sine, path = (backend.xp.empty(count, dtype=np.float32) for _ in range(3))
            fill_pitch_and_path(rays, points.flow, self.field, [g, pitch_sine, path])
            area = photons.area[part]
            power_law_weights(backend, count, self.index, self.longest_path, g, pitch_sine, path, area, weight[part])
        return weight

    def prepare(self, points: EmissionPoints) -> Sampler:
        photons = points.photons
        if photons is None:
            return self.profile.prepare(points)
        key = "power law", self.index, self.longest_path
        weight = photons.cached(points.flow, self.field, key, lambda: self._weights(points, photons))
        weighted = replace(points, weight=weight, photons=None)
        if photons.scale != 1:
            weighted = weighted.scaled(photons.scale)
        sampler = self.profile.prepare(weighted)

        has_spot = not self.profile.without_fluctuations().is_stationary
        if not (has_spot and points.monitor.measures):
            return sampler
        if self.profile._fluctuations() or self.radiative_properties.gridded:
            return sampler

        # A spot describes its own detail, but only a frame's values show whether it lies on a kink of the weights.
        def sample(time: float, out: Array, add: bool) -> None:
            flux = points.blank()
            sampler(time, flux, False)
            points.monitor.summed(flux, False)
            write_or_add(flux, out, add)

        return sample

    @property
    def radiative_properties(self) -> RadiativeProperties:
        power = 2 + self.index  # the path through the disk grows as 1 / g
        profile = self.profile.radiative_properties
        return RadiativeProperties(
            beamed=False, own_power=power, fields=(self.field,), period=profile.period, gridded=profile.gridded
        )

    @property
    def is_stationary(self) -> bool:
        return self.profile.is_stationary

    @property
    def _fades(self) -> bool:
        return self.profile._fades

    def _fluctuations(self) -> list[Fluctuation]:
        return self.profile._fluctuations()

    def without_fluctuations(self) -> Source:
        return replace(self, profile=self.profile.without_fluctuations())

    def structure(self, context: RenderContext) -> list[Structure]:
        return self.profile.structure(context)

    def accuracy_warnings(self, context: RenderContext) -> list[str]:
        return self.profile.accuracy_warnings(context)

    def _why_dark(self, context: RenderContext) -> str | None:
        cause = self.profile._why_dark(context)
        if cause:
            return cause
        r, phi, _ = sample_events(context)
        return why_no_field(self.field, r, phi)

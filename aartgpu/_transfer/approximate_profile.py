"""An estimate of a thermal plasma's light as a function of radius, by which cameras place their nodes."""

import math
from collections.abc import Sequence

import numpy as np

from .._backend.arrays import Array
from .._geodesics.view import View
from .._sources.base import Source, exact_intensity
from .._sources.monitor import BoundaryRays
from .._sources.points import EmissionPoints
from .._sources.profiles import RadialSource
from .._sources.structure import GaussianStructure, Profile, RenderContext, UnknownStructure
from .thin_disk import SlabConstants, SlabCrossings, emitted, optical_depth

# Factors on the redshift: none, and those of a disk's receding and approaching sides.
_DOPPLER_FACTORS = np.array([[1.0], [0.7], [1.4]])
_PITCH_SINES = np.geomspace(1e-3, 0.5, 28)[:, None]  # among which the edge of a clear spot is sought
_EDGE_WIDTH = 0.3  # of a clear spot, over its radius: `bench/run.py physics`
_LEAST_SPOT_SHARE = 1e-7  # of the flux, below which float32 could not show a clear spot


class ApproximateEmissionProfile(RadialSource):
    """Roughly the intensity that a plasma without its fluctuations emits at each radius, before any redshift.

    `properties` are its density, its temperature and its field's strength. It is seen face-on, across its field.
    """

    def __init__(self, properties: Sequence[Source], constants: SlabConstants, context: RenderContext) -> None:
        self.properties = properties
        self.property_structures = [structure for source in properties for structure in source.structure(context)]
        self._constants = constants
        self._context = context._replace(redshift_power=3.0)
        self._radii = context.view.outer_horizon * np.geomspace(1.001, 1e3, 300)

    def _gas_at(self, r: np.ndarray, phi: np.ndarray, t: np.ndarray) -> list[np.ndarray]:
        flow = self._context.flow_or_default
        return [exact_intensity(source, self._context.view, flow, r, phi, t) for source in self.properties]

    def _intensity_of(self, r: np.ndarray, gas: Sequence[np.ndarray]) -> np.ndarray:
        """Give the emitted intensity, shaped (Doppler factor, r)."""
        g = np.cbrt(self._context.approximate_redshift_factor(r)) * _DOPPLER_FACTORS
        return emitted(self._constants, SlabCrossings(g, np.ones(1), r, *gas)) / g**3

    def _intensity_at(self, r: np.ndarray) -> np.ndarray:
        """Give the emitted intensity at φ = t = 0, shaped (Doppler factor, r)."""
        return self._intensity_of(r, self._gas_at(r, 0 * r, 0 * r))

    def sensitivity_to(self, k: int) -> float:
        """Estimate |d ln I / d ln p| for the property p with index k, as a mean over the disk's flux."""
        r = self._radii
        weight = r * r * self._context.approximate_redshift_factor(r)  # the radii are even in ln r
        gas = self._gas_at(r, 0 * r, 0 * r)
        before = self._intensity_of(r, gas)[0]
        gas[k] = gas[k] * 1.01
        after = self._intensity_of(r, gas)[0]
        return float(abs(after - before) @ weight / (0.01 * before @ weight or 1))

    def clear_spots(self, context: RenderContext) -> list[GaussianStructure]:
        """Describe the small dark spot that opaque plasma shows where it is seen along its field, and so is clear.

        The spot may lie at any radius, so there is one structure for each octave of the sizes that it may have.
        """
        r = self._radii[self._radii < context.farthest]
        gas = self._gas_at(r, 0 * r, 0 * r)
        g_cubed = self._context.approximate_redshift_factor(r)
        is_opaque = optical_depth(self._constants, SlabCrossings(np.cbrt(g_cubed), _PITCH_SINES, r, *gas)) > 1
        size = r * _PITCH_SINES[is_opaque.argmax(axis=0), 0]
        observed = self._intensity_of(r, gas)[0] * g_cubed
        flux_share = size**2 * observed / (2 * np.trapezoid(r * observed, r) or 1)
        octaves = np.where(is_opaque[-1] & (flux_share > _LEAST_SPOT_SHARE), np.floor(np.log2(size)), np.nan)

        spots = []
        for octave in np.unique(octaves[np.isfinite(octaves)]):
            inner, outer = r[octaves == octave][[0, -1]]
            width = _EDGE_WIDTH * 2**octave
            share = min(float(flux_share[octaves == octave].max()), 0.5)
            spots.append(
                GaussianStructure(context, "a hole", width, (inner, outer), (0.0, 0.0), (0.0, 0.0), inner, share=share)
            )
        return spots

    def brightness_at_boundary(self, boundary: BoundaryRays, time: float) -> float:
        """Give the greatest intensity at the rays beyond the field of view, as a share of the profile's peak."""
        r, phi, t = (array.ravel() for array in boundary)
        try:
            with np.errstate(all="ignore"):
                observed = self._intensity_at(self._radii)[0] * self._context.approximate_redshift_factor(self._radii)
                brightest = self._intensity_of(r, self._gas_at(r, phi, t + time))[0].max()
                return float(brightest / (observed.max() or math.inf))
        except (ArithmeticError, LookupError, ValueError):  # a function need only be defined where rays meet it
            return 0.0

    def _weighted(self, points: EmissionPoints) -> Array:
        intensity = self._intensity_at(points.r)[0]
        return points.weight * intensity / (intensity.max() or 1)

    def _profile(self, view: View) -> Profile:
        marks: list[float] = []
        edges: list[float] = []
        for structure in self.property_structures:
            if isinstance(structure, Profile):
                marks += structure.marks
            if isinstance(structure, Profile | UnknownStructure):
                edges += structure.edges
        return Profile(self._intensity_at, tuple(sorted(marks)), tuple(sorted(edges)))

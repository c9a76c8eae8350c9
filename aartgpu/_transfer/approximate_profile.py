"""About how a plasma shines, as a profile for which cameras can place their nodes."""

import math
from collections.abc import Sequence

import numpy as np

from .._backend.arrays import Array
from .._geodesics.view import View
from .._sources.base import EmissionPoints, Source, exact_intensity
from .._sources.monitor import BoundaryRays
from .._sources.profiles import RadialSource
from .._sources.structure import GaussianStructure, Profile, RenderContext, UnknownStructure
from .thin_disk import Constants, emitted, optical_depth

_BOOSTS = np.array([[1.0], [0.7], [1.4]])  # of the redshift, on a disk's receding and approaching sides
# A hole's edge is about this share of its radius wide: `bench/run.py physics`. None is smaller than float32 could show.
_SINES, _HOLE_WIDTH, _LEAST_HOLE = np.geomspace(1e-3, 0.5, 28)[:, None], 0.3, 1e-7


class Glow(RadialSource):
    """About how a plasma without its fluctuations shines at each radius, before the scene's dimming."""

    def __init__(self, parts: Sequence[Source], constants: Constants, scene: RenderContext) -> None:
        self.parts, self._constants, self._scene = parts, constants, scene._replace(redshift_power=3.0)
        self.described = [each for part in parts for each in part.structure(scene)]
        self._radii = scene.view.outer_horizon * np.geomspace(1.001, 1e3, 300)

    def _gas(self, r: np.ndarray, phi: np.ndarray, t: np.ndarray) -> list[np.ndarray]:
        view, flow = self._scene.view, self._scene.flow_or_default
        return [exact_intensity(part, view, flow, r, phi, t) for part in self.parts]

    def _light(self, r: np.ndarray, gas: Sequence[np.ndarray]) -> np.ndarray:
        """Shaped (boost, r)."""
        g = np.cbrt(self._scene.approximate_redshift_factor(r)) * _BOOSTS
        return emitted(self._constants, g, np.ones(1), r, *gas) / g**3

    def _on_a_spoke(self, r: np.ndarray) -> np.ndarray:
        return self._light(r, self._gas(r, 0 * r, 0 * r))

    def response(self, k: int) -> float:
        """How many times as much the light changes as part k does."""
        r = self._radii
        gas, weight = self._gas(r, 0 * r, 0 * r), r * r * self._scene.approximate_redshift_factor(r)
        before, after = (
            self._light(r, [each * (step if j == k else 1) for j, each in enumerate(gas)])[0] for step in (1, 1.01)
        )
        return float(abs(after - before) @ weight / (0.01 * before @ weight or 1))

    def holes(self, scene: RenderContext) -> list[GaussianStructure]:
        """Along its field the plasma is clear. Where it is otherwise opaque, that shows as a small dark spot."""
        r = self._radii[self._radii < scene.farthest]
        gas, approximate_redshift_factor = self._gas(r, 0 * r, 0 * r), self._scene.approximate_redshift_factor(r)
        opaque = optical_depth(self._constants, np.cbrt(approximate_redshift_factor), _SINES, r, *gas) > 1
        size, light = r * _SINES[opaque.argmax(axis=0), 0], self._light(r, gas)[0] * approximate_redshift_factor
        share = size**2 * light / (2 * np.trapezoid(r * light, r) or 1)
        octave, found = np.where(opaque[-1] & (share > _LEAST_HOLE), np.floor(np.log2(size)), np.nan), []
        for each in np.unique(octave[np.isfinite(octave)]):
            (inner, outer), width = r[octave == each][[0, -1]], _HOLE_WIDTH * 2**each
            most = min(float(share[octave == each].max()), 0.5)
            found.append(
                GaussianStructure(scene, "a hole", width, (inner, outer), (0.0, 0.0), (0.0, 0.0), inner, share=most)
            )
        return found

    def beyond(self, surround: BoundaryRays, time: float) -> float:
        r, phi, t = (array.ravel() for array in surround)
        try:
            with np.errstate(all="ignore"):
                peak = (self._on_a_spoke(self._radii)[0] * self._scene.approximate_redshift_factor(self._radii)).max()
                return float(self._light(r, self._gas(r, phi, t + time))[0].max() / (peak or math.inf))
        except (ArithmeticError, LookupError, ValueError):  # a function need only be defined where rays meet it
            return 0.0

    def _weighted(self, points: EmissionPoints) -> Array:
        light = self._on_a_spoke(points.r)[0]
        return points.weight * light / (light.max() or 1)

    def _profile(self, view: View) -> Profile:
        marks = [mark for each in self.described if isinstance(each, Profile) for mark in each.marks]
        edges = [edge for each in self.described if isinstance(each, Profile | UnknownStructure) for edge in each.edges]
        return Profile(self._on_a_spoke, tuple(sorted(marks)), tuple(sorted(edges)))

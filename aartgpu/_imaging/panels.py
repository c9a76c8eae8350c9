"""The source radii at which the panels of a Gauss quadrature end."""

from collections.abc import Sequence
from itertools import pairwise
from typing import NamedTuple

import numpy as np
import scipy

from .._geodesics.lensing_bands import OUTER_EDGE
from .._sources.structure import GaussianStructure, Pattern, Profile, RenderContext

_SAMPLES = 192  # of a profile on each panel: three times the highest degree, so that the series' tail shows
_HIGHEST_DEGREE = 64
_MOST_PANELS = 400  # a table that needs more is noise, and the camera will say that it misses
_SHARP = 1.7  # degrees a digit per M. The paper's profile needs up to 1.5, which the usual spare nodes cover
_HORIZON_PANEL = 0.1  # in M. The default longest path sets in about 0.01 M from the horizon, among this panel's nodes


class Panels(NamedTuple):
    radii: tuple[float, ...]  # from 0 to `OUTER_EDGE`
    degrees: tuple[int, ...]  # of the polynomial that stands for the source's profile on each
    isco: int  # an index into `radii`, as are the next two
    sharp: int  # the outermost contour along which the image is sharp
    fine: int  # the outermost within which it has fine detail of any shape


def _usual_radii(scene: RenderContext, fov: float) -> list[float]:
    """Panels end at the ISCO, where the flow has a kink, and otherwise span a bounded ratio of radii."""
    radii = [scene.view.isco]
    while radii[-1] < 0.6 * fov:
        radii.append(max(1.6 * radii[-1], radii[-1] + 0.5))
    return [scene.view.outer_horizon, *radii, 2.5 * radii[-1]]


class _Series:
    """Finds the degree that a profile needs between two radii, for an error of `tolerance` times its flux."""

    def __init__(self, profile: Profile, scene: RenderContext, tolerance: float) -> None:
        self._profile, self._scene, self._tolerance = profile, scene, tolerance
        self._tails: dict[tuple[float, float], tuple[np.ndarray, float]] = {}
        self.flux = 0.0

    def measure(self, spans: Sequence[tuple[float, float]]) -> float:
        """Samples the spans that are new, and returns the flux of them all."""
        if new := [span for span in spans if span not in self._tails]:
            low, high = np.transpose(new)[..., None]
            r = low + (high - low) * (1 - np.cos(np.pi * (np.arange(_SAMPLES) + 0.5) / _SAMPLES)) / 2
            ends = np.hstack([low + 1e-12, r, high - 1e-12])
            sampled = self._profile.intensity(ends.ravel()).reshape(-1, *ends.shape)
            values = sampled[..., 1:-1] * (high - low)
            weight = r * self._scene.approximate_redshift_factor(r)
            sizes = abs(scipy.fft.dct(values * weight)).max(axis=0) / _SAMPLES
            # The series cannot see a peak between its samples, nor a jump between an end and the first of them.
            peaks = self._profile.hidden(ends[:, :-1].ravel(), ends[:, 1:].ravel()).reshape(len(new), -1).sum(axis=1)
            jumps = abs(np.diff(sampled) * np.diff(ends))[..., [0, -1]].max(axis=(0, 2))
            hidden = (peaks + jumps) * weight[:, -1]
            tails = np.maximum(np.maximum.accumulate(sizes[:, ::-1], axis=1)[:, ::-1], hidden[:, None])
            self._tails.update(zip(new, zip(tails, sizes[:, 0] / 2 + hidden, strict=True), strict=True))
        return sum(self._tails[span][1] for span in spans)

    def degree(self, span: tuple[float, float]) -> int:
        self.measure([span])
        tail = self._tails[span][0]
        return 0 if span[1] - span[0] < 1e-9 else int((tail > self._tolerance * self.flux).sum())

    def middle(self, span: tuple[float, float]) -> float:
        """Where to cut a span: at a mark if it has one, since that is where it is rough."""
        marks, middle = np.array(self._profile.marks), (span[0] + span[1]) / 2
        inside = marks[(marks > span[0]) & (marks < span[1])]
        return float(inside[abs(inside - middle).argmin()]) if inside.size else middle

    def refined(self, fixed: list[float]) -> list[float]:
        """`fixed` with as few more radii as leave the profile a short series on every panel."""
        radii = fixed
        while len(radii) < _MOST_PANELS:
            self.flux = self.measure(spans := list(pairwise(radii)))
            if not (rough := [span for span in spans if self.degree(span) > _HIGHEST_DEGREE]):
                break
            radii = sorted([*radii, *map(self.middle, rough)])
        # Halving leaves a trail of cuts on its way to an edge, of which only the last are needed.
        kept = radii[:1]
        for radius, following in pairwise(radii[1:]):
            if radius in fixed or self.degree((kept[-1], following)) > _HIGHEST_DEGREE:
                kept.append(radius)
        return [*kept, radii[-1]]


def _graded_toward(isco: float, radii: list[float]) -> list[float]:
    """The plunge starts as a square root, so a panel inside the ISCO is at most ten times as long as it is far."""
    more = []
    for low, high in pairwise(radius for radius in radii if radius < isco):
        while (high := isco - 10 * (isco - high)) > low + 0.1 * (isco - low):
            more.append(high)
    return sorted([*radii, *more])


def panels_for(
    details: Sequence[Profile | Pattern],
    scene: RenderContext,
    fov: float,
    tolerance: float,
    kink_at_horizon: bool = False,
) -> Panels:
    usual, view = _usual_radii(scene, fov), scene.view
    profiles = [detail for detail in details if isinstance(detail, Profile)]
    blobs = [detail for detail in details if isinstance(detail, GaussianStructure)]

    def joined(radii: list[float], more: list[float], gap: float) -> list[float]:
        for radius in more:
            if usual[0] < radius < usual[-1] and min(abs(radius - other) for other in radii) > gap:
                radii = sorted([*radii, radius])
        return radii

    radii = joined(usual, [edge for profile in profiles for edge in profile.edges], 1e-12)
    # The errors of several panels and layers add, and samples in float32 hide whatever lies below 1e-8.
    series = [_Series(profile, scene, max(tolerance / 4, 1e-8)) for profile in profiles]
    for each in series:
        radii = each.refined(radii)
    cuts = set(radii) - set(usual)
    for blob in blobs:
        if blob.outer - blob.inner < blob.home:  # a narrow track gets panels of its own
            radii = joined(radii, [blob.inner, blob.outer], blob.width)
        if blob.inner < usual[0] + 0.3:  # φ and t wind without end toward the horizon
            closest = 0.01 * max(view.outer_horizon - view.inner_horizon, 0.02)
            for gap in (gap for gap in (0.3, 0.04, 0.005, 0.0006) if gap > closest):
                radii = joined(radii, [usual[0] + gap], gap / 2)
    if kink_at_horizon:
        radii = joined(radii, [usual[0] + _HORIZON_PANEL], _HORIZON_PANEL / 2)
    radii = _graded_toward(view.isco, radii)
    degrees = [max((each.degree(span) for each in series), default=0) for span in pairwise(radii)]
    steep = np.array(degrees) > _SHARP * -np.log10(tolerance) * np.maximum(np.diff(radii), 1)
    isco = radii.index(view.isco)
    sharp = max([isco, *map(radii.index, cuts), *np.flatnonzero(steep) + 1])
    fine = max([sharp, *(min(int(np.searchsorted(radii, blob.outer - blob.width)), len(radii)) for blob in blobs)])
    return Panels((0.0, *radii[1:], OUTER_EDGE), (*degrees, 0), isco, int(sharp), int(fine))

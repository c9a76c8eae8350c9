"""How a lensing band is divided for Gauss quadrature, so that the image is smooth within each division.

Panels divide it between contours of the source radius, and sectors divide it by angle on the screen.
"""

from collections.abc import Sequence
from itertools import pairwise
from typing import NamedTuple

import numpy as np
import scipy

from .._backend.base import Backend
from .._backend.results import gather
from .._geodesics.band_coordinates import BandCoordinates
from .._geodesics.lensing_bands import OUTER_EDGE
from .._geodesics.view import View
from .._sources.structure import GaussianStructure, Pattern, Profile, RenderContext

_SAMPLES = 192  # of a profile on each panel: three times the highest degree, so that the series' tail shows
_HIGHEST_DEGREE = 64
_MOST_PANELS = 400  # A table that needs more is noise, and the camera will say that it misses.
_SHARP = 1.7  # degrees a digit per M. The paper's profile needs up to 1.5, which the usual spare nodes cover
_HORIZON_PANEL = 0.1  # in M. The default longest path sets in about 0.01 M from the horizon, among this panel's nodes

_PROBE_COUNT = 16  # Chebyshev points at which a sector's contours are found
_PROBE_POINTS = np.cos(np.pi * (np.arange(_PROBE_COUNT) + 0.5) / _PROBE_COUNT)
_VALUES_TO_SERIES = np.linalg.inv(np.polynomial.chebyshev.chebvander(_PROBE_POINTS, _PROBE_COUNT - 1))
_NARROWEST_SECTOR = 1e-5  # radians, which is 17 halvings
# A GPU tries this many halvings at once, needed or not: the work costs it less than a round trip would.
_HALVINGS_AHEAD = 4


class Panels(NamedTuple):
    """The source radii at which panels end, and what the source needs between them."""

    radii: tuple[float, ...]  # from 0 to `OUTER_EDGE`
    degrees: tuple[int, ...]  # of the polynomial that stands for the source's profile on each panel
    isco: int  # an index into `radii`, as are the next two
    last_sharp: int  # the outermost contour along which the image is sharp
    last_fine: int  # the outermost within which it has fine detail of any shape


def _default_radii(view: View, fov: float) -> list[float]:
    """Give panels that end at the ISCO, where the flow has a kink, and otherwise span a bounded ratio of radii."""
    radii = [view.isco]
    while radii[-1] < 0.6 * fov:
        radii.append(max(1.6 * radii[-1], radii[-1] + 0.5))
    return [view.outer_horizon, *radii, 2.5 * radii[-1]]


class _ProfileSeries:
    """The Chebyshev series of a radial profile between pairs of radii, for an error of `tolerance` times its flux."""

    def __init__(self, profile: Profile, context: RenderContext, tolerance: float) -> None:
        self._profile = profile
        self._context = context
        self._tolerance = tolerance
        self._tails: dict[tuple[float, float], np.ndarray] = {}  # the largest coefficient from each degree on
        self._fluxes: dict[tuple[float, float], float] = {}
        self._total_flux = 0.0

    def _expand(self, spans: Sequence[tuple[float, float]]) -> None:
        """Find the series and the flux on each of these spans that is new."""
        new = [span for span in spans if span not in self._tails]
        if not new:
            return
        low, high = np.transpose(new)[..., None]
        r = low + (high - low) * (1 - np.cos(np.pi * (np.arange(_SAMPLES) + 0.5) / _SAMPLES)) / 2
        r_with_ends = np.hstack([low + 1e-12, r, high - 1e-12])
        sampled = self._profile.intensity(r_with_ends.ravel()).reshape(-1, *r_with_ends.shape)
        values = sampled[..., 1:-1] * (high - low)
        weight = r * self._context.approximate_redshift_factor(r)
        coefficients = abs(scipy.fft.dct(values * weight)).max(axis=0) / _SAMPLES

        # The series cannot see a peak between its samples, nor a jump between an end and the first of them.
        peaks = self._profile.hidden(r_with_ends[:, :-1].ravel(), r_with_ends[:, 1:].ravel())
        jumps = abs(np.diff(sampled) * np.diff(r_with_ends))[..., [0, -1]].max(axis=(0, 2))
        unseen = (peaks.reshape(len(new), -1).sum(axis=1) + jumps) * weight[:, -1]
        tails = np.maximum.accumulate(coefficients[:, ::-1], axis=1)[:, ::-1]
        self._tails.update(zip(new, np.maximum(tails, unseen[:, None]), strict=True))
        self._fluxes.update(zip(new, coefficients[:, 0] / 2 + unseen, strict=True))

    def degree(self, span: tuple[float, float]) -> int:
        """Give the number of terms that the profile needs on a span."""
        self._expand([span])
        if span[1] - span[0] < 1e-9:
            return 0
        return int((self._tails[span] > self._tolerance * self._total_flux).sum())

    def _cut_within(self, span: tuple[float, float]) -> float:
        """Choose where to cut a span: at one of the profile's marks if it has any, since it is rough there."""
        middle = (span[0] + span[1]) / 2
        marks = np.array(self._profile.marks)
        inside = marks[(marks > span[0]) & (marks < span[1])]
        return float(inside[abs(inside - middle).argmin()]) if inside.size else middle

    def subdivide(self, fixed: list[float]) -> list[float]:
        """Add to the `fixed` radii as few more as leave the profile a short series on every panel."""
        radii = fixed
        while len(radii) < _MOST_PANELS:
            spans = list(pairwise(radii))
            self._expand(spans)
            self._total_flux = sum(self._fluxes[span] for span in spans)
            rough = [span for span in spans if self.degree(span) > _HIGHEST_DEGREE]
            if not rough:
                break
            radii = sorted([*radii, *map(self._cut_within, rough)])
        # Halving leaves a trail of cuts on its way to an edge, of which only the last are needed.
        kept = radii[:1]
        for radius, following in pairwise(radii[1:]):
            if radius in fixed or self.degree((kept[-1], following)) > _HIGHEST_DEGREE:
                kept.append(radius)
        return [*kept, radii[-1]]


def _with_radii(radii: list[float], more: Sequence[float], gap: float) -> list[float]:
    """Add those of `more` that lie between the first and last of `radii`, and further than `gap` from all."""
    for radius in more:
        if radii[0] < radius < radii[-1] and min(abs(radius - other) for other in radii) > gap:
            radii = sorted([*radii, radius])
    return radii


def _with_panels_for_spot(radii: list[float], spot: GaussianStructure, view: View) -> list[float]:
    """Add the panels that a Gaussian spot needs along its track."""
    if spot.outer - spot.inner < spot.home:  # a narrow track gets panels of its own
        radii = _with_radii(radii, [spot.inner, spot.outer], spot.width)
    if spot.inner < view.outer_horizon + 0.3:  # φ and t wind without end toward the horizon
        closest = 0.01 * max(view.outer_horizon - view.inner_horizon, 0.02)
        for gap in (0.3, 0.04, 0.005, 0.0006):
            if gap > closest:
                radii = _with_radii(radii, [view.outer_horizon + gap], gap / 2)
    return radii


def _graded_toward(isco: float, radii: list[float]) -> list[float]:
    """Cut the panels inside the ISCO until none is over ten times as long as it is far from there.

    That is needed because the plunge starts as a square root.
    """
    more = []
    for low, high in pairwise(radius for radius in radii if radius < isco):
        cut = isco - 10 * (isco - high)
        while cut > low + 0.1 * (isco - low):
            more.append(cut)
            cut = isco - 10 * (isco - cut)
    return sorted([*radii, *more])


def panels_for(
    structures: Sequence[Profile | Pattern],
    context: RenderContext,
    fov: float,
    tolerance: float,
    kink_at_horizon: bool = False,
) -> Panels:
    """Choose panels on each of which a source with these structures is smooth."""
    view = context.view
    default_radii = _default_radii(view, fov)
    profiles = [structure for structure in structures if isinstance(structure, Profile)]
    spots = [structure for structure in structures if isinstance(structure, GaussianStructure)]

    radii = _with_radii(default_radii, [edge for profile in profiles for edge in profile.edges], 1e-12)
    # The errors of several panels and layers add, and samples in float32 hide whatever lies below 1e-8.
    all_series = [_ProfileSeries(profile, context, max(tolerance / 4, 1e-8)) for profile in profiles]
    for series in all_series:
        radii = series.subdivide(radii)
    profile_cuts = set(radii) - set(default_radii)
    for spot in spots:
        radii = _with_panels_for_spot(radii, spot, view)
    if kink_at_horizon:
        radii = _with_radii(radii, [view.outer_horizon + _HORIZON_PANEL], _HORIZON_PANEL / 2)
    radii = _graded_toward(view.isco, radii)

    degrees = [max((series.degree(span) for series in all_series), default=0) for span in pairwise(radii)]
    is_steep = np.array(degrees) > _SHARP * -np.log10(tolerance) * np.maximum(np.diff(radii), 1)
    isco = radii.index(view.isco)
    last_sharp = max([isco, *map(radii.index, profile_cuts), *np.flatnonzero(is_steep) + 1])
    spot_ends = [min(int(np.searchsorted(radii, spot.outer - spot.width)), len(radii)) for spot in spots]
    last_fine = max([last_sharp, *spot_ends])
    return Panels((0.0, *radii[1:], OUTER_EDGE), (*degrees, 0), isco, int(last_sharp), int(last_fine))


class Sector(NamedTuple):
    """A range of angles on the screen, across which all of a layer's contours are smooth."""

    start: float
    width: float
    angle: np.ndarray  # of its probes
    radius: np.ndarray  # of its contours there, shaped (contour, probe)


def _probe_angles(start: np.ndarray, width: np.ndarray) -> np.ndarray:
    return start[:, None] + width[:, None] * (_PROBE_POINTS + 1) / 2


def _is_smooth(radius: np.ndarray, width: np.ndarray, fov: float, tolerance: float) -> np.ndarray:
    """Tell for each sector whether the last Chebyshev coefficients of all its contours are small."""
    bounded = radius / (1 + abs(radius) / fov)  # The part beyond the field of view does not matter, however it bends.
    roughness = abs(bounded @ _VALUES_TO_SERIES.T)[..., -3:].max(axis=(0, 2))
    return np.asarray((roughness * width < 10 * tolerance) | (width < _NARROWEST_SECTOR))


def _successive_halvings(sectors: np.ndarray, count: int) -> list[np.ndarray]:
    """List the sectors, their halves, the halves of those, and so on `count` times, as rows of start and width."""
    generations = [sectors]
    for _ in range(count):
        start, width = generations[-1]
        generations.append(np.array([np.concatenate([start, start + width / 2]), np.tile(width / 2, 2)]))
    return generations


def _widest_smooth_sectors(
    generations: list[np.ndarray], radii: Sequence[np.ndarray], fov: float, tolerance: float
) -> tuple[list[Sector], np.ndarray]:
    """Pick the smooth sectors whose parents are not, and give those of the last generation that must still be tried.

    `radii` holds the contours of every generation but the last.
    """
    sectors = []
    is_needed = np.ones(generations[0].shape[1], bool)
    for (start, width), radius in zip(generations[:-1], radii, strict=True):
        is_smooth = _is_smooth(radius, width, fov, tolerance)
        angle = _probe_angles(start, width)
        sectors += [Sector(start[j], width[j], angle[j], radius[:, j]) for j in np.flatnonzero(is_needed & is_smooth)]
        is_needed = np.tile(is_needed & ~is_smooth, 2)
    return sectors, generations[-1][:, is_needed]


def smooth_sectors(
    backend: Backend, charts: Sequence[BandCoordinates], levels: Sequence[float], fov: float, tolerance: float
) -> list[list[Sector]]:
    """Divide each chart into sectors, in order of angle, across which the contours of r = `levels` are smooth.

    They start at the chart's borders, and are halved until they are smooth.
    """
    halvings = _HALVINGS_AHEAD if backend.on_device else 1
    by_chart: list[list[Sector]] = [[] for _ in charts]
    untried = {k: np.array([chart.borders[:-1], np.diff(chart.borders)]) for k, chart in enumerate(charts)}
    while untried:
        generations = {k: _successive_halvings(sectors, halvings) for k, sectors in untried.items()}
        pending = [
            gather([charts[k].contours(backend, _probe_angles(*sectors), levels) for sectors in generations[k][:-1]])
            for k in generations
        ]
        untried = {}
        for k, radii in zip(generations, backend.fetch(gather(pending)), strict=True):
            smooth, remaining = _widest_smooth_sectors(generations[k], radii, fov, tolerance)
            by_chart[k] += smooth
            if remaining.size:
                untried[k] = remaining
    return [sorted(sectors, key=lambda sector: sector.start) for sectors in by_chart]

"""Estimates of whether a camera resolves a source and the pixels of a picture, and warnings that say what to ask for.

A source is checked in two ways: beforehand from the structures that it states, and in every frame from the values at
the nodes. See "Cameras" in docs/methods.md.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from .._backend import reductions
from .._backend.arrays import Array
from .._backend.results import DeviceResult, copy_of, gather
from .._core.errors import InputError, warn
from .._geodesics.view import cycles_per_m
from .._sources.base import DIMMEST, Source
from .._sources.darkness import warn_if_dark
from .._sources.monitor import BoundaryRays, NullMonitor
from .._sources.profiles import FAINT
from .._sources.structure import KINK_TOLERANCE, GaussianStructure, GridStructure, Pattern, Profile, RenderContext
from .cache import CameraCache
from .cells import CellSample
from .gauss import ErrorEstimate
from .pixels import Canvas
from .refinement import WORST_MISS
from .sums import direct_sums

# Cartesian grids and approximate rays promise no tolerance. The paper's grids leave up to 7e-4 of the flux.
_UNPROMISED_TOLERANCE = 1e-3
# The estimates are seldom low, but can be this much too high: `bench/run.py sources`.
_SLACK = 3
# At a grid's Nyquist limit a visibility is as strong as its alias. Exactly there, symmetry can cancel the two.
_NEAR_NYQUIST = np.array([[0.47, 0.05], [0.1, -0.49]])  # (u or v, point), in cycles a pixel

_WORST_BLOCKINESS = 0.05  # of the picture's peak. For the true misses, see `bench/run.py sources`
_COARSE_CELL = 1.5  # pixels a cell, below which no pixel lies wholly on one side of its middle
_FOUR_NEIGHBOURS = np.array([[0, 1], [0, -1], [1, 0], [-1, 0]])[..., None]


class RoughSum(NamedTuple):
    """A part of the source whose sum over the nodes may be wrong, with the words for a warning."""

    what: str
    advice: str
    estimate: ErrorEstimate


class AccuracyMonitor(NullMonitor):
    """The checks of one movie, which warn once of each kind of error.

    If the camera can refine its nodes, a rough frame draws no warning here. It is noted as a `RoughSum`, for the
    renderer to measure against finer nodes.
    """

    is_monitoring = True

    def __init__(self, cache: CameraCache, source: Source, context: RenderContext) -> None:
        layout = cache.layout
        self._cache = cache
        self._source = source
        self._context = context
        self._wavenumber = 2 * np.pi * min(cache.resolved) * cycles_per_m(context.view)  # of the longest baseline
        promises_tolerance = layout.spacing is None and layout.tracer == "exact"
        finest = 1e-6 if promises_tolerance else _UNPROMISED_TOLERANCE  # frames are float32
        self._tolerance = max(layout.tolerance or 0, finest)
        self._warned: set[str] = set()
        self._roughest: RoughSum | None = None
        self._checked_times = (np.inf, -np.inf)
        self.brightest = 0.0  # the most flux in any frame so far, of a part of the source that changes
        # A grid is rough at every scale and has a tolerance of its own, so finer nodes would never agree on it.
        self.measures = layout.refines and not source.without_fluctuations().radiative_properties.gridded

    def move_to(self, cache: CameraCache) -> None:
        """Check these finer nodes of the same camera from now on."""
        self._cache = cache

    def pop_rough_sum(self) -> RoughSum | None:
        """Give the roughest sum since the last call."""
        roughest = self._roughest
        self._roughest = None
        return roughest

    def warn_if_missed(self, rough_sum: RoughSum, measured: float | None, tolerance: float) -> None:
        """Warn if the `measured` error is too large. Where it could not be measured, the estimate stands in for it."""
        if measured is None:
            measured = rough_sum.estimate.error
            tolerance = self._tolerance
        if measured > WORST_MISS * tolerance:
            self._warn_unresolved(rough_sum.what, measured, "a finer spacing", rough_sum.advice)

    def _warn_once(self, kind: str, message: str) -> None:
        if kind not in self._warned:
            self._warned.add(kind)
            warn(message)

    def _warn_unresolved(self, what: str, error: float, spacing: str, how_to_pass: str = "") -> None:
        """Warn of an error, with the `spacing` that a Cartesian camera needs or the way to pass the source."""
        if self._cache.layout.spacing is None:
            advice = (
                f"pass it as source= to Camera.for_baselines{how_to_pass}; if you did, raise max_baseline or tolerance"
            )
        else:
            advice = f"use {spacing}, or a quadrature camera (Camera.for_baselines with source=, or no camera.spacing)"
        size = f"{error:.0e} of" if error < 0.5 else "all"
        self._warn_once(what, f"the camera does not resolve {what}, so errors may reach {size} the flux: {advice}")

    def check_stated_structure(self, first: float, last: float) -> None:
        """Check all frames from the time `first` to `last`, by what the source says of itself."""
        earliest, latest = self._checked_times
        if earliest <= first and last <= latest:
            return
        self._checked_times = (min(first, earliest), max(last, latest))
        times = self._cache.layout.sampled_times(*self._checked_times, self._context.slow_light)
        context = self._context._replace(times=times)
        for message in self._source.accuracy_warnings(context):
            self._warn_once(message, message)
        for structure in self._source.structure(context):
            may_be_absent = isinstance(structure, GaussianStructure) and structure.share < 1
            if isinstance(structure, Pattern) and not may_be_absent:
                self._check_pattern(structure)

    def _check_pattern(self, pattern: Pattern) -> None:
        def worst_error() -> float:
            return max(self._pattern_error(pattern, cells, self._wavenumber) for cells in self._cache.cell_samples)

        # The pattern holds all that matters of the flow, which a user's class may have made unhashable.
        error = self._cache.error_estimates.get((pattern, self._context._replace(flow=None)), worst_error)
        if error > self._error_limit(pattern):
            self._warn_unresolved(pattern.describe(), error, self._spacings_for(pattern))

    def _error_limit(self, pattern: Pattern) -> float:
        return _SLACK * pattern.reachable(self._tolerance, self._wavenumber)

    def _pattern_error(self, pattern: Pattern, cells: CellSample, wavenumber: float, shrink: float = 1.0) -> float:
        """Estimate the error that a pattern leaves in one layer, if its cells were smaller by the factor `shrink`."""
        jacobian, steps = cells.jacobian(self._context)
        half_span = abs(jacobian.along[0]) * steps[0] / 2  # of each cell, in source radius
        shows_pattern = (jacobian.r + half_span > pattern.inner) & (jacobian.r - half_span < pattern.outer)
        jacobian = jacobian.only(shows_pattern)
        steps = steps[:, shows_pattern]
        half_span = half_span[shows_pattern]

        if isinstance(pattern, GridStructure):
            # The errors of a grid add in quadrature, over the e-folds of radius that the cells cover.
            resolved = pattern.resolved(jacobian, steps / shrink, wavenumber)
            discount = min(pattern.reachable(self._tolerance, wavenumber) / KINK_TOLERANCE, 1)
            could_be_finer = resolved < 0.8 * pattern.finest(wavenumber)
            errors = pattern.error(jacobian, resolved) * np.where(could_be_finer, 1, discount)
            e_folds = cells.cells_per_sample * steps.prod(axis=0) * jacobian.disk_area / (2 * np.pi * jacobian.r**2)
            return float(np.sqrt(errors**2 @ e_folds))

        # A spot narrower than a cell may lie anywhere in it.
        innermost = np.maximum(jacobian.r - half_span, 0.75 * jacobian.r)
        nearest = np.clip((pattern.inner + pattern.outer) / 2, innermost, jacobian.r + half_span)
        jacobian = jacobian._replace(r=nearest)
        error = float(pattern.error(jacobian, pattern.resolved(jacobian, steps / shrink, wavenumber)).max(initial=0))
        # A thin arc meets the pixels of a Cartesian grid at all phases, which cancels half its error at the least.
        return error / 2 if self._cache.layout.spacing else error

    def _spacings_for(self, pattern: Pattern) -> str:
        """Name the spacings at which a Cartesian camera would resolve a pattern."""
        spacings: list[float] = []
        for n, step in enumerate(self._cache.layout.spacing or ()):
            samples = [cells for cells in self._cache.cell_samples if cells.n == n]
            for shrink in 2.0 ** np.arange(0, 12, 0.5):
                # The longest baseline grows as layer 0 is refined.
                wavenumber = np.pi / (spacings[0] if spacings else step / shrink)
                error = max(self._pattern_error(pattern, cells, wavenumber, shrink) for cells in samples)
                if error < self._error_limit(pattern) / 2:
                    break
            spacings.append(step / shrink)
        return f"spacings of [{', '.join(f'{step:.2g}' for step in spacings)}]"

    def summed(self, flux: Array, steady: bool, profile: Profile | None = None) -> None:
        """Check the sum of the nodes' `flux` from one part of the source, whose detail shows only in those values."""
        advice = ""
        if profile:
            what = "the source's profile"
        elif self._source.radiative_properties.fields:
            what = "the source's synchrotron light"
        else:
            what = "the source function"
            advice = ", as a CustomSource that gives its finest_scale and edges"
        if what in self._warned or not flux.size:
            return
        # A flare counts against its brightest frame so far.
        estimate = self._estimate_error(flux, 0.0 if steady else self.brightest)
        if not steady:
            self.brightest = max(self.brightest, estimate.total)
        error = self._share_between_nodes(profile) if profile and profile.integral else 0.0
        if not self.measures:
            error = max(error, estimate.error)
        elif not self._roughest or estimate.roughness > self._roughest.estimate.roughness:
            self._roughest = RoughSum(what, advice, estimate)
        if error > _SLACK * self._tolerance:
            self._warn_unresolved(what, error, "a finer spacing", advice)

    def _estimate_error(self, flux: Array, least_total: float) -> ErrorEstimate:
        """Estimate the error of a sum: by null rules, or on a Cartesian grid by its visibility at the Nyquist limit."""
        nodes = self._cache.nodes
        spacings = self._cache.layout.spacing
        if spacings is None:
            if self._cache.rules:
                return self._cache.rules.estimate(flux, least_total)
            self._warn_once("unknown", "this stored camera cannot be checked against a source: make it again")
            return ErrorEstimate(0.0, 0.0, 0.0)
        error = 0.0
        for n, spacing in enumerate(spacings):
            span = nodes.span(range(n, n + 1))
            alpha, beta = nodes.positions(span)
            u, v = _NEAR_NYQUIST / spacing
            error += abs(nodes.backend.fetch(direct_sums(nodes.backend, flux[span], alpha, beta, u, v))).mean()
        total = nodes.backend.fetch(reductions.total(nodes.backend, flux))
        error /= max(total, least_total) or 1
        return ErrorEstimate(error, error, total)

    def _share_between_nodes(self, profile: Profile) -> float:
        """Give the share of a profile's flux that lies in peaks between the nodes, where no sum over them shows it."""
        assert profile.integral
        hidden = 0.0
        total = 0.0
        for cells in self._cache.cell_samples:
            low, high = cells.radii
            weight = (
                cells.cells_per_sample
                * cells.area
                * self._context.approximate_redshift_factor(high)
                / np.maximum(high - low, 1e-9)
            )
            hidden += weight @ profile.hidden(low, high)
            total += weight @ (profile.integral(high) - profile.integral(low))
        return hidden / total if total > 0 else 0.0

    def outside(self, brightest: Callable[[BoundaryRays], float]) -> None:
        """Check how bright a part of the source is beyond the field of view, relative to its peak."""
        if "edge" in self._warned:
            return
        share = brightest(self._cache.boundary_rays)
        if share > 10 * FAINT:  # ten times, since redshift is left out
            self._warn_of_bright_edge(share)

    def _warn_of_bright_edge(self, share: float) -> None:
        self._warn_once(
            "edge",
            f"the source is still {min(share, 1):.1g} of its peak at or beyond the edge of the field of view, which "
            "loses flux and spoils long baselines: widen fov, or give the source a cutoff",
        )

    def check_first_frame(self, flux: Array) -> None:
        """Check the range of a frame's values, and its brightness along the edge of the field of view."""
        if not flux.size:
            return
        backend = self._cache.nodes.backend
        edge_nodes = self._cache.edge_nodes
        intensity = flux / backend.xp.maximum(self._cache.nodes.columns["area"], 1e-30)
        regions = [intensity, intensity[edge_nodes]] if edge_nodes.size else [intensity]
        peak, *on_edge = backend.fetch(gather([reductions.greatest(backend, region) for region in regions]))
        out_of_range = f"the image peaks at {peak:.1g}, near the limits of float32: scale the source toward 1"
        if not peak < 1e30:
            raise InputError(out_of_range)
        if peak < DIMMEST:
            is_explained = warn_if_dark(self._source, self._context._replace(times=self._checked_times), peak)
            if peak and not (is_explained or self._source._fades):
                warn(out_of_range)
        elif on_edge and on_edge[0] > FAINT * peak:
            self._warn_of_bright_edge(on_edge[0] / peak)


class _CoarseCells(NamedTuple):
    """Cells that are larger than a picture's pixels, and so show as flat tiles, each with one of its neighbours."""

    nodes: Array  # (the cell or its neighbour, cell), on the backend
    areas: np.ndarray
    visible_share: np.ndarray  # of the step in intensity between the two, which is an error in some pixel
    pixel: np.ndarray  # (row or column, cell)
    shift: np.ndarray  # in pixels: a tile is an arc of a circle, from which a slanting ring strays by this much


def _find_coarse_cells(cache: CameraCache, layers: range, canvas: Canvas) -> _CoarseCells | None:
    backend = cache.nodes.backend
    width = canvas.pixel_width
    groups = []
    for cells in cache.cell_samples:
        if cells.n not in layers:
            continue
        pixel = canvas.pixel_of(cells.position)
        is_inside = (pixel >= 0).all(axis=0) & (pixel[0] < canvas.height) & (pixel[1] < canvas.width)
        for axis in (0, 1):  # along the line of nodes, and across it
            is_coarse = is_inside & (cells.steps[axis] > _COARSE_CELL * width)
            if not is_coarse.any():
                continue
            offset = (1 - width / cells.steps[axis]) / 2  # of its outermost pixel from its middle, in cells
            visible_share = offset * np.minimum(cells.steps[1 - axis] / width, 1)
            shift = np.minimum(offset * cells.slant / width, 1) if axis == 1 else np.zeros(len(offset))
            pairs = np.array([cells.index, cells.neighbours[axis]])
            groups.append([column[..., is_coarse] for column in (pairs, visible_share, pixel, shift)])
    if not groups:
        return None
    pairs, visible_share, pixel, shift = (np.concatenate(column, axis=-1) for column in zip(*groups, strict=True))
    areas = backend.to_host(cache.nodes.columns["area"][backend.to_device(pairs, np.int64)])
    nodes = backend.to_device(pairs - cache.nodes.offsets[layers.start], np.int64)
    return _CoarseCells(nodes, np.maximum(areas, 1e-30), visible_share, pixel, shift)


def _blockiness(cells: _CoarseCells, flux: np.ndarray, picture: np.ndarray) -> float:
    """Estimate the error of a picture's worst pixel, over its peak. `flux` is that of the coarse cells' nodes."""
    peak = max(picture.max(), -picture.min())
    if not peak:
        return 0.0
    intensity, neighbour_intensity = flux / cells.areas
    around = np.clip(cells.pixel + _FOUR_NEIGHBOURS, 0, np.array(picture.shape)[:, None] - 1)
    slope = abs(picture[around[:, 0], around[:, 1]] - picture[tuple(cells.pixel)]).max(axis=0)
    errors = abs(intensity - neighbour_intensity) * cells.visible_share + slope * cells.shift
    return float(errors.max() / peak)


def _warn_of_blockiness(cache: CameraCache, pixel_width: float) -> None:
    if cache.layout.spacing:
        finer = f"a spacing of {pixel_width:.2g}"
    else:
        finer = f"max_baseline={0.5 / (pixel_width * cycles_per_m(cache.nodes.view)):.0f}"
    warn(
        f"pixels of {pixel_width:.2g} M are finer than the camera's cells, so the picture is blocky by over "
        f"{_WORST_BLOCKINESS:.0%} of its peak: use fewer pixels, or a camera with {finer}"
    )


def with_blockiness_check(
    cache: CameraCache, layers: range, canvas: Canvas, flux: Array, picture: DeviceResult[np.ndarray]
) -> DeviceResult[np.ndarray]:
    """Make a picture warn, as it is fetched, if its pixels are so fine that the camera's cells show as blocks."""
    # The list lets the cache keep a result of None.
    (cells,) = cache.coarse_cells.get((layers, canvas), lambda: [_find_coarse_cells(cache, layers, canvas)])
    if cells is None:
        return picture

    def check(fetched: list[np.ndarray]) -> np.ndarray:
        cell_flux, values = fetched
        if _blockiness(cells, cell_flux, values) > _WORST_BLOCKINESS:
            _warn_of_blockiness(cache, canvas.pixel_width)
        return values

    if cache.nodes.backend.on_device:
        # The picture goes to the user, and so is copied out of the pinned memory in which a GPU delivers it.
        picture = picture.then(np.copy)
    return gather([copy_of(flux[cells.nodes]), picture]).then(check)

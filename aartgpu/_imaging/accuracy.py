"""Judging whether a camera sees a source truly, in every frame, and saying what to ask for if it does not."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from .._backend import reductions
from .._backend.arrays import Array
from .._backend.results import gather
from .._core.errors import InputError, warn
from .._geodesics.view import cycles_per_m
from .._sources.base import DIMMEST, Source
from .._sources.darkness import warn_if_dark
from .._sources.monitor import BoundaryRays, NullMonitor
from .._sources.profiles import FAINT
from .._sources.structure import KINK_TOLERANCE, GaussianStructure, GridStructure, Pattern, Profile, RenderContext
from .cache import CameraCache
from .cells import CellSample
from .gauss import Estimate
from .refinement import WORST_MISS
from .sums import direct_sums

# Cartesian grids and approximate rays promise no tolerance. The paper's grids leave up to 7e-4 of the flux.
_UNFITTED_TOLERANCE = 1e-3
# The estimates are seldom low, but can be this much too high: `bench/run.py sources`.
_SLACK = 3
# At a grid's Nyquist limit a visibility is as strong as its alias. Exactly there, symmetry can cancel the two.
_NEAR_NYQUIST = np.array([[0.47, 0.05], [0.1, -0.49]])  # (u or v, point), in cycles a pixel


class Suspicion(NamedTuple):
    """A part of the source whose sum may be wrong, with the words for a warning."""

    what: str
    advice: str
    estimate: Estimate


class AccuracyMonitor(NullMonitor):
    """Of one movie. Each kind of miss is reported once.

    If the camera can refine its nodes, a rough frame draws no warning here. It is noted as a `Suspicion`, for the
    renderer to measure.
    """

    is_monitoring = True

    def __init__(self, plans: CameraCache, source: Source, scene: RenderContext) -> None:
        self._plans, self._source, self._scene, layout = plans, source, scene, plans.layout
        self._wave = 2 * np.pi * min(plans.resolved) * cycles_per_m(scene.view)
        fitted = layout.spacing is None and layout.tracer == "exact"
        self._tolerance = max(layout.tolerance or 0, 1e-6 if fitted else _UNFITTED_TOLERANCE)  # frames are float32
        self._said = set[str]()
        self.brightest = 0.0  # the most flux in any frame so far, of a part of the source that changes
        # A grid is rough at every scale and has a tolerance of its own, so finer nodes would never agree on it.
        self.measures = plans.layout.refines and not source.without_fluctuations().radiative_properties.gridded
        self._suspicion: Suspicion | None = None
        self._covered = (np.inf, -np.inf)

    def move_to(self, plans: CameraCache) -> None:
        """Judge these finer nodes of the same camera from now on."""
        self._plans = plans

    def take_suspicion(self) -> Suspicion | None:
        """Give that of the roughest sum since the last call."""
        suspicion = self._suspicion
        self._suspicion = None
        return suspicion

    def report(self, suspicion: Suspicion, measured: float | None, tolerance: float) -> None:
        """Warn if the `measured` error is a miss. Where it could not be measured, the estimate stands in for it."""
        error = suspicion.estimate.error if measured is None else measured
        if error > WORST_MISS * (self._tolerance if measured is None else tolerance):
            self._unresolved(suspicion.what, error, "a finer spacing", suspicion.advice)

    def _say(self, kind: str, message: str) -> None:
        if kind not in self._said:
            self._said.add(kind)
            warn(message)

    def _unresolved(self, what: str, error: float, spacing: str, more: str = "") -> None:
        advice = (
            f"pass it as source= to Camera.for_baselines{more}; if you did, raise max_baseline or tolerance"
            if self._plans.layout.spacing is None
            else f"use {spacing}, or fitted nodes (Camera.for_baselines with source=, or no camera.spacing)"
        )
        size = f"{error:.0e} of" if error < 0.5 else "all"
        self._say(what, f"the camera does not resolve {what}, so errors may reach {size} the flux: {advice}")

    def cover(self, first: float, last: float) -> None:
        """Judge, by what the source says of itself, all frames from the time `first` to `last`."""
        if self._covered[0] <= first and last <= self._covered[1]:
            return
        self._covered = min(first, self._covered[0]), max(last, self._covered[1])
        scene = self._scene._replace(times=self._plans.layout.sampled_times(*self._covered, self._scene.slow_light))
        for doubt in self._source.accuracy_warnings(scene):
            self._say(doubt, doubt)
        for detail in self._source.structure(scene):
            if isinstance(detail, Pattern) and not (isinstance(detail, GaussianStructure) and detail.share < 1):
                self._judge(detail)

    def _judge(self, pattern: Pattern) -> None:
        def worst() -> float:
            return max(self._layer_error(pattern, cells, self._wave) for cells in self._plans.cells)

        # The pattern holds all that matters of the flow, which a user's class may have made unhashable.
        error = self._plans.verdicts.get((pattern, self._scene._replace(flow=None)), worst)
        if error > self._limit(pattern):
            self._unresolved(pattern.describe(), error, self._spacing_for(pattern))

    def _limit(self, pattern: Pattern) -> float:
        return _SLACK * pattern.reachable(self._tolerance, self._wave)

    def _layer_error(self, pattern: Pattern, cells: CellSample, wave: float, shrink: float = 1.0) -> float:
        """If its cells were smaller by the factor `shrink`."""
        places, steps = cells.places(self._scene)
        half = abs(places.along[0]) * steps[0] / 2
        near = (places.r + half > pattern.inner) & (places.r - half < pattern.outer)
        places, steps, half = places.only(near), steps[:, near], half[near]
        if isinstance(pattern, GridStructure):
            resolved = pattern.resolved(places, steps / shrink, wave)
            excused = min(pattern.reachable(self._tolerance, wave) / KINK_TOLERANCE, 1)
            errors = pattern.error(places, resolved) * np.where(resolved < 0.8 * pattern.finest(wave), 1, excused)
            e_folds = cells.stands_for * steps.prod(axis=0) * places.disk_area / (2 * np.pi * places.r**2)
            return float(np.sqrt(errors**2 @ e_folds))
        # A spot narrower than a cell may lie anywhere in it.
        nearest = np.clip(
            (pattern.inner + pattern.outer) / 2, np.maximum(places.r - half, 0.75 * places.r), places.r + half
        )
        places = places._replace(r=nearest)
        error = pattern.error(places, pattern.resolved(places, steps / shrink, wave)).max(initial=0)
        # A thin arc meets the pixels of a Cartesian grid at all phases, which cancels half its error at the least.
        return float(error) / (2 if self._plans.layout.spacing else 1)

    def _spacing_for(self, pattern: Pattern) -> str:
        enough: list[float] = []
        for n, step in enumerate(self._plans.layout.spacing or ()):
            parts = [cells for cells in self._plans.cells if cells.n == n]
            for shrink in 2.0 ** np.arange(0, 12, 0.5):
                wave = np.pi / (
                    enough[0] if enough else step / shrink
                )  # the longest baseline grows as layer 0 is refined
                if max(self._layer_error(pattern, cells, wave, shrink) for cells in parts) < self._limit(pattern) / 2:
                    break
            enough.append(step / shrink)
        return f"spacings of [{', '.join(f'{step:.2g}' for step in enough)}]"

    def summed(self, flux: Array, steady: bool, profile: Profile | None = None) -> None:
        what, advice = "the source function", ", as a CustomSource that gives its finest_scale and edges"
        if profile:
            what, advice = "the source's profile", ""
        elif self._source.radiative_properties.fields:
            what, advice = "the source's synchrotron light", ""
        if what in self._said or not flux.size:
            return
        # A flare counts against its brightest frame so far.
        estimate = self._estimate(flux, 0.0 if steady else self.brightest)
        if not steady:
            self.brightest = max(self.brightest, estimate.total)
        error = self._hidden_share(profile) if profile and profile.integral else 0.0
        if not self.measures:
            error = max(error, estimate.error)
        elif not self._suspicion or estimate.roughness > self._suspicion.estimate.roughness:
            self._suspicion = Suspicion(what, advice, estimate)
        if error > _SLACK * self._tolerance:
            self._unresolved(what, error, "a finer spacing", advice)

    def _estimate(self, flux: Array, least_total: float) -> Estimate:
        nodes, spacings = self._plans.nodes, self._plans.layout.spacing
        if spacings is None:
            if rules := self._plans.rules:
                return rules.estimate(flux, least_total)
            self._say("unknown", "this stored camera cannot be checked against a source: make it again")
            return Estimate(0.0, 0.0, 0.0)
        error = 0.0
        for n, spacing in enumerate(spacings):
            span = nodes.span(range(n, n + 1))
            arrays = flux[span], nodes.columns["alpha"][span], nodes.columns["beta"][span]
            u, v = _NEAR_NYQUIST / spacing
            error += abs(nodes.backend.fetch(direct_sums(nodes.backend, *arrays, u, v))).mean()
        total = nodes.backend.fetch(reductions.total(nodes.backend, flux))
        error /= max(total, least_total) or 1
        return Estimate(error, error, total)

    def _hidden_share(self, profile: Profile) -> float:
        """Of the flux that lies in peaks between the nodes, where no sum over them can show it."""
        assert profile.integral
        hidden = total = 0.0
        for cells in self._plans.cells:
            low, high = cells.radii
            weight = (
                cells.stands_for
                * cells.area
                * self._scene.approximate_redshift_factor(high)
                / np.maximum(high - low, 1e-9)
            )
            hidden += weight @ profile.hidden(low, high)
            total += weight @ (profile.integral(high) - profile.integral(low))
        return hidden / total if total > 0 else 0.0

    def outside(self, brightest: Callable[[BoundaryRays], float]) -> None:
        # Ten times FAINT, since redshift is left out.
        if "edge" not in self._said and (share := brightest(self._plans.surround)) > 10 * FAINT:
            self._bright_edge(share)

    def _bright_edge(self, share: float) -> None:
        self._say(
            "edge",
            f"the source is still {min(share, 1):.1g} of its peak at or beyond the edge of the field of view, which "
            "loses flux and spoils long baselines: widen fov, or give the source a cutoff",
        )

    def first_frame(self, flux: Array) -> None:
        """Judge the range of its values, and its brightness along the edge of the field of view."""
        if not flux.size:
            return
        backend, rim = self._plans.nodes.backend, self._plans.rim
        intensity = flux / backend.xp.maximum(self._plans.nodes.columns["area"], 1e-30)
        parts = [intensity, intensity[rim]] if rim.size else [intensity]
        peak, *on_rim = backend.fetch(gather([reductions.greatest(backend, part) for part in parts]))
        advice = f"the image peaks at {peak:.1g}, near the limits of float32: scale the source toward 1"
        if not peak < 1e30:
            raise InputError(advice)
        if peak < DIMMEST:
            explained = warn_if_dark(self._source, self._scene._replace(times=self._covered), peak)
            if peak and not (explained or self._source._fades):
                warn(advice)
        elif on_rim and on_rim[0] > FAINT * peak:
            self._bright_edge(on_rim[0] / peak)

"""Sums and pictures of a source in its own plane."""

from collections.abc import Iterable
from itertools import pairwise

import numpy as np

from .._backend.arrays import Array
from .._backend.base import Backend
from .._backend.reductions import total
from .._backend.results import DeviceResult
from .._core.errors import warn
from .._sources.base import Source, intensity_at
from .._sources.monitor import NullMonitor
from .._sources.probe import probe_structures
from .._sources.structure import GaussianStructure, LensingJacobian, Pattern, Profile, RenderContext, Structure
from .gauss import Rules, gauss, piece_table
from .panels import panels_for

_TOLERANCE = 1e-6
_WORST = 1e-4  # an estimated error beyond this is reported
_RINGS, _LEAST_ORDER, _LEAST_SPOKES = 24, 12, 384  # enough for features of a tenth of their radius


def _polar_grid(details: list[Profile | Pattern], scene: RenderContext) -> list[tuple[float, float, int, int]]:
    """For each ring: its two radii, and the sizes of its rules in r and in φ."""
    outer, horizon = scene.farthest, scene.view.outer_horizon
    panels = panels_for(details, scene, outer, _TOLERANCE)
    radii = np.unique(np.clip([*panels.radii, *np.geomspace(horizon, outer, _RINGS + 1)], horizon, outer))
    rings = []
    for low, high in pairwise(radii):
        r, flat = np.linspace(low, high, 33), np.zeros((3, 33))
        places = LensingJacobian(r, flat, flat, np.ones(33), np.ones(33))
        needed = [each.wavenumber(places, _TOLERANCE, 0).max() for each in details if isinstance(each, Pattern)]
        wavenumber, panel = 1.2 * max(needed, default=0), int(np.searchsorted(panels.radii, low, "right")) - 1
        share = (high - low) / (panels.radii[panel + 1] - max(panels.radii[panel], horizon))
        order = _LEAST_ORDER + max(panels.degrees[panel] * np.sqrt(share) / 2, wavenumber * (high - low) / 4)
        rings.append((low, high, int(order), max(_LEAST_SPOKES, int(wavenumber * high * np.pi / 2))))
    return rings


class EmittedFlux(NullMonitor):
    """∫ I dx dy from the horizon to the scene's farthest radius, as a function of the source's own time."""

    def __init__(self, backend: Backend, source: Source, scene: RenderContext, resident: dict[int, Array]) -> None:
        assert scene.flow
        self._backend, self._brightest = backend, 0.0
        grid = _polar_grid(probe_structures(source.structure(scene), scene, _TOLERANCE), scene)
        count = sum(float(order) * spokes for *_, order, spokes in grid)
        backend.require_memory(100 * count, f"an emitted light curve of {count:.3g} points", "use a smoother source")
        points, rules = [], []
        for low, high, order, spokes in grid:
            (x, dx), (turn, dturn) = gauss(order)[:2], gauss(spokes)[:2, :, None]
            r, pieces = low + (high - low) * x, piece_table(order, 0)
            area = 2 * np.pi * (high - low) * r * dx * dturn
            points.append(np.reshape(np.broadcast_arrays(r, 2 * np.pi * turn, area), (3, -1)))
            lines = np.column_stack([np.tile(pieces, (len(turn), 1)), np.repeat(np.arange(len(turn)), len(pieces))])
            rules.append((lines, piece_table(spokes, 0)))
        self._rules: Rules | None = Rules.joined(backend, rules)
        r, phi, area = np.hstack(points)
        with backend.active():
            self._terms = intensity_at(backend, source, scene.view, scene.flow, r, phi, area, resident, self)

    def summed(self, flux: Array, steady: bool, profile: Profile | None = None) -> None:
        if (rules := self._rules) is not None:
            error, _, whole = rules.estimate(flux, 0.0 if steady else self._brightest)
            self._brightest = self._brightest if steady else max(self._brightest, whole)
            if error > _WORST:
                self._rules = None
                warn(
                    f"the emitted light curve may be off by {min(error, 1):.0e} of itself: smooth the source, or "
                    "make it a CustomSource that gives its finest_scale and edges"
                )

    def __call__(self, time: float) -> DeviceResult[float]:
        with self._backend.active():
            return total(self._backend, self._terms(time))


def warn_if_undersampled(values: np.ndarray, step: float, details: Iterable[Structure], advice: str) -> None:
    """Warn if samples of a source `step` M apart, dimmed toward the horizon, do not resolve it."""
    bends = max(abs(np.diff(values, 2, axis=axis)).sum() for axis in (0, 1)) / 4
    # That is a quarter of the sum of a Gaussian whose standard deviation is one step, and all of a line one step wide.
    if bends > 0.25 * values.sum() or any(
        isinstance(each, GaussianStructure) and each.share == 1 and each.width < step for each in details
    ):
        warn(f"samples {step:.2g} M apart do not resolve the source: {advice}")

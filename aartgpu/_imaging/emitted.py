"""Sums and samples of a source in its own plane, with no lensing: its emitted flux, and a check of a grid of it."""

from collections.abc import Iterable
from itertools import pairwise
from typing import NamedTuple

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
_WORST_ERROR = 1e-4  # An estimated error beyond this is reported.
# These three are enough for features of a tenth of their radius.
_LEAST_ANNULI = 24
_LEAST_RADIAL_ORDER = 12
_LEAST_ANGULAR_ORDER = 384


class _AnnulusRule(NamedTuple):
    """An annulus of the disk, with the sizes of its Gauss rules in r and in φ."""

    inner: float
    outer: float
    radial_order: int
    angular_order: int

    def points(self) -> np.ndarray:
        """Give rows of r, φ and the weight r dr dφ."""
        x, radial_weight = gauss(self.radial_order)[:2]
        turns, angular_weight = gauss(self.angular_order)[:2, :, None]
        r = self.inner + (self.outer - self.inner) * x
        area = 2 * np.pi * (self.outer - self.inner) * r * radial_weight * angular_weight
        return np.reshape(np.broadcast_arrays(r, 2 * np.pi * turns, area), (3, -1))

    def lines_and_arcs(self) -> tuple[np.ndarray, np.ndarray]:
        """Describe its rules as `Rules` takes them."""
        pieces = piece_table(self.radial_order, 0)
        angles = gauss(self.angular_order).shape[1]
        lines = np.column_stack([np.tile(pieces, (angles, 1)), np.repeat(np.arange(angles), len(pieces))])
        return lines, piece_table(self.angular_order, 0)


def _annuli_for(structures: list[Profile | Pattern], context: RenderContext) -> list[_AnnulusRule]:
    """Divide the disk into annuli whose rules resolve these structures."""
    horizon = context.view.outer_horizon
    farthest = context.farthest
    panels = panels_for(structures, context, farthest, _TOLERANCE)
    patterns = [structure for structure in structures if isinstance(structure, Pattern)]
    radii = np.unique(np.clip([*panels.radii, *np.geomspace(horizon, farthest, _LEAST_ANNULI + 1)], horizon, farthest))
    annuli = []
    for low, high in pairwise(radii):
        no_rates = np.zeros((3, 33))
        unlensed = LensingJacobian(np.linspace(low, high, 33), no_rates, no_rates, np.ones(33), np.ones(33))
        wavenumber = 1.2 * max((pattern.wavenumber(unlensed, _TOLERANCE, 0).max() for pattern in patterns), default=0)
        panel = int(np.searchsorted(panels.radii, low, "right")) - 1
        share_of_panel = (high - low) / (panels.radii[panel + 1] - max(panels.radii[panel], horizon))
        for_profile = panels.degrees[panel] * np.sqrt(share_of_panel) / 2
        radial_order = int(_LEAST_RADIAL_ORDER + max(for_profile, wavenumber * (high - low) / 4))
        angular_order = max(_LEAST_ANGULAR_ORDER, int(wavenumber * high * np.pi / 2))
        annuli.append(_AnnulusRule(low, high, radial_order, angular_order))
    return annuli


class EmittedFlux(NullMonitor):
    """∫ I r dr dφ from the horizon to the context's farthest radius, as a function of the source's own time."""

    def __init__(self, backend: Backend, source: Source, context: RenderContext, resident: dict[int, Array]) -> None:
        assert context.flow
        self._backend = backend
        self._brightest = 0.0
        annuli = _annuli_for(probe_structures(source.structure(context), context, _TOLERANCE), context)
        count = sum(float(annulus.radial_order) * annulus.angular_order for annulus in annuli)
        backend.require_memory(100 * count, f"an emitted light curve of {count:.3g} points", "use a smoother source")
        self._rules = Rules.joined(backend, [annulus.lines_and_arcs() for annulus in annuli])
        self._has_warned = False
        r, phi, area = np.hstack([annulus.points() for annulus in annuli])
        with backend.active():
            self._flux_at = intensity_at(backend, source, context.view, context.flow, r, phi, area, resident, self)

    def summed(self, flux: Array, steady: bool, profile: Profile | None = None) -> None:
        """Warn, once, if the rules do not resolve the `flux` of one part of the source."""
        if self._has_warned:
            return
        estimate = self._rules.estimate(flux, 0.0 if steady else self._brightest)
        if not steady:
            self._brightest = max(self._brightest, estimate.total)
        if estimate.error > _WORST_ERROR:
            self._has_warned = True
            warn(
                f"the emitted light curve may be off by {min(estimate.error, 1):.0e} of itself: smooth the source, or "
                "make it a CustomSource that gives its finest_scale and edges"
            )

    def __call__(self, time: float) -> DeviceResult[float]:
        with self._backend.active():
            return total(self._backend, self._flux_at(time))


def warn_if_undersampled(values: np.ndarray, step: float, structures: Iterable[Structure], advice: str) -> None:
    """Warn if samples of a source `step` M apart, dimmed toward the horizon, do not resolve it."""
    # This is a quarter of the sum of a Gaussian whose standard deviation is one step, and all of a line one step wide.
    curvature = max(abs(np.diff(values, 2, axis=axis)).sum() for axis in (0, 1)) / 4
    has_narrow_spot = any(
        isinstance(spot, GaussianStructure) and spot.share == 1 and spot.width < step for spot in structures
    )
    if curvature > 0.25 * values.sum() or has_narrow_spot:
        warn(f"samples {step:.2g} M apart do not resolve the source: {advice}")

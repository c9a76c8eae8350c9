"""One frame, and what can be measured on it."""

import math
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from .. import _checks
from .._backend.base import Array
from .._errors import InputError, warn
from .._geometry.view import View
from .._interferometry.fourier import FINEST_TOLERANCE
from .._resources import require_memory
from .pixels import MOST_PIXELS, Canvas, first_moments
from .plans import Plans


def pixel_counts(pixels: Any) -> tuple[int, int]:
    """Width and height, from one count or a pair."""
    pair = [pixels] * 2 if np.ndim(pixels) == 0 else _checks.vector("pixels", pixels, 2)
    return _checks.integer("pixels", pair[0], 1, MOST_PIXELS), _checks.integer("pixels", pair[1], 1, MOST_PIXELS)


def radial_cuts(baselines: Any, angles: Any) -> tuple[np.ndarray, np.ndarray]:
    """(u, v), each shaped (angle, baseline)."""
    baselines, angles = _checks.vector("baselines", baselines), np.radians(_checks.vector("angles", angles))
    require_memory(
        120 * baselines.size * angles.size, f"{angles.size} × {baselines.size} visibilities", "ask for fewer"
    )
    return np.outer(np.cos(angles), baselines), np.outer(np.sin(angles), baselines)


@dataclass(frozen=True, eq=False)
class Image:
    """What a camera saw at `time`. It stays on the backend's device; everything measured on it is NumPy."""

    time: float
    _plans: Plans = field(repr=False)
    _layers: range = field(repr=False)
    _flux: Array = field(repr=False)  # of each node of those layers
    _stokes: dict[str, Array] = field(repr=False)  # its parameters, with Q / I and U / I of all the camera's nodes

    @property
    def view(self) -> View:
        """The view of the camera that took it."""
        return self._plans.nodes.view

    @property
    def fov(self) -> float:
        """The full width of the camera's field of view, in M."""
        return self._plans.fov

    @property
    def _span(self) -> slice:
        return self._plans.nodes.span(self._layers)

    @property
    def flux(self) -> float:
        """The integral of the intensity over the screen, with areas in M²."""
        with self._plans.nodes.backend.active():
            return float(self._flux.sum(dtype=np.float64))

    @property
    def centroid(self) -> np.ndarray:
        """The flux-weighted mean of (α, β) in M; NaN for a dark image."""
        nodes, length = self._plans.nodes, 1 << 14
        with (backend := nodes.backend).active():
            sums = backend.xp.zeros((-(-self._flux.size // length), 2), dtype=np.float64)
            positions = (nodes.columns[name][self._span] for name in ("alpha", "beta"))
            first_moments(backend, len(sums), self._flux.size, length, self._flux, *positions, sums)
            return backend.to_host(sums).sum(axis=0) / (self.flux or np.nan)

    def layer(self, n: int) -> "Image":
        """Layer `n` alone, with its factor ζ."""
        n = _checks.integer("layer", n, self._layers.start, self._layers.stop - 1)
        offsets, start = self._plans.nodes.offsets, self._span.start
        return replace(self, _layers=range(n, n + 1), _flux=self._flux[offsets[n] - start : offsets[n + 1] - start])

    def stokes(self, name: str) -> "Image":
        """Stokes "I", "Q" or "U" of a polarized image. Q > 0 is along β, and U > 0 is 45° from it toward -α."""
        if _checks.choice("the Stokes parameter", name, "IQU") not in self._stokes:
            raise InputError(f"Stokes {name} needs an intensity image that was rendered with polarization=")
        if name == "I":
            return self
        with self._plans.nodes.backend.active():
            return replace(self, _flux=self._flux * self._stokes[name][self._span], _stokes={})

    def visibility(self, baselines: Any, angles: Any, *, tolerance: float = 1e-6) -> np.ndarray:
        """Complex visibilities shaped (angle, baseline), for `baselines` in Gλ and `angles` in degrees from +α."""
        return self.visibility_at(*radial_cuts(baselines, angles), tolerance=tolerance)

    def visibility_at(self, u: Any, v: Any, *, tolerance: float = 1e-6) -> np.ndarray:
        """Complex visibilities at baselines `u` along +α and `v` along +β, in Gλ.

        They are the Fourier sum over the camera's nodes, to within `tolerance` times the total flux.
        """
        u, v = _checks.reals("u", u), _checks.reals("v", v)
        shape, tolerance = _checks.together(u=u, v=v), _checks.real("tolerance", tolerance, FINEST_TOLERANCE, 1)
        if not (math.prod(shape) and self._flux.size):
            return np.zeros(shape, complex)
        u, v = (np.broadcast_to(array, shape).ravel() for array in (u, v))
        longest, resolved = math.sqrt((u * u + v * v).max()), min(self._plans.resolved[n] for n in self._layers)
        if longest > resolved * (1 + 1e-9):
            warn(
                f"the camera resolves baselines up to {resolved:.4g} Gλ, so those up to {longest:.4g} Gλ are unreliable"
            )
        cycles = self.view._cycles_per_m
        with self._plans.nodes.backend.active():
            return self._plans.fourier_sum(self._layers, u * cycles, v * cycles, tolerance)(self._flux).reshape(shape)

    def _composed(self, canvas: Canvas) -> np.ndarray:
        with self._plans.nodes.backend.active():
            return self._plans.compositor(canvas)(self._span, self._flux)

    def to_grid(self, pixels: Any = 512, fov: float | None = None, *, rotation: float = 0.0) -> np.ndarray:
        """The mean intensity in square pixels, indexed [β, α] with both rising. Flux is conserved.

        `pixels` is a count or (width, height), and `fov` is the width in M, by default the camera's.
        `rotation` turns the picture counter-clockwise, in degrees.
        """
        width, height = pixel_counts(pixels)
        side = (self.fov if fov is None else _checks.real("fov", fov, 1e-6, 1e7)) / width
        picture = self._composed(Canvas.centred(width, height, side, side, _checks.real("rotation", rotation)))
        picture /= side**2
        return picture

    def radon(self, angle: float, bins: int = 1024, fov: float | None = None) -> tuple[np.ndarray, np.ndarray]:
        """Positions in M along the direction `angle` (degrees from +α), and the flux per M projected onto them.

        They span `fov`, by default the diagonal of the camera's field of view.
        """
        bins = _checks.integer("bins", bins, 1, 1 << 20)
        step = (math.sqrt(2) * self.fov if fov is None else _checks.real("fov", fov, 1e-6, 1e7)) / bins
        profile = self._composed(Canvas.centred(bins, 1, step, 2 * self.fov, -_checks.real("angle", angle)))[0]
        return (np.arange(bins) - (bins - 1) / 2) * step, profile / step

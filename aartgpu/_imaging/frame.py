"""The flux of a camera's nodes at one time, on the backend: what an `Image` holds."""

import math
from dataclasses import dataclass, replace

import numpy as np

from .._backend.arrays import Array
from .._backend.base import Backend
from .._backend.reductions import total
from .._backend.results import DeviceResult, ready_result
from .._backend.unpickling import rebuilt_by
from .._core.errors import warn
from .._core.types import Stokes
from .._geodesics.view import cycles_per_m
from .blockiness import judged
from .cache import CameraCache
from .nufft import spreader_for
from .nufft_kernels import SINGLE
from .pixels import Canvas
from .radon import projected
from .sums import direct_sums, first_moments, summed
from .uv_points import UVPoints


@dataclass(frozen=True, eq=False)
class Frame:
    plans: CameraCache
    layers: range
    flux: Array  # of each node of those layers
    stokes: dict[Stokes, Array]  # its parameters, with Q / I and U / I of all the camera's nodes
    frequency: float | None = None  # in GHz, if the flux is in janskys
    mass: float | None = None  # in suns, if it shows a plasma
    stokes_parameter: Stokes = "I"  # which of them `flux` holds
    whole: "Frame | None" = None  # Stokes I of all layers, if this is only a part of that

    def __reduce__(self) -> tuple[object, ...]:
        with self.backend.active():
            stokes = {name: self.backend.to_host(array) for name, array in self.stokes.items()}
            flux = self.backend.to_host(self.flux)
        rest = self.frequency, self.mass, self.stokes_parameter, self.whole
        return rebuilt_by(_uploaded, self.plans, self.layers, flux, stokes, *rest)

    @property
    def backend(self) -> Backend:
        return self.plans.nodes.backend

    @property
    def _span(self) -> slice:
        return self.plans.nodes.span(self.layers)

    @property
    def _positions(self) -> list[Array]:
        return [self.plans.nodes.columns[name][self._span] for name in ("alpha", "beta")]

    def layer(self, n: int) -> "Frame":
        offsets, start = self.plans.nodes.offsets, self._span.start
        flux = self.flux[offsets[n] - start : offsets[n + 1] - start]
        return replace(self, layers=range(n, n + 1), flux=flux, whole=self.whole or self)

    def polarized_part(self, name: Stokes) -> "Frame":
        with self.backend.active():
            flux = self.flux * self.stokes[name][self._span]
        return replace(self, flux=flux, stokes={}, stokes_parameter=name, whole=self.whole or self)

    def intensity(self) -> "Frame":
        """Give Stokes I of the same layers, from which both Q and U can be had."""
        if self.whole is None or self.stokes_parameter == "I":
            return self
        return self.whole if self.layers == self.whole.layers else self.whole.layer(self.layers.start)

    def total(self) -> DeviceResult[float]:
        with self.backend.active():
            return total(self.backend, self.flux)

    def centroid(self) -> DeviceResult[np.ndarray]:
        with self.backend.active():
            moments = summed(self.backend, first_moments, (3,), self.flux, *self._positions)
        return moments.then(lambda sums: sums[1:] / (sums[0] or np.nan))

    def _judge_baselines(self, longest: float) -> None:
        if longest > (resolved := min(self.plans.resolved[n] for n in self.layers)) * (1 + 1e-9):
            warn(
                f"the camera resolves baselines up to {resolved:.4g} Gλ, so those up to {longest:.4g} Gλ are unreliable"
            )

    def _gridded(self, targets: UVPoints, shape: tuple[int, ...], tolerance: float) -> DeviceResult[np.ndarray]:
        if not (math.prod(shape) and self.flux.size):
            return ready_result(np.zeros(shape, complex))
        self._judge_baselines(targets.longest)
        with self.backend.active():
            return self.plans.fourier_sum(self.layers, targets, tolerance)(self.flux).then(lambda v: v.reshape(shape))

    def gridded_visibilities(self, u: np.ndarray, v: np.ndarray, tolerance: float) -> DeviceResult[np.ndarray]:
        """At baselines in Gλ, of one shape, through the Fourier grid."""
        return self._gridded(UVPoints.scattered(u.ravel(), v.ravel()), u.shape, tolerance)

    def cuts(self, baselines: np.ndarray, angles: np.ndarray, tolerance: float) -> DeviceResult[np.ndarray]:
        """The same along radial cuts, shaped (angle, baseline)."""
        return self._gridded(UVPoints.radial(baselines, angles), (angles.size, baselines.size), tolerance)

    def direct_sums(self, u: np.ndarray, v: np.ndarray, tolerance: float) -> DeviceResult[np.ndarray]:
        """At flat arrays of baselines, term by term, which is quicker for a few."""
        self._judge_baselines(np.hypot(u, v).max())
        with self.backend.active():
            (alpha, beta), scale = self._positions, cycles_per_m(self.plans.nodes.view)
            return direct_sums(
                self.backend, self.flux, alpha, beta, u * scale, v * scale, spreader_for(tolerance) is SINGLE
            )

    def profiles(self, angles: np.ndarray, bins: int, step: float) -> DeviceResult[np.ndarray]:
        """The flux per M projected onto each direction, in bins `step` M wide."""
        with self.backend.active():
            return projected(self.plans.nodes, self._span, self.flux, angles, bins, step).then(lambda flux: flux / step)

    def picture(self, pixels: tuple[int, int], fov: float, rotation: float = 0.0) -> DeviceResult[np.ndarray]:
        """The mean intensity in square pixels, with a warning if the nodes are too coarse for them."""
        side = fov / pixels[0]
        canvas = Canvas.centred(*pixels, side, side, rotation)
        with self.backend.active():
            flux = self.plans.compositor(canvas)(self._span, self.flux)
            return judged(
                self.plans, self.layers, canvas, self.flux, flux.then(lambda each: np.divide(each, side**2, out=each))
            )


def _uploaded(
    plans: CameraCache,
    layers: range,
    flux: np.ndarray,
    stokes: dict[Stokes, Array],
    frequency: float | None,
    mass: float | None = None,
    stokes_parameter: Stokes = "I",
    whole: Frame | None = None,
) -> Frame:
    with (backend := plans.nodes.backend).active():
        held = {name: array if array is None else backend.to_device(array) for name, array in stokes.items()}
        return Frame(plans, layers, backend.to_device(flux), held, frequency, mass, stokes_parameter, whole)

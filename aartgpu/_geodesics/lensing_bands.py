"""The edges of the lensing bands (eq:LensingBandBoundaries), and other contours of the source radius."""

from collections.abc import Sequence

import numpy as np
from numpy.typing import ArrayLike

from .._backend.arrays import Array
from .._backend.base import Backend, Kernel, kernel
from .._backend.results import DeviceResult, copy_of
from .._core import validation
from .._core.types import BackendName
from .critical_curve import screen_angles
from .self_check import trusted_backend
from .trace import FARTHEST, check_layer
from .tracing_kernels import crossing_radius
from .view import Observer, View, observer_of

_NEAREST = 1e-12
OUTER_EDGE = 1e100  # a source radius beyond every finite crossing


@kernel("geodesics/lensing_bands", cost=64)
def trace_contours(
    part: slice, spin: float, sine: float, cosine: float, side: float, n: int, steps: int, *rest: Array
) -> None:
    (low, high), (x, y, level, distance) = rest[:2], (array[part] for array in rest[2:])
    for _ in range(steps):
        middle = np.sqrt(low * high)
        beyond = crossing_radius(Observer(spin, sine, cosine, side), n, middle * x, middle * y) > level
        low, high = np.where(beyond, low, middle), np.where(beyond, middle, high)
    distance[:] = high


def bisected(
    backend: Backend, search: Kernel, surface: Sequence[float], lines: np.ndarray, levels: ArrayLike, bits: int
) -> DeviceResult[np.ndarray]:
    """Where `lines`, whose numbers are along the first axis, pass each source radius."""
    given = np.broadcast_arrays(*lines, np.reshape(levels, (-1,) + (1,) * (lines.ndim - 1)))
    with backend.active():
        arrays = [backend.to_device(array.ravel(), np.float64) for array in given]
        distance = backend.xp.empty(given[0].size, dtype=np.float64)
        search(backend, distance.size, *surface, bits + 6, _NEAREST, FARTHEST, *arrays, distance)
        return copy_of(distance.reshape(given[0].shape))


def contours(
    backend: Backend, view: View, n: int, angle: np.ndarray, levels: ArrayLike, bits: int = 52
) -> DeviceResult[np.ndarray]:
    """The screen distances, shaped (level, angle), at which crossing n passes each source radius.

    Along a spoke from the origin that radius only grows, from captured rays (level 0) to escaped ones
    (`OUTER_EDGE`), so bisection finds every contour, convex or not. One beyond `FARTHEST` is put there.
    """
    spokes = np.array([np.cos(angle), np.sin(angle)])
    return bisected(backend, trace_contours, (*observer_of(view), n), spokes, levels, bits)


def band_edges(
    view: View, n: int, angles: ArrayLike | None = None, backend: BackendName = "auto"
) -> tuple[np.ndarray, np.ndarray]:
    """The inner and outer edge of lensing band `n`, each as (α, β) at the angles of `critical_curve`.

    Where the band is unbounded, as for n = 0, the outer edge is NaN.
    """
    validation.instance("view", view, View)
    angle, chosen = screen_angles(angles), trusted_backend(backend)
    inner, outer = chosen.fetch(contours(chosen, view, check_layer(n), angle, [0, OUTER_EDGE]))
    direction = np.array([np.cos(angle), np.sin(angle)])
    return inner * direction, np.where(outer < FARTHEST, outer, np.nan) * direction


def apparent_horizon(view: View, angles: ArrayLike | None = None, backend: BackendName = "auto") -> np.ndarray:
    """(α, β) of the direct image of the equatorial horizon, the edge of the inner shadow."""
    return band_edges(view, 0, angles, backend)[0]

"""The edges of the lensing bands, and other contours of the source radius on the screen.

Band n holds the rays that cross the equator at least n + 1 times. See Cárdenas-Avendaño, Lupsasca & Zhu (2023),
Sec. II D, eq:LensingBandBoundaries.
"""

from collections.abc import Sequence

import numpy as np
from numpy.typing import ArrayLike

from .._backend.arguments import Argument
from .._backend.arrays import Array
from .._backend.base import Backend, Kernel, kernel
from .._backend.results import DeviceResult, copy_of
from .._core import validation
from .._core.numerics import bisect, geometric_mean
from .._core.types import BackendName
from .critical_curve import screen_angles
from .crossing import crossing_radius
from .self_check import trusted_backend
from .trace import FARTHEST, check_layer
from .view import Observer, View, observer_of

_NEAREST = 1e-12  # in M, on the screen
_STEPS_TO_FIND_THE_SCALE = 6  # which narrow ln(FARTHEST / _NEAREST) = 41 to under 1
OUTER_EDGE = 1e100  # a source radius beyond every finite crossing


@kernel("geodesics/lensing_bands", cost=64)
def trace_contours(
    part: slice,
    observer: Observer,
    n: int,
    steps: int,
    nearest: Array,
    farthest: Array,
    x: Array,
    y: Array,
    level: Array,
    distance: Array,
) -> None:
    """Find the distance, along the unit vector (x, y) of the screen, at which crossing n passes the radius `level`."""

    def is_beyond(middle: np.ndarray) -> np.ndarray:
        return crossing_radius(observer, n, middle * x[part], middle * y[part]) > level[part]

    _, distance[part] = bisect(is_beyond, nearest, farthest, steps, geometric_mean)


def search_lines(
    backend: Backend, search: Kernel, surface: Sequence[Argument], lines: np.ndarray, levels: ArrayLike, bits: int
) -> DeviceResult[np.ndarray]:
    """Find the distances, shaped (level, line), at which lines of the screen pass each source radius.

    `search` is a kernel that bisects, and `surface` holds its first arguments. The numbers that describe a line are
    along the first axis of `lines`. Each distance is found to a relative precision of `bits`.
    """
    level_column = np.reshape(levels, (-1,) + (1,) * (lines.ndim - 1))
    on_host = np.broadcast_arrays(*lines, level_column)
    shape = on_host[0].shape
    steps = bits + _STEPS_TO_FIND_THE_SCALE
    with backend.active():
        arrays = [backend.to_device(array.ravel(), np.float64) for array in on_host]
        distance = backend.xp.empty(on_host[0].size, dtype=np.float64)
        search(backend, distance.size, *surface, steps, _NEAREST, FARTHEST, *arrays, distance)
        return copy_of(distance.reshape(shape))


def contours(
    backend: Backend, view: View, n: int, angle: np.ndarray, levels: ArrayLike, bits: int = 52
) -> DeviceResult[np.ndarray]:
    """Find the screen distances, shaped (level, angle), at which crossing n passes each source radius.

    Along a radial line of the screen that radius only grows, from captured rays (level 0) to escaped ones
    (`OUTER_EDGE`), so bisection finds every contour, convex or not. One beyond `FARTHEST` is put there.
    """
    directions = np.array([np.cos(angle), np.sin(angle)])
    return search_lines(backend, trace_contours, (observer_of(view), n), directions, levels, bits)


def band_edges(
    view: View, n: int, angles: ArrayLike | None = None, backend: BackendName = "auto"
) -> tuple[np.ndarray, np.ndarray]:
    """Compute the inner and the outer edge of lensing band `n`, each as (α, β) at the angles of `critical_curve`.

    Where the band is unbounded, as for n = 0, the outer edge is NaN.
    """
    validation.instance("view", view, View)
    angle = screen_angles(angles)
    chosen = trusted_backend(backend)
    inner, outer = chosen.fetch(contours(chosen, view, check_layer(n), angle, [0, OUTER_EDGE]))
    direction = np.array([np.cos(angle), np.sin(angle)])
    return inner * direction, np.where(outer < FARTHEST, outer, np.nan) * direction


def apparent_horizon(view: View, angles: ArrayLike | None = None, backend: BackendName = "auto") -> np.ndarray:
    """Compute (α, β) of the direct image of the equatorial horizon, which is the edge of the inner shadow."""
    inner_edge, _ = band_edges(view, 0, angles, backend)
    return inner_edge

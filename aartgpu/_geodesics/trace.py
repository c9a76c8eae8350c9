"""The public tracer, which follows null geodesics from the screen back to the equatorial plane or to a cone."""

import math
from collections.abc import Iterable
from dataclasses import dataclass, field

import numpy as np
from numpy.typing import ArrayLike

from .._backend.arrays import Array, device_of, handed_over, like, on_host
from .._backend.base import Backend
from .._backend.select import get_backend
from .._backend.threads import parallel_for
from .._backend.unpickling import rebuilt
from .._core import validation
from .._core.errors import InputError, warn
from .._core.resources import require_memory
from .._core.types import BackendName, Tracer
from .._core.units import screen_length
from .cone import EQUATOR, Cone, CrossingGeometry, checked_cone
from .crossing import TRACERS, crossing_radii, crossings
from .self_check import trusted_backend
from .view import View, observer_of

LAST_LAYER = 20  # float64 stops telling the bands apart well before this
FARTHEST = 1e6  # in M, on the screen
_LAST_ACCURATE_LAYER = 8
_DEVICE_BYTES_PER_RAY = 44  # α, β, r, φ and t in float64, and the sign in float32
_HOST_BYTES_PER_RAY = 16  # α and β
_FEWEST_FOR_THREADS = 1 << 16


@dataclass(frozen=True, eq=False)
class Rays:
    """Where the rays at (`alpha`, `beta`) cross the equator, or `cone`, for the (`n`+1)-th time; NaN if they do not.

    `r` and `t` are in M, and `phi` is in radians and not wrapped. `sign_r` is 1 for light emitted outward, else -1.
    The arrays are CuPy's if those given to `trace` were.
    """

    view: View
    n: int
    alpha: np.ndarray
    beta: np.ndarray
    r: np.ndarray
    phi: np.ndarray
    t: np.ndarray
    sign_r: np.ndarray
    _backend: Backend = field(repr=False)
    cone: float = EQUATOR

    def __reduce__(self) -> tuple[object, ...]:
        """Pickle the arrays through the host, since a pickled CuPy array forgets its device."""
        arrays = [self.alpha, self.beta, self.r, self.phi, self.t, self.sign_r]
        if device_of(self.r) is not None:
            arrays = [rebuilt(self._backend.to_host, array) for array in arrays]
        return _unpickled, (self.view, self.n, arrays, device_of(self.r), self._backend, self.cone)

    @property
    def sign_theta(self) -> np.ndarray:
        """1 for light emitted toward the south pole, else -1."""
        observer, cone, n = geometry_of(self)
        with self._backend.active():
            signs = cone.sign_at(observer, cone.pass_of(observer, on_host(self.beta), n))
            return like(self.r, self._backend.to_device(signs * abs(on_host(self.sign_r)), np.float32))


def _on_gpu(array: np.ndarray, device: int) -> Array:
    with get_backend(f"cuda:{device}").active():
        return handed_over(array, device)


def _unpickled(view: View, n: int, arrays: list[Array], device: int | None, backend: Backend, cone: float) -> Rays:
    if device is not None:
        arrays = [rebuilt(_on_gpu, array, device) for array in arrays]
    alpha, beta, r, phi, t, sign_r = arrays
    return Rays(view, n, alpha, beta, r, phi, t, sign_r, backend, cone)


def geometry_of(rays: Rays) -> CrossingGeometry:
    """Give the observer, the cone and the crossing of these rays, as kernels take them."""
    return CrossingGeometry(observer_of(rays.view), Cone.of(rays.view, rays.cone), rays.n)


def split_zeta(rays: Rays, zeta: float) -> tuple[float, Array | None]:
    """Give the factor ζ that all these rays share, and each ray's own further factor if they differ.

    ζ applies to light that has made half an orbit. On the equator that is every layer but the first. On a cone the
    layer cannot decide it, since a crossing far away comes and goes as the observer passes through the cone.
    """
    cone = Cone.of(rays.view, rays.cone)
    indirect = cone.is_past_half_orbit(observer_of(rays.view), rays.alpha, rays.beta, rays.n)
    if isinstance(indirect, bool):
        return (zeta if indirect else 1.0), None
    return 1.0, rays._backend.xp.where(indirect, zeta, 1.0).astype(np.float32)


def check_tracer(tracer: Tracer, cones: Iterable[float]) -> Tracer:
    """Check a `tracer` argument, and that it can trace to these cones."""
    checked = validation.choice("tracer", tracer, TRACERS)
    others = [cone for cone in cones if cone != EQUATOR]
    if checked != "exact" and others:
        raise InputError(f"Beloborodov's approximation holds on the equator only, not on a cone of {others[0]:g}°")
    return checked


def flat_arrays(rays: Rays, *names: str) -> list[Array]:
    """Give the named arrays of these rays, as the backend's kernels take them."""
    return [rays._backend.to_device(getattr(rays, name)).ravel() for name in names]


def shaped_like(rays: Rays, array: Array) -> np.ndarray:
    """Give a flat result in the shape and kind of array that the caller gave."""
    return like(rays.r, array.reshape(rays.r.shape))


def check_layer(n: int) -> int:
    return validation.integer("n", n, 0, LAST_LAYER)


def _screen_points(view: View, alpha: ArrayLike, beta: ArrayLike, backend: Backend) -> np.ndarray:
    """Check α and β and copy them into one array, shaped (2, …), so that the caller may go on to reuse theirs."""
    unit = screen_length(view.theta_g)
    given = {
        "alpha": validation.reals("alpha", on_host(alpha), finite=False, unit=unit),
        "beta": validation.reals("beta", on_host(beta), finite=False, unit=unit),
    }
    shape = validation.broadcast_shape(**given)
    count = math.prod(shape)
    task = f"tracing {count:.3g} rays"
    advice = "trace them in parts"
    backend.require_memory(_DEVICE_BYTES_PER_RAY * count, task, advice)
    require_memory(_HOST_BYTES_PER_RAY * count, task, advice)
    points = np.empty((2, *shape))

    def copy(job: tuple[int, str]) -> None:
        row, name = job
        points[row] = given[name]
        if not count:
            return
        for extreme in given[name].min(), given[name].max():
            if not abs(extreme) <= FARTHEST:
                raise InputError(f"{name} must be finite and within ±{FARTHEST:g} M, but holds {extreme:g}")

    parallel_for(copy, enumerate(given), most=None if count > _FEWEST_FOR_THREADS else 1)
    return points


def trace(
    view: View,
    alpha: ArrayLike,
    beta: ArrayLike,
    n: int = 0,
    backend: BackendName = "auto",
    *,
    tracer: Tracer = "exact",
    cone: float = EQUATOR,
) -> Rays:
    """Trace the null geodesics at screen positions (`alpha`, `beta`), in M, back to crossing `n`.

    The arrays may have any shapes that broadcast, and the results are NumPy or CuPy arrays as they are.
    `tracer="beloborodov"` approximates the direct image. `cone` is the polar angle, in degrees, of the surface whose
    crossings count. One that holds the observer is not crossed there.
    """
    validation.instance("view", view, View)
    n = check_layer(n)
    cone = checked_cone(cone)
    tracer = check_tracer(tracer, [cone])
    if tracer != "exact" and n:
        raise InputError(f"Beloborodov's approximation holds for n = 0 only, not n = {n}")
    example = alpha if device_of(alpha) is not None else beta
    chosen = trusted_backend(backend)
    points = _screen_points(view, alpha, beta, chosen)
    if n > _LAST_ACCURATE_LAYER:
        warn(f"band {n} is so thin that float64 screen positions fix its crossings to few digits or none")
    with chosen.active():
        screen = [chosen.to_device(row) for row in points.reshape(2, -1)]
        found = crossings(chosen, view, n, screen[0], screen[1], tracer, cone=cone)
        alpha, beta, r, phi, t, sign_r = (like(example, array.reshape(points.shape[1:])) for array in (*screen, *found))
    return Rays(view, n, alpha, beta, r, phi, t, sign_r, chosen, cone)


def count_crossings(view: View, alpha: ArrayLike, beta: ArrayLike, backend: BackendName = "auto") -> np.ndarray:
    """Count how many times the null geodesic at each screen position crosses the equatorial plane.

    This is N of Cárdenas-Avendaño, Lupsasca & Zhu (2023), Sec. II C, eq:MaxCrossing.
    """
    validation.instance("view", view, View)
    chosen = trusted_backend(backend)
    points = _screen_points(view, alpha, beta, chosen)
    alpha, beta = points.reshape(2, -1)
    count = np.zeros(alpha.size, np.int64)
    flying = np.ones(alpha.size, bool)
    for n in range(LAST_LAYER + 1):
        r = crossing_radii(chosen, observer_of(view), n, alpha[flying], beta[flying])
        crossed = (r > 0) & (r < np.inf)
        count[flying] = np.where(crossed, n + 1, count[flying])
        # Seen exactly edge-on, the first crossing of the lower half lies at infinity, and later ones follow.
        flying[flying.copy()] = crossed if n else r > 0
    return count.reshape(points.shape[1:])

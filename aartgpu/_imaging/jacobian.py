"""How the disk is stretched round points of the screen."""

import numpy as np

from .._backend.base import Backend
from .._backend.results import DeviceResult
from .._core.types import Tracer
from .._geodesics.cone import EQUATOR
from .._geodesics.tracing_kernels import crossings
from .._geodesics.view import observer_of
from .._sources.structure import LensingJacobian, RenderContext


def places_at(
    backend: Backend,
    scene: RenderContext,
    n: int,
    position: np.ndarray,
    step: np.ndarray,
    tracer: Tracer = "exact",
    cone: float = EQUATOR,
) -> DeviceResult[tuple[LensingJacobian, np.ndarray]]:
    """By differences over `step`, and over as much at right angles to it. Both arguments are complex, α + iβ.

    Also returns which points are kept: those whose rays cross the disk.
    """
    points = np.concatenate([position, position + step, position + 1j * step])
    with backend.active():
        alpha, beta = (backend.to_device(part) for part in (points.real, points.imag))
        found = crossings(backend, scene.view, n, alpha, beta, tracer, cone=cone)[:3]
    return DeviceResult(found, lambda *events: _differenced(scene, step, np.reshape(events, (3, 3, -1))))


def _differenced(scene: RenderContext, step: np.ndarray, events: np.ndarray) -> tuple[LensingJacobian, np.ndarray]:
    """`events` is (r, φ or t; the point or either neighbour; point)."""
    kept = np.isfinite(events).all(axis=(0, 1)) & (abs(step) > 1e-13)
    events = events[..., kept]
    change = events[:, 1:] - events[:, :1]
    change[1] = (change[1] + np.pi) % (2 * np.pi) - np.pi
    change[2] *= scene.slow_light
    r, (along, across) = events[0, 0], change.transpose(1, 0, 2) / abs(step[kept])
    disk_area = np.maximum(r * abs(along[0] * across[1] - along[1] * across[0]), 1e-6)
    # The direct image of a disk is foreshortened, but lensing lifts its far side: it never shrinks below about 0.3.
    _, sine, cosine, _ = observer_of(scene.view)
    return LensingJacobian(r, along, across, disk_area, 1 / (disk_area * (cosine + 0.3 * sine**2))), kept

"""A check of the GPU, which is used only after it has traced a few hundred null geodesics as NumPy does."""

from functools import cache

import numpy as np

from .._backend.base import Backend
from .._backend.select import get_backend
from .._core.errors import BackendError
from .crossing import crossings
from .view import View

LIMIT = 1e-8  # at least 100 times what random rounding of the real PTX gives: `bench/run.py gpu_limits`


def trusted_backend(name: str) -> Backend:
    """Give the backend of this name. A GPU is compared with NumPy the first time that it is asked for."""
    backend = get_backend(name)
    if backend.on_device:
        _compare_with_numpy(backend)
    return backend


def difference_of_rays(backend: Backend) -> float:
    """Give the largest |got - wanted| / (1 + |wanted|), or infinity if the two disagree on which rays miss."""
    radius = np.linspace(1, 9, 150)
    angle = 2.4 * np.arange(150)  # about the golden angle, which spreads the rays evenly
    alpha = radius * np.cos(angle)
    beta = radius * np.sin(angle)
    worst = 0.0
    for view, n in (View(0.94, 17), 0), (View(-0.5, 120), 1), (View(1, 60), 1):
        want = np.array(crossings(get_backend("numpy"), view, n, alpha, beta))
        with backend.active():
            found = crossings(backend, view, n, backend.to_device(alpha), backend.to_device(beta))
            got = np.array([backend.to_host(array) for array in found])
        if (np.isnan(got) != np.isnan(want)).any():
            return np.inf
        worst = max(worst, np.nanmax(abs(got - want) / (1 + abs(want))))
    return float(worst)


@cache
def _compare_with_numpy(backend: Backend) -> None:
    if not difference_of_rays(backend) <= LIMIT:
        raise BackendError(
            f"{backend.describe()} traces rays differently from NumPy, so its driver or compiler is at fault. "
            "Update them or choose the native backend, and report what `aartgpu doctor --verify` prints"
        )

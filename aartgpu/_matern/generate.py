"""The making of a Matérn field that is held in memory, on the host or on a GPU."""

from collections.abc import Sequence

import numpy as np

from .._backend.arrays import Array
from .._backend.base import chunks
from .._backend.threads import parallel_for
from .._core.progress import progress_bar
from .._core.resources import require_memory
from .._core.types import BackendName, Edges
from .._fluid.flows import FlowLike
from .._geodesics.view import View
from .._sources.grid import DeviceFrames
from .equation import MaternEquation, SolverStats
from .field import Field
from .tensor import Correlations

_CACHED_CELLS = 1 << 19  # a slab that one core transforms within its cache


def matern_field(
    view: View,
    flow: FlowLike,
    shape: Sequence[int],
    duration: float = 1000.0,
    size: float = 100.0,
    seed: int = 0,
    backend: BackendName = "auto",
    *,
    correlations: Correlations | None = None,
    edges: Edges = "zero",
    tolerance: float = 1e-6,
) -> Field:
    """Make a standardised anisotropic Matérn field that moves with `flow`, of `shape` (nt, nx, ny), in memory.

    It is periodic over `duration` M, and covers a square `size` M wide whose `edges` are "zero" or "periodic".
    `tolerance` bounds the relative residual of every frequency. `build_field` makes the same field on disk.
    """
    equation = MaternEquation(view, flow, shape, duration, size, seed, backend, correlations, edges, tolerance)
    return generate_in_memory(equation)


def generate_in_memory(equation: MaternEquation, progress: bool = False) -> Field:
    """Solve for a whole field, and keep it on the GPU if it fits there, and otherwise on the host."""
    nt, nx, ny = equation.shape
    backend = equation.backend
    stays_on_device = equation.fits_on_device()
    if not stays_on_device:
        require_memory(equation.memory_to_hold(), equation.what, "make it on disk with build_field or `aartgpu field`")
    in_place = stays_on_device or not backend.on_device  # whether the backend can write straight into the result
    stats_by_batch: list[SolverStats] = []

    def keep(batch: range, spectra: Array, stats: SolverStats) -> None:
        if not in_place:
            store[batch.start : batch.stop] = backend.to_host(spectra)
        stats_by_batch.append(stats)
        bar.update(len(batch))

    def transform(rows: slice) -> None:
        frames = equation.standardised(store[:, :, rows], info)
        values[:, rows] = frames if in_place else backend.to_host(frames)

    with backend.active():
        # Planes 2k and 2k + 1 hold frequency k at first, and then frames, so that the field needs its memory only once.
        xp = backend.xp if in_place else np
        store = xp.empty((nt // 2 + 1, 2, nx, ny), dtype=np.float32)
        with progress_bar("field", nt // 2 + 1, progress) as bar:
            equation.solve(equation.batches, keep, store if in_place else None)
        info = equation.info(stats_by_batch)
        values = store.reshape(-1, nx, ny)[:nt]
        if backend.on_device:
            parallel_for(transform, equation.slabs(), most=1)
        else:
            parallel_for(transform, chunks(nx, max(1, _CACHED_CELLS // (nt * ny))))
    frames = DeviceFrames(backend, values) if stays_on_device else values
    return Field(frames, equation.duration, equation.size, info=info)

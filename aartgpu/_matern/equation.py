"""Solving eq:inoisy: one two-dimensional system for each frequency in time."""

import hashlib
import math
from collections.abc import Callable, Sequence
from functools import partial
from typing import NamedTuple, TypeAlias, get_args

import numpy as np

from .._backend.arrays import Array, device_of
from .._backend.base import Backend, chunks
from .._backend.results import copy_of, gather
from .._backend.select import get_backend
from .._backend.threads import parallel_for, prefetched, usable_threads
from .._core import validation
from .._core.errors import InputError
from .._core.resources import free_memory, require_memory
from .._core.types import Edges
from .._core.units import TIME_IN_M, screen_length
from .._fluid.base_flow import check_flow
from .._fluid.flows import FlowLike, as_flow
from .._geodesics.self_check import trusted_backend
from .._geodesics.view import View
from .field import FieldInfo
from .hierarchy import Hierarchy
from .multigrid import Multigrid
from .noise import forcing, is_real, white_noise
from .solver import solve, uses_library, warn_if_slower
from .solver_kernels import BATCH, keep_spectra
from .stencil import discretise, time_symbols
from .tensor import Correlations, disk_tensor

EDGES: tuple[Edges, ...] = get_args(Edges)
# For each cell of one frame: on the host, for a batch that is being solved, and for one on a GPU, whose solver
# keeps more vectors. The last is held against CuPy's pool by a test.
_SETUP_BYTES, _SOLVE_BYTES, _DEVICE_BYTES = 300, 1000, 1300
_NOISE_BYTES = 8 * BATCH
_MOST_ELEMENTS = 2**31 - 1  # of a vector, for cuBLAS
_FIRST_PASS = 1 << 20  # cells times batches: its noise takes a tenth of a second, and it fills a GPU


class SolverStats(NamedTuple):
    """Of one batch of frequencies."""

    iterations: int
    residual: float
    mean: float  # its parts of the field's mean and mean square
    mean_square: float


Keeper: TypeAlias = Callable[[range, Array, SolverStats], None]


def _scales_by_radius(r: np.ndarray, length: np.ndarray, time: np.ndarray) -> dict[str, list[float]]:
    """The shortest correlation length and time in each of some rings, for `FluctuatingDisk` to judge the grid by."""
    edges = np.geomspace(1, max(r.max(), 2), 41)
    ring, least = np.digitize(r, edges).ravel(), np.full((2, len(edges) + 1), np.inf)
    np.minimum.at(least[0], ring, length.ravel())
    np.minimum.at(least[1], ring, time.ravel())
    kept = np.flatnonzero(np.isfinite(least[0, 1:-1]))
    return {"r": edges[kept + 1].tolist(), "length": least[0, kept + 1].tolist(), "time": least[1, kept + 1].tolist()}


class MaternEquation:
    """The checked request, and its discrete operator."""

    def __init__(
        self,
        view: View,
        flow: FlowLike,
        shape: Sequence[int],
        duration: float,
        size: float,
        seed: int,
        backend: str,
        correlations: Correlations | None,
        edges: Edges,
        tolerance: float,
    ) -> None:
        self.view, self.flow = validation.instance("view", view, View), as_flow(flow)
        counts = validation.vector("shape", shape, 3)
        self.shape = nt, nx, ny = tuple(
            validation.integer(f"the number of {name} cells", count, least, most)
            for name, count, least, most in zip("txy", counts, (1, 4, 4), (1 << 20, 1 << 14, 1 << 14), strict=True)
        )
        self.duration = validation.real("duration", duration, 1e-3, 1e9, unit=TIME_IN_M)
        self.size = validation.real("size", size, 1e-3, 1e5, unit=screen_length(view.theta_g))
        self.seed, self.tolerance = (
            validation.integer("seed", seed, 0, 2**63 - 1),
            validation.real("tolerance", tolerance, 1e-10, 1e-2),
        )
        self.edges = validation.choice("edges", edges, EDGES)
        self.correlations = validation.instance("correlations", correlations or Correlations(), Correlations)
        check_flow(self.flow, view)
        self.backend = trusted_backend(backend)
        self.what = f"a field of {nt} × {nx} × {ny} cells"
        require_memory(_SETUP_BYTES * nx * ny, self.what, "use fewer cells in x and y")
        self._batch_bytes = (_DEVICE_BYTES if self.backend.on_device else _SOLVE_BYTES) * nx * ny
        self.backend.require_memory(self._batch_bytes, self.what, "use fewer cells in x and y")
        self._table: Array = None
        self._amplitude: Array = None
        self.batches = [range(part.start, part.stop) for part in chunks(nt // 2 + 1, BATCH)]

    def discretise(self, backend: Backend) -> None:
        nt, nx, ny = self.shape
        dx, dy = self.size / nx, self.size / ny
        x, y = np.meshgrid(
            np.arange(-1, nx + 1) * dx - self.size / 2, np.arange(-1, ny + 1) * dy - self.size / 2, indexing="ij"
        )
        with backend.active():
            tensor = disk_tensor(backend, self.view, self.flow, self.correlations, x, y)
            cell, periodic = dx * dy * self.duration / nt, self.edges == "periodic"
            self._table, self._amplitude = discretise(backend, tensor, dx, dy, cell, periodic)
        scales = backend.fetch(gather([copy_of(tensor.shortest), copy_of(tensor.lambda0)]))
        self._scales = _scales_by_radius(np.hypot(x, y), *scales)

    def fingerprint(self) -> str:
        """Of everything that decides the field, the results of users' functions included.

        The operator is set up anew by numpy, whose last digits are the same whichever backend goes on with a build.
        """
        self.discretise(get_backend("numpy"))
        digest = hashlib.sha256(repr((self.shape, self.duration, self.size, self.seed, self.tolerance)).encode())
        digest.update(self._table.data)
        digest.update(self._amplitude[1:-1, 1:-1].tobytes())
        return digest.hexdigest()

    def _passes(self, batches: list[range]) -> list[list[range]]:
        """The batches that a GPU solves at once: twice as many each time, up to what its memory allows.

        It so starts after the first few draws, and each later pass's noise is drawn while it works.
        """
        cells = self.shape[1] * self.shape[2]
        most = min(
            self.backend.free_memory() // self._batch_bytes,
            free_memory() // (8 * _NOISE_BYTES * cells),  # pinned memory comes in powers of two, and is kept
            _MOST_ELEMENTS // (2 * BATCH * cells) if uses_library(self.backend) else 1,
        )
        passes, size = [], _FIRST_PASS // cells
        while batches:
            size = max(1, min(size, most))
            passes.append(batches[:size])
            batches, size = batches[size:], 2 * size
        return passes

    def _solve_pass(
        self, hierarchy: Hierarchy, batches: list[range], noise: np.ndarray, keep: Keeper, store: Array | None
    ) -> None:
        backend, (nt, nx, ny) = self.backend, self.shape
        frequencies = np.array([np.minimum(batch.start + np.arange(BATCH), batch.stop - 1) for batch in batches])
        b = forcing(backend, noise, self._amplitude, nt, batches)
        solution = solve(Multigrid(hierarchy, time_symbols(frequencies, nt, self.duration / nt)), b, self.tolerance)
        del b
        spectra, sums = [], []
        for index, batch in enumerate(batches):
            shape = len(batch), 2, nx, ny
            spectra.append(
                backend.xp.empty(shape, dtype=np.float32) if store is None else store[batch.start : batch.stop]
            )
            sums.append(backend.xp.zeros((nx, len(batch), 2), dtype=np.float64))
            keep_spectra(backend, nx, nx, ny, len(batch), solution.vector[index * nx :], spectra[-1], sums[-1])
        for batch, planes, by_row in zip(batches, spectra, backend.fetch(gather([*map(copy_of, sums)])), strict=True):
            real, power = by_row.sum(axis=0).T / (nx * ny)
            mean = real[0] / math.sqrt(nt) if batch.start == 0 else 0.0
            mean_square = power @ [1 if is_real(k, nt) else 2 for k in batch] / nt
            keep(batch, planes, SolverStats(solution.iterations, solution.residual, float(mean), float(mean_square)))

    def solve(self, batches: list[range], keep: Keeper, store: Array | None = None) -> None:
        """`keep` gets each batch's spectra on the backend, possibly from several threads at once.

        They are shaped (frequency, re or im, x, y), and are a part of `store` if that is given.
        """
        backend, draw = self.backend, partial(white_noise, self.backend, self.seed, self.shape[1:])
        warn_if_slower(backend)
        passes = self._passes(batches) if backend.on_device else []
        with backend.releasing_staging(), prefetched(draw, passes) as drawn, backend.active():
            if self._table is None:
                self.discretise(backend)
            self._amplitude, periodic = backend.to_device(self._amplitude), self.edges == "periodic"
            hierarchy = Hierarchy(backend, backend.to_device(self._table), (self.size, self.size), periodic)
            if backend.on_device:
                for several in passes:
                    self._solve_pass(hierarchy, several, next(drawn), keep, store)
            else:
                # A batch for each thread needs no waiting between kernels. Failing that, the threads share one batch.
                room = min(backend.free_memory() // self._batch_bytes, len(batches))
                most = None if room >= usable_threads() else 1
                parallel_for(
                    lambda batch: self._solve_pass(hierarchy, [batch], draw([batch]), keep, store), batches, most
                )
        self._table = self._amplitude = None

    def memory_to_hold(self) -> float:
        nt, nx, ny = self.shape
        return (4.0 * (nt + 2) + _SOLVE_BYTES) * nx * ny

    def fits_on_device(self) -> bool:
        """Whole, beside its solve, and in the share of a GPU that a source may take."""
        size = 4 * (self.shape[0] + 2) * self.shape[1] * self.shape[2]
        return self.backend.on_device and self.backend.make_room(max(3 * size, size + self._batch_bytes))

    def info(self, reports: list[SolverStats]) -> FieldInfo:
        mean = math.fsum(report.mean for report in reports)
        variance = math.fsum(report.mean_square for report in reports) - mean**2
        if not variance > 0:
            raise InputError("the field is zero everywhere, because one of its correlation lengths is")
        return {
            "seed": self.seed,
            "edges": self.edges,
            "iterations": max(report.iterations for report in reports),
            "residual": max(report.residual for report in reports),
            "raw_mean": mean,
            "raw_std": math.sqrt(variance),
            "shortest_scales": self._scales,
        }

    def slabs(self) -> list[slice]:
        """Rows few enough to transform at once."""
        nt, nx, ny = self.shape
        return list(
            chunks(
                nx,
                max(1, min(1 << 25, self.backend.free_memory() // 64, max(1 << 21, nt * nx * ny // 16)) // (nt * ny)),
            )
        )

    def standardised(self, spectra: Array, info: FieldInfo) -> Array:
        """Frames on the backend, by eq:MaternField, from all frequencies of a slab, shaped like those of `solve`."""
        backend, nt = self.backend, self.shape[0]
        with backend.active():
            if backend.on_device and device_of(spectra) is None:
                spectra = backend.to_device(spectra)
            if nt == 1:  # cuFFT has no real transform of this length
                frames = spectra[:, 0].copy()
            else:
                pairs = backend.xp.empty((len(spectra), *spectra.shape[2:], 2), dtype=np.float32)
                pairs[..., 0], pairs[..., 1] = spectra[:, 0], spectra[:, 1]
                frames = backend.transforms()("irfft", pairs.view(np.complex64)[..., 0], nt, axis=0)
            frames *= math.sqrt(nt) / info["raw_std"]
            frames -= info["raw_mean"] / info["raw_std"]
            return frames

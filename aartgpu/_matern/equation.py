"""The stochastic differential equation that defines the Matérn field F, for white noise W:

    [1 - ∇·Λ(x)∇] F(x) = N |Λ(x)|^¼ W(x),    x = (t, x, y).

Cárdenas-Avendaño, Lupsasca & Zhu (2023), Sec. III E, eq:inoisy, after Lee & Gammie (2021). A Fourier transform in time
leaves one two-dimensional system for each frequency, and those are solved in batches. The two kernels that lead into
and out of the solver are in cuda/matern/solver.cu, and their reference implementations are here.
"""

import hashlib
import logging
import math
from collections.abc import Callable, Sequence
from functools import partial
from typing import NamedTuple, TypeAlias, get_args

import numpy as np

from .._backend.arrays import Array, device_of
from .._backend.base import Backend, chunks, kernel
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
from .multigrid import BATCH, Hierarchy, Multigrid
from .operator import discretise, time_symbols
from .solver import solve, uses_library, warn_if_slower
from .tensor import Correlations, disk_tensor

EDGES: tuple[Edges, ...] = get_args(Edges)
# These are bytes for each cell of one frame.
_SETUP_BYTES = 300  # on the host
_SOLVE_BYTES = 1000  # for a batch that is being solved
_DEVICE_BYTES = 1300  # for one on a GPU, whose solver keeps more vectors. A test holds this against CuPy's pool
_NOISE_BYTES = 8 * BATCH
_MOST_ELEMENTS = 2**31 - 1  # of a vector, for cuBLAS
_FIRST_PASS = 1 << 20  # cells times batches: its noise takes a tenth of a second, and it fills a GPU


class SolverStats(NamedTuple):
    """What the solve of one batch of frequencies found."""

    iterations: int
    residual: float
    mean: float  # its part of the field's mean
    mean_square: float  # and of the field's mean square


# Takes the frequencies of a batch, their spectra and their statistics.
SpectraReceiver: TypeAlias = Callable[[range, Array, SolverStats], None]


def _is_real(frequency: int, nt: int) -> bool:
    """Tell whether a frequency is zero or Nyquist's, at which the transform of a real field is real."""
    return 2 * frequency % nt == 0


def white_noise(backend: Backend, seed: int, frame_shape: tuple[int, ...], batches: Sequence[range]) -> np.ndarray:
    """Draw the noise on the host, from one stream for each frequency, shaped (batch, frequency, x, y, re or im).

    These draws are what a seed means, and never change.
    """
    noise = backend.staging((len(batches), BATCH, *frame_shape, 2), np.float32)

    def draw(index: tuple[int, ...]) -> None:
        batch, lane = index
        if lane < len(batches[batch]):
            stream = np.random.default_rng(np.random.SeedSequence(seed, spawn_key=(0, batches[batch][lane])))
            stream.standard_normal(out=noise[index], dtype=np.float32)
        else:
            noise[index] = 0

    parallel_for(draw, np.ndindex(len(batches), BATCH))
    return noise


@kernel("matern/solver", "blocks")
def scale_noise(part: slice, rows: int, columns: int, noise: Array, amplitude: Array, factors: Array, b: Array) -> None:
    """Lay `white_noise` out as a vector of the solver, times `amplitude` and `factors`.

    `amplitude` has one more ring of nodes, and `factors` is shaped (batch, re or im, frequency).
    """
    batch, row = np.divmod(np.arange(len(b))[part], rows)
    drawn = noise[batch, :, row].transpose(0, 2, 3, 1)
    b[part] = drawn * amplitude[row + 1, 1:-1, None, None] * factors[batch, None]


def forcing(backend: Backend, noise: np.ndarray, amplitude: Array, nt: int, batches: Sequence[range]) -> Array:
    """Give the equation's right-hand side, after a unitary Fourier transform in time, as a vector of the solver."""
    is_real = np.array([[_is_real(batch.start + lane, nt) for lane in range(BATCH)] for batch in batches])
    # The real and imaginary parts share a unit variance, unless there is no imaginary part.
    factors = backend.to_device(np.where(is_real[:, None], [[1], [0]], math.sqrt(0.5)), np.float32)
    rows, columns = noise.shape[2:4]
    b = backend.aligned_zeros((len(batches) * rows, columns, 2, BATCH), np.float32)
    scale_noise(backend, len(b), rows, columns, backend.upload_staged(noise), amplitude, factors, b)
    return b


@kernel("matern/solver", "blocks")
def store_spectra(part: slice, rows: int, columns: int, kept: int, x: Array, spectra: Array, sums: Array) -> None:
    """Store the first `kept` frequencies of one batch, shaped (frequency, re or im, row, column).

    `sums` gets the sum of the real part and that of the squared modulus, for each row and frequency.
    """
    values = x[part, :, :, :kept]
    spectra[:, :, part] = values.transpose(3, 2, 0, 1)
    sums[part, :, 0] = values[:, :, 0].sum(axis=1)
    sums[part, :, 1] = np.einsum("ijcf,ijcf->if", values, values)


def _shortest_scales_by_radius(r: np.ndarray, length: np.ndarray, time: np.ndarray) -> dict[str, list[float]]:
    """Give the shortest correlation length and time in some annuli, for `FluctuatingDisk` to check the grid by."""
    edges = np.geomspace(1, max(r.max(), 2), 41)
    annulus = np.digitize(r, edges).ravel()
    least_length = np.full(len(edges) + 1, np.inf)
    least_time = np.full(len(edges) + 1, np.inf)
    np.minimum.at(least_length, annulus, length.ravel())
    np.minimum.at(least_time, annulus, time.ravel())
    occupied = np.flatnonzero(np.isfinite(least_length[1:-1])) + 1
    return {
        "r": edges[occupied].tolist(),
        "length": least_length[occupied].tolist(),
        "time": least_time[occupied].tolist(),
    }


class MaternEquation:
    """A checked request for a field, with its discrete operator. The arguments are those of `matern_field`."""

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
        self.view = validation.instance("view", view, View)
        self.flow = as_flow(flow)
        counts = validation.vector("shape", shape, 3)
        nt = validation.integer("the number of t cells", counts[0], 1, 1 << 20)
        nx = validation.integer("the number of x cells", counts[1], 4, 1 << 14)
        ny = validation.integer("the number of y cells", counts[2], 4, 1 << 14)
        self.shape = (nt, nx, ny)
        self.duration = validation.real("duration", duration, 1e-3, 1e9, unit=TIME_IN_M)
        self.size = validation.real("size", size, 1e-3, 1e5, unit=screen_length(view.theta_g))
        self.seed = validation.integer("seed", seed, 0, 2**63 - 1)
        self.tolerance = validation.real("tolerance", tolerance, 1e-10, 1e-2)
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
        self.batches = [range(part.start, part.stop) for part in chunks(nt // 2 + 1, BATCH)]  # of frequencies

    def discretise(self, backend: Backend) -> None:
        """Set up the operator's table and the amplitude of the noise."""
        nt, nx, ny = self.shape
        dx = self.size / nx
        dy = self.size / ny
        cell_volume = dx * dy * self.duration / nt
        # The tensor is needed on one more ring of nodes round the grid.
        x, y = np.meshgrid(
            np.arange(-1, nx + 1) * dx - self.size / 2, np.arange(-1, ny + 1) * dy - self.size / 2, indexing="ij"
        )
        with backend.active():
            tensor = disk_tensor(backend, self.view, self.flow, self.correlations, x, y)
            self._table, self._amplitude = discretise(backend, tensor, dx, dy, cell_volume, self.edges == "periodic")
        length, time = backend.fetch(gather([copy_of(tensor.shortest), copy_of(tensor.lambda0)]))
        self._shortest_scales = _shortest_scales_by_radius(np.hypot(x, y), length, time)

    def fingerprint(self) -> str:
        """Hash everything that decides the field, the results of users' functions included.

        The operator is set up anew by numpy, whose last digits are the same whichever backend goes on with a build.
        """
        self.discretise(get_backend("numpy"))
        digest = hashlib.sha256(repr((self.shape, self.duration, self.size, self.seed, self.tolerance)).encode())
        digest.update(self._table.data)
        digest.update(self._amplitude[1:-1, 1:-1].tobytes())
        return digest.hexdigest()

    def _passes(self, batches: list[range]) -> list[list[range]]:
        """Group the batches that a GPU solves at once: twice as many each time, up to what its memory allows.

        It so starts after the first few draws, and each later pass's noise is drawn while it works.
        """
        cells = self.shape[1] * self.shape[2]
        most = min(
            self.backend.free_memory() // self._batch_bytes,
            free_memory() // (8 * _NOISE_BYTES * cells),  # Pinned memory comes in powers of two, and is kept.
            _MOST_ELEMENTS // (2 * BATCH * cells) if uses_library(self.backend) else 1,
        )
        passes = []
        size = _FIRST_PASS // cells
        while batches:
            size = max(1, min(size, most))
            passes.append(batches[:size])
            batches = batches[size:]
            size *= 2
        return passes

    def _solve_pass(
        self, hierarchy: Hierarchy, batches: list[range], noise: np.ndarray, keep: SpectraReceiver, store: Array | None
    ) -> None:
        """Solve some batches at once, and hand each to `keep`."""
        backend = self.backend
        nt, nx, ny = self.shape
        # A short batch repeats its last frequency, with no noise.
        frequencies = np.array([np.minimum(batch.start + np.arange(BATCH), batch.stop - 1) for batch in batches])
        symbols = time_symbols(frequencies, nt, self.duration / nt)
        b = forcing(backend, noise, self._amplitude, nt, batches)
        solution = solve(Multigrid(hierarchy, symbols), b, self.tolerance)
        del b

        all_spectra = []
        pending_sums = []
        for index, batch in enumerate(batches):
            if store is None:
                spectra = backend.xp.empty((len(batch), 2, nx, ny), dtype=np.float32)
            else:
                spectra = store[batch.start : batch.stop]
            sums = backend.xp.zeros((nx, len(batch), 2), dtype=np.float64)
            store_spectra(backend, nx, nx, ny, len(batch), solution.vector[index * nx :], spectra, sums)
            all_spectra.append(spectra)
            pending_sums.append(copy_of(sums))
        for batch, spectra, by_row in zip(batches, all_spectra, backend.fetch(gather(pending_sums)), strict=True):
            real, power = by_row.sum(axis=0).T / (nx * ny)
            mean = real[0] / math.sqrt(nt) if batch.start == 0 else 0.0
            # This is Parseval's theorem. Each complex frequency also stands for its negative.
            mean_square = power @ [1 if _is_real(k, nt) else 2 for k in batch] / nt
            keep(batch, spectra, SolverStats(solution.iterations, solution.residual, float(mean), float(mean_square)))

    def solve(self, batches: list[range], keep: SpectraReceiver, store: Array | None = None) -> None:
        """Solve these batches. `keep` gets the spectra of each on the backend, possibly from several threads at once.

        They are shaped (frequency, re or im, x, y), and are a part of `store` if that is given.
        """
        backend = self.backend
        draw = partial(white_noise, backend, self.seed, self.shape[1:])
        warn_if_slower(backend)
        logging.getLogger(__name__).info(
            "Solving %d frequencies of %s on %s", sum(map(len, batches)), self.what, backend.name
        )
        passes = self._passes(batches) if backend.on_device else []
        with backend.releasing_staging(), prefetched(draw, passes) as drawn, backend.active():
            if self._table is None:
                self.discretise(backend)
            self._amplitude = backend.to_device(self._amplitude)
            periodic = self.edges == "periodic"
            hierarchy = Hierarchy(backend, backend.to_device(self._table), (self.size, self.size), periodic)

            def solve_batch(batch: range) -> None:
                self._solve_pass(hierarchy, [batch], draw([batch]), keep, store)

            if backend.on_device:
                for batches_of_pass in passes:
                    self._solve_pass(hierarchy, batches_of_pass, next(drawn), keep, store)
            else:
                # A batch for each thread needs no waiting between kernels. Failing that, the threads share one batch.
                batches_at_once = min(backend.free_memory() // self._batch_bytes, len(batches))
                parallel_for(solve_batch, batches, None if batches_at_once >= usable_threads() else 1)
        self._table = None
        self._amplitude = None

    def memory_to_hold(self) -> float:
        """Give the bytes that the whole field and its solve take on the host."""
        nt, nx, ny = self.shape
        return (4.0 * (nt + 2) + _SOLVE_BYTES) * nx * ny

    def fits_on_device(self) -> bool:
        """Tell whether the whole field fits a GPU beside its solve, and in the share of it that a source may take."""
        nt, nx, ny = self.shape
        size = 4 * (nt + 2) * nx * ny
        return self.backend.on_device and self.backend.make_room(max(3 * size, size + self._batch_bytes))

    def info(self, stats_by_batch: list[SolverStats]) -> FieldInfo:
        """Combine the statistics of all batches into the record of the field."""
        mean = math.fsum(stats.mean for stats in stats_by_batch)
        variance = math.fsum(stats.mean_square for stats in stats_by_batch) - mean**2
        if not variance > 0:
            raise InputError("the field is zero everywhere, because one of its correlation lengths is")
        return {
            "seed": self.seed,
            "edges": self.edges,
            "iterations": max(stats.iterations for stats in stats_by_batch),
            "residual": max(stats.residual for stats in stats_by_batch),
            "raw_mean": mean,
            "raw_std": math.sqrt(variance),
            "shortest_scales": self._shortest_scales,
        }

    def slabs(self) -> list[slice]:
        """Divide the rows into slabs that are small enough to transform at once."""
        nt, nx, ny = self.shape
        cells = min(1 << 25, self.backend.free_memory() // 64, max(1 << 21, nt * nx * ny // 16))
        return list(chunks(nx, max(1, cells // (nt * ny))))

    def standardised(self, spectra: Array, info: FieldInfo) -> Array:
        """Turn all frequencies of a slab, shaped like those of `solve`, into standardised frames on the backend.

        They are (F - ⟨F⟩) / √(⟨F²⟩ - ⟨F⟩²), with means over the whole field: Sec. III E of the paper, eq:MaternField.
        """
        backend = self.backend
        nt = self.shape[0]
        with backend.active():
            if backend.on_device and device_of(spectra) is None:
                spectra = backend.to_device(spectra)
            if nt == 1:  # cuFFT has no real transform of this length.
                frames = spectra[:, 0].copy()
            else:
                pairs = backend.xp.empty((len(spectra), *spectra.shape[2:], 2), dtype=np.float32)
                pairs[..., 0] = spectra[:, 0]
                pairs[..., 1] = spectra[:, 1]
                frames = backend.transforms()("irfft", pairs.view(np.complex64)[..., 0], nt, axis=0)
            frames *= math.sqrt(nt) / info["raw_std"]
            frames -= info["raw_mean"] / info["raw_std"]
            return frames

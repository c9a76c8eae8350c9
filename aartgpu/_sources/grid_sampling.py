"""Interpolates a cube along rays. One too large for memory passes through a ring of frames."""

import math
import threading
from collections.abc import Callable

import numpy as np

from .._backend.arrays import Array
from .._backend.base import Kernel, kernel
from .._backend.reductions import extremes
from .._core.errors import InputError
from .._core.types import Interpolation
from .base import EmissionPoints, write_or_add
from .grid import DeviceFrames, SpacetimeGrid, checked_frame, corner_of, frames_of, steps_of

TAPS: dict[Interpolation, int] = {"linear": 2, "cubic": 4}
_HOST_SHARE = 2 << 30  # a file up to this size is read whole


@kernel("sources/sources")
def locate(
    part: slice,
    nt: int,
    nx: int,
    ny: int,
    margin: float,
    dt: float,
    x0: float,
    dx: float,
    y0: float,
    dy: float,
    *arrays: Array,
) -> None:
    r, phi, t, weight, cell_t, cell_x, cell_y = (array[part] for array in arrays)
    x, y, frame = (r * np.cos(phi) - x0) / dx, (r * np.sin(phi) - y0) / dy, t / dt
    inside = (x >= margin) & (x <= nx - 1 - margin) & (y >= margin) & (y <= ny - 1 - margin) & (weight > 0)
    cell_t[:] = np.where(inside, frame - nt * np.floor(frame / nt + 0.5), 0)
    cell_x[:], cell_y[:] = np.where(inside, x, -1), np.where(inside, y, 0)


def _blend(taps: int, f: np.ndarray) -> list[np.ndarray]:
    """Linear weights, or the cubic convolution of Keys (1981)."""
    if taps == 2:
        return [1 - f, f]
    return [f * (-1 + f * (2 - f)) / 2, 1 + f * f * (3 * f - 5) / 2, f * (1 + f * (4 - 3 * f)) / 2, f * f * (f - 1) / 2]


def _sampling_kernel(interpolation: Interpolation) -> Kernel:
    taps = TAPS[interpolation]
    before = taps // 2 - 1

    def twin(
        part: slice,
        frames: Array,
        slots: int,
        nx: int,
        ny: int,
        base: int,
        first: int,
        last: int,
        fraction: float,
        lognormal: int,
        gain: float,
        bias: float,
        t: Array,
        x: Array,
        y: Array,
        weight: Array,
        add: int,
        out: Array,
    ) -> None:
        now, x, y = t[part] + np.float32(fraction), x[part], y[part]
        frame = np.floor(now)
        row, column = np.clip(np.floor(x), before, nx - 2 - before), np.clip(np.floor(y), before, ny - 2 - before)
        in_t, in_x, in_y = (_blend(taps, f) for f in (now - frame, x - row, y - column))
        flat, cell = frames.reshape(-1), (row.astype(np.int64) - before) * ny + column.astype(np.int64) - before
        value = np.zeros_like(now)
        for k in range(taps):
            corner = (frame.astype(np.int64) + base - before + k) % slots * (nx * ny) + cell
            for i in range(taps):
                value += in_t[k] * in_x[i] * sum(in_y[j] * flat[i * ny + j :].take(corner) for j in range(taps))
        value[x < 0] = 0
        value = np.exp(np.minimum(gain * value + bias, 87)) if lognormal else np.maximum(value, 0)
        value[x < 0] = lognormal
        write_or_add(np.where((frame >= first) & (frame < last), weight[part] * value, 0), out[part], bool(add))

    return Kernel("sources/sources", f"sample_{interpolation}", twin)


_SAMPLE = {name: _sampling_kernel(name) for name in TAPS}


def check_interpolation(cube: SpacetimeGrid, interpolation: Interpolation) -> None:
    if min(frames_of(cube).shape[1:]) < TAPS[interpolation]:
        raise InputError(f"cubic interpolation needs at least 4 × 4 nodes, not {frames_of(cube).shape[1:]}")


def grid_of(cube: SpacetimeGrid, interpolation: Interpolation) -> tuple[float, ...]:
    """As `Grid` in cuda/sources/sources.cuh takes it."""
    (dt, dx, dy), (x0, y0) = steps_of(cube), corner_of(cube)
    return *frames_of(cube).shape, TAPS[interpolation] // 2 - 1, dt, x0, dx, y0, dy


def response_of(lognormal: tuple[float, float] | None) -> tuple[int, float, float]:
    return (1, *lognormal) if lognormal else (0, 1.0, 0.0)


class GridSampler:
    """With `lognormal` = (gain, bias) the intensity is exp(gain × value + bias); otherwise it is the value.

    `judge` gets the largest value at each node over all the frames read so far, whenever more have been.
    """

    def __init__(
        self,
        cube: SpacetimeGrid,
        points: EmissionPoints,
        interpolation: Interpolation,
        lognormal: tuple[float, float] | None,
        judge: Callable[[np.ndarray], None] | None = None,
    ) -> None:
        self._judge, self._ring_in_use = judge, threading.Lock()
        self._brightest = np.zeros(frames_of(cube).shape[1:] if judge else (0, 0), np.float32)
        self._cube, self._backend, self._taps = cube, points.backend, TAPS[interpolation]
        self._kernel, self._weight = _SAMPLE[interpolation], points.weight
        self._response = response_of(lognormal)
        self._lowest = -1e30 if lognormal else 0.0
        self._cells, grid = [points.blank() for _ in range(3)], grid_of(cube, interpolation)
        locate(points.backend, points.r.size, *grid, points.r, points.phi, points.t, points.weight, *self._cells)
        times = self._cells[0]
        # The frames, relative to the present one, that rays can start from.
        self._reach = range(1)
        if times.size:
            first, last = points.backend.fetch(extremes(points.backend, times))
            self._reach = range(math.floor(first), math.floor(last) + 3)
        nt = frames_of(cube).shape[0]
        if points.resident.get(id(cube)) is not None:
            self._frames, self._held = points.resident[id(cube)], list(range(nt))
        else:
            self._allocate()
            points.resident[id(cube)] = self._frames if self._held == list(range(nt)) else None

    def _allocate(self) -> None:
        backend, values = self._backend, frames_of(self._cube)
        nt, nx, ny = values.shape
        if isinstance(values, DeviceFrames) and values.backend is backend:
            self._frames, self._held = values.array, list(range(nt))
            return
        if (
            type(values) is np.ndarray
            and not backend.on_device
            and values.dtype == np.float32
            and values.flags.c_contiguous
        ):
            for index in range(nt):
                self._read(index)
            self._frames, self._held = values, list(range(nt))
            self._report()
            return
        frame_bytes = 4 * nx * ny
        backend.require_memory(
            3 * min(nt, self._taps) * frame_bytes, f"a source of {nx} × {ny} cells", "use a coarser one"
        )
        whole = backend.make_room(3 * nt * frame_bytes) and (backend.on_device or nt * frame_bytes <= _HOST_SHARE)
        affordable = backend.free_memory() // (3 * frame_bytes)
        slots = nt if whole else min(nt, len(self._reach) + self._taps - 1, max(affordable, self._taps))
        self._frames, self._held = backend.xp.zeros((slots, nx, ny), dtype=np.float32), [-1] * slots
        if whole:
            self._load(range(nt))

    def _read(self, index: int) -> np.ndarray:
        frame = np.asarray(checked_frame(self._cube, index, self._lowest), np.float32)
        if self._judge:
            np.maximum(self._brightest, frame, out=self._brightest)
        return frame

    def _report(self) -> None:
        if self._judge:
            self._judge(self._brightest)

    def _load(self, frames: range) -> None:
        fresh = False
        for frame in frames:
            slot, index = frame % len(self._held), frame % frames_of(self._cube).shape[0]
            if self._held[slot] != index:
                self._held[slot] = -1  # an interruption must not leave half a frame under the old name
                self._frames[slot] = self._backend.to_device(self._read(index))
                self._held[slot], fresh = index, True
        if fresh:
            self._report()

    def __call__(self, time: float, out: Array, add: bool) -> None:
        (nt, nx, ny), slots = frames_of(self._cube).shape, len(self._held)
        whole, fraction = divmod((time - self._cube.start) / steps_of(self._cube)[0], 1)
        now, before = int(whole), self._taps // 2 - 1
        length = len(self._reach) if slots == nt else slots - self._taps + 1
        for first in self._reach[::length]:
            last = min(first + length, self._reach.stop)
            ring = self._frames, slots, nx, ny, now % slots, first, last, fraction
            # Threads that share a movie share its ring, so none may refill it while another samples it.
            with self._ring_in_use:
                self._load(range(now + first - before, now + last + before + 1))
                self._kernel(self._backend, out.size, *ring, *self._response, *self._cells, self._weight, int(add), out)
            add = True

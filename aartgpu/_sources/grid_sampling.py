"""Interpolation of a grid at the points where rays cross the disk.

A grid that is too large for memory is streamed through a circular buffer of frames. The kernels are in
cuda/sources/sources.cu.
"""

import math
import threading
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from .._backend.arrays import Array
from .._backend.base import Kernel, kernel
from .._backend.reductions import extremes
from .._backend.select import get_backend
from .._core.errors import InputError
from .._core.types import Interpolation
from .._fluid.flows import Flow
from .._geodesics.view import View
from .grid import DeviceFrames, SpacetimeGrid, checked_frame, corner_of, frames_of, steps_of
from .points import EmissionPoints, write_or_add
from .terms import GridTerm

TAPS: dict[Interpolation, int] = {"linear": 2, "cubic": 4}  # the nodes that are blended along each axis
_HOST_SHARE = 2 << 30  # a file up to this size is read whole


class GridGeometry(NamedTuple):
    """The counts and places of a grid's nodes, as the struct of this name in cuda/sources/sources.cuh."""

    nt: int
    nx: int
    ny: int
    margin: float  # the cells at each edge in which the interpolation would lack a node
    dt: float
    x0: float
    dx: float
    y0: float
    dy: float


class FrameBuffer(NamedTuple):
    """A circular buffer of a grid's frames, as the struct of this name in cuda/sources/sources.cuh.

    Frames are counted from the one at or before the time of the image. Only points whose frame lies from `first` up to
    `last` are sampled, so that a long source can pass through a short buffer.
    """

    frames: Array
    slots: int
    nx: int
    ny: int
    base: int  # the slot of frame 0
    first: int
    last: int
    fraction: float  # of a step, by which the image is later than frame 0


class GridResponse(NamedTuple):
    """How a grid's value becomes an intensity: as it is, or if `lognormal`, as exp(gain × value + bias)."""

    lognormal: int
    gain: float
    bias: float


def geometry_of(cube: SpacetimeGrid, interpolation: Interpolation) -> GridGeometry:
    nt, nx, ny = frames_of(cube).shape
    dt, dx, dy = steps_of(cube)
    x0, y0 = corner_of(cube)
    return GridGeometry(nt, nx, ny, TAPS[interpolation] // 2 - 1, dt, x0, dx, y0, dy)


def response_of(lognormal: tuple[float, float] | None) -> GridResponse:
    return GridResponse(1, *lognormal) if lognormal else GridResponse(0, 1.0, 0.0)


def frame_at(cube: SpacetimeGrid, time: float) -> tuple[int, float]:
    """Give the number of the frame at or before a time, not reduced by the period, and the fraction of a step since."""
    whole, fraction = divmod((time - cube.start) / steps_of(cube)[0], 1)
    return int(whole), fraction


def check_interpolation(cube: SpacetimeGrid, interpolation: Interpolation) -> None:
    if min(frames_of(cube).shape[1:]) < TAPS[interpolation]:
        raise InputError(f"cubic interpolation needs at least 4 × 4 nodes, not {frames_of(cube).shape[1:]}")


@kernel("sources/sources")
def locate(
    part: slice,
    grid: GridGeometry,
    radius: Array,
    phi: Array,
    t: Array,
    weight: Array,
    cell_t: Array,
    cell_x: Array,
    cell_y: Array,
) -> None:
    """Convert events to positions in cells, with time folded into one period. x = -1 marks one that is off the grid."""
    x = (radius[part] * np.cos(phi[part]) - grid.x0) / grid.dx
    y = (radius[part] * np.sin(phi[part]) - grid.y0) / grid.dy
    frame = t[part] / grid.dt
    inside = (x >= grid.margin) & (x <= grid.nx - 1 - grid.margin)
    inside &= (y >= grid.margin) & (y <= grid.ny - 1 - grid.margin)
    inside &= weight[part] > 0
    cell_t[part] = np.where(inside, frame - grid.nt * np.floor(frame / grid.nt + 0.5), 0)
    cell_x[part] = np.where(inside, x, -1)
    cell_y[part] = np.where(inside, y, 0)


def _interpolation_weights(taps: int, f: np.ndarray) -> list[np.ndarray]:
    """Give the nodes' weights at a fraction `f` of a cell: linear ones, or the cubic convolution of Keys (1981)."""
    if taps == 2:
        return [1 - f, f]
    return [f * (-1 + f * (2 - f)) / 2, 1 + f * f * (3 * f - 5) / 2, f * (1 + f * (4 - 3 * f)) / 2, f * f * (f - 1) / 2]


def _sampling_kernel(interpolation: Interpolation) -> Kernel:
    """Declare the kernel `sample_linear` or `sample_cubic`, with its reference implementation."""
    taps = TAPS[interpolation]
    margin = taps // 2 - 1

    def reference(
        part: slice,
        buffer: FrameBuffer,
        response: GridResponse,
        t: Array,
        x: Array,
        y: Array,
        weight: Array,
        add: int,
        out: Array,
    ) -> None:
        now = t[part] + np.float32(buffer.fraction)
        x = x[part]
        y = y[part]
        frame = np.floor(now)
        row = np.clip(np.floor(x), margin, buffer.nx - 2 - margin)
        column = np.clip(np.floor(y), margin, buffer.ny - 2 - margin)
        in_t = _interpolation_weights(taps, now - frame)
        in_x = _interpolation_weights(taps, x - row)
        in_y = _interpolation_weights(taps, y - column)
        flat = buffer.frames.reshape(-1)
        cell = (row.astype(np.int64) - margin) * buffer.ny + column.astype(np.int64) - margin
        value = np.zeros_like(now)
        for k in range(taps):
            slot = (frame.astype(np.int64) + buffer.base - margin + k) % buffer.slots
            corner = slot * (buffer.nx * buffer.ny) + cell
            for i in range(taps):
                along_y = sum(in_y[j] * flat[i * buffer.ny + j :].take(corner) for j in range(taps))
                value += in_t[k] * in_x[i] * along_y
        value[x < 0] = 0
        if response.lognormal:
            value = np.exp(np.minimum(response.gain * value + response.bias, 87))  # float32 ends near exp(88)
            value[x < 0] = 1
        else:
            value = np.maximum(value, 0)
        is_buffered = (frame >= buffer.first) & (frame < buffer.last)
        write_or_add(np.where(is_buffered, weight[part] * value, 0), out[part], bool(add))

    return Kernel("sources/sources", f"sample_{interpolation}", reference)


_SAMPLE = {name: _sampling_kernel(name) for name in TAPS}


class GridSampler:
    """The sampler of a grid's values at fixed points.

    With `lognormal` = (gain, bias) the intensity is exp(gain × value + bias); otherwise it is the value. Whenever more
    frames have been read, `on_read` gets the largest value at each node over all the frames so far.
    """

    def __init__(
        self,
        cube: SpacetimeGrid,
        points: EmissionPoints,
        interpolation: Interpolation,
        lognormal: tuple[float, float] | None,
        on_read: Callable[[np.ndarray], None] | None = None,
    ) -> None:
        self._cube = cube
        self._backend = points.backend
        self._weight = points.weight
        self._taps = TAPS[interpolation]
        self._kernel = _SAMPLE[interpolation]
        self._response = response_of(lognormal)
        self._lowest_allowed = -1e30 if lognormal else 0.0
        self._on_read = on_read
        self._brightest = np.zeros(frames_of(cube).shape[1:] if on_read else (0, 0), np.float32)
        self._buffer_lock = threading.Lock()

        geometry = geometry_of(cube, interpolation)
        self._cells = [points.blank() for _ in range(3)]
        locate(self._backend, points.r.size, geometry, points.r, points.phi, points.t, points.weight, *self._cells)
        self._needed_frames = self._frames_needed_by(self._cells[0])

        self._frame_in_slot = list(range(geometry.nt))
        self._frames: Array = points.resident.get(id(cube))
        if self._frames is None:
            self._allocate()
            is_whole = self._frame_in_slot == list(range(geometry.nt))
            points.resident[id(cube)] = self._frames if is_whole else None

    def _frames_needed_by(self, cell_t: Array) -> range:
        """Give the frames in which the points can lie, counted from that of the image."""
        if not cell_t.size:
            return range(1)
        first, last = self._backend.fetch(extremes(self._backend, cell_t))
        return range(math.floor(first), math.floor(last) + 3)

    def _allocate(self) -> None:
        """Use the grid's own array if the kernel can read it. Otherwise make a buffer, for all frames if they fit."""
        backend = self._backend
        values = frames_of(self._cube)
        nt, nx, ny = values.shape
        if isinstance(values, DeviceFrames) and values.backend is backend:
            self._frames = values.array
            return
        if (
            type(values) is np.ndarray
            and not backend.on_device
            and values.dtype == np.float32
            and values.flags.c_contiguous
        ):
            for index in range(nt):
                self._read(index)
            self._frames = values
            self._report()
            return
        frame_bytes = 4 * nx * ny
        backend.require_memory(
            3 * min(nt, self._taps) * frame_bytes, f"a source of {nx} × {ny} cells", "use a coarser one"
        )
        fits = backend.make_room(3 * nt * frame_bytes) and (backend.on_device or nt * frame_bytes <= _HOST_SHARE)
        affordable = backend.free_memory() // (3 * frame_bytes)
        slots = nt if fits else min(nt, len(self._needed_frames) + self._taps - 1, max(affordable, self._taps))
        self._frames = backend.xp.zeros((slots, nx, ny), dtype=np.float32)
        self._frame_in_slot = [-1] * slots
        if fits:
            self._load(range(nt))

    def _read(self, index: int) -> np.ndarray:
        frame = np.asarray(checked_frame(self._cube, index, self._lowest_allowed), np.float32)
        if self._on_read:
            np.maximum(self._brightest, frame, out=self._brightest)
        return frame

    def _report(self) -> None:
        if self._on_read:
            self._on_read(self._brightest)

    def _load(self, frames: range) -> None:
        """Put these frames into the buffer, unless they are there already."""
        has_read = False
        for frame in frames:
            slot = frame % len(self._frame_in_slot)
            index = frame % frames_of(self._cube).shape[0]
            if self._frame_in_slot[slot] != index:
                self._frame_in_slot[slot] = -1  # an interruption must not leave half a frame under the old name
                self._frames[slot] = self._backend.to_device(self._read(index))
                self._frame_in_slot[slot] = index
                has_read = True
        if has_read:
            self._report()

    def __call__(self, time: float, out: Array, add: bool) -> None:
        nt, nx, ny = frames_of(self._cube).shape
        slots = len(self._frame_in_slot)
        now, fraction = frame_at(self._cube, time)
        margin = self._taps // 2 - 1
        frames_per_pass = len(self._needed_frames) if slots == nt else slots - self._taps + 1
        for first in self._needed_frames[::frames_per_pass]:
            last = min(first + frames_per_pass, self._needed_frames.stop)
            buffer = FrameBuffer(self._frames, slots, nx, ny, now % slots, first, last, fraction)
            # Threads that share a movie share its buffer, so none may refill it while another samples it.
            with self._buffer_lock:
                self._load(range(now + first - margin, now + last + margin + 1))
                self._kernel(self._backend, out.size, buffer, self._response, *self._cells, self._weight, int(add), out)
            add = True


def grid_values_at(term: GridTerm, r: np.ndarray, phi: np.ndarray, t: np.ndarray) -> np.ndarray:
    """Interpolate a grid on the host, at events whose arrays have one shape."""
    any_view = View(0, 0)  # a grid's values depend on neither the view nor the flow
    points = EmissionPoints(
        get_backend("numpy"), any_view, Flow(), r.ravel(), phi.ravel(), t.ravel(), np.ones(r.size), {}
    )
    values = points.blank()
    GridSampler(term.cube, points, term.interpolation, term.lognormal)(0.0, values, False)
    return np.reshape(values, r.shape)

"""Values on a regular (t, x, y) grid that is periodic in time."""

from dataclasses import KW_ONLY, dataclass
from typing import TYPE_CHECKING, cast

import numpy as np

from .._backend.arrays import Array, on_host
from .._backend.base import Backend
from .._core import validation
from .._core.errors import InputError
from .._core.resources import require_memory
from .._core.signals import check_signals
from .._core.types import Index, Numbers, Sliceable
from .._core.units import LENGTH_IN_M, TIME_IN_M, bare

LONGEST_AXIS = 1 << 20  # cell positions are float32


@dataclass(frozen=True, eq=False)
class DeviceFrames:
    """Finite float32 values that a GPU holds. A slice of them comes to the host."""

    backend: Backend
    array: Array

    @property
    def shape(self) -> tuple[int, ...]:
        return self.array.shape

    dtype = np.dtype(np.float32)

    def __len__(self) -> int:
        return len(self.array)

    def __getitem__(self, index: Index) -> np.ndarray:
        with self.backend.active():
            return self.backend.to_host(self.array[index])


@dataclass(frozen=True, eq=False)
class SpacetimeGrid:
    """Values on a regular grid in t, x and y, which repeat in time.

    `values[t, x, y]` is an array, or anything sliceable with a shape, such as an HDF5 dataset.
    Frame k is at `start` + k `duration` / nt. `size` is the width in M, or a pair of widths; node i is at
    `centre` - `size` / 2 + i `size` / nx, so the far edge is not a node.
    """

    values: Sliceable
    duration: float
    size: float | Numbers
    _: KW_ONLY
    start: float = 0.0
    centre: Numbers = (0.0, 0.0)

    def __post_init__(self) -> None:
        values: Array = bare("values", on_host(self.values))
        if not hasattr(values, "shape"):
            values = validation.reals("values", values, finite=False)
        if (
            len(values.shape) != 3
            or values.shape[0] < 1
            or min(values.shape[1:]) < 2
            or max(values.shape) > LONGEST_AXIS
        ):
            raise InputError(f"values must be (t, x, y), from 1 × 2 × 2 to {LONGEST_AXIS} a side, not {values.shape}")
        if np.dtype(values.dtype).kind not in "iuf":
            raise InputError(f"values must hold real numbers, not {values.dtype}")
        size: Array = bare("size", self.size, LENGTH_IN_M)
        widths = [size] * 2 if np.ndim(size) == 0 else validation.vector("size", size, 2)
        validation.store(
            self,
            values=values,
            duration=validation.positive("duration", self.duration, unit=TIME_IN_M),
            size=tuple(validation.positive("size", width) for width in widths),
            start=validation.real("start", self.start, unit=TIME_IN_M),
            centre=tuple(validation.vector("centre", self.centre, 2, unit=LENGTH_IN_M).tolist()),
        )
        if isinstance(values, DeviceFrames):
            vars(self)["_on_device"] = vars(self).pop("values")

    def _download(self, name: str) -> np.ndarray:
        """Bring values from a GPU to the host when they are first read, and drop the GPU's, since these may change."""
        frames = vars(self).get("_on_device")
        if name != "values" or frames is None:
            return object.__getattribute__(self, name)
        require_memory(frames.array.nbytes, "the field's values", "write it to a file with write_field")
        values = vars(self).setdefault("values", frames[...])
        vars(self).pop("_on_device", None)
        return values

    if not TYPE_CHECKING:  # or any misspelt attribute would pass
        __getattr__ = _download

    def __getstate__(self) -> dict[str, object]:
        return {"values": self.values, **vars(self)}


def frames_of(cube: SpacetimeGrid) -> Sliceable:
    """Give the values of a grid wherever they are, without bringing them from a GPU."""
    attributes = vars(cube).copy()
    return attributes["values"] if "values" in attributes else attributes["_on_device"]


def widths_of(cube: SpacetimeGrid) -> tuple[float, float]:
    return cast(tuple[float, float], cube.size)  # it is stored as a pair


def steps_of(cube: SpacetimeGrid) -> tuple[float, ...]:
    """Give the spacings dt, dx and dy of the nodes, in M."""
    spans = cube.duration, *widths_of(cube)
    return tuple(span / count for span, count in zip(spans, frames_of(cube).shape, strict=True))


def period_of(cube: SpacetimeGrid) -> float | None:
    """Give the time after which the values repeat, or None if there is only one frame."""
    return cube.duration if frames_of(cube).shape[0] > 1 else None


def corner_of(cube: SpacetimeGrid) -> tuple[float, ...]:
    """Give the x and y of node (0, 0), in M."""
    return tuple(middle - width / 2 for middle, width in zip(cube.centre, widths_of(cube), strict=True))


def checked_frame(cube: SpacetimeGrid, index: int, lowest: float) -> np.ndarray:
    """Read one frame, and refuse it if any value is not a number, or is below `lowest`."""
    check_signals()
    frame = np.asarray(frames_of(cube)[index])
    if not (frame.min() >= lowest and frame.max() <= 1e30):
        x, y = np.argwhere(~((frame >= lowest) & (frame <= 1e30)))[0]
        origin = f" of {frames_of(cube)}" if hasattr(frames_of(cube), "path") else ""
        raise InputError(f"value [{index}, {x}, {y}]{origin} is {frame[x, y]:g}, not a number from {lowest:g} to 1e30")
    return frame

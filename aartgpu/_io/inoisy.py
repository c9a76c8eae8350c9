"""The files of inoisy (Lee & Gammie 2021)."""

from typing import Any

import h5py
import numpy as np

from .._emission.cube import Cube
from .._emission.gridded import GriddedSource
from .._errors import FileError
from .hdf5 import StoredArray, reading


def parameter(path: Any, file: h5py.File, name: str) -> float:
    """Stored as a scalar by some, and as a one-element array by others."""
    item = file.get(name)
    if not isinstance(item, h5py.Dataset):
        raise FileError(f"{path} is not an inoisy file: it has no {name}")
    if item.size != 1 or item.dtype.kind not in "iuf" or not np.isfinite(item[()]).all():
        raise FileError(f"{name} in {path} must be one finite number, not {str(item[()])[:60]}")
    return float(np.ravel(item[()])[0])


def cube_arguments(path: Any, file: h5py.File, name: str) -> dict[str, Any]:
    """The keywords of a `Cube` for dataset `name`. Steps follow from start and end, so dx is not read."""
    data = file.get(name)
    if not isinstance(data, h5py.Dataset):
        raise FileError(f"{path} is not an inoisy file with {name}: it holds {', '.join(list(file)[:8]) or 'nothing'}")
    if data.ndim != 3:
        raise FileError(f"{name} in {path} must be shaped (t, x, y), not {data.shape}")
    start, end = (
        np.array([parameter(path, file, f"params/x{axis}{side}") for axis in range(3)]) for side in ("start", "end")
    )
    span = end - start
    if len(data) == 1 and span[0] <= 0:  # a single frame lasts for ever
        span[0] = 1
    if (span <= 0).any():
        axis = np.argmax(span <= 0)
        raise FileError(f"params/x{axis}end in {path} is {end[axis]:g}, which is not beyond the start {start[axis]:g}")
    place = {"start": start[0], "centre": (start[1:] + end[1:]) / 2}
    return {"values": StoredArray.of(path, data), "duration": span[0], "size": span[1:], **place}


def read_inoisy(path: Any, *, interpolation: str = "linear") -> GriddedSource:
    """The emissivity `data/data_env` of an inoisy file, as a source. Frames are read when they are needed."""
    with reading(path) as file:
        return GriddedSource(**cube_arguments(path, file, "data/data_env"), interpolation=interpolation)


def write_grid(file: h5py.File, cube: Cube) -> None:
    starts, spans = (cube.start, *cube._corner), (cube.duration, *cube.size)
    for axis, (start, span, step) in enumerate(zip(starts, spans, cube._steps, strict=True)):
        for name, value in (f"x{axis}start", start), (f"x{axis}end", start + span), (f"dx{axis}", step):
            file[f"params/{name}"] = [value]

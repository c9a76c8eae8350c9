"""The files of inoisy (Lee & Gammie 2021)."""

from typing import TypedDict

import h5py
import numpy as np

from .._core.errors import FileError
from .._core.hdf5 import StoredArray, reading
from .._core.types import Interpolation, PathLike
from .._sources.grid import SpacetimeGrid, corner_of, steps_of, widths_of
from .._sources.gridded import GriddedSource


class CubeArguments(TypedDict):
    values: StoredArray
    duration: float
    size: np.ndarray
    start: float
    centre: np.ndarray


def parameter(path: PathLike, file: h5py.File, name: str) -> float:
    """Stored as a scalar by some, and as a one-element array by others."""
    item = file.get(name)
    if not isinstance(item, h5py.Dataset):
        raise FileError(f"{path} is not an inoisy file: it has no {name}")
    if item.size != 1 or item.dtype.kind not in "iuf" or not np.isfinite(item[()]).all():
        raise FileError(f"{name} in {path} must be one finite number, not {str(item[()])[:60]}")
    return float(np.ravel(item[()])[0])


def cube_arguments(path: PathLike, file: h5py.File, name: str) -> CubeArguments:
    """The keywords of a `SpacetimeGrid` for dataset `name`. Steps follow from start and end, so dx is not read."""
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
    values, centre = StoredArray.of(path, data), (start[1:] + end[1:]) / 2
    return CubeArguments(values=values, duration=span[0], size=span[1:], start=start[0], centre=centre)


def read_inoisy(path: PathLike, *, interpolation: Interpolation = "linear") -> GriddedSource:
    """The emissivity `data/data_env` of an inoisy file, as a source. Frames are read when they are needed."""
    with reading(path) as file:
        return GriddedSource(**cube_arguments(path, file, "data/data_env"), interpolation=interpolation)


def write_grid(file: h5py.File, cube: SpacetimeGrid) -> None:
    starts, spans = (cube.start, *corner_of(cube)), (cube.duration, *widths_of(cube))
    for axis, (start, span, step) in enumerate(zip(starts, spans, steps_of(cube), strict=True)):
        for name, value in (f"x{axis}start", start), (f"x{axis}end", start + span), (f"dx{axis}", step):
            file[f"params/{name}"] = [value]

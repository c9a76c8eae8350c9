"""The HDF5 files of inoisy (Lee & Gammie 2021): frames shaped (t, x, y), and the extent of their grid."""

from typing import TypedDict

import h5py
import numpy as np

from .._core.errors import FileError
from .._core.hdf5 import StoredArray, reading
from .._core.types import Interpolation, PathLike
from .._sources.grid import SpacetimeGrid, corner_of, steps_of, widths_of
from .._sources.gridded import GriddedSource


class GridArguments(TypedDict):
    """The keyword arguments of a `SpacetimeGrid` whose values stay in a file."""

    values: StoredArray
    duration: float
    size: np.ndarray
    start: float
    centre: np.ndarray


def _read_number(path: PathLike, file: h5py.File, name: str) -> float:
    """Read one number, which some files store as a scalar and others as an array of one element."""
    item = file.get(name)
    if not isinstance(item, h5py.Dataset):
        raise FileError(f"{path} is not an inoisy file: it has no {name}")
    if item.size != 1 or item.dtype.kind not in "iuf" or not np.isfinite(item[()]).all():
        raise FileError(f"{name} in {path} must be one finite number, not {str(item[()])[:60]}")
    return float(np.ravel(item[()])[0])


def grid_arguments(path: PathLike, file: h5py.File, name: str) -> GridArguments:
    """Describe the grid of the dataset `name`. Its steps follow from its start and end, so dx is not read."""
    data = file.get(name)
    if not isinstance(data, h5py.Dataset):
        raise FileError(f"{path} is not an inoisy file with {name}: it holds {', '.join(list(file)[:8]) or 'nothing'}")
    if data.ndim != 3:
        raise FileError(f"{name} in {path} must be shaped (t, x, y), not {data.shape}")
    start = np.array([_read_number(path, file, f"params/x{axis}start") for axis in range(3)])
    end = np.array([_read_number(path, file, f"params/x{axis}end") for axis in range(3)])
    span = end - start
    if len(data) == 1 and span[0] <= 0:  # a single frame lasts for ever
        span[0] = 1
    if (span <= 0).any():
        axis = np.argmax(span <= 0)
        raise FileError(f"params/x{axis}end in {path} is {end[axis]:g}, which is not beyond the start {start[axis]:g}")
    values = StoredArray.of(path, data)
    centre = (start[1:] + end[1:]) / 2
    return GridArguments(values=values, duration=span[0], size=span[1:], start=start[0], centre=centre)


def read_inoisy(path: PathLike, *, interpolation: Interpolation = "linear") -> GriddedSource:
    """Read the emissivity `data/data_env` of an inoisy file as a source. Frames are read when they are needed."""
    with reading(path) as file:
        return GriddedSource(**grid_arguments(path, file, "data/data_env"), interpolation=interpolation)


def write_grid(file: h5py.File, grid: SpacetimeGrid) -> None:
    """Write the start, the end and the step of the axes t, x and y, which inoisy calls x0, x1 and x2."""
    starts = (grid.start, *corner_of(grid))
    spans = (grid.duration, *widths_of(grid))
    for axis, (start, span, step) in enumerate(zip(starts, spans, steps_of(grid), strict=True)):
        file[f"params/x{axis}start"] = [start]
        file[f"params/x{axis}end"] = [start + span]
        file[f"params/dx{axis}"] = [step]

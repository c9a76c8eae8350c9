"""Files of Matérn fields. They follow inoisy's layout, so that either program's can be read."""

import json
import math
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import replace

import h5py
import numpy as np

from .._core import validation
from .._core.errors import FileError
from .._core.files import as_path
from .._core.hdf5 import kind_of, reading, writing
from .._core.resources import require_disk
from .._core.types import PathLike
from .._fluid.flows import Flow
from .._geodesics.self_check import trusted_backend
from .._geodesics.view import View
from .._imaging.emitted import warn_if_undersampled
from .._matern.disk import FluctuatingDisk, fluctuations_of
from .._matern.field import Field, FieldInfo, Standardised
from .._sources.base import intensity_at
from .._sources.grid import SpacetimeGrid, checked_frame, corner_of, frames_of, steps_of
from .._sources.structure import RenderContext
from .inoisy import grid_arguments, write_grid

RAW_DATASET = "data/data_raw"
_LOWEST_VALUE = -1e30  # that a frame may hold. Unlike an intensity, a field may be negative


def read_field(path: PathLike) -> Field:
    """Read a field that aartgpu wrote, or the `data_raw` of an inoisy file, which is then standardised.

    The values stay on disk until they are sliced.
    """
    with reading(path) as file:
        field = Field(**grid_arguments(path, file, RAW_DATASET))
        is_ours = kind_of(file) == "field"
    if is_ours:
        with reading(path, "field") as file:
            return replace(field, info=json.loads(file.attrs["info"]))
    mean, std = _mean_and_deviation(field)
    if not std:
        raise FileError(f"{RAW_DATASET} in {path} is {mean:g} everywhere, so it cannot be standardised")
    return replace(field, values=Standardised(frames_of(field), mean, std), info={"raw_mean": mean, "raw_std": std})


def _mean_and_deviation(field: Field) -> tuple[float, float]:
    """Compute the mean and the standard deviation of a field, reading one frame at a time.

    By the law of total variance, its variance is the mean of the frames' variances plus the variance of their means.
    """
    frames = (checked_frame(field, index, _LOWEST_VALUE) for index in range(len(frames_of(field))))
    means, variances = np.transpose([(frame.mean(dtype=np.float64), frame.var(dtype=np.float64)) for frame in frames])
    return float(means.mean()), math.sqrt(variances.mean() + means.var())


@contextmanager
def field_file(
    path: PathLike,
    grid: SpacetimeGrid,
    info: FieldInfo,
    overwrite: bool,
    built_with: Mapping[str, object] | None = None,
) -> Iterator[h5py.File]:
    """Create a file with everything but the values of its field, for which `grid` gives only the shape and extent.

    `built_with` holds the settings by which a build knows the file as its own finished work.
    """
    with writing(path, "field", overwrite) as file:
        file.attrs["info"] = json.dumps(info)
        if built_with is not None:
            file.attrs["built_with"] = json.dumps(built_with)
        write_grid(file, grid)
        file.create_dataset(RAW_DATASET, frames_of(grid).shape, np.float32)
        file["stats/avg_raw"] = [0.0]
        file["stats/var_raw"] = [1.0]
        yield file


def _require_disk_space(path: PathLike, field: Field, copies: int) -> None:
    needed_bytes = 4.0 * copies * math.prod(frames_of(field).shape)
    require_disk(needed_bytes, as_path(path).parent, str(path), "write it elsewhere")


def write_field(field: Field, path: PathLike, *, overwrite: bool = False) -> None:
    """Save a field, for `read_field`."""
    validation.instance("field", field, Field)
    _require_disk_space(path, field, copies=1)
    with field_file(path, field, field.info, overwrite) as file:
        for index in range(len(frames_of(field))):
            file[RAW_DATASET][index] = checked_frame(field, index, _LOWEST_VALUE)


def write_inoisy(disk: FluctuatingDisk, view: View, path: PathLike, *, overwrite: bool = False) -> None:
    """Save a disk as inoisy would, with its emissivity on the field's grid, so that AART reads it."""
    write_emissivity(disk, view, path, overwrite)


def _profile_on_grid(disk: FluctuatingDisk, view: View, field: Field) -> np.ndarray:
    """Evaluate a disk's mean profile on its field's grid, and warn if that grid is too coarse for it."""
    _, nx, ny = frames_of(field).shape
    _, dx, dy = steps_of(field)
    x0, y0 = corner_of(field)
    x = x0 + dx * np.arange(nx)[:, None]
    y = y0 + dy * np.arange(ny)
    r = np.hypot(x, y)
    phi = np.arctan2(y, x)
    profile = intensity_at(trusted_backend("numpy"), disk.profile, view, Flow(), r, phi)(0.0).reshape(nx, ny)
    context = RenderContext(view)
    observed = profile * context.approximate_redshift_factor(np.maximum(r, 1))
    warn_if_undersampled(
        observed, max(dx, dy), disk.profile.structure(context), "use a finer field, or a smoother profile"
    )
    return profile


def write_emissivity(
    disk: FluctuatingDisk, view: View, path: PathLike, overwrite: bool, built_with: Mapping[str, object] | None = None
) -> None:
    """Do what `write_inoisy` does, and store the settings of a build too.

    For a standardised field F, the emissivity is profile × exp(σ F - σ²/2), whose expectation is the profile. The file
    also holds the integral of each over the plane, as a function of time.
    """
    field = fluctuations_of(validation.instance("disk", disk, FluctuatingDisk))
    _require_disk_space(path, field, copies=2)
    profile = _profile_on_grid(disk, validation.instance("view", view, View), field)
    nt, nx, ny = frames_of(field).shape
    _, dx, dy = steps_of(field)
    with field_file(path, field, field.info, overwrite, built_with) as file:
        file.create_dataset("data/data_env", (nt, nx, ny), np.float32)
        field_curve = np.empty(nt)
        light_curve = np.empty(nt)
        for index in range(nt):
            raw = checked_frame(field, index, _LOWEST_VALUE)
            file[RAW_DATASET][index] = raw
            emissivity = profile * np.exp(disk.sigma * raw - disk.sigma**2 / 2)
            file["data/data_env"][index] = emissivity
            field_curve[index] = raw.sum(dtype=np.float64) * dx * dy
            light_curve[index] = emissivity.sum(dtype=np.float64) * dx * dy
        file["data/lc_raw"] = field_curve
        file["data/lc_env"] = light_curve

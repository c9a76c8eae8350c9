"""Field files. They follow inoisy's layout, so either program's can be read."""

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
from .inoisy import cube_arguments, write_grid

RAW = "data/data_raw"


def read_field(path: PathLike) -> Field:
    """A field that aartgpu wrote, or the `data_raw` of an inoisy file, which is then standardised.

    The values stay on disk until they are sliced.
    """
    with reading(path) as file:
        field, ours = Field(**cube_arguments(path, file, RAW)), kind_of(file) == "field"
    if ours:
        with reading(path, "field") as file:
            return replace(field, info=json.loads(file.attrs["info"]))
    frames = (checked_frame(field, index, -1e30) for index in range(len(frames_of(field))))
    means, variances = np.transpose([(frame.mean(dtype=np.float64), frame.var(dtype=np.float64)) for frame in frames])
    mean, std = float(means.mean()), math.sqrt(variances.mean() + means.var())
    if not std:
        raise FileError(f"{RAW} in {path} is {mean:g} everywhere, so it cannot be standardised")
    return replace(field, values=Standardised(frames_of(field), mean, std), info={"raw_mean": mean, "raw_std": std})


@contextmanager
def field_file(
    path: PathLike,
    grid: SpacetimeGrid,
    info: FieldInfo,
    overwrite: bool,
    built_with: Mapping[str, object] | None = None,
) -> Iterator[h5py.File]:
    """A new file with everything but the values of its field, for which `grid` gives only the shape and extent.

    `built_with` holds the settings by which a build knows the file as its own finished work.
    """
    with writing(path, "field", overwrite) as file:
        file.attrs["info"] = json.dumps(info)
        if built_with is not None:
            file.attrs["built_with"] = json.dumps(built_with)
        write_grid(file, grid)
        file.create_dataset(RAW, frames_of(grid).shape, np.float32)
        file["stats/avg_raw"], file["stats/var_raw"] = [0.0], [1.0]
        yield file


def _require_room(path: PathLike, field: Field, copies: int) -> None:
    require_disk(
        4.0 * copies * math.prod(frames_of(field).shape), as_path(path).parent, str(path), "write it elsewhere"
    )


def write_field(field: Field, path: PathLike, *, overwrite: bool = False) -> None:
    """Save a field, for `read_field`."""
    _require_room(path, validation.instance("field", field, Field), 1)
    with field_file(path, field, field.info, overwrite) as file:
        for index in range(len(frames_of(field))):
            file[RAW][index] = checked_frame(field, index, -1e30)


def write_inoisy(disk: FluctuatingDisk, view: View, path: PathLike, *, overwrite: bool = False) -> None:
    """Save a disk as inoisy would, with its emissivity on the field's grid, so that AART reads it."""
    write_emissivity(disk, view, path, overwrite)


def write_emissivity(
    disk: FluctuatingDisk, view: View, path: PathLike, overwrite: bool, built_with: Mapping[str, object] | None = None
) -> None:
    """Do what `write_inoisy` does, and store the settings of a build too."""
    field = fluctuations_of(validation.instance("disk", disk, FluctuatingDisk))
    _require_room(path, field, 2)
    (nt, nx, ny), (_, dx, dy), (x0, y0) = frames_of(field).shape, steps_of(field), corner_of(field)
    x, y = x0 + dx * np.arange(nx)[:, None], y0 + dy * np.arange(ny)
    place = validation.instance("view", view, View), Flow(), np.hypot(x, y), np.arctan2(y, x)
    profile = intensity_at(trusted_backend("numpy"), disk.profile, *place)(0.0).reshape(nx, ny)
    scene, advice = RenderContext(view), "use a finer field, or a smoother profile"
    warn_if_undersampled(
        profile * scene.approximate_redshift_factor(np.maximum(place[2], 1)),
        max(dx, dy),
        disk.profile.structure(scene),
        advice,
    )
    with field_file(path, field, field.info, overwrite, built_with) as file:
        file.create_dataset("data/data_env", (nt, nx, ny), np.float32)
        curves = np.empty((2, nt))
        for index in range(nt):
            file[RAW][index] = raw = checked_frame(field, index, -1e30)
            file["data/data_env"][index] = emissivity = profile * np.exp(disk.sigma * raw - disk.sigma**2 / 2)
            curves[:, index] = raw.sum(dtype=np.float64) * dx * dy, emissivity.sum(dtype=np.float64) * dx * dy
        file["data/lc_raw"], file["data/lc_env"] = curves

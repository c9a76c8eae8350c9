"""The finished blocks, and what is measured on the whole movie, as one result file."""

import json
from collections.abc import Mapping
from dataclasses import asdict

import h5py
import numpy as np
from numpy.typing import ArrayLike

from .._config.build import Setup
from .._core.errors import warn
from .._core.hdf5 import writing
from .._core.signals import check_signals
from .._imaging.camera import Camera, camera_of
from .._imaging.convergence import check_convergence
from .._imaging.movie import Movie
from .._io.results import FILE_NAME, label, relabel_in_janskys, write_ring
from .._vlbi.sky import referred_to_north
from . import run_blocks
from .measure import axes, snapshot_frames
from .run_averages import TALLIED, as_observed
from .run_background import Beside
from .run_folder import Folder


def _put(file: h5py.File, arrays: Mapping[str, ArrayLike]) -> None:
    for name, values in arrays.items():
        label(file.create_dataset(name, data=values))


def _copy_blocks(file: h5py.File, setup: Setup, folder: Folder, notes: list[str]) -> None:
    frames, snapshots, stacks = len(setup.times), snapshot_frames(len(setup.times)), dict[str, h5py.Dataset]()

    def place(name: str, frame: int, values: np.ndarray) -> None:
        index, count = (snapshots.index(frame), len(snapshots)) if name == "image/snapshots" else (frame, frames)
        if name not in stacks:
            stacks[name] = label(file.create_dataset(name, (count, *values.shape), values.dtype))
        stacks[name][index] = values

    for block in run_blocks.split(frames):
        for frame, name, values in run_blocks.read_block(folder, block, skip=TALLIED):
            if name == "warnings":
                notes += [note for note in json.loads(str(values)) if note not in notes]
            else:
                place(name, int(frame), values)
            if name == "visibility/I" and setup.cuts and setup.cuts.noise:
                place("visibility/noisy", int(frame), as_observed(setup, int(frame), values))


def _whole_movie(setup: Setup, camera: Camera, movie: Movie) -> dict[str, ArrayLike]:
    arrays: dict[str, ArrayLike] = {}
    cuts, settings, source = setup.cuts, setup.config["render"], movie._renderer.source
    if not cuts:
        setup.warn_of_repeated_frames(source)
    if cuts and cuts.table is not None:
        u, v, time = cuts.table.T
        arrays |= {"table/u": u, "table/v": v, "table/time": time}
        values = movie._renderer.visibilities_at(*setup.sky.screen_baselines(u, v), time, setup.stokes, cuts.tolerance)
        arrays |= {f"table/{name}": each for name, each in zip(setup.stokes, values, strict=True)}
        if "Q" in setup.stokes:
            arrays["table/Q"], arrays["table/U"] = referred_to_north(setup.sky, *values[1:])
    if setup.convergence_window:
        change = check_convergence(
            camera, source, setup.flow, setup.convergence_window, time=setup.times[0], **settings
        )
        arrays |= {"convergence/window": setup.convergence_window, "convergence/change": change}
        if max(change) > 0.01:
            warn(f"not converged: the amplitudes change by {max(change):.1%} with finer or wider grids")
    return arrays


def assemble(
    setup: Setup, movie: Movie, folder: Folder, beside: Beside, notes: list[str], density_factor: float | None
) -> None:
    camera, tally = camera_of(movie._renderer.plans), beside.tally
    arrays = {**axes(setup), **_whole_movie(setup, camera, movie), **tally.means(), **tally.curves(), **beside.observed}
    if beside.mean_disk is not None:
        arrays["visibility/mean_disk"] = beside.mean_disk
    if density_factor:
        arrays["density_factor"] = [density_factor]
    with writing(folder.work / FILE_NAME, "result", overwrite=True) as file:
        _put(file, arrays)
        _copy_blocks(file, setup, folder, notes)
        for name, fit in beside.fits.items():
            check_signals()
            write_ring(file.create_group(f"ring/{name}"), *fit.result)
        if setup.in_janskys:
            file.visititems(lambda _, item: relabel_in_janskys(item))
        file.attrs.update(
            config=json.dumps(setup.config), view=json.dumps(asdict(setup.view)), warnings=json.dumps(notes)
        )
        file.attrs["input_files"] = json.dumps(setup.input_files())
        file.attrs.update(backend=camera.backend, ray_counts=camera.ray_counts)

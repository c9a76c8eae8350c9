"""Writing a run's result file, from its finished blocks and from what is measured on the whole movie."""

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
from .._imaging.camera import Camera, camera_of, check_convergence
from .._imaging.movie import Movie
from .._io.results import FILE_NAME, label_dataset, relabel_in_janskys, write_ring
from .._vlbi.sky import referred_to_north
from .measure import coordinate_arrays, snapshot_frames
from .run_background import BackgroundTasks
from .run_blocks import ACCUMULATED_KEYS, read_block, split_into_blocks, with_noise
from .run_folder import RunFolder

_CONVERGED_CHANGE = 0.01  # the relative change of the amplitudes above which a run is warned of


def _write_datasets(file: h5py.File, arrays: Mapping[str, ArrayLike]) -> None:
    for name, values in arrays.items():
        label_dataset(file.create_dataset(name, data=values))


def _copy_blocks(file: h5py.File, setup: Setup, folder: RunFolder, notes: list[str]) -> None:
    """Copy the large arrays of the blocks into the result, a frame at a time, and add their warnings to `notes`."""
    frame_count = len(setup.times)
    snapshots = snapshot_frames(frame_count)
    datasets: dict[str, h5py.Dataset] = {}

    def write_frame(name: str, frame: int, values: np.ndarray) -> None:
        frames = snapshots if name == "image/snapshots" else range(frame_count)
        if name not in datasets:
            datasets[name] = label_dataset(file.create_dataset(name, (len(frames), *values.shape), values.dtype))
        datasets[name][frames.index(frame)] = values

    for block in split_into_blocks(frame_count):
        for frame, name, values in read_block(folder, block, skip=ACCUMULATED_KEYS):
            if name == "warnings":
                notes += [note for note in json.loads(str(values)) if note not in notes]
                continue
            write_frame(name, int(frame), values)
            if name == "visibility/I" and setup.cuts and setup.cuts.noise:
                write_frame("visibility/noisy", int(frame), with_noise(setup, int(frame), values))


def _table_datasets(setup: Setup, movie: Movie) -> dict[str, ArrayLike]:
    """Measure the visibilities at the rows (u, v, t) of the user's table of baselines, if there is one."""
    cuts = setup.cuts
    if not cuts or cuts.table is None:
        return {}
    u, v, time = cuts.table.T
    arrays: dict[str, ArrayLike] = {"table/u": u, "table/v": v, "table/time": time}
    by_stokes = movie._renderer.visibilities_at(*setup.sky.screen_baselines(u, v), time, setup.stokes, cuts.tolerance)
    for name, values in zip(setup.stokes, by_stokes, strict=True):
        arrays[f"table/{name}"] = values
    if "Q" in setup.stokes:
        arrays["table/Q"], arrays["table/U"] = referred_to_north(setup.sky, *by_stokes[1:])
    return arrays


def _convergence_datasets(setup: Setup, camera: Camera, movie: Movie) -> dict[str, ArrayLike]:
    """Compare the first frame with that of a finer and of a wider camera, if the configuration asks for that."""
    window = setup.convergence_window
    if not window:
        return {}
    source = movie._renderer.source
    change = check_convergence(camera, source, setup.flow, window, time=setup.times[0], **setup.config["render"])
    if max(change) > _CONVERGED_CHANGE:
        warn(f"not converged: the amplitudes change by {max(change):.1%} with finer or wider grids")
    return {"convergence/window": window, "convergence/change": change}


def write_result(
    setup: Setup,
    movie: Movie,
    folder: RunFolder,
    background: BackgroundTasks,
    notes: list[str],
    density_factor: float | None,
) -> None:
    """Write result.h5 in the run's work directory, once every block is saved. `notes` are the warnings to store."""
    camera = camera_of(movie._renderer.cache)
    if not setup.cuts:
        setup.warn_of_repeated_frames(movie._renderer.source)
    arrays = {
        **coordinate_arrays(setup),
        **_table_datasets(setup, movie),
        **_convergence_datasets(setup, camera, movie),
        **background.averages.means(),
        **background.averages.curves(),
        **background.observation,
    }
    if background.mean_disk is not None:
        arrays["visibility/mean_disk"] = background.mean_disk
    if density_factor:
        arrays["density_factor"] = [density_factor]
    with writing(folder.work / FILE_NAME, "result", overwrite=True) as file:
        _write_datasets(file, arrays)
        _copy_blocks(file, setup, folder, notes)
        for name, task in background.fits.items():
            check_signals()
            write_ring(file.create_group(f"ring/{name}"), task.result.fit, task.result.note)
        if setup.in_janskys:
            file.visititems(lambda _, item: relabel_in_janskys(item))
        file.attrs.update(
            config=json.dumps(setup.config),
            view=json.dumps(asdict(setup.view)),
            warnings=json.dumps(notes),
            input_files=json.dumps(setup.input_files()),
            backend=camera.backend,
            ray_counts=camera.ray_counts,
        )

"""The command `aartgpu export`, which writes a result or a configuration in other programs' formats.

CSV tables are copied from a result. FITS files, AART's files and videos have grids of their own, so their frames are
rendered again and not resampled.
"""

from pathlib import Path
from typing import TypeAlias

import numpy as np

from .._config.build import Setup
from .._config.load import canonical_json
from .._core.errors import FileError, InputError, warn
from .._core.files import refuse_existing
from .._core.manifest import file_set
from .._core.types import STOKES
from .._film.movie_video import write_movie
from .._imaging.movie import Movie, movies_at
from .._io.fields import read_field
from .._io.fits import astropy_fits, frame_set, write_fits
from .._io.results import Result, recorded_inputs
from .._io.tables import save_csv
from .export_aart import write_aart
from .job import Job
from .run_folder import FIELD_NAME

_Columns: TypeAlias = dict[str, np.ndarray]  # by their names. They are broadcast against each other into rows


# Tables


def _stokes_names(result: Result) -> list[str]:
    return [name for name in STOKES if f"light_curve/{name}" in result]


def _light_curve_columns(result: Result) -> _Columns:
    columns = {"time_M": result["times"]}
    for name in _stokes_names(result):
        columns[name] = result[f"light_curve/{name}"].sum(axis=1)
    for n, flux in enumerate(result["light_curve/I"].T):
        columns[f"I_layer{n}"] = flux
    columns["emitted"] = result["light_curve/emitted"]
    columns["alpha_M"], columns["beta_M"] = result["centroid"].T
    return columns


def _mean_visibility_columns(result: Result) -> _Columns:
    coherent = result["visibility/coherent_mean"]
    return {
        "angle_deg": result["visibility/angles"][:, None],
        "baseline_Glambda": result["visibility/baselines"],
        "mean_amplitude": result["visibility/incoherent_mean"],
        "mean_real": coherent.real,
        "mean_imag": coherent.imag,
    }


def _baseline_table_columns(result: Result) -> _Columns:
    columns = {"u_Glambda": result["table/u"], "v_Glambda": result["table/v"], "time_M": result["table/time"]}
    for name in _stokes_names(result):
        visibilities = result[f"table/{name}"]
        columns[f"{name}_real"] = visibilities.real
        columns[f"{name}_imag"] = visibilities.imag
    return columns


def _spectrum_columns(result: Result) -> _Columns:
    columns = {"time_M": result["times"][:, None], "frequency_GHz": result["spectrum/frequencies"]}
    for name in _stokes_names(result):
        columns[f"{name}_Jy"] = result[f"spectrum/light_curve/{name}"].sum(axis=2)
    return columns


def _diameter_columns(result: Result) -> _Columns:
    fits = list(result.ring_fits.values())
    return {
        "frames": np.array(list(result.ring_fits))[:, None],
        "angle_deg": fits[0].angles,
        "diameter_uas": np.array([fit.diameters for fit in fits]),
        "error_uas": np.array([fit.errors for fit in fits]),
    }


def export_csv(result: Result, folder: Path, overwrite: bool) -> None:
    """Write the light curves of a result, and whichever other tables it has, as CSV files."""
    tables = {"light_curve.csv": _light_curve_columns(result)}
    if "visibility/I" in result:
        tables["visibilities.csv"] = _mean_visibility_columns(result)
    if "table/I" in result:
        tables["table.csv"] = _baseline_table_columns(result)
    if "spectrum/frequencies" in result:
        tables["spectrum.csv"] = _spectrum_columns(result)
    if result.ring_fits:
        tables["diameters.csv"] = _diameter_columns(result)
    optional_names = r"(visibilities|table|spectrum|diameters)\.csv"
    inputs = [result.path, *map(Path, recorded_inputs(result))]
    with file_set(folder, "csv", list(tables), optional_names, overwrite, inputs=inputs) as drafts:
        for name, columns in tables.items():
            save_csv(drafts[name], columns)


# Formats that are rendered again


def _movie_to_export(job: Job, result: Result | None, progress: bool) -> Movie:
    """Make the job's movie. If it is that of a `result`, use the field that was kept, and check the first frame."""
    if not result:
        return job.movie(job.source(None, progress))
    kept_field = result.path.with_name(FIELD_NAME)
    if job.keeps_field and kept_field.exists():
        source = job.source_on(read_field(kept_field))
    else:
        source = job.source(None, progress)
    movie = job.movie(source)
    _compare_first_frame(movie[0].flux, job, result)
    return movie


def _compare_first_frame(flux: float, job: Job, result: Result) -> None:
    """Warn if the first frame's flux differs from that of the result, or refuse if changed inputs are the cause."""
    stored = result["light_curve/I"][0].sum()
    if np.isclose(flux, stored, rtol=1e-4, atol=0):
        return
    if canonical_json(job.setup.input_files()) != canonical_json(recorded_inputs(result)):
        raise FileError(f"the first frame no longer matches {result.path}: its input files have changed since the run")
    warn(f"the first frame's flux is {flux:.6g}, where the camera of {result.path} found {stored:.6g}")


def _export_aart(job: Job, folder: Path, result: Result | None, overwrite: bool, progress: bool) -> None:
    setup = job.setup
    if not setup.layout.is_equatorial:
        raise InputError(f"AART's files hold only the equator, not the cones {list(setup.cones)}: export FITS")
    if setup.layout.spacing is None:
        spacing = [0.05 / 2 ** min(n, 2) for n in range(setup.layout.layers)]
        raise InputError(f"AART's files hold Cartesian grids: add --set 'camera.spacing={spacing}', or your own")
    movie = _movie_to_export(job, result, progress)
    cuts = (setup.cuts.baselines, setup.cuts.angles) if setup.cuts else None
    with_radon = bool(setup.cuts and setup.cuts.radon)
    write_aart(folder, movie, setup.sky, cuts, with_radon, overwrite)


def _write_fits_files(setup: Setup, movie: Movie, folder: Path, overwrite: bool) -> None:
    """Write the mean image as image.fits, and any frames in the folder "frames"."""
    pixels = setup.pictures.pixels
    fov = setup.pictures.fov
    if len(movie) > 1:
        write_fits(movie, folder / "frames", setup.sky, pixels, fov, overwrite=overwrite)
    elif (folder / "frames").is_dir():
        with frame_set(folder / "frames", 0, overwrite):  # an empty set, which removes the frames of an earlier movie
            pass
    write_fits(movie.mean_image(), folder / "image.fits", setup.sky, pixels, fov, overwrite=overwrite)


def _export_fits(job: Job, folder: Path, result: Result | None, overwrite: bool, progress: bool) -> None:
    """Write the main frequency in `folder`, and each frequency of a spectrum in a subfolder."""
    setup = job.setup
    astropy_fits()  # if it is missing, say so before anything is rendered
    folders = [folder, *(folder / f"{frequency:.12g}GHz" for frequency in setup.frequencies)]
    for destination in folders:
        refuse_existing(destination / "image.fits", overwrite)
    movie = _movie_to_export(job, result, progress)
    movies = [movie, *movies_at(movie, setup.frequencies)]
    for destination, at_frequency in zip(folders, movies, strict=True):
        _write_fits_files(setup, at_frequency, destination, overwrite)


def _export_video(job: Job, path: Path, result: Result | None, overwrite: bool, progress: bool) -> None:
    refuse_existing(path, overwrite)
    movie = _movie_to_export(job, result, progress)
    filming = job.setup.filming
    pictures = job.setup.pictures
    if filming:
        source = movie._renderer.source
        filming.write(lambda: source, job.backend.request, path, resume=True, overwrite=overwrite, progress=progress)
    else:
        assert pictures.video
        write_movie(movie, path, pictures.video, pictures.video_fov, peak=None, overwrite=overwrite, progress=progress)


def export_rendered(job: Job, kind: str, folder: Path, result: Result | None, overwrite: bool, progress: bool) -> None:
    """Render a job in the format `kind`: "aart", "fits", or a video's suffix. `result` is the job's own, if it ran."""
    if kind == "aart":
        _export_aart(job, folder, result, overwrite, progress)
    elif kind == "fits":
        _export_fits(job, folder, result, overwrite, progress)
    else:
        _export_video(job, folder / f"movie.{kind}", result, overwrite, progress)

"""A result or a configuration, in other programs' formats."""

from pathlib import Path

import numpy as np

from .._config.build import Setup
from .._config.load import canonical_json
from .._core.errors import FileError, InputError, warn
from .._core.files import refuse_existing
from .._core.manifest import file_set
from .._film.movie_video import write_movie
from .._imaging.movie import Movie
from .._imaging.spectrum import movies_at
from .._io.fields import read_field
from .._io.fits import astropy_fits, frame_set, write_fits
from .._io.results import Result, recorded_inputs
from .._io.tables import save_csv
from .export_aart import write_aart
from .job import Job


def _tables(result: Result) -> dict[str, dict[str, np.ndarray]]:
    stokes = [name for name in "IQU" if f"light_curve/{name}" in result]
    curves = {"time_M": result["times"], **{name: result[f"light_curve/{name}"].sum(axis=1) for name in stokes}}
    curves |= {f"I_layer{n}": flux for n, flux in enumerate(result["light_curve/I"].T)}
    curves |= {
        "emitted": result["light_curve/emitted"],
        "alpha_M": result["centroid"][:, 0],
        "beta_M": result["centroid"][:, 1],
    }
    tables = {"light_curve": curves}
    if "visibility/I" in result:
        coherent = result["visibility/coherent_mean"]
        tables["visibilities"] = {
            "angle_deg": result["visibility/angles"][:, None],
            "baseline_Glambda": result["visibility/baselines"],
            "mean_amplitude": result["visibility/incoherent_mean"],
            "mean_real": coherent.real,
            "mean_imag": coherent.imag,
        }
    if "table/I" in result:
        tables["table"] = {
            "u_Glambda": result["table/u"],
            "v_Glambda": result["table/v"],
            "time_M": result["table/time"],
        }
        tables["table"] |= {
            f"{name}_{part}": getattr(result[f"table/{name}"], part) for name in stokes for part in ("real", "imag")
        }
    if "spectrum/frequencies" in result:
        tables["spectrum"] = {"time_M": result["times"][:, None], "frequency_GHz": result["spectrum/frequencies"]}
        tables["spectrum"] |= {f"{name}_Jy": result[f"spectrum/light_curve/{name}"].sum(axis=2) for name in stokes}
    if fits := list(result.ring_fits.values()):
        tables["diameters"] = {
            "frames": np.array(list(result.ring_fits))[:, None],
            "angle_deg": fits[0].angles,
            "diameter_uas": np.array([fit.diameters for fit in fits]),
            "error_uas": np.array([fit.errors for fit in fits]),
        }
    return tables


def export_csv(result: Result, folder: Path, overwrite: bool) -> None:
    tables = {f"{name}.csv": columns for name, columns in _tables(result).items()}
    family = r"(visibilities|table|spectrum|diameters)\.csv"
    inputs = [result.path, *map(Path, recorded_inputs(result))]
    with file_set(folder, "csv", list(tables), family, overwrite, inputs=inputs) as drafts:
        for name, columns in tables.items():
            save_csv(drafts[name], columns)


def _compare_first_frame(flux: float, job: Job, result: Result) -> None:
    stored = result["light_curve/I"][0].sum()
    if np.isclose(flux, stored, rtol=1e-4, atol=0):
        return
    if canonical_json(job.setup.input_files()) != canonical_json(recorded_inputs(result)):
        raise FileError(f"the first frame no longer matches {result.path}: its input files have changed since the run")
    warn(f"the first frame's flux is {flux:.6g}, where the camera of {result.path} found {stored:.6g}")


def _export_fits(setup: Setup, movie: Movie, folder: Path, overwrite: bool) -> None:
    sky, pictures = setup.sky, setup.pictures
    if len(movie) > 1:
        write_fits(movie, folder / "frames", sky, pictures.pixels, pictures.fov, overwrite=overwrite)
    elif (folder / "frames").is_dir():
        with frame_set(folder / "frames", 0, overwrite):  # those of an earlier movie go
            pass
    write_fits(movie.mean_image(), folder / "image.fits", sky, pictures.pixels, pictures.fov, overwrite=overwrite)


def export_rendered(job: Job, kind: str, folder: Path, result: Result | None, overwrite: bool, progress: bool) -> None:
    """These formats have grids of their own, so the frames are rendered again and not resampled."""
    setup, pictures = job.setup, job.setup.pictures
    if kind == "aart" and not setup.layout.is_equatorial:
        raise InputError(f"AART's files hold only the equator, not the cones {list(setup.cones)}: export FITS")
    if kind == "aart" and setup.layout.spacing is None:
        spacing = [0.05 / 2 ** min(n, 2) for n in range(setup.layout.layers)]
        raise InputError(f"AART's files hold Cartesian grids: add --set 'camera.spacing={spacing}', or your own")
    if kind == "fits":
        astropy_fits()
    places = [folder, *(folder / f"{each:.12g}GHz" for each in setup.frequencies if kind == "fits")]
    for place in places if kind != "aart" else ():
        refuse_existing(place / ("image.fits" if kind == "fits" else f"movie.{kind}"), overwrite)
    kept = result.path.with_name("field.h5") if result and job.keeps_field else None
    movie = job.movie(job.source_on(read_field(kept)) if kept and kept.exists() else job.source(None, progress))
    if result:
        _compare_first_frame(movie[0].flux, job, result)
    if kind == "aart":
        cuts = (setup.cuts.baselines, setup.cuts.angles) if setup.cuts else None
        write_aart(folder, movie, setup.sky, cuts, bool(setup.cuts and setup.cuts.radon), overwrite)
    elif kind == "fits":
        for place, each in zip(places, [movie, *movies_at(movie, setup.frequencies)], strict=True):
            _export_fits(setup, each, place, overwrite)
    elif setup.filming:
        path = folder / f"movie.{kind}"
        setup.filming.write(lambda: movie._renderer.source, job.backend.request, path, True, overwrite, progress)
    else:
        assert pictures.video
        write_movie(movie, folder / f"movie.{kind}", pictures.video, pictures.video_fov, None, overwrite, progress)

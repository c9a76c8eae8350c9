"""Describe files in short rows of a label and a text, for `aartgpu info` and for the end of a run."""

import json
from argparse import Namespace
from collections.abc import Iterable, Iterator
from pathlib import Path

import h5py
import numpy as np

from .._core.errors import FileError
from .._core.files import as_path
from .._core.hdf5 import kind_of, reading
from .._geodesics.cone import EQUATOR
from .._inference.best_fit import fitted_model
from .._inference.dual_cone import azimuthal_sign, is_default, orbit_sense, orbit_sign
from .._inference.model import model_name
from .._io.inference import FILE_NAME as FIT_NAME, Inference, read_inference
from .._io.inoisy import grid_arguments
from .._io.observation_tables import read_observation
from .._io.results import FILE_NAME, Result, observed_stokes, read_result
from .._io.uvfits import is_fits
from .._pipeline.infer_outputs import COLUMNS, unit_of
from .._ring.fit import RingFit
from .._sources.grid import SpacetimeGrid, widths_of
from .._vlbi.observation import Observation, names_in
from .._vlbi.rows import scans

Rows = Iterator[tuple[str, str]]
_MODES_SHOWN = 3  # beside the best


def print_rows(rows: Iterable[tuple[str, str]]) -> None:
    """Print rows with their labels in a column."""
    for label, text in rows:
        print(f"{label:<16}{text}")


def ring_text(fit: RingFit) -> str:
    """Give the range of a ring's diameters, and its circlipse if it has one."""
    text = f"{np.nanmin(fit.diameters):.3f} to {np.nanmax(fit.diameters):.3f} μas"
    shape = fit.circlipse
    if shape:
        text += f"; circlipse R0, R1, R2 = {shape.r0:.3f}, {shape.r1:.3f}, {shape.r2:.3f}"
        text += f", φ0 = {shape.phi0:.2f}°, RMSE {shape.rmse:.1e}"
    return text


def _movie_rows(result: Result) -> Rows:
    """Describe a result's view, camera, frames and flux."""
    view = result.view
    times = result["times"]
    flux = result["light_curve/I"].sum(axis=1)
    with reading(result.path) as file:
        backend = file.attrs["backend"]
        ray_counts = file.attrs["ray_counts"]
        in_janskys = file["light_curve/I"].attrs["units"] == "Jy"
    yield "view", f"spin {view.spin:g}, inclination {view.inclination:g}°, {view.theta_g:.4g} μas per M"
    yield "camera", f"{ray_counts.sum():,} rays in {len(ray_counts)} layers, on {backend}"
    cones = np.atleast_1d(result.config["camera"].get("cones", EQUATOR)).tolist()
    if cones != [EQUATOR]:
        yield "cones", ", ".join(f"{cone:g}°" for cone in cones)

    flux_text = f"{flux.mean():.6g}"
    if in_janskys:
        flux_text += f" Jy at {result.config['sky']['frequency']:g} GHz"
    if len(times) > 1:
        yield "frames", f"{len(times)}, from {times[0]:g} to {times[-1]:g} M"
        yield "flux", f"{flux_text} on average, from {flux.min():.4g} to {flux.max():.4g}"
    else:
        yield "frames", f"1, at {times[0]:g} M"
        yield "flux", flux_text


def _plasma_rows(result: Result) -> Rows:
    """Describe the scaling of a plasma's density and its spectrum, if the result has them."""
    if "density_factor" in result:
        yield "density", f"{result['density_factor'][0]:.5g} times that given, for the flux that was asked for"
    if "spectrum/frequencies" in result:
        mean_fluxes = result["spectrum/light_curve/I"].sum(axis=2).mean(axis=0)
        pairs = zip(result["spectrum/frequencies"], mean_fluxes, strict=True)
        yield "spectrum", ", ".join(f"{flux:.3g} Jy at {frequency:g} GHz" for frequency, flux in pairs)


def _cut_rows(result: Result) -> Rows:
    """Describe a result's radial cuts and the rings that were fitted to them, if it has any."""
    if "visibility/I" in result:
        baselines = result["visibility/baselines"]
        angles = result["visibility/angles"]
        yield "visibilities", f"{len(angles)} angles × {len(baselines)} baselines, up to {baselines[-1]:g} Gλ"
    # A name is a number of frames, or else that of the mean disk. Shorter ones go first, so that the numbers rise.
    for name in sorted({*result.ring_fits, *result.ring_notes}, key=lambda name: (len(name), name)):
        label = f"ring, N = {name}" if name.isdecimal() else "ring, mean disk"
        fit = result.ring_fits.get(name)
        note = result.ring_notes.get(name)
        if not fit:
            yield label, f"no fit: {note}"
        elif note:
            yield label, f"{ring_text(fit)} ({note})"
        else:
            yield label, ring_text(fit)


def _simulated_observation_rows(result: Result) -> Rows:
    """Describe a result's simulated observation and the ring that was fitted to it, if it has them."""
    if "observation/u" in result:
        baselines = np.hypot(result["observation/u"], result["observation/v"])
        stokes = observed_stokes(result)
        rows = "rows" if stokes == "I" else f"rows of Stokes {stokes}"
        yield "observation", f"{len(baselines):,} {rows}, up to {baselines.max():.3g} Gλ"
    if "observation/ring/mean" in result:
        measured, error, true, middle = result["observation/ring/mean"]
        yield "observed ring", f"{measured:.2f} ± {error:.2f} μas"
        yield "true ring", f"{true:.2f} μas from the mean disk without noise; the middle of layer 1 is at {middle:.2f}"


def result_rows(result: Result) -> Rows:
    """Describe the result of a run."""
    yield from _movie_rows(result)
    yield from _plasma_rows(result)
    yield from _cut_rows(result)
    yield from _simulated_observation_rows(result)
    if "convergence/change" in result:
        low, high = result["convergence/window"]
        finer, wider = result["convergence/change"]
        changes = f"{finer:.1e} at twice the resolution, {wider:.1e} at 1.5 times the fov"
        yield "convergence", f"|V| in {low:g}–{high:g} Gλ changes by {changes}"
    for warning in result.warnings:
        yield "warning", warning


def observation_rows(data: Observation) -> Rows:
    """Describe an observation."""
    source = data.name or "an unnamed source"
    if data.ra is not None and data.dec is not None:
        source += f" at RA {data.ra:.5f}°, Dec {data.dec:.5f}°"
    yield "observation", source
    band = f"{data.frequency:.7g} GHz"
    if data.bandwidth:
        band += f", {data.bandwidth:.4g} GHz wide"
    yield "frequency", band
    stokes = ", ".join([data.stokes_parameter, *data.polarized])
    yield "rows", f"{len(data):,} in {scans(data).max() + 1} scans, with Stokes {stokes}"
    yield "times", f"{24 * np.ptp(data.mjd):.3g} hours from MJD {data.mjd.min():.5f}"
    yield "stations", " ".join(names_in(data))
    yield "baselines", f"{data.baseline.min():.3g} to {data.baseline.max():.3g} Gλ"
    amplitudes = abs(data.visibility)
    signal_to_noise = np.median(amplitudes / data.sigma)
    yield "amplitudes", f"up to {amplitudes.max():.3g} Jy, with a median of {signal_to_noise:.3g} σ"


def _orbit_text(found: Inference) -> str:
    """Say which way the gas goes round the hole and round the sky, and how sure that is."""
    best = found.best
    if best.orbit == "neither":
        return "neither prograde nor retrograde, since the hole does not spin or the gas moves radially"
    text = "prograde (with the hole)" if best.orbit == "prograde" else "retrograde (against the hole)"
    # Motion toward +φ is counter-clockwise from above the equator.
    seen_from_above = best.parameters["inclination"] <= 90
    toward_phi = azimuthal_sign(best.parameters) > 0
    text += ", and counter-clockwise on the sky" if toward_phi == seen_from_above else ", and clockwise on the sky"
    if found.posterior:
        is_prograde = orbit_sign({**best.parameters, **found.posterior.samples}) > 0
        return f"{text}; {(found.posterior.weights * is_prograde).sum():.0%} of the posterior is prograde"
    for name in "spin", "speed", "direction":
        reach = 2 * best.errors.get(name, 0)
        shifted = best.parameters[name] + np.linspace(-reach, reach, 9)
        if (orbit_sign({**best.parameters, name: shifted}) != orbit_sign(best.parameters)).any():
            return f"{text}; the other sense lies within two errors of {name}"
    return text


def _mode_rows(found: Inference) -> Rows:
    """List the best few of the other modes. The fit's table has them all."""
    best = found.best
    for number, mode in enumerate(best.modes[1 : 1 + _MODES_SHOWN], 2):
        values = best.parameters | mode
        if is_default(fitted_model(best)):
            summary = (
                f"theta_g {values['theta_g']:.4g}, spin {values['spin']:.2g} and "
                f"inclination {values['inclination']:.4g}; orbit: {orbit_sense(values)}"
            )
        else:
            summary = ", ".join(f"{name} {values[name]:.4g}" for name in best.errors)
        yield f"mode {number}", f"χ² = {mode['chi_square']:.1f}, with {summary}"


def _parameter_rows(found: Inference) -> Rows:
    """Give the table of a fit's parameters, with their true values if the data were simulated."""
    model = fitted_model(found.best)
    headings = [*COLUMNS, "true"] if found.truth else COLUMNS
    yield "", "".join(f"{heading:>11}" for heading in headings)
    for name, values in found.table().items():
        text = "".join(f"{value:11.4g}" for value in values)
        if found.truth:
            text += f"{found.truth[name]:11.4g}" if name in found.truth else " " * 11
        text += f"  {unit_of(name, model)}"
        if name not in model.parameters:  # the mass, which is derived
            text += f" at {found.distance:.4g} pc"
        yield name, text.rstrip()


def inference_rows(found: Inference) -> Rows:
    """Describe a fit to observations."""
    for description in found.data:
        yield "data", description
    model = fitted_model(found.best)
    if not is_default(model):
        yield "model", model_name(model)
    yield "best fit", f"χ² = {found.best.chi_square:.1f} for {found.best.terms} closure quantities"
    posterior = found.posterior
    if posterior:
        samples = f"{posterior.effective_samples:.0f} effective samples from {posterior.models:,} models"
        yield "posterior", f"{samples}, and a log evidence of {posterior.log_evidence:.2f}"
    else:
        yield "posterior", "not sampled, so the quantiles are from the best fit's errors, for its mode alone"
    yield from _parameter_rows(found)
    if found.best.orbit is not None:  # only the default model has a sense of the orbit
        yield "orbit", _orbit_text(found)
    yield from _mode_rows(found)
    for warning in found.warnings:
        yield "warning", warning


def _grid_text(grid: SpacetimeGrid) -> str:
    width, height = widths_of(grid)
    cells = " × ".join(map(str, grid.values.shape))
    extent = f"{grid.duration:g} M from t = {grid.start:g}, {width:g} × {height:g} M"
    return f"{cells} cells of {grid.values.dtype.name}, over {extent}"


def _solver_rows(file: h5py.File) -> Rows:
    """Describe how a field was solved for, unless it was made from a user's own values."""
    solve = json.loads(file.attrs["info"])
    if "seed" in solve:
        yield "solve", f"seed {solve['seed']}, residual {solve['residual']:.1e} within {solve['iterations']} iterations"


def _camera_rows(file: h5py.File) -> Rows:
    """Describe a stored camera: its view, its settings and the number of rays in each layer."""
    for name in "view", "layout":
        settings = json.loads(file.attrs[name])
        yield name, ", ".join(f"{key} {value}" for key, value in settings.items() if value is not None)
    cone_count = len(json.loads(file.attrs["layout"]).get("cones", [EQUATOR]))
    ray_counts = np.diff(file["offsets"][::cone_count])
    yield "rays", ", ".join(f"{count:,}" for count in ray_counts)


def file_rows(path: Path) -> Rows:
    """Describe an HDF5 file of aartgpu's or of inoisy's."""
    with reading(path) as file:
        kind = kind_of(file)
    with reading(path, kind) as file:
        if kind:
            versions = f"format version {file.attrs['format_version']}, by aartgpu {file.attrs['aartgpu_version']}"
            yield "file", f"aartgpu {kind}, {versions}"
        grid_names = [name for name in ("data/data_raw", "data/data_env") if name in file]
        if not (kind or grid_names):
            contents = ", ".join(list(file)[:8]) or "nothing"
            raise FileError(f"{path} is an HDF5 file of neither aartgpu nor inoisy: it holds {contents}")
        for name in grid_names:
            grid = SpacetimeGrid(**grid_arguments(path, file, name))
            yield name.removeprefix("data/"), _grid_text(grid)
        if kind == "field":
            yield from _solver_rows(file)
        if kind == "camera":
            yield from _camera_rows(file)
    if kind == "inference":
        yield from inference_rows(read_inference(path))
    if kind == "result":
        result = read_result(path)
        yield from result_rows(result)
        for name in result:
            yield "dataset", f"{name} {result[name].shape}"


def _is_observation_file(path: Path) -> bool:
    if not path.is_file():
        return False
    looks_like_one = is_fits(path) or path.suffix.lower() in (".uvfits", ".uvf", ".csv", ".txt")
    return looks_like_one and not h5py.is_hdf5(path)


def info(arguments: Namespace) -> None:
    """Describe a file, or the result or the fit in a folder."""
    path = as_path(arguments.input)
    if not (path / FILE_NAME).exists():
        if (path / FIT_NAME).exists():
            path = path / FIT_NAME
        elif (path / "unfinished").is_dir():
            raise FileError(
                f"{path} holds an unfinished run, fit or survey: the same command with --resume completes it"
            )
    if _is_observation_file(path):
        rows = observation_rows(read_observation(path))
    else:
        rows = file_rows(path / FILE_NAME if path.is_dir() else path)
    print_rows(list(rows))  # all are made first, so that an error leaves no half description

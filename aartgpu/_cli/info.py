"""Short descriptions of files, for `aartgpu info` and for the end of a run."""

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
from .._inference.orbit import azimuthal_sign, orbit_sense, orbit_sign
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
_MODES_SHOWN = 3


def show(rows: Iterable[tuple[str, str]]) -> None:
    for name, text in rows:
        print(f"{name:<16}{text}")


def ring_text(fit: RingFit) -> str:
    text, shape = f"{np.nanmin(fit.diameters):.3f} to {np.nanmax(fit.diameters):.3f} μas", fit.circlipse
    if shape:
        text += f"; circlipse R0, R1, R2 = {shape.r0:.3f}, {shape.r1:.3f}, {shape.r2:.3f}"
        text += f", φ0 = {shape.phi0:.2f}°, RMSE {shape.rmse:.1e}"
    return text


def result_rows(result: Result) -> Rows:
    view, times, flux = result.view, result["times"], result["light_curve/I"].sum(axis=1)
    with reading(result.path) as file:
        backend, rays = file.attrs["backend"], file.attrs["ray_counts"]
        units = f" Jy at {result.config['sky']['frequency']:g} GHz" * (file["light_curve/I"].attrs["units"] == "Jy")
    yield "view", f"spin {view.spin:g}, inclination {view.inclination:g}°, {view.theta_g:.4g} μas per M"
    yield "camera", f"{rays.sum():,} rays in {len(rays)} layers, on {backend}"
    if (cones := np.atleast_1d(result.config["camera"].get("cones", EQUATOR)).tolist()) != [EQUATOR]:
        yield "cones", ", ".join(f"{cone:g}°" for cone in cones)
    yield "frames", f"{len(times)}, from {times[0]:g} to {times[-1]:g} M" if len(times) > 1 else f"1, at {times[0]:g} M"
    yield (
        "flux",
        f"{flux.mean():.6g}{units}"
        + (f" on average, from {flux.min():.4g} to {flux.max():.4g}" if len(times) > 1 else ""),
    )
    if "density_factor" in result:
        yield "density", f"{result['density_factor'][0]:.5g} times that given, for the flux that was asked for"
    if "spectrum/frequencies" in result:
        pairs = zip(
            result["spectrum/frequencies"], result["spectrum/light_curve/I"].sum(axis=2).mean(axis=0), strict=True
        )
        yield "spectrum", ", ".join(f"{each:.3g} Jy at {frequency:g} GHz" for frequency, each in pairs)
    if "visibility/I" in result:
        baselines = result["visibility/baselines"]
        yield (
            "visibilities",
            f"{len(result['visibility/angles'])} angles × {len(baselines)} baselines, up to {baselines[-1]:g} Gλ",
        )
    for name in sorted({*result.ring_fits, *result.ring_notes}, key=lambda name: (len(name), name)):
        fit, note = result.ring_fits.get(name), result.ring_notes.get(name)
        text = f"{ring_text(fit)}{f' ({note})' if note else ''}" if fit else f"no fit: {note}"
        yield f"ring, N = {name}" if name.isdecimal() else "ring, mean disk", text
    if "observation/u" in result:
        longest = np.hypot(result["observation/u"], result["observation/v"])
        stokes = observed_stokes(result)
        rows = "rows" if stokes == "I" else f"rows of Stokes {stokes}"
        yield "observation", f"{len(longest):,} {rows}, up to {longest.max():.3g} Gλ"
    if "observation/ring/mean" in result:
        measured, error, true, middle = result["observation/ring/mean"]
        yield "observed ring", f"{measured:.2f} ± {error:.2f} μas"
        yield "true ring", f"{true:.2f} μas from the mean disk without noise; the middle of layer 1 is at {middle:.2f}"
    if "convergence/change" in result:
        (low, high), (finer, wider) = result["convergence/window"], result["convergence/change"]
        yield (
            "convergence",
            f"|V| in {low:g}–{high:g} Gλ changes by {finer:.1e} at twice the resolution, "
            f"{wider:.1e} at 1.5 times the fov",
        )
    for warning in result.warnings:
        yield "warning", warning


def observation_rows(data: Observation) -> Rows:
    place = f" at RA {data.ra:.5f}°, Dec {data.dec:.5f}°" if data.ra is not None and data.dec is not None else ""
    signal = np.median(abs(data.visibility) / data.sigma)
    yield "observation", f"{data.name or 'an unnamed source'}{place}"
    yield "frequency", f"{data.frequency:.7g} GHz" + f", {data.bandwidth:.4g} GHz wide" * bool(data.bandwidth)
    stokes = ", ".join([data.stokes_parameter, *data.polarized])
    yield "rows", f"{len(data):,} in {scans(data).max() + 1} scans, with Stokes {stokes}"
    yield "times", f"{24 * np.ptp(data.mjd):.3g} hours from MJD {data.mjd.min():.5f}"
    yield "stations", " ".join(names_in(data))
    yield "baselines", f"{data.baseline.min():.3g} to {data.baseline.max():.3g} Gλ"
    yield (
        "amplitudes",
        f"up to {abs(data.visibility).max():.3g} Jy, with a median of {signal:.3g} σ",
    )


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
    for number, mode in enumerate(found.best.modes[1 : 1 + _MODES_SHOWN], 2):
        values = found.best.parameters | mode
        yield (
            f"mode {number}",
            f"χ² = {mode['chi_square']:.1f}, with theta_g {values['theta_g']:.4g}, spin {values['spin']:.2g} and "
            f"inclination {values['inclination']:.4g}; orbit: {orbit_sense(values)}",
        )


def inference_rows(found: Inference) -> Rows:
    yield from (("data", each) for each in found.data)
    yield "best fit", f"χ² = {found.best.chi_square:.1f} for {found.best.terms} closure quantities"
    if posterior := found.posterior:
        worth = f"{posterior.effective_samples:.0f} effective samples from {posterior.models:,} models"
        yield "posterior", f"{worth}, and a log evidence of {posterior.log_evidence:.2f}"
    else:
        yield "posterior", "not sampled, so the quantiles are from the best fit's errors, for its mode alone"
    yield "", "".join(f"{name:>11}" for name in (*COLUMNS, *["true"] * bool(found.truth)))
    for name, values in found.table().items():
        true = f"{found.truth[name]:11.4g}" if found.truth and name in found.truth else " " * 11 * bool(found.truth)
        place = f" at {found.distance:.4g} pc" if name == "mass" else ""
        yield name, f"{''.join(f'{value:11.4g}' for value in values)}{true}  {unit_of(name)}{place}".rstrip()
    yield "orbit", _orbit_text(found)
    yield from _mode_rows(found)
    yield from (("warning", each) for each in found.warnings)


def file_rows(path: Path) -> Rows:
    with reading(path) as file:
        kind = kind_of(file)
    with reading(path, kind) as file:
        if kind:
            yield (
                "file",
                f"aartgpu {kind}, format version {file.attrs['format_version']}, "
                f"by aartgpu {file.attrs['aartgpu_version']}",
            )
        grids = [name for name in ("data/data_raw", "data/data_env") if name in file]
        if not (kind or grids):
            raise FileError(
                f"{path} is an HDF5 file of neither aartgpu nor inoisy: "
                f"it holds {', '.join(list(file)[:8]) or 'nothing'}"
            )
        for name in grids:
            cube = SpacetimeGrid(**grid_arguments(path, file, name))
            extent = f"{cube.duration:g} M from t = {cube.start:g}, {widths_of(cube)[0]:g} × {widths_of(cube)[1]:g} M"
            yield (
                name.removeprefix("data/"),
                f"{' × '.join(map(str, cube.values.shape))} cells of {cube.values.dtype.name}, over {extent}",
            )
        if kind == "field" and "seed" in (made := json.loads(file.attrs["info"])):
            yield (
                "solve",
                f"seed {made['seed']}, residual {made['residual']:.1e} within {made['iterations']} iterations",
            )
        if kind == "camera":
            for name in "view", "layout":
                yield (
                    name,
                    ", ".join(
                        f"{key} {value}" for key, value in json.loads(file.attrs[name]).items() if value is not None
                    ),
                )
            cones = len(json.loads(file.attrs["layout"]).get("cones", [EQUATOR]))
            yield "rays", ", ".join(f"{count:,}" for count in np.diff(file["offsets"][::cones]))
    if kind == "inference":
        yield from inference_rows(read_inference(path))
    if kind == "result":
        result = read_result(path)
        yield from result_rows(result)
        for name in result:
            yield "dataset", f"{name} {result[name].shape}"


def info(arguments: Namespace) -> None:
    path = as_path(arguments.input)
    if (path / FIT_NAME).exists() and not (path / FILE_NAME).exists():
        path = path / FIT_NAME
    if (path / "unfinished").is_dir() and not (path / FILE_NAME).exists():
        raise FileError(f"{path} holds an unfinished run, fit or survey: the same command with --resume completes it")
    if (
        path.is_file()
        and (is_fits(path) or path.suffix.lower() in (".uvfits", ".uvf", ".csv", ".txt"))
        and not h5py.is_hdf5(path)
    ):
        return show(list(observation_rows(read_observation(path))))
    return show(list(file_rows(path / FILE_NAME if path.is_dir() else path)))

"""The verbs that compute or convert."""

import sys
import time
from argparse import Namespace
from pathlib import Path

import h5py

from .._config.build_observation import SCHEDULE_KEYS
from .._config.load import (
    existing_files,
    is_preset,
    overridden,
    parse_override,
    read_settings,
    resolve,
    without_unused_field,
)
from .._config.template import template
from .._config.unused import Product, default_config_of, no_effect_message, warn_of_unused
from .._core import validation
from .._core.errors import InputError, warn
from .._core.files import as_path, atomic_write, refuse_existing
from .._core.manifest import Manifest
from .._core.schema import Config
from .._io.results import Result, read_result
from .._io.tables import write_csv
from .._pipeline.canvas import plain_style, save_figure
from .._pipeline.export import export_csv, export_rendered
from .._pipeline.field_of_config import write_field_of
from .._pipeline.figures import RESULT_FIGURES, FigureData, ring_figure
from .._pipeline.infer import infer as run_inference
from .._pipeline.job import Job
from .._pipeline.lensing_figures import LENSING_FIGURES, LensingFigureInputs
from .._pipeline.render import render as render_config
from .._pipeline.run import run as run_config
from .._pipeline.survey import TABLE_NAME, survey as run_survey
from .._ring.fit import fit_ring
from . import info


def _overrides(arguments: Namespace, *first: tuple[str, object]) -> list[tuple[str, object]]:
    return [*first, *map(parse_override, arguments.set)]


def _config(arguments: Namespace, *first: tuple[str, object], stored: Result | None = None) -> Config:
    overrides = _overrides(arguments, *first)
    if stored:
        return resolve(overridden(without_unused_field(stored.config), overrides))
    return resolve(read_settings(arguments.input, overrides))


def _baseline(arguments: Namespace, stored: Result | None = None) -> Config:
    """Give the keys that the user has not chosen for this command."""
    return resolve(without_unused_field(stored.config)) if stored else default_config_of(arguments.input)


def _stored(name: str) -> Result | None:
    path = as_path(name)
    is_result = (path / "result.h5").exists() or (path.is_file() and (path.suffix == ".h5" or h5py.is_hdf5(path)))
    return read_result(path) if is_result else None


def _say_done(start: float, folder: Path) -> None:
    written = ", ".join(sorted(path.name for path in folder.iterdir() if not path.name.startswith(".")))
    print(f"Done in {time.monotonic() - start:.1f} s. {folder} holds {written}")


def run(arguments: Namespace, *first: tuple[str, object]) -> None:
    start, folder = time.monotonic(), as_path(arguments.output)
    result = run_config(
        arguments.input,
        folder,
        overrides=_overrides(arguments, *first, *[("convergence", True)] * arguments.convergence),
        backend=arguments.backend,
        resume=arguments.resume,
        overwrite=arguments.overwrite,
        workers=arguments.workers,
        scheduler=arguments.scheduler,
        progress=not arguments.quiet,
        figures=not arguments.no_figures,
    )
    info.show(info.result_rows(result))
    _say_done(start, folder)


def _own_settings(arguments: Namespace) -> tuple[dict[str, object], set[str]]:
    """Give the tables of the user's file, and the keys and tables that --set names."""
    overrides = _overrides(arguments)
    named = {name for key, _ in overrides for name in (key, key.partition(".")[0])}
    return read_settings(arguments.input, overrides), named


def observe(arguments: Namespace) -> None:
    settings, named = _own_settings(arguments)
    rows: list[tuple[str, object]] = [("observation", {"path": arguments.like} if arguments.like else True)]
    dropped = [name for name in ("visibility", "ring") if settings.get(name) and name not in named]
    if dropped and not is_preset(arguments.input):
        warn(no_effect_message(dropped, "`observe` makes no radial cuts: `aartgpu run` makes both"), UserWarning)
    keys = settings.get("observation")
    if arguments.like and isinstance(keys, dict):
        replaced = [name for name in keys if name in (*SCHEDULE_KEYS, "path")]
        rows += [(f"observation.{name}", value) for name, value in keys.items() if name not in replaced]
        dropped = [f"observation.{name}" for name in replaced if f"observation.{name}" not in named]
        if dropped and not is_preset(arguments.input):
            warn(no_effect_message(dropped, "--like gives the stations and the times"), UserWarning)
    run(arguments, *rows, ("visibility", False), ("ring", False))


def infer(arguments: Namespace) -> int:
    start = time.monotonic()
    found = run_inference(
        arguments.data,
        arguments.output,
        arguments.config,
        overrides=_overrides(arguments),
        backend=arguments.backend,
        resume=arguments.resume,
        overwrite=arguments.overwrite,
        progress=not arguments.quiet,
        figures=not arguments.no_figures,
    )
    info.show(info.inference_rows(found))
    _say_done(start, as_path(arguments.output))
    return int(any("not converged" in each for each in found.warnings))


def render(arguments: Namespace) -> None:
    start = time.monotonic()
    files = render_config(
        arguments.input,
        arguments.output,
        overrides=_overrides(arguments),
        backend=arguments.backend,
        resume=arguments.resume,
        overwrite=arguments.overwrite,
        progress=not arguments.quiet,
    )
    print(f"Done in {time.monotonic() - start:.1f} s. Wrote {files[0]}" + f" to {files[-1].name}" * (len(files) > 1))


def survey(arguments: Namespace) -> int:
    folder = as_path(arguments.output)
    cases = run_survey(
        arguments.input,
        folder,
        overrides=_overrides(arguments),
        backend=arguments.backend,
        overwrite=arguments.overwrite,
        workers=arguments.workers,
        scheduler=arguments.scheduler,
        progress=not arguments.quiet,
    )
    missing = sum(case.ran_now for case in cases)
    failed = [case for case in cases if case.error]
    for case in failed:
        print(f"aartgpu: case {case.folder.name} {case.changes} failed: {case.error}", file=sys.stderr)
    print(
        f"{len(cases) - len(failed)} of {len(cases)} cases are done, and {missing} were run now. "
        f"See {folder / TABLE_NAME}"
    )
    return int(bool(failed))


def field(arguments: Namespace) -> None:
    path = as_path(arguments.output).absolute()
    for_aart = arguments.format == "inoisy"
    inputs = existing_files(arguments.input)
    config = _config(arguments)
    warn_of_unused("inoisy" if for_aart else "field", config, _baseline(arguments))
    write_field_of(config, path, for_aart, arguments.backend, arguments.overwrite, inputs, not arguments.quiet)
    info.show(info.file_rows(path))


def fit(arguments: Namespace) -> None:
    result = read_result(arguments.input)
    amplitudes, ring = result.mean_amplitudes(arguments.frames), result.config["ring"]
    if not (window := arguments.window or (ring and ring["window"])):
        raise InputError("the run had no [ring] table, so give --window LOW HIGH")
    keys = ring or resolve({"ring": True})["ring"]
    assert keys
    hint = keys["diameter_hint"] if arguments.diameter_hint is None else arguments.diameter_hint
    largest = keys["max_diameter"] if arguments.max_diameter is None else arguments.max_diameter
    outputs = [as_path(arguments.output) / name for name in ("diameters.csv", "ring.png")] if arguments.output else []
    for path in outputs:
        refuse_existing(path, arguments.overwrite)
    found = fit_ring(
        result["visibility/baselines"],
        result["visibility/angles"],
        amplitudes,
        window,
        method=arguments.method,
        diameter_hint=hint,
        max_diameter=largest,
    )
    print("angle (°)  diameter (μas)")
    for angle, diameter, error in zip(found.angles, found.diameters, found.errors, strict=True):
        print(f"{angle:9g}  {diameter:.4f} ± {error:.4f}")
    print(info.ring_text(found))
    if outputs:
        columns = {"angle_deg": found.angles, "diameter_uas": found.diameters, "error_uas": found.errors}
        write_csv(outputs[0], columns, arguments.overwrite)
        with plain_style():
            save_figure(
                ring_figure({str(arguments.frames or len(result["times"])): found}), outputs[1], arguments.overwrite
            )


def plot(arguments: Namespace) -> None:
    result, known = _stored(arguments.input), [*RESULT_FIGURES, *LENSING_FIGURES]
    default = RESULT_FIGURES if result else LENSING_FIGURES
    names = [validation.choice("--figure", name, known) for name in arguments.figure or default]
    paths = {name: as_path(arguments.output) / f"{name}.{arguments.format}" for name in names}
    for name, path in paths.items():
        refuse_existing(path, arguments.overwrite)
        if name in RESULT_FIGURES and (result is None or arguments.set):
            raise InputError(f"the figure {name!r} shows a stored result as it is, so it needs one, and takes no --set")
    job = Job(_config(arguments, stored=result), arguments.backend) if paths.keys() & LENSING_FIGURES else None
    if job and not job.setup.layout.is_equatorial and (flat := sorted((paths.keys() & LENSING_FIGURES) - {"source"})):
        raise InputError(f"the figure {flat[0]!r} shows the equator, not cones: add --set camera.cones=90")
    if job:
        warn_of_unused("figures", job.given, _baseline(arguments, result))
    manifest, drawn = Manifest(as_path(arguments.output), "plot"), []
    for name, path in paths.items():
        with plain_style():
            figure = (
                LENSING_FIGURES[name](LensingFigureInputs(job.setup, job.backend.request, job.source))
                if job and name in LENSING_FIGURES
                else result and RESULT_FIGURES[name](FigureData.of(result))
            )
            if figure:
                save_figure(figure, path, arguments.overwrite)
        if figure:
            drawn.append(path.name)
            print(path)
        elif arguments.figure:
            raise InputError(f"{arguments.input} holds nothing for the figure {name!r}")
        else:  # an earlier result's picture must not pass for this one's
            manifest.retire([path.name])
    manifest.record(drawn)


def export(arguments: Namespace) -> None:
    result, folder, kind = _stored(arguments.input), as_path(arguments.output), arguments.format
    if kind == "csv":
        if result is None or arguments.set:
            raise InputError(f"CSV comes from a stored result as it is, without --set: run {arguments.input} first")
        export_csv(result, folder, arguments.overwrite)
    else:
        is_video = kind in ("mp4", "gif")
        given = _config(arguments, *([("video", True)] if is_video else []), stored=result)
        config = given.copy()
        if is_video:
            config["video"] = resolve({"video": {**(given["video"] or {}), "format": kind}})["video"]
        job = Job(config, arguments.backend)
        product: Product = kind
        if is_video:
            product = "film" if job.setup.filming else "video"
        warn_of_unused(product, given if given["video"] else config, _baseline(arguments, result), f".{kind}")
        shown = (
            "image",
            "video",
            "spectrum",
            "observation",
            "sky",
            "camera",
            "visibility",
        )  # tables that leave the source as it was
        keys = [parse_override(text)[0] for text in arguments.set]
        lit_otherwise = job.setup.in_janskys and {"sky.frequency", "sky.mass", "sky.distance"} & set(keys)
        same = all(key.split(".")[0] in shown for key in keys) and not lit_otherwise
        export_rendered(job, kind, folder, result if same else None, arguments.overwrite, not arguments.quiet)
    print(f"Wrote {kind} to {folder}")


def init(arguments: Namespace) -> None:
    with atomic_write(arguments.output, arguments.overwrite) as draft:
        draft.write_text(template(), encoding="utf-8")
    print(f"Wrote {arguments.output}. Run it with: aartgpu run {arguments.output} -o out")

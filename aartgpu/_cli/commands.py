"""The verbs that compute or convert. Each takes the parsed arguments, and may return an exit status."""

import sys
import time
from argparse import Namespace
from pathlib import Path
from typing import TYPE_CHECKING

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
from .._ring.fit import RingFit, fit_ring
from . import info

if TYPE_CHECKING:  # Matplotlib loads only when something is drawn
    from matplotlib.figure import Figure

Override = tuple[str, object]

# Overriding these leaves a stored result's source as it was, unless that is a plasma and the key is one of its own.
_TABLES_APART_FROM_THE_SOURCE = "image", "video", "spectrum", "observation", "sky", "camera", "visibility"
_SKY_KEYS_OF_A_PLASMA = "sky.frequency", "sky.mass", "sky.distance"


def _overrides(arguments: Namespace, *first: Override) -> list[Override]:
    """List the verb's own overrides, and then those of --set, which therefore win."""
    return [*first, *map(parse_override, arguments.set)]


def _load_config(arguments: Namespace, *first: Override, stored: Result | None = None) -> Config:
    """Load the configuration that the input names, or that of a `stored` result, with the overrides."""
    overrides = _overrides(arguments, *first)
    if stored:
        return resolve(overridden(without_unused_field(stored.config), overrides))
    return resolve(read_settings(arguments.input, overrides))


def _default_config(arguments: Namespace, stored: Result | None = None) -> Config:
    """Give the configuration that the user has not chosen for this command, against which unused keys are found."""
    if stored:
        return resolve(without_unused_field(stored.config))
    return default_config_of(arguments.input)


def _read_if_result(name: str) -> Result | None:
    """Read the input of a verb that takes a result or a configuration, or give None if it is not a result."""
    path = as_path(name)
    is_hdf5_file = path.is_file() and (path.suffix == ".h5" or h5py.is_hdf5(path))
    if is_hdf5_file or (path / "result.h5").exists():
        return read_result(path)
    return None


def _print_done(start: float, folder: Path) -> None:
    written = ", ".join(sorted(path.name for path in folder.iterdir() if not path.name.startswith(".")))
    print(f"Done in {time.monotonic() - start:.1f} s. {folder} holds {written}")


def run(arguments: Namespace, *first: Override) -> None:
    """Run a configuration into a folder, and describe the result. --set goes on top of the overrides `first`."""
    start = time.monotonic()
    folder = as_path(arguments.output)
    if arguments.convergence:
        first = (*first, ("convergence", True))
    result = run_config(
        arguments.input,
        folder,
        overrides=_overrides(arguments, *first),
        backend=arguments.backend,
        resume=arguments.resume,
        overwrite=arguments.overwrite,
        workers=arguments.workers,
        scheduler=arguments.scheduler,
        progress=not arguments.quiet,
        figures=not arguments.no_figures,
    )
    info.print_rows(info.result_rows(result))
    _print_done(start, folder)


def observe(arguments: Namespace) -> None:
    """Run a configuration with an observation in place of its radial cuts and their ring fit."""
    overrides = _overrides(arguments)
    settings = read_settings(arguments.input, overrides)
    keys_of_set = {key for key, _ in overrides}
    tables_of_set = {key.partition(".")[0] for key in keys_of_set}

    def warn_of_dropped(names: list[str], because: str) -> None:
        """Report what is dropped from the user's own file. What --set names is kept, since it is applied last."""
        dropped = [name for name in names if name not in keys_of_set | tables_of_set]
        if dropped and not is_preset(arguments.input):
            warn(no_effect_message(dropped, because), UserWarning)

    tables_of_cuts = [name for name in ("visibility", "ring") if settings.get(name)]
    warn_of_dropped(tables_of_cuts, "`observe` makes no radial cuts: `aartgpu run` makes both")
    first: list[Override] = [("observation", {"path": arguments.like} if arguments.like else True)]
    keys = settings.get("observation")
    if arguments.like and isinstance(keys, dict):
        replaced = [name for name in keys if name in (*SCHEDULE_KEYS, "path")]
        first += [(f"observation.{name}", value) for name, value in keys.items() if name not in replaced]
        warn_of_dropped([f"observation.{name}" for name in replaced], "--like gives the stations and the times")
    run(arguments, *first, ("visibility", False), ("ring", False))


def infer(arguments: Namespace) -> int:
    """Fit a black hole to observations. The status is 1 if the fit warns that it has not converged."""
    start = time.monotonic()
    inference = run_inference(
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
    info.print_rows(info.inference_rows(inference))
    _print_done(start, as_path(arguments.output))
    return 1 if any("not converged" in warning for warning in inference.warnings) else 0


def render(arguments: Namespace) -> None:
    """Render a configuration as a film."""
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
    written = f"{files[0]} to {files[-1].name}" if len(files) > 1 else str(files[0])
    print(f"Done in {time.monotonic() - start:.1f} s. Wrote {written}")


def survey(arguments: Namespace) -> int:
    """Run the cases of a survey that are not yet done. The status is 1 if any failed."""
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
    run_now = [case for case in cases if case.ran_now]
    failed = [case for case in cases if case.error]
    for case in failed:
        print(f"aartgpu: case {case.folder.name} {case.changes} failed: {case.error}", file=sys.stderr)
    print(
        f"{len(cases) - len(failed)} of {len(cases)} cases are done, and {len(run_now)} were run now. "
        f"See {folder / TABLE_NAME}"
    )
    return 1 if failed else 0


def field(arguments: Namespace) -> None:
    """Build a configuration's Matérn field as a file, and describe it."""
    path = as_path(arguments.output).absolute()
    for_aart = arguments.format == "inoisy"
    inputs = existing_files(arguments.input)
    config = _load_config(arguments)
    warn_of_unused("inoisy" if for_aart else "field", config, _default_config(arguments))
    write_field_of(config, path, for_aart, arguments.backend, arguments.overwrite, inputs, not arguments.quiet)
    info.print_rows(info.file_rows(path))


def _print_diameters(ring: RingFit) -> None:
    print("angle (°)  diameter (μas)")
    for angle, diameter, error in zip(ring.angles, ring.diameters, ring.errors, strict=True):
        print(f"{angle:9g}  {diameter:.4f} ± {error:.4f}")
    print(info.ring_text(ring))


def fit(arguments: Namespace) -> None:
    """Fit the ring in a stored result again. What no argument gives is taken from the run's [ring]."""
    result = read_result(arguments.input)
    amplitudes = result.mean_amplitudes(arguments.frames)
    if not (arguments.window or result.config["ring"]):
        raise InputError("the run had no [ring] table, so give --window LOW HIGH")
    keys = result.config["ring"] or resolve({"ring": True})["ring"]
    assert keys
    if arguments.output:
        table_path = as_path(arguments.output) / "diameters.csv"
        figure_path = as_path(arguments.output) / "ring.png"
        refuse_existing(table_path, arguments.overwrite)
        refuse_existing(figure_path, arguments.overwrite)
    ring = fit_ring(
        result["visibility/baselines"],
        result["visibility/angles"],
        amplitudes,
        arguments.window or keys["window"],
        method=arguments.method,
        diameter_hint=keys["diameter_hint"] if arguments.diameter_hint is None else arguments.diameter_hint,
        max_diameter=keys["max_diameter"] if arguments.max_diameter is None else arguments.max_diameter,
    )
    _print_diameters(ring)
    if arguments.output:
        columns = {"angle_deg": ring.angles, "diameter_uas": ring.diameters, "error_uas": ring.errors}
        write_csv(table_path, columns, arguments.overwrite)
        frames = arguments.frames or len(result["times"])
        with plain_style():
            save_figure(ring_figure({str(frames): ring}), figure_path, arguments.overwrite)


def _job_for_figures(arguments: Namespace, names: list[str], result: Result | None) -> Job | None:
    """Set up the job from which the lensing figures are drawn, or give None if `names` holds none of them."""
    lensing_names = sorted(name for name in names if name in LENSING_FIGURES)
    if not lensing_names:
        return None
    job = Job(_load_config(arguments, stored=result), arguments.backend)
    equatorial_names = [name for name in lensing_names if name != "source"]
    if equatorial_names and not job.setup.layout.is_equatorial:
        raise InputError(f"the figure {equatorial_names[0]!r} shows the equator, not cones: add --set camera.cones=90")
    warn_of_unused("figures", job.given, _default_config(arguments, result))
    return job


def _draw_figure(name: str, job: Job | None, result: Result | None) -> "Figure | None":
    """Draw a lensing figure from the job, or another from the result. Give None if there is nothing to show."""
    if job and name in LENSING_FIGURES:
        return LENSING_FIGURES[name](LensingFigureInputs(job.setup, job.backend.request, job.source))
    assert result is not None
    return RESULT_FIGURES[name](FigureData.of(result))


def plot(arguments: Namespace) -> None:
    """Draw the figures that --figure names: by default a result's own, or a configuration's lensing figures."""
    result = _read_if_result(arguments.input)
    folder = as_path(arguments.output)
    asked = arguments.figure or (RESULT_FIGURES if result else LENSING_FIGURES)
    names = [validation.choice("--figure", name, [*RESULT_FIGURES, *LENSING_FIGURES]) for name in asked]
    paths = {name: folder / f"{name}.{arguments.format}" for name in names}
    for name, path in paths.items():
        refuse_existing(path, arguments.overwrite)
        if name in RESULT_FIGURES and (result is None or arguments.set):
            raise InputError(f"the figure {name!r} shows a stored result as it is, so it needs one, and takes no --set")
    job = _job_for_figures(arguments, names, result)

    manifest = Manifest(folder, "plot")
    drawn = []
    for name, path in paths.items():
        with plain_style():
            figure = _draw_figure(name, job, result)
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


def _overrides_change_source(arguments: Namespace, is_plasma: bool) -> bool:
    """Tell whether --set may make the source differ from that of a stored result."""
    for key, _ in _overrides(arguments):
        if key.partition(".")[0] not in _TABLES_APART_FROM_THE_SOURCE:
            return True
        if is_plasma and key in _SKY_KEYS_OF_A_PLASMA:
            return True
    return False


def _job_for_export(arguments: Namespace, result: Result | None) -> Job:
    """Set up the job that renders an export, and warn of the keys that its format does not use."""
    file_format = arguments.format
    if file_format in ("mp4", "gif"):
        given = _load_config(arguments, ("video", True), stored=result)
        config = given.copy()
        config["video"] = resolve({"video": {**(given["video"] or {}), "format": file_format}})["video"]
        job = Job(config, arguments.backend)
        product: Product = "film" if job.setup.filming else "video"
        chosen = given if given["video"] else config  # the user's own video.format may be one of the unused keys
    else:
        chosen = _load_config(arguments, stored=result)
        job = Job(chosen.copy(), arguments.backend)
        product = file_format
    warn_of_unused(product, chosen, _default_config(arguments, result), f".{file_format}")
    return job


def export(arguments: Namespace) -> None:
    """Write a result's stored numbers as CSV, or render a result or a configuration in another format."""
    result = _read_if_result(arguments.input)
    folder = as_path(arguments.output)
    if arguments.format == "csv":
        if result is None or arguments.set:
            raise InputError(f"CSV comes from a stored result as it is, without --set: run {arguments.input} first")
        export_csv(result, folder, arguments.overwrite)
    else:
        job = _job_for_export(arguments, result)
        of_same_source = None if _overrides_change_source(arguments, job.setup.in_janskys) else result
        export_rendered(job, arguments.format, folder, of_same_source, arguments.overwrite, not arguments.quiet)
    print(f"Wrote {arguments.format} to {folder}")


def init(arguments: Namespace) -> None:
    """Write a commented configuration that holds the defaults."""
    with atomic_write(arguments.output, arguments.overwrite) as draft:
        draft.write_text(template(), encoding="utf-8")
    print(f"Wrote {arguments.output}. Run it with: aartgpu run {arguments.output} -o out")

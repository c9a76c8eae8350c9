"""A survey: a run for each case of a grid of settings, spread over Dask workers, and a table of them all.

A survey's folder holds cases/NAME for each run, fields/KEY.h5 for each field that cases share, and survey.csv. Only the
cases that the folder still lacks are run.
"""

import hashlib
import itertools
import logging
import math
import re
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import NamedTuple

import numpy as np

from .._backend.select import resolve_name
from .._config.load import (
    Overrides,
    Settings,
    as_first_released,
    canonical_json,
    existing_files,
    flattened,
    overridden,
    read_settings,
    resolve,
)
from .._config.unused import default_config_of, unused_settings
from .._core import validation
from .._core.errors import Error, FileError, InputError, noting_warnings, warn
from .._core.files import as_path, is_among
from .._core.manifest import FileSet
from .._core.progress import progress_bar
from .._core.resume import WorkDirectory, WorkKind
from .._core.schema import Config
from .._core.types import BackendName, PathLike
from .._io.results import Result, read_result, recorded_version
from .._io.tables import write_csv
from .._version import __version__
from .field import field_work, release_temporary
from .job import Job
from .run import run_job
from .run_folder import is_unfinished
from .workers import Client, check_cluster_arguments, connect, granted_gpus, run_on_workers, worker_backend

TABLE_NAME = "survey.csv"
MAX_CASES = 100_000
_FIT_COLUMNS = ("mean_diameter_uas", "r0_uas", "r1_uas", "r2_uas", "phi0_deg", "rmse")
_OBSERVED_COLUMNS = ("observed_diameter_uas", "observed_error_uas", "true_diameter_uas", "layer_1_diameter_uas")
# The cases resume by themselves, so only the table passes through the survey's own work directory.
_SURVEY_WORK = WorkKind("survey", saved="", scratch=re.escape(TABLE_NAME))
_logger = logging.getLogger(__name__)


# The cases


@dataclass
class Case:
    """One run of a survey, as the survey keeps track of it. `SurveyCase` is what the user gets."""

    changes: dict[str, object]  # the keys that set it apart
    config: Config
    name: str = ""
    field_key: str | None = None  # the same for cases that share a field
    camera_key: str = ""  # the same for cases that may share a camera
    error: str = ""
    notes: tuple[str, ...] = ()  # the warnings that its configuration drew
    input_files: tuple[Path, ...] = ()
    summary: dict[str, object] | None = None  # its cells of the table, if its result has been read already

    def inspect(self, backend: str) -> None:
        """Check the case's settings, and fill in its name and its keys, or its error.

        Its name is a hash of its settings and input files, so that it is found again in a wider survey.
        """
        files = {}
        try:
            job = Job(self.config, backend)
            files = job.setup.input_files()
            self.input_files = tuple(map(Path, files))
            self.field_key = job.field_key if job.problem else None
            self.camera_key = repr((job.setup.view, job.setup.layout))
        except Error as error:
            self.error = str(error)
        self.name = hashlib.sha256(canonical_json([as_first_released(self.config), files]).encode()).hexdigest()[:12]


@dataclass(frozen=True)
class SurveyCase:
    """One run of a survey, in `folder`. `changes` holds the keys that set it apart, such as "view.spin".

    `error` is empty unless it failed. `ran_now` is false if it was there already, or could not start.
    """

    changes: Mapping[str, object]
    folder: Path
    error: str
    ran_now: bool

    @property
    def result(self) -> Result:
        """The case's result, read when it is asked for. If the case failed, this raises a `FileError` that says why."""
        if self.error:
            raise FileError(f"the case {dict(self.changes)} has no result, because it failed: {self.error}")
        return read_result(self.folder)


def expand_cases(settings: Settings) -> list[Case]:
    """List the cases of a survey: every entry of survey.cases, at every point of survey.grid."""
    table = settings.get("survey")
    if not isinstance(table, dict) or not table:
        raise InputError("a survey needs a table [survey.grid] of lists, or [[survey.cases]], or both")
    known_keys = ("grid", "cases")
    unknown = [name for name in table if name not in known_keys]
    if unknown:
        raise InputError(f"unknown key {unknown[0]!r} in [survey]: {validation.suggestion(unknown[0], known_keys)}")
    grid = table.get("grid", {})
    entries = table.get("cases", [{}])
    are_tables = isinstance(entries, list) and entries and all(isinstance(entry, dict) for entry in entries)
    if not (isinstance(grid, dict) and are_tables):
        raise InputError("survey.grid must be a table, and survey.cases a list of tables")

    axes: dict[str, list[object]] = {}
    for name, values in flattened(grid):
        if not isinstance(values, list) or not values:
            raise InputError(f"survey.grid.{name} must be a list of values, not {values!r}")
        axes[name] = values
    count = len(entries) * math.prod(map(len, axes.values()))
    if count > MAX_CASES:
        raise InputError(f"a survey holds at most {MAX_CASES} cases, not {count}")

    base = {name: keys for name, keys in settings.items() if name != "survey"}
    cases = []
    for entry in entries:
        for point in itertools.product(*axes.values()):
            changes = dict(flattened(entry)) | dict(zip(axes, point, strict=True))
            cases.append(Case(changes, resolve(overridden(base, changes.items()))))
    return cases


def _inspect_cases(cases: list[Case], backend: str, baseline: Config, notes: list[str]) -> None:
    """Inspect every case, and warn once of each setting that a case will not use. `notes` apply to them all."""
    for case in cases:
        case.inspect(backend)
        unused = [] if case.error else unused_settings("run", case.config, baseline)
        case.notes = (*notes, *unused)
    for message in dict.fromkeys(note for case in cases for note in case.notes if note not in notes):
        warn(message, UserWarning)


# The table


def is_our_table(path: Path) -> bool:
    """Tell by its header whether a survey wrote this file."""
    with path.open(encoding="utf-8", errors="replace") as file:
        header = file.readline(1 << 20).rstrip()
    with_observed_ring = ",".join(["status", *_FIT_COLUMNS, *_OBSERVED_COLUMNS, "note"])
    without_observed_ring = ",".join(["status", *_FIT_COLUMNS, "note"])
    return header.startswith("case,") and header.endswith((with_observed_ring, without_observed_ring))


def _summarize(result: Result) -> dict[str, object]:
    """Give the table's cells that come from a result: the ring's fit to all its frames, and its warnings."""
    all_frames = str(len(result["times"]))
    notes = [result.ring_notes.get(all_frames), *result.warnings]
    cells: dict[str, object] = {"status": "done", "note": "; ".join(filter(None, notes))}
    fit = result.ring_fits.get(all_frames)
    if fit:
        cells["mean_diameter_uas"] = np.nanmean(fit.diameters)
        shape = fit.circlipse
        if shape:
            cells.update(r0_uas=shape.r0, r1_uas=shape.r1, r2_uas=shape.r2, phi0_deg=shape.phi0, rmse=shape.rmse)
    if "observation/ring/mean" in result:
        cells.update(zip(_OBSERVED_COLUMNS, result["observation/ring/mean"], strict=True))
    return cells


def _table_row(folder: Path, case: Case) -> dict[str, object]:
    """Give a case's cells by their columns. If its result cannot be read, that becomes the case's error."""
    if not case.error and case.summary is None:
        try:
            case.summary = _summarize(read_result(folder / "cases" / case.name))
        except FileError as error:
            case.error = str(error)
    outcome = case.summary or {"status": "failed", "note": case.error}
    return {"case": case.name, **case.changes, **outcome}


def _fits_observed_ring(case: Case) -> bool:
    observation = case.config["observation"]
    return bool(observation and observation["window"])


def write_table(folder: Path, cases: list[Case], path: Path) -> None:
    """Write the table of the survey in `folder` to `path`."""
    varied_keys = dict.fromkeys(name for case in cases for name in case.changes)
    observed_columns = _OBSERVED_COLUMNS if any(map(_fits_observed_ring, cases)) else ()
    columns = ["case", *varied_keys, "status", *_FIT_COLUMNS, *observed_columns, "note"]
    rows = [_table_row(folder, case) for case in cases]
    write_csv(path, {name: np.array([str(row.get(name, "")) for row in rows], object) for name in columns})


def _is_table_edited(outputs: FileSet, settings: Mapping[str, object]) -> bool:
    """Tell whether the table of these very cases was written, and has been changed since."""
    manifest = outputs.manifest()
    is_written = manifest.made_with.get("settings") == settings and (outputs.folder / TABLE_NAME).exists()
    return is_written and not manifest.holds(TABLE_NAME)


# Running the cases


class _SurveyContext(NamedTuple):
    """Where a survey's cases and their fields lie, and how they are run."""

    folder: Path
    backend: str
    overwrite: bool

    def case_folder(self, case: Case) -> Path:
        return self.folder / "cases" / case.name

    def field_path(self, case: Case) -> Path:
        return self.folder / "fields" / f"{case.field_key}.h5"

    def field_work(self, case: Case) -> WorkDirectory | None:
        return field_work(self.field_path(case), self.overwrite, temporary=True) if case.field_key else None


def _build_field_on_worker(case: Case, context: _SurveyContext) -> None:
    job = Job(case.config, worker_backend(context.backend))
    job.field(context.field_work(case), progress=False)


def _run_case_on_worker(case: Case, context: _SurveyContext) -> None:
    notes = list(case.notes)
    with noting_warnings(notes):
        job = Job(case.config, worker_backend(context.backend))
    run_job(
        job,
        context.case_folder(case),
        resume=True,
        overwrite=context.overwrite,
        progress=False,
        figures=False,
        shared_field=context.field_work(case),
        notes=notes,
    )


def _cases_to_run(cases: list[Case], context: _SurveyContext) -> list[Case]:
    """List the cases that are still to be run, and give each of the finished ones its `summary`.

    With `overwrite`, those that another version finished are to be run again.
    """
    missing = []
    older_count = 0
    for case in cases:
        if case.error:
            continue
        folder = context.case_folder(case)
        try:
            result = read_result(folder)
        except FileError:
            missing.append(case)
            continue
        is_older = recorded_version(result) != __version__
        if is_unfinished(folder) or (context.overwrite and is_older):
            missing.append(case)
            continue
        case.summary = _summarize(result)
        if is_older:
            older_count += 1
        with suppress(OSError):  # a kill at the very end of a case leaves its work directory, empty
            (folder / "unfinished").rmdir()
    if older_count:
        warn(
            f"{older_count} of the cases were finished by another version of aartgpu, so they lack the corrections of "
            f"{__version__}: add --overwrite to run them again",
            UserWarning,
        )
    return missing


def _build_shared_fields(cases: list[Case], context: _SurveyContext, client: Client, progress: bool) -> None:
    """Build each field once. If one fails, every case that needs it gets its error."""
    builders = list({case.field_key: case for case in cases if case.field_key}.values())
    if builders:
        _logger.info("building the survey's %d shared fields", len(builders))
    with progress_bar("fields", len(builders), progress and bool(builders)) as bar:
        for builder, error in run_on_workers(client, partial(_build_field_on_worker, context=context), builders):
            bar.update()
            if error is None:
                continue
            for case in cases:
                if case.field_key == builder.field_key:
                    case.error = str(error)


def _run_cases(cases: list[Case], context: _SurveyContext, client: Client, progress: bool) -> None:
    """Run the cases that have no error yet, and note the error of each that fails."""
    # In this order, a worker's next case usually has the camera that it has just traced.
    ready = sorted((case for case in cases if not case.error), key=lambda case: case.camera_key)
    _logger.info("running %d cases", len(ready))
    with progress_bar("cases", len(ready), progress) as bar:
        for case, error in run_on_workers(client, partial(_run_case_on_worker, context=context), ready):
            case.error = str(error or "")
            bar.update()


def _remove_shared_fields(cases: list[Case], context: _SurveyContext) -> None:
    """Remove the fields that a survey built for its own use. The folder may be the user's, with their inputs in it."""
    inputs = [path for case in cases for path in case.input_files]
    kept = {context.field_path(case) for case in cases if case.config["field"]["keep"]}
    paths = {context.field_path(case) for case in cases if case.field_key}
    for path in paths:
        release_temporary(path, keep=path in kept or is_among(path, inputs))
    if paths:
        with suppress(OSError):
            (context.folder / "fields").rmdir()


def survey(
    config: PathLike | Mapping[str, object],
    folder: PathLike,
    *,
    overrides: Overrides = (),
    backend: BackendName = "auto",
    overwrite: bool = False,
    workers: int | None = None,
    scheduler: str | None = None,
    progress: bool = True,
) -> list[SurveyCase]:
    """Do what `aartgpu survey` does, in `folder`: run the cases of the table "survey" that are not there yet.

    The arguments are those of `run`. A case that fails does not stop the others, and says why in its `error`.
    `overwrite` replaces a table that was edited, and runs again the cases that another version began or finished.
    """
    notes: list[str] = []
    with noting_warnings(notes):
        settings = read_settings(config, overrides)
    folder = as_path(folder).absolute()
    cases = expand_cases(settings)
    progress = validation.flag("progress", progress)
    check_cluster_arguments(workers, scheduler)
    backend = resolve_name(backend)
    # A login node may lack what the workers have, and a GPU that we opened could be closed to them.
    inspection_backend = "numpy" if scheduler or granted_gpus(backend) else backend
    _inspect_cases(cases, inspection_backend, default_config_of(config), notes)
    cases = list({case.name: case for case in cases}.values())  # those with the same settings are one
    if all(case.error for case in cases):
        raise InputError(f"no case can run; the first fails because {cases[0].error}")

    context = _SurveyContext(folder, backend, validation.flag("overwrite", overwrite))
    inputs = [*existing_files(config), *(path for case in cases for path in case.input_files)]
    outputs = FileSet(folder, "survey", [TABLE_NAME], stamped=is_our_table, inputs=inputs)
    work = WorkDirectory(_SURVEY_WORK, outputs, folder, resume=True, overwrite=context.overwrite)
    with work.locked():
        missing = _cases_to_run(cases, context)
        finished_count = sum(case.summary is not None for case in cases)
        if finished_count:
            _logger.info("resuming the survey in %s, with %d of its %d cases done", folder, finished_count, len(cases))
        else:
            _logger.info("starting a survey of %d cases in %s", len(cases), folder)
        table_settings = {"cases": [case.name for case in cases]}
        if not (missing or context.overwrite) and _is_table_edited(outputs, table_settings):
            warn(f"the survey is finished, but {TABLE_NAME} has been changed since, and is left", UserWarning)
            return [SurveyCase(case.changes, context.case_folder(case), case.error, ran_now=False) for case in cases]
        work.extend(table_settings, {})
        (folder / "cases").mkdir(exist_ok=True)
        if missing:
            with connect(backend, workers, scheduler) as client:
                _build_shared_fields(missing, context, client, progress)
                _run_cases(missing, context, client, progress)
        write_table(folder, cases, work.path / TABLE_NAME)
        work.publish({TABLE_NAME: work.path / TABLE_NAME})
        if not any(case.error for case in missing):
            _remove_shared_fields(cases, context)
    ran_now = {case.name for case in missing}
    return [SurveyCase(case.changes, context.case_folder(case), case.error, case.name in ran_now) for case in cases]

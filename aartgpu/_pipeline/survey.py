"""Running the cases that a folder still lacks, with their shared fields."""

import re
from collections.abc import Mapping
from contextlib import suppress
from functools import partial
from pathlib import Path
from typing import NamedTuple

from .._backend.select import resolve_name
from .._config.load import Overrides, existing_files, read_settings
from .._config.unused import default_config_of, unused_settings
from .._core import validation
from .._core.errors import FileError, InputError, noting_warnings, warn
from .._core.files import as_path, is_among
from .._core.manifest import FileSet
from .._core.progress import progress_bar
from .._core.resume import Settings, WorkDirectory, WorkKind
from .._core.types import BackendName, PathLike
from .._io.results import FILE_NAME, read_result
from .._version import __version__
from .dask_cluster import Client, check_place, completed, connect, granted_gpus, worker_backend
from .field_build import field_work, release_temporary
from .job import Job
from .run import run_job
from .run_folder import is_unfinished, version_of_result
from .survey_cases import Case, SurveyCase, expand
from .survey_table import TABLE_NAME, is_our_table, write_table

# The cases resume by themselves, so only the table passes through the survey's own work directory.
_SURVEY = WorkKind("survey", saved="", scratch=re.escape(TABLE_NAME))


class _Place(NamedTuple):
    """Where a survey's cases and their fields lie, and how they are run."""

    folder: Path
    backend: str
    overwrite: bool

    def of_case(self, case: Case) -> Path:
        return self.folder / "cases" / case.name

    def of_field(self, case: Case) -> Path:
        return self.folder / "fields" / f"{case.field_key}.h5"

    def field_work(self, case: Case) -> WorkDirectory | None:
        return field_work(self.of_field(case), self.overwrite, temporary=True) if case.field_key else None


def _build_field(case: Case, place: _Place) -> None:
    Job(case.config, worker_backend(place.backend)).field(place.field_work(case), progress=False)


def _run_case(case: Case, place: _Place) -> None:
    notes = list(case.notes)
    with noting_warnings(notes):
        job = Job(case.config, worker_backend(place.backend))
    run_job(
        job,
        place.of_case(case),
        resume=True,
        overwrite=place.overwrite,
        progress=False,
        figures=False,
        shared_field=place.field_work(case),
        notes=notes,
    )


def _remove_shared_fields(place: _Place, cases: list[Case]) -> None:
    """Only those that a survey built for its own use. The folder may be the user's, with their inputs in it."""
    inputs = [path for case in cases for path in case.input_files]
    kept = {place.of_field(case) for case in cases if case.config["field"]["keep"]}
    paths = {place.of_field(case) for case in cases if case.field_key}
    for path in paths:
        release_temporary(path, keep=path in kept or is_among(path, inputs))
    if paths:
        with suppress(OSError):
            (place.folder / "fields").rmdir()


def _finished_by(folder: Path) -> str | None:
    """Give the version that finished a case, or None if it has no result that can be read."""
    try:
        read_result(folder)
        return version_of_result(folder / FILE_NAME)
    except FileError:
        return None


def _missing(cases: list[Case], place: _Place) -> list[Case]:
    """List the cases that are still to be run. With `overwrite`, so are those that another version finished."""
    missing = []
    older = 0
    for case in cases:
        folder = place.of_case(case)
        if case.error:
            continue
        version = _finished_by(folder)
        if version is None or is_unfinished(folder) or (place.overwrite and version != __version__):
            missing.append(case)
        else:
            older += version != __version__
            with suppress(OSError):  # a kill at the very end of a case leaves its work directory, empty
                (folder / "unfinished").rmdir()
    if older:
        warn(
            f"{older} of the cases were finished by another version of aartgpu, so they lack the corrections of "
            f"{__version__}: add --overwrite to run them again",
            UserWarning,
        )
    return missing


def _is_edited(table: FileSet, listed: Settings) -> bool:
    """Tell whether the table of these very cases was written, and has been changed since."""
    manifest = table.manifest()
    is_written = manifest.made_with.get("settings") == listed and (table.folder / TABLE_NAME).exists()
    return is_written and not manifest.holds(TABLE_NAME)


def _run_missing(cases: list[Case], place: _Place, client: Client, progress: bool) -> None:
    builders = list({case.field_key: case for case in cases if case.field_key}.values())
    with progress_bar("fields", len(builders), progress and bool(builders)) as bar:
        for builder, error in completed(client, partial(_build_field, place=place), builders):
            bar.update()
            for case in cases if error else ():
                case.error = str(error) if case.field_key == builder.field_key else case.error
    # In this order, a worker's next case usually has the camera that it has just traced.
    ready = sorted((case for case in cases if not case.error), key=lambda case: case.camera_key)
    with progress_bar("cases", len(ready), progress) as bar:
        for case, error in completed(client, partial(_run_case, place=place), ready):
            case.error = str(error or "")
            bar.update()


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
    with noting_warnings(notes := list[str]()):
        settings = read_settings(config, overrides)
    folder, found, progress = as_path(folder).absolute(), expand(settings), validation.flag("progress", progress)
    check_place(workers, scheduler)
    backend = resolve_name(backend)
    # A login node may lack what the workers have, and a GPU that we opened could be closed to them.
    judge = "numpy" if scheduler or granted_gpus(backend) else backend
    baseline = default_config_of(config)
    for case in found:
        case.inspect(judge)
        unused = [] if case.error else unused_settings("run", case.config, baseline)
        case.notes = (*notes, *unused)
    for message in dict.fromkeys(note for case in found for note in case.notes if note not in notes):
        warn(message, UserWarning)
    cases = list({case.name: case for case in found}.values())
    if all(case.error for case in cases):
        raise InputError(f"no case can run; the first fails because {cases[0].error}")
    place = _Place(folder, backend, validation.flag("overwrite", overwrite))
    inputs = [*existing_files(config), *(path for case in cases for path in case.input_files)]
    outputs = FileSet(folder, "survey", [TABLE_NAME], stamped=is_our_table, inputs=inputs)
    work = WorkDirectory(_SURVEY, outputs, folder, True, place.overwrite)
    with work.locked():
        missing = _missing(cases, place)
        listed = {"cases": [case.name for case in cases]}
        if not (missing or place.overwrite) and _is_edited(outputs, listed):
            warn(f"the survey is finished, but {TABLE_NAME} has been changed since, and is left", UserWarning)
            return [SurveyCase(case.changes, place.of_case(case), case.error, False) for case in cases]
        work.extend(listed, {})
        (folder / "cases").mkdir(exist_ok=True)
        if missing:
            with connect(backend, workers, scheduler) as client:
                _run_missing(missing, place, client, progress)
        write_table(folder, cases, work.path / TABLE_NAME)
        work.publish({TABLE_NAME: work.path / TABLE_NAME})
        if not any(case.error for case in missing):
            _remove_shared_fields(place, cases)
    ran = {case.name for case in missing}
    return [SurveyCase(case.changes, place.of_case(case), case.error, case.name in ran) for case in cases]

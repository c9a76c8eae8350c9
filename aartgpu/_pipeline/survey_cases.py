"""The cases of a survey."""

import hashlib
import itertools
import math
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path

from .._config.load import Settings, as_first_released, canonical_json, flattened, overridden, resolve
from .._core.errors import Error, FileError, InputError
from .._core.schema import Config
from .._core.validation import suggestion
from .._io.results import Result, read_result
from .job import Job

MOST_CASES = 100_000


@dataclass
class Case:
    changes: dict[str, object]
    config: Config
    name: str = ""
    field_key: str | None = None
    camera_key: str = ""
    error: str = ""
    notes: tuple[str, ...] = ()
    input_files: tuple[Path, ...] = ()

    def inspect(self, backend: str) -> None:
        """Its name follows from its settings and input files, so that it is found again in a wider survey."""
        files = {}
        try:
            job = Job(self.config, backend)
            files = job.setup.input_files()
            self.input_files = tuple(map(Path, files))
            self.field_key, self.camera_key = (
                job.field_key if job.problem else None,
                repr((job.setup.view, job.setup.layout)),
            )
        except Error as error:
            self.error = str(error)
        self.name = hashlib.sha256(canonical_json([as_first_released(self.config), files]).encode()).hexdigest()[:12]


def expand(settings: Settings) -> list[Case]:
    """Every entry of survey.cases, at every point of survey.grid."""
    base, survey = {name: table for name, table in settings.items() if name != "survey"}, settings.get("survey")
    if not isinstance(survey, dict) or not survey:
        raise InputError("a survey needs a table [survey.grid] of lists, or [[survey.cases]], or both")
    for name in survey.keys() - {"grid", "cases"}:
        raise InputError(f"unknown key {name!r} in [survey]: {suggestion(name, ('grid', 'cases'))}")
    grid, listed = survey.get("grid", {}), survey.get("cases", [{}])
    if (
        not isinstance(grid, dict)
        or not isinstance(listed, list)
        or not listed
        or not all(isinstance(case, dict) for case in listed)
    ):
        raise InputError("survey.grid must be a table, and survey.cases a list of tables")
    axes: dict[str, list[object]] = {}
    for name, values in flattened(grid):
        if not isinstance(values, list) or not values:
            raise InputError(f"survey.grid.{name} must be a list of values, not {values!r}")
        axes[name] = values
    if (count := len(listed) * math.prod(map(len, axes.values()))) > MOST_CASES:
        raise InputError(f"a survey holds at most {MOST_CASES} cases, not {count}")
    points = itertools.product(listed, itertools.product(*axes.values()))
    changes = [{**dict(flattened(case)), **dict(zip(axes, values, strict=True))} for case, values in points]
    return [Case(change, resolve(overridden(base, change.items()))) for change in changes]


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
        """Read when it is asked for. For a case that failed, this raises a `FileError` that says why."""
        if self.error:
            raise FileError(f"the case {dict(self.changes)} has no result, because it failed: {self.error}")
        return read_result(self.folder)

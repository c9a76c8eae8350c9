"""The result folder of a run: what it will hold, and what must stay the same for the run to resume."""

import hashlib
import re
from collections.abc import Collection
from pathlib import Path

from .._config.load import canonical_json, resolve, settings_to_resume_by, without_unused_field
from .._core.errors import FileError, warn
from .._core.files import is_among
from .._core.hdf5 import reading
from .._core.manifest import FileSet, listed
from .._core.resume import THIS_PROGRAM, VERSION, Settings, WorkDirectory, WorkKind
from .._core.schema import Config
from .._film.work import film_work
from .._film.writers import single_file
from .._io.results import FILE_NAME, read_result, recorded_inputs
from .._version import __version__
from . import run_observation
from .field_build import field_work
from .job import Job
from .result_figures import RESULT_FIGURES

FIELD_NAME = "field.h5"
FIGURES = [f"{name}.png" for name in RESULT_FIGURES]
_FILMS = "movie.mp4", "movie.gif"
# A field is no part of the family: being costly, one that an earlier run kept is left.
_FAMILY = "|".join(map(re.escape, [*_FILMS, run_observation.FILE_NAME, *FIGURES, FILE_NAME]))
RUN = WorkKind(
    "run",
    saved=r"frames-\d{7}\.npz|field\.h5|movie\.(mp4|gif)",
    scratch=rf"{_FAMILY}|\.aartgpu-film-movie\.(mp4|gif)\.json",
)


def _settings(config: Config, input_files: dict[str, tuple[int, int]]) -> Settings:
    return settings_to_resume_by(resolve(without_unused_field(config)), input_files)  # older results lack newer keys


def _output_names(job: Job, figures: bool) -> list[str]:
    """List all that the run may write. Which of the figures apply is known only once they are drawn."""
    names = []
    if job.problem and job.keeps_field:
        names.append(FIELD_NAME)
    if video := job.setup.config["video"]:
        names.append(f"movie.{video['format']}")
    if job.setup.observing:
        names.append(run_observation.FILE_NAME)
    if figures:
        names += FIGURES
    return [*names, FILE_NAME]


def is_unfinished(folder: Path) -> bool:
    """Tell whether a run has begun in this folder and has not ended."""
    return WorkDirectory(RUN, FileSet(folder, None, []), folder, False, False).is_begun


def version_of_result(path: Path) -> str:
    with reading(path, "result") as file:
        return str(file.attrs["aartgpu_version"])


class Folder:
    """All is made in `work`, and moved out at the end, result.h5 last. `stamp` marks the work of this very run.

    `inputs` are the files that the command read besides those of the job, such as its configuration.
    """

    def __init__(
        self,
        path: Path,
        job: Job,
        resume: bool = False,
        overwrite: bool = False,
        figures: bool = True,
        inputs: Collection[Path] = (),
    ) -> None:
        input_files = job.setup.input_files()
        self._job = job
        self.path = path
        self.work = path / "unfinished"
        self.result = path / FILE_NAME
        self.outputs = FileSet(
            path, "run", _output_names(job, figures), _FAMILY, inputs=[*inputs, *map(Path, input_files)]
        )
        self.field = field_work(self.work / FIELD_NAME, overwrite)
        films = [film_work(single_file(self.work / name), self.work / name, True, True) for name in _FILMS]
        self.directory = WorkDirectory(RUN, self.outputs, path, resume, overwrite, [self.field, *films])
        self._settings = _settings(job.setup.config, input_files)
        self._program = {**THIS_PROGRAM, "the backend": job.backend.name}
        self.stamp = hashlib.sha256(canonical_json({**self._settings, **self._program}).encode()).hexdigest()

    def _settings_of_result(self) -> Settings | None:
        try:
            done = read_result(self.result)
        except FileError:
            return None
        version = version_of_result(self.result)
        config = done.config.copy()
        if version != __version__ and config["sky"] == self._job.given["sky"]:
            config["sky"] = self._job.setup.config["sky"]  # results of format 2 hold the sky as it was typed
        return {VERSION: version, **_settings(config, recorded_inputs(done))}

    def lacking(self, owns_field: bool) -> list[str]:
        """Name the outputs that are gone and that only the whole run can make again, which leaves out the figures."""
        names = [name for name in self.outputs.names if name not in FIGURES and (owns_field or name != FIELD_NAME)]
        return [name for name in names if not (self.path / name).exists()]

    def begin(self, owns_field: bool = True) -> bool:
        """Under the directory's lock, start or resume the run, and tell whether there is anything left to do."""
        must_redo = self.directory.overwrite and bool(self.lacking(owns_field))
        if self.directory.begin(
            self._settings, self._program, lambda: None if must_redo else self._settings_of_result()
        ):
            return True
        if lacking := self.lacking(owns_field):
            warn(f"{self.path} is finished, but lacks {listed(lacking)}: add --overwrite to run it again", UserWarning)
        return False

    def require_current(self) -> None:
        """Dask cannot stop a task that has begun, so a worker may outlive its run and find another in the folder."""
        self.directory.require_current(self._settings, self._program)

    def publish(self) -> None:
        staged = {name: self.work / name for name in self.outputs.names}
        self.directory.publish({name: path for name, path in staged.items() if path.exists()})
        field = self.path / FIELD_NAME
        if FIELD_NAME not in staged and field.exists() and not is_among(field, self.outputs.inputs):
            warn(f"{field} is left, though it is not from this run", UserWarning)

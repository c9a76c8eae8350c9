"""The result folder of a run: what it will hold, and what must stay the same for the run to resume."""

import hashlib
import re
from collections.abc import Collection
from pathlib import Path

from .._config.load import canonical_json, resolve, settings_to_resume_by, without_unused_field
from .._core.errors import FileError, warn
from .._core.files import is_among
from .._core.manifest import FileSet, listed
from .._core.resume import THIS_PROGRAM, VERSION, Settings, WorkDirectory, WorkKind
from .._core.schema import Config
from .._film.work import film_work
from .._film.writers import single_file
from .._io.results import FILE_NAME, read_result, recorded_inputs, recorded_version
from .._version import __version__
from .field import field_work
from .figures import RESULT_FIGURES
from .job import Job

FIELD_NAME = "field.h5"
OBSERVATION_NAME = "observation.uvfits"
FIGURE_NAMES = [f"{name}.png" for name in RESULT_FIGURES]
_FILM_NAMES = ("movie.mp4", "movie.gif")
# The outputs of an earlier run that a new one replaces or removes. A kept field is costly, so it is not among them.
_OUTPUT_PATTERN = "|".join(map(re.escape, [*_FILM_NAMES, OBSERVATION_NAME, *FIGURE_NAMES, FILE_NAME]))
_RUN_WORK = WorkKind(
    "run",
    saved=r"frames-\d{7}\.npz|field\.h5|movie\.(mp4|gif)",
    scratch=rf"{_OUTPUT_PATTERN}|\.aartgpu-film-movie\.(mp4|gif)\.json",
)


def _resume_settings(config: Config, input_files: dict[str, tuple[int, int]]) -> Settings:
    """Give the settings that decide a run's result. They are resolved again, since older results lack newer keys."""
    return settings_to_resume_by(resolve(without_unused_field(config)), input_files)


def _output_names(job: Job, figures: bool) -> list[str]:
    """List all that the run may write. Which of the figures apply is known only once they are drawn."""
    names = []
    if job.problem and job.keeps_field:
        names.append(FIELD_NAME)
    video = job.setup.config["video"]
    if video:
        names.append(f"movie.{video['format']}")
    if job.setup.observing:
        names.append(OBSERVATION_NAME)
    if figures:
        names += FIGURE_NAMES
    return [*names, FILE_NAME]


def is_unfinished(folder: Path) -> bool:
    """Tell whether a run has begun in this folder and has not ended."""
    return WorkDirectory(_RUN_WORK, FileSet(folder, None, []), folder, resume=False, overwrite=False).is_begun


class RunFolder:
    """The folder of one run. Every output is made in its subfolder `work` and moved out at the end, result.h5 last.

    `stamp` is a hash of the settings, the version and the backend, which marks the blocks of this very run. `inputs`
    are the files that the command read besides those of the job, such as its configuration.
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
        all_inputs = [*inputs, *map(Path, input_files)]
        self._job = job
        self.path = path
        self.work = path / "unfinished"
        self.result = path / FILE_NAME
        self.outputs = FileSet(path, "run", _output_names(job, figures), _OUTPUT_PATTERN, inputs=all_inputs)
        self.field = field_work(self.work / FIELD_NAME, overwrite)
        films = [film_work(single_file(self.work / name), self.work / name, True, True) for name in _FILM_NAMES]
        self.directory = WorkDirectory(_RUN_WORK, self.outputs, path, resume, overwrite, nested=[self.field, *films])
        self._settings = _resume_settings(job.setup.config, input_files)
        self._program = {**THIS_PROGRAM, "the backend": job.backend.name}
        self.stamp = hashlib.sha256(canonical_json({**self._settings, **self._program}).encode()).hexdigest()

    def _settings_of_result(self) -> Settings | None:
        """Read the settings and the version of the result that is here, or give None if none can be read."""
        try:
            result = read_result(self.result)
        except FileError:
            return None
        version = recorded_version(result)
        config = result.config.copy()
        if version != __version__ and config["sky"] == self._job.given["sky"]:
            config["sky"] = self._job.setup.config["sky"]  # results of format 2 hold the sky as it was typed
        return {VERSION: version, **_resume_settings(config, recorded_inputs(result))}

    def missing_outputs(self, owns_field: bool) -> list[str]:
        """Name the outputs that are gone and that only the whole run can make again, which leaves out the figures."""
        names = [name for name in self.outputs.names if name not in FIGURE_NAMES and (owns_field or name != FIELD_NAME)]
        return [name for name in names if not (self.path / name).exists()]

    def begin(self, owns_field: bool = True) -> bool:
        """Under the directory's lock, start or resume the run, and tell whether there is anything left to do."""
        must_redo = self.directory.overwrite and bool(self.missing_outputs(owns_field))

        def finished_settings() -> Settings | None:
            return None if must_redo else self._settings_of_result()

        if self.directory.begin(self._settings, self._program, finished_settings):
            return True
        missing = self.missing_outputs(owns_field)
        if missing:
            warn(f"{self.path} is finished, but lacks {listed(missing)}: add --overwrite to run it again", UserWarning)
        return False

    def require_current(self) -> None:
        """Refuse to go on if another run has taken over the folder.

        Dask cannot stop a task that has begun, so a worker may outlive its run.
        """
        self.directory.require_current(self._settings, self._program)

    def publish(self) -> None:
        """Move the finished outputs into place, and remove the run's work."""
        staged = {name: self.work / name for name in self.outputs.names}
        self.directory.publish({name: path for name, path in staged.items() if path.exists()})
        field = self.path / FIELD_NAME
        if FIELD_NAME not in staged and field.exists() and not is_among(field, self.outputs.inputs):
            warn(f"{field} is left, though it is not from this run", UserWarning)

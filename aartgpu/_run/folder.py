"""The result folder: one writer at a time, nothing overwritten unasked, and unfinished work kept apart."""

import json
import shutil
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from .._config.load import canonical, flattened
from .._errors import FileError
from .._io.atomic import exclusive, replacing
from .._io.hdf5 import FORMAT_VERSION
from .._io.results import FILE_NAME, read_result
from .._version import __version__
from .figures import RESULT_FIGURES
from .job import Job

OUTPUTS = ("field.h5", "movie.mp4", "movie.gif", *(f"{name}.png" for name in RESULT_FIGURES), FILE_NAME)


def _request(config: dict[str, Any], input_files: dict[str, Any]) -> dict[str, Any]:
    settings = dict(flattened({**config, "source": dict(enumerate(config["source"]))}))
    return settings | {f"the size and date of {path}": version for path, version in input_files.items()}


def _identity(job: Job) -> dict[str, Any]:
    """Whatever decides the numbers."""
    program = {"format_version": FORMAT_VERSION, "the version of aartgpu": __version__, "the backend": job.backend.name}
    return _request(job.config, job.input_files()) | program


def _refuse_change(folder: Path, before: dict[str, Any], now: dict[str, Any]) -> None:
    for key in {**now, **before}:
        if canonical(before.get(key)) != canonical(now.get(key)):
            raise FileError(
                f"cannot resume {folder}: {key} was {before.get(key)}, and is now {now.get(key)}. "
                "Restore it, choose another folder, or start again with --overwrite"
            )


class Folder:
    """All is made in `work`, and moved out at the end, result.h5 last."""

    def __init__(self, path: Path) -> None:
        self.path, self.work, self.result = path, path / "unfinished", path / FILE_NAME
        self._record = self.work / "run.json"

    @contextmanager
    def claimed(self, job: Job, resume: bool, overwrite: bool) -> Iterator[bool]:
        """Yields whether there is anything left to do."""
        if self.path.exists() and not self.path.is_dir():
            raise FileError(f"{self.path} is a file, not a folder")
        with exclusive(self.path / ".lock", self.path):
            begun = self._holds_work()
            if resume and not begun and self.result.exists():
                done = read_result(self.result)
                _refuse_change(
                    self.path, _request(done.config, done._input_files), _request(job.config, job.input_files())
                )
                yield False
                return
            if resume and begun:
                self._check_record(job)
            else:
                self._start_afresh(job, begun, overwrite)
            for draft in self.work.glob(".*.unfinished"):
                draft.unlink()
            try:
                yield True
            finally:
                if self._record.exists() and not self._holds_work():  # nothing to resume, so nothing to be in the way
                    shutil.rmtree(self.work, ignore_errors=True)

    def _holds_work(self) -> bool:
        return self._record.exists() and any(entry != self._record for entry in self.work.glob("[!.]*"))

    def _check_record(self, job: Job) -> None:
        try:
            before = dict(json.loads(self._record.read_text(encoding="utf-8")))
        except (ValueError, TypeError):
            raise FileError(
                f"{self._record} is damaged, so the run cannot resume: start again with --overwrite"
            ) from None
        _refuse_change(self.path, before, _identity(job))

    def _start_afresh(self, job: Job, begun: bool, overwrite: bool) -> None:
        taken = [name for name in OUTPUTS if (self.path / name).exists()]
        reads_field = str((self.path / "field.h5").resolve()) in job.input_files()
        if "field.h5" in taken and reads_field and not (job.problem and job.keeps_field):
            taken.remove("field.h5")
        if begun and not overwrite:
            raise FileError(
                f"{self.path} holds an unfinished run: add --resume to go on, or --overwrite to start again"
            )
        if taken and not overwrite:
            raise FileError(f"{self.path / taken[-1]} exists already: choose another folder, or add --overwrite")
        if begun:
            for entry in set(self.work.iterdir()) - {self._record}:
                shutil.rmtree(entry) if entry.is_dir() else entry.unlink()
        elif not self._record.exists() and any(self.work.glob("[!.]*")):
            raise FileError(f"{self.work} holds files that are not from a run: choose another folder")
        with replacing(self._record) as draft:
            draft.write_text(json.dumps(_identity(job), indent=1), encoding="utf-8")

    def publish(self, job: Job) -> None:
        """An earlier result goes first, so it is never seen beside the new pictures. A field is left, being costly."""
        self.result.unlink(missing_ok=True)
        for name in OUTPUTS:
            if name == "field.h5" and not job.keeps_field:
                continue
            if (self.work / name).exists():
                (self.work / name).replace(self.path / name)
            elif name != "field.h5":
                (self.path / name).unlink(missing_ok=True)
        # One rename retires the record and the blocks together, so a kill here cannot leave half of them.
        spent = self.path / ".spent.unfinished"
        shutil.rmtree(spent, ignore_errors=True)
        shutil.rmtree(self.work.rename(spent), ignore_errors=True)

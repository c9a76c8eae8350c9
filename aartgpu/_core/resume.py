"""The work directory, through which every long job saves its work, resumes it, and hands over its files.

A job keeps its pieces in a directory beside its outputs, under a record of its settings. When all is done, the outputs
are moved into place and the directory goes. Each step leaves a state from which the job can go on, whenever it is
killed. The rules are the same for every job:

- An input is never replaced. A file that the user wrote or changed is replaced only with `overwrite`.
- Saved work is discarded only with `overwrite`, and together with `resume` only if its settings have changed.
- With `resume`, finished work is a success, and a changed setting is refused by name.
"""

import json
import logging
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, NamedTuple, TypeAlias

from .._version import __version__
from .constants import FORMAT_VERSION
from .errors import FileError, InputError, ResourceError, warn
from .files import DRAFT, atomic_write, drafts_of, exclusive, reason, refuse_input
from .manifest import FileSet, fingerprint, matches, named_like
from .signals import defer_signals

Settings: TypeAlias = Mapping[str, Any]  # values that JSON can hold, by names that read well in a message

VERSION = "the version of aartgpu"
THIS_PROGRAM = {VERSION: __version__}
_logger = logging.getLogger(__name__)
_LOCK = r"lock(\.held)?"
_NO_FILE = "(?!)"  # a pattern that matches nothing


def first_difference(before: Settings, now: Settings) -> str | None:
    """Describe the first setting that differs, or give None if all are the same."""
    for key in {**now, **before}:
        if before.get(key) != now.get(key):
            return f"{key} was {_shown(before.get(key))}, and is now {_shown(now.get(key))}"
    return None


def _shown(value: object) -> str:
    return "unset" if value is None else str(value)[:200]


def _as_stored(settings: Settings) -> dict[str, Any]:
    """Give the settings as they would come back from a record, with lists for tuples."""
    return dict(json.loads(json.dumps(settings)))


class WorkKind(NamedTuple):
    """What sets one kind of job apart from the others."""

    noun: str  # for messages, and for the name of its record
    saved: str  # a pattern for the files that hold its saved work
    scratch: str  # a pattern for its other files, which are quickly made again
    difference: Callable[[Settings, Settings], str | None] = first_difference
    state_is_work: bool = False  # whether the state in its record is itself too costly to lose
    older_record: str = _NO_FILE  # the name of a record of format 2 that held one setting, as plain text


@dataclass
class Record:
    """What a work directory says of its job."""

    settings: dict[str, Any]
    state: dict[str, Any] = field(default_factory=dict)  # whatever else the job needs in order to go on
    extends: bool = False  # whether it adds to finished work of the same settings
    may_replace: dict[str, str | None] = field(default_factory=dict)  # the fingerprints of what `overwrite` gave up
    publishing: dict[str, str] = field(default_factory=dict)  # once all is done, the file that becomes each output
    keeps_work: bool = False  # whether the saved work is to stay after that

    @classmethod
    def parse(cls, text: str) -> "Record":
        content = dict(json.loads(text))
        if "work" in content:
            return cls(**content["work"])
        # In format 2, a run's record was its settings alone. Other records had their state beside their settings.
        settings = dict(content.pop("settings", content))
        state = {} if VERSION in content else content
        return cls({VERSION: settings[VERSION], **settings}, state)


class WorkDirectory:
    """The directory `path`, in which one job works toward its `outputs`. Making this object touches no file.

    Messages call the outputs `title`. The work directories of the jobs that this one runs within its own are `nested`.
    Use it as follows:

        with work.locked():
            if work.begin(settings, THIS_PROGRAM):
                ...  # write into work.path whatever is not there yet
                work.publish({name: work.path / name})
    """

    def __init__(
        self,
        kind: WorkKind,
        outputs: FileSet,
        title: Path,
        resume: bool,
        overwrite: bool,
        nested: Sequence["WorkDirectory"] = (),
    ) -> None:
        self._kind = kind
        self._outputs = outputs
        self.title = title
        self._resume = resume
        self.overwrite = overwrite
        self._nested = nested
        if title == outputs.folder:
            self.path = title / "unfinished"
            self._lock = title / ".lock"
        else:
            self.path = title.with_name(f"{title.name}.unfinished")
            self._lock = self.path / "lock"
        self._record_path = self.path / f"{kind.noun}.json"
        self._record: Record | None = None  # set once this process has begun the job

    # What is on the disk

    def _record_files(self) -> list[Path]:
        current = [self._record_path] if self._record_path.exists() else []
        return [*named_like(self.path, self._kind.older_record), *current]

    def _stored_record(self) -> Record | None:
        """Read the record. It is None if there is none, or if it is damaged."""
        paths = self._record_files()
        if not paths:
            return None
        try:
            text = paths[-1].read_text(encoding="utf-8")
            return Record.parse(text) if paths[-1] == self._record_path else Record({paths[-1].name: text})
        except (ValueError, TypeError, KeyError):
            return None

    @property
    def is_begun(self) -> bool:
        """Whether a job has begun here and has not yet ended."""
        return bool(self._record_files())

    @property
    def holds_saved_work(self) -> bool:
        if not self.is_begun:
            return False
        record = self._stored_record()
        if record and record.publishing:
            return True
        if self._kind.state_is_work and (record is None or record.state):
            return True
        return bool(named_like(self.path, self._kind.saved)) or any(nested.holds_saved_work for nested in self._nested)

    def _work_files(self) -> list[Path]:
        return [path for path in named_like(self.path, f"{self._kind.saved}|{self._kind.scratch}") if not path.is_dir()]

    # Refusals, none of which changes anything

    def check(self) -> None:
        """Refuse whatever can be refused without knowing the settings. Call it before any long preparation."""
        folder = self._outputs.folder
        for place in folder, self.path:
            if place.exists() and not place.is_dir():
                raise FileError(f"{place} is a file, not a folder: move it, or choose another output")
        self._refuse_foreign_work()
        for path in self._work_files():
            refuse_input(path, self._outputs.inputs)
        self._outputs.refuse(overwrite=True)
        if self._resume or self.overwrite:
            return
        if self.holds_saved_work:
            raise FileError(
                f"{self.title} has an unfinished {self._kind.noun}: "
                "add --resume to go on, or --overwrite to start again"
            )
        self._outputs.refuse(overwrite=False)

    def _refuse_foreign_work(self) -> None:
        """Files that are named like our work are ours only beside our record."""
        if self.is_begun and self._stored_record() is None:
            text = self._record_files()[-1].read_bytes()
            is_foreign = not (b"aartgpu" in text or not text.strip(b"\0") or named_like(self.path, self._kind.saved))
        else:
            is_foreign = not self.is_begun and bool(self._work_files())
        if is_foreign:
            raise FileError(
                f"{self.path} holds files that are not from a {self._kind.noun}: move them, or choose another output"
            )

    def _refuse_change(self, change: str) -> None:
        remedy = "Finish it with that version" if change.startswith(VERSION) else "Restore that"
        raise FileError(
            f"cannot resume {self.title}: {change}. {remedy}, choose another output, or add --overwrite to start again"
        )

    def _refuse_users_files(self, record: Record, names: Sequence[str]) -> None:
        """Our own earlier outputs may go, since `begin` saw to that, but the user's files need `overwrite`."""
        manifest = self._outputs.manifest()
        for name in names:
            path = self._outputs.folder / name
            if not path.exists() or manifest.holds(name) or (not manifest.lists(name) and self._outputs.stamped(path)):
                continue
            if self.overwrite:
                record.may_replace[name] = fingerprint(path)
            elif not matches(path, record.may_replace.get(name)):
                raise FileError(
                    f"{path} is not from a {self._kind.noun} here, or has been changed since, and would be replaced: "
                    "move it, or add --overwrite to give it up and go on"
                )

    # The steps of a job

    @contextmanager
    def locked(self) -> Iterator[None]:
        """Keep other processes out. Afterwards, a directory with nothing to resume is removed."""
        self.check()
        with exclusive(self._lock, self.title):
            keeps_record = True
            try:
                self.check()  # another process may have been at work until now
                yield
            except (InputError, ResourceError):
                keeps_record = False  # the same command would only fail again
                raise
            except OSError as error:
                if isinstance(error, FileError | BrokenPipeError):
                    raise
                raise FileError(f"cannot write {error.filename or self.title}: {reason(error)}") from None
            finally:
                self._tidy(keeps_record)

    def _tidy(self, keeps_record: bool) -> None:
        # Beside earlier outputs, even a record without saved work matters: it says that they may be replaced.
        has_outputs = any((self._outputs.folder / name).exists() for name in self._outputs.names)
        with suppress(OSError):
            if self._record is not None and not self.holds_saved_work and not (keeps_record and has_outputs):
                self.discard()
            elif not self.is_begun:
                self._remove_directory()

    def begin(
        self, settings: Settings, program: Settings, finished: Callable[[], Settings | None] | None = None
    ) -> bool:
        """Start the job or take it up again, and tell whether there is anything left to do.

        `settings` decide the outputs. Those in `program`, such as the version and the backend, must only stay the same
        while the job is unfinished. `finished` gives both as the outputs that are there were made with, or None if
        there are none. By default it asks the manifest.
        """
        wanted = _as_stored({**program, **settings})
        if self._resume and self.is_begun and self._resume_if_unchanged(wanted):
            return self._record is not None
        earlier = (finished or self._made_with)() if self._resume else None
        if earlier is not None and self._accept_finished(_as_stored(earlier), wanted, program):
            self._clear()
            return False
        record = Record(wanted)
        self._outputs.refuse(self.overwrite)
        self._refuse_users_files(record, self._outputs.names)
        self._start(record)
        return True

    def _resume_if_unchanged(self, wanted: Settings) -> bool:
        """Go on with the job that was begun here, if its settings are these."""
        record = self._stored_record()
        change = self._kind.difference(record.settings, wanted) if record else f"{self._record_path} is damaged"
        if record is None or change:
            if self.holds_saved_work and not self.overwrite:
                self._refuse_change(str(change))
            if self.holds_saved_work:
                warn(f"{self.title} starts again, because {change}", UserWarning)
            return False
        _logger.info("resuming the %s in %s", self._kind.noun, self.title)
        record.settings = dict(wanted)
        self._record = record
        if record.publishing:
            self._move_outputs(record)
        else:
            self._refuse_users_files(record, self._outputs.names)
            self._remove(DRAFT)
            self._save(record)
        return True

    def _made_with(self) -> Settings | None:
        if not any((self._outputs.folder / name).exists() for name in self._outputs.names):
            return None
        return self._finished_record().settings or None

    def _finished_record(self) -> Record:
        made_with: dict[str, Any] = self._outputs.manifest().made_with
        return Record(made_with.get("settings", {}), made_with.get("state", {}))

    def _accept_finished(self, earlier: Settings, wanted: Settings, program: Settings) -> bool:
        """Tell whether finished outputs may stand. Other settings, or another version, need `overwrite` to go."""
        same_program = {key: wanted[key] for key in program}
        change = self._kind.difference({**earlier, **same_program}, wanted)
        is_older = VERSION in program and earlier.get(VERSION) != wanted[VERSION]
        if self.overwrite:
            return not (change or is_older)
        if change:
            self._refuse_change(change)
        if is_older:
            warn(
                f"{self.title} was finished by aartgpu {earlier.get(VERSION)}, so it lacks the corrections of "
                f"{__version__}: add --overwrite to make it again",
                UserWarning,
            )
        return True

    def _start(self, record: Record) -> None:
        self._clear()
        if self.overwrite:
            for draft in drafts_of(self._outputs.folder, self._outputs.names):
                draft.unlink()
        self._save(record)

    def extend(self, settings: Settings, program: Settings) -> None:
        """Open finished work again, in order to add to it. Its state comes back if the same program made it."""
        wanted = _as_stored({**program, **settings})
        earlier = self._finished_record()
        is_same = self._kind.difference(earlier.settings, wanted) is None
        record = Record(wanted, earlier.state if is_same else {}, extends=True)
        self._refuse_users_files(record, self._outputs.names)
        self._start(record)

    def _save(self, record: Record) -> None:
        content = {"format": "aartgpu work", "format_version": FORMAT_VERSION, "work": vars(record)}
        with atomic_write(self._record_path) as draft:
            draft.write_text(json.dumps(content), encoding="utf-8")
        self._record = record

    @property
    def state(self) -> dict[str, Any]:
        """What `remember` was given, by this process or an earlier one."""
        return (self._record or self._finished_record()).state

    def remember(self, **state: object) -> None:
        """Add values that JSON can hold to the record."""
        assert self._record is not None
        self._record.state |= _as_stored(state)
        self._save(self._record)

    @property
    def extends(self) -> bool:
        """Whether the outputs that are there are of this very job, which adds to them."""
        return self._record is None or self._record.extends

    def outputs_in_place(self) -> set[str]:
        """Name the outputs of these very settings that are there already, as we wrote them."""
        if not self.extends:
            return set()
        return set(filter(self._outputs.manifest().holds, self._outputs.names))

    def require_current(self, settings: Settings, program: Settings) -> None:
        """For a worker, which holds no lock: raise unless the job here is still the one that it works for."""
        record = self._stored_record()
        if record is None:
            raise FileError(f"the {self._kind.noun} in {self.title} has ended")
        if change := self._kind.difference(record.settings, _as_stored({**program, **settings})):
            raise FileError(f"another {self._kind.noun} has begun in {self.title}: {change}")

    def publish(self, staged: Mapping[str, Path], keep_work: bool = False) -> None:
        """Move files of this directory to the outputs that they are `staged` for, and end the job.

        A staged file may be absent if its output is in place. With `keep_work`, the job can be resumed to do more.
        """
        record = self._record
        assert record is not None
        with defer_signals():
            self._outputs.manifest().expect({name: path for name, path in staged.items() if path.exists()})
            record.publishing = {name: path.name for name, path in staged.items()}
            record.keeps_work = keep_work
            self._save(record)
            self._move_outputs(record)

    def _move_outputs(self, record: Record) -> None:
        """Each step here can be repeated, so a job that was killed among them simply does them all again."""
        folder = self._outputs.folder
        waiting = [name for name, staged in record.publishing.items() if (self.path / staged).exists()]
        self._refuse_users_files(record, waiting)
        with defer_signals():
            if len(waiting) > 1:  # the file that shows a set to be whole must never stand among a mixed one
                (folder / waiting[-1]).unlink(missing_ok=True)
            manifest = self._outputs.manifest()
            manifest.retire(self._outputs.stale(record.publishing), self._outputs.stamped)
            for name in waiting:
                (self.path / record.publishing[name]).replace(folder / name)
            manifest.made_with = {"settings": record.settings, "state": record.state}
            manifest.record()
            for draft in drafts_of(folder, [manifest.path.name] if manifest.path else []):
                draft.unlink()
            if record.keeps_work:
                self._save(Record(record.settings, record.state, extends=True))
            else:
                self._clear()

    # Removing what we wrote

    def _remove(self, pattern: str) -> None:
        for path in named_like(self.path, pattern):
            if not path.is_dir():
                path.unlink(missing_ok=True)

    def _clear(self) -> None:
        """Remove the work and then its record, without which nothing here would be known as ours."""
        for nested in self._nested:
            nested.discard()
        self._remove(DRAFT)
        if self.is_begun:
            for path in *self._work_files(), *self._record_files():
                path.unlink(missing_ok=True)
        self._record = None

    def _remove_directory(self) -> None:
        self._remove(DRAFT)
        if self._lock.parent == self.path:
            self._remove(_LOCK)
        with suppress(OSError):  # the user may have put something there
            self.path.rmdir()

    def discard(self) -> None:
        """Remove the job's work and its directory."""
        self._clear()
        self._remove_directory()

"""Watching every operation by which this process changes a folder, through Python's audit events."""

import os
import sys
import threading
from contextlib import contextmanager

_CHANGES = {"os.rename", "os.remove", "os.mkdir", "os.rmdir"}
_watchers = []
_busy = threading.RLock()


def _audit(event, arguments):
    if not _watchers:
        return
    is_write = event == "open" and arguments[2] & (os.O_WRONLY | os.O_RDWR)
    if not (is_write or event in _CHANGES) or isinstance(arguments[0], int):
        return
    folder, before = _watchers[0]
    path = os.fsdecode(arguments[0])
    if not path.startswith(str(folder)):
        return
    changes_nothing = os.path.lexists(path) if event == "os.mkdir" else not (is_write or os.path.lexists(path))
    if not changes_nothing:
        with _busy:  # other threads wait, so that the folder stands still
            before()


sys.addaudithook(_audit)


@contextmanager
def before_each_change(folder, before):
    """Call `before` ahead of every change in the folder. If it raises, that change fails."""
    _watchers.append((folder, before))
    try:
        yield
    finally:
        _watchers.clear()


def contents(folder):
    """Give the bytes of every file by its relative path, and None for every folder."""
    found = {}
    for path in sorted(folder.rglob("*")):
        try:
            found[str(path.relative_to(folder))] = None if path.is_dir() else path.read_bytes()
        except FileNotFoundError:  # another thread was already in the middle of a change
            continue
    return found

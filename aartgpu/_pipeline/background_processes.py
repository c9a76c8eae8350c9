"""Processes beside a run, for work that holds Python's lock and so would stall the kernels' launches on a thread.

They only compute: what they return is written by the run, so one that outlives it can spoil nothing. Whatever a helper
fails to do, for any reason, is done in the run's own process when its result is asked for.
"""

import gc
import os
import pickle
import subprocess
import sys
import threading
import warnings
from collections.abc import Callable, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import suppress
from typing import Any, Generic, Self, TypeAlias, TypeVar

from .._core.errors import warn

T = TypeVar("T")
_Process: TypeAlias = "subprocess.Popen[bytes]"
_MOST_WAITING = 16  # tasks, each on a thread until its helper has replied
_Reply = tuple[Any, list[tuple[str, type[Warning]]]] | None  # a result and its warnings, or None for a failure


def serve() -> None:
    """The helper's side. It ends when its pipe closes, however the run ended."""
    requests, replies = os.fdopen(0, "rb"), os.fdopen(os.dup(1), "wb")
    os.dup2(2, 1)
    if hasattr(os, "nice"):
        os.nice(5)  # the run comes first, since a GPU would wait for it
    gc.disable()  # imports and figures make objects by the million, and collecting among them takes a tenth of the time
    while requests.peek(1):
        function, arguments = pickle.load(requests)
        reply: _Reply = None
        with suppress(Exception), warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always", UserWarning)
            reply = function(*arguments), [(str(each.message), each.category) for each in caught]
        pickle.dump(reply, replies, pickle.HIGHEST_PROTOCOL)
        replies.flush()
        (gc.collect if gc.get_freeze_count() else gc.freeze)()  # the first task only loads what the others need


class Task(Generic[T]):
    """Arguments that are tasks stand for their results."""

    def __init__(self, function: Callable[..., T], arguments: Sequence[object]) -> None:
        self._function, self._arguments, self._kept = function, arguments, list[T]()
        self.reply: Future[_Reply] | None = None

    def message(self) -> tuple[Callable[..., T], list[object]] | None:
        """Waits for the tasks among its arguments. None if a helper failed at one of them."""
        replies: list[_Reply] = [
            each.awaited_reply() if isinstance(each, Task) else (each, []) for each in self._arguments
        ]
        return (self._function, [reply[0] for reply in replies if reply]) if all(replies) else None

    def awaited_reply(self) -> _Reply:
        return None if self.reply is None else self.reply.result()

    def _awaited(self) -> T:
        if not (reply := self.awaited_reply()):
            return self._function(*(each.result if isinstance(each, Task) else each for each in self._arguments))
        for message, category in reply[1]:
            warn(message, category)
        return reply[0]

    @property
    def result(self) -> T:
        """Only for the main thread, where its warnings are given."""
        self._kept = self._kept or [self._awaited()]  # `cached_property` would be named as the place of those warnings
        return self._kept[0]


def _started() -> _Process:
    # -P keeps the current folder off its path. In a process group of its own, it gets no Ctrl-C meant for the run.
    return subprocess.Popen(
        [sys.executable, "-P", "-c", f"from {__name__} import serve; serve()"],
        env={**os.environ, "PYTHONPATH": os.pathsep.join(map(os.path.abspath, sys.path)), "OPENBLAS_NUM_THREADS": "1"},
        stdin=subprocess.PIPE,
        stdout=subprocess.PIPE,
        stderr=subprocess.DEVNULL,
        process_group=0,
    )


def _asked(process: _Process, message: object) -> _Reply:
    assert process.stdin and process.stdout
    try:
        pickle.dump(message, process.stdin, pickle.HIGHEST_PROTOCOL)
        process.stdin.flush()
        return pickle.load(process.stdout)
    except (OSError, EOFError, ValueError, pickle.PickleError):
        process.kill()
        return None


class Helpers:
    """One process for each of `warm_ups`, which it calls at once."""

    def __init__(self, warm_ups: Sequence[Callable[[], object]] = ()) -> None:
        self._processes, self._idle, self._freed = list[_Process](), list[_Process](), threading.Condition()
        self._senders = ThreadPoolExecutor(_MOST_WAITING, thread_name_prefix="aartgpu-helper")
        for warm_up in warm_ups if sys.executable and not getattr(sys, "frozen", False) else ():
            with suppress(OSError):
                self._processes.append(process := _started())
                self._senders.submit(self._send, process, (warm_up, []))

    def _send(self, process: _Process, message: object) -> _Reply:
        try:
            return _asked(process, message)
        finally:
            with self._freed:
                self._idle.append(process)
                self._freed.notify_all()

    def _run(self, task: Task[T], able: list[_Process]) -> _Reply:
        if not (message := task.message()):
            return None
        with self._freed:
            process = self._freed.wait_for(lambda: [each for each in able if each in self._idle])[-1]
            self._idle.remove(process)
        return self._send(process, message)

    def begin(self, function: Callable[..., T], *arguments: object, on_first: bool = False) -> Task[T]:
        """From any thread. It goes to whichever helper is free, or to the first, which may have loaded more."""
        task, able = Task(function, arguments), self._processes[:1] if on_first else self._processes
        task.reply = self._senders.submit(self._run, task, able) if able else None
        return task

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        for process in self._processes:
            process.kill()
        self._senders.shutdown(cancel_futures=True)
        for process in self._processes:
            with suppress(OSError), process:  # closes its pipes, and waits
                pass

"""A pool of background processes, for work that holds Python's lock, such as figures and ring fits.

On a thread, such work would stall the launches of kernels. The processes only compute: what they return is written by
the run, so one that outlives the run can spoil nothing. Whatever a process fails to do, for any reason, is done in the
run's own process when its result is asked for.

The pool is not a library's because it must end with a run that is killed, whereas a worker of loky 3.6 without an idle
timeout outlived its killed parent. Here each process ends when the pipe from the run closes.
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
from typing import Any, Generic, NamedTuple, Self, TypeAlias, TypeVar

from .._core.errors import warn

T = TypeVar("T")
_Process: TypeAlias = "subprocess.Popen[bytes]"
_Request: TypeAlias = tuple[Callable[..., object], list[object]]  # a function and its arguments
_SENDER_THREADS = 16  # each task in progress occupies one until its process has replied


class _Reply(NamedTuple):
    """What a process sends back when a call has succeeded. For a failure it sends None."""

    value: Any
    warnings: list[tuple[str, type[Warning]]]


def serve() -> None:
    """Answer requests in a background process until its pipe closes, as it does however the run ends."""
    requests = os.fdopen(0, "rb")
    replies = os.fdopen(os.dup(1), "wb")
    os.dup2(2, 1)  # so that nothing that a task prints gets among the replies
    if hasattr(os, "nice"):
        os.nice(5)  # the run comes first, since a GPU would wait for it
    gc.disable()  # imports and figures make objects by the million, and collecting among them takes a tenth of the time
    while requests.peek(1):
        function, arguments = pickle.load(requests)
        reply = None
        with suppress(Exception), warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always", UserWarning)
            reply = _Reply(function(*arguments), [(str(warning.message), warning.category) for warning in caught])
        pickle.dump(reply, replies, pickle.HIGHEST_PROTOCOL)
        replies.flush()
        if gc.get_freeze_count():
            gc.collect()
        else:
            gc.freeze()  # the first task only loads what the others need, which need never be collected


class PoolTask(Generic[T]):
    """A call that was submitted to a `ProcessPool`. Arguments that are themselves tasks stand for their results."""

    def __init__(self, function: Callable[..., T], arguments: Sequence[object]) -> None:
        self._function = function
        self._arguments = arguments
        self._has_result = False
        self._result: T
        self.future: Future[_Reply | None] | None = None  # it stays None in a pool without processes

    def request(self) -> _Request | None:
        """Wait for the tasks among the arguments, and give the call to send, or None if one of them has failed."""
        replies = [
            argument.wait_for_reply() if isinstance(argument, PoolTask) else _Reply(argument, [])
            for argument in self._arguments
        ]
        values = [reply.value for reply in replies if reply is not None]
        if len(values) < len(replies):
            return None
        return self._function, values

    def wait_for_reply(self) -> _Reply | None:
        return None if self.future is None else self.future.result()

    def _wait_or_compute(self) -> T:
        reply = self.wait_for_reply()
        if reply is None:
            values = [argument.result if isinstance(argument, PoolTask) else argument for argument in self._arguments]
            return self._function(*values)
        for message, category in reply.warnings:
            warn(message, category)
        return reply.value

    @property
    def result(self) -> T:
        """The value of the call. Only the main thread may ask for it, since the call's warnings are given here."""
        if not self._has_result:  # `cached_property` would be named as the place of those warnings
            self._result = self._wait_or_compute()
            self._has_result = True
        return self._result


def _start_process() -> _Process:
    # -P keeps the current folder off its path. In a process group of its own, it gets no Ctrl-C meant for the run.
    return subprocess.Popen(
        [sys.executable, "-P", "-c", f"from {__name__} import serve; serve()"],
        env={**os.environ, "PYTHONPATH": os.pathsep.join(map(os.path.abspath, sys.path)), "OPENBLAS_NUM_THREADS": "1"},
        stdin=subprocess.PIPE,
        stdout=subprocess.PIPE,
        stderr=subprocess.DEVNULL,
        process_group=0,
    )


def _exchange(process: _Process, request: _Request) -> _Reply | None:
    """Send a request and wait for the reply. If either fails, the process is killed and the reply is None."""
    assert process.stdin and process.stdout
    try:
        pickle.dump(request, process.stdin, pickle.HIGHEST_PROTOCOL)
        process.stdin.flush()
        return pickle.load(process.stdout)
    except (OSError, EOFError, ValueError, pickle.PickleError):
        process.kill()
        return None


class ProcessPool:
    """One background process for each function in `warm_ups`, which it calls at once in order to load its libraries.

    A pool without processes is valid: each of its tasks is computed when its result is asked for.
    """

    def __init__(self, warm_ups: Sequence[Callable[[], object]] = ()) -> None:
        self._processes: list[_Process] = []
        self._idle: list[_Process] = []
        self._became_idle = threading.Condition()
        self._senders = ThreadPoolExecutor(_SENDER_THREADS, thread_name_prefix="aartgpu-helper")
        if not sys.executable or getattr(sys, "frozen", False):  # there is no interpreter to start
            return
        for warm_up in warm_ups:
            with suppress(OSError):
                process = _start_process()
                self._processes.append(process)
                self._senders.submit(self._send, process, (warm_up, []))

    def _send(self, process: _Process, request: _Request) -> _Reply | None:
        """Have a process answer a request, and then mark it as idle."""
        try:
            return _exchange(process, request)
        finally:
            with self._became_idle:
                self._idle.append(process)
                self._became_idle.notify_all()

    def _run(self, task: PoolTask[T], candidates: list[_Process]) -> _Reply | None:
        """Wait for a task's arguments and for one of the candidates to be idle, and run the task there."""
        request = task.request()
        if request is None:
            return None
        with self._became_idle:
            idle = self._became_idle.wait_for(lambda: [process for process in candidates if process in self._idle])
            process = idle[-1]  # which leaves the first free for the tasks that need it
            self._idle.remove(process)
        return self._send(process, request)

    def submit(self, function: Callable[..., T], *arguments: object, on_first: bool = False) -> PoolTask[T]:
        """Start a call on any idle process, or on the first, which may have loaded more. Any thread may do this."""
        task = PoolTask(function, arguments)
        candidates = self._processes[:1] if on_first else self._processes
        if candidates:
            task.future = self._senders.submit(self._run, task, candidates)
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

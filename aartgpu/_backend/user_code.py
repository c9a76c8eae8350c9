"""Run a user's function as their own code would run, although aartgpu is at work on a GPU meanwhile."""

import sys
import threading
import traceback
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from typing import NamedTuple, TypeVar

from .arrays import on_gpu
from .streams import on_callers_stream, on_own_stream

T = TypeVar("T")


class _Visit(NamedTuple):
    """The GPU on which aartgpu is at work, and the one that was the caller's current one, if they had opened any."""

    device: int
    callers_device: int | None


class _ThreadState(threading.local):
    visit: _Visit | None = None


_thread = _ThreadState()


@contextmanager
def _remembering(visit: _Visit | None) -> Iterator[None]:
    outer = _thread.visit
    _thread.visit = visit
    try:
        yield
    finally:
        _thread.visit = outer


@contextmanager
def at_work_on(device: int) -> Iterator[None]:
    """Make this GPU and aartgpu's own stream current, and remember what the caller had."""
    if _thread.visit:
        callers_device = _thread.visit.callers_device
    else:
        cuda = sys.modules["cupy"].cuda
        callers_device = cuda.runtime.getDevice() if cuda.driver.ctxGetCurrent() else None
    with on_gpu(device), on_own_stream(device), _remembering(_Visit(device, callers_device)):
        yield


def call_users(function: Callable[..., T], *arguments: object) -> T:
    """Call a user's function on the caller's GPU and stream. Whichever it chooses, ours are current again after it."""
    visit = _thread.visit
    if visit is None:
        return function(*arguments)
    set_device = sys.modules["cupy"].cuda.runtime.setDevice
    with ExitStack() as contexts:
        contexts.enter_context(on_callers_stream(visit.device))
        contexts.callback(set_device, visit.device)
        contexts.enter_context(_remembering(None))
        if visit.callers_device is not None:
            set_device(visit.callers_device)
        return _users_frame(function, arguments)


def _users_frame(function: Callable[..., T], arguments: tuple[object, ...]) -> T:
    """Mark, in a traceback, the point below which the code is the user's."""
    return function(*arguments)


def is_users(error: BaseException) -> bool:
    """Tell whether an error was raised within a user's function, and so is not ours to explain."""
    return any(frame.f_code is _users_frame.__code__ for frame, _ in traceback.walk_tb(error.__traceback__))

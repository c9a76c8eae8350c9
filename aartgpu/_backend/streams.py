"""Order aartgpu's work on a GPU against the caller's.

A CUDA stream is a queue of work, and nothing orders two streams. CuPy's current stream differs from thread to thread if
the user asks for per-thread streams or enters one of their own. So all of aartgpu's work on a GPU goes to one stream of
its own, whichever thread asks for it. A call first makes that stream wait for the caller's, and at its end makes the
caller's wait for it. The call then acts as if it had run on the caller's stream, and the host waits for neither.
"""

import sys
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any, TypeAlias

Stream: TypeAlias = Any  # CuPy has no types

_own_streams: dict[int, Stream] = {}  # by device


class _Callers(threading.local):
    def __init__(self) -> None:
        self.streams: dict[int, Stream] = {}  # by device, the stream from which this thread came to ours


_callers = _Callers()


def _make_wait(stream: Stream, other: Stream) -> None:
    """Hold back the later work of `stream` until `other` has done what it has now."""
    event = sys.modules["cupy"].cuda.Event(disable_timing=True)
    event.record(other)
    stream.wait_event(event)


@contextmanager
def _switched(current: Stream, other: Stream) -> Iterator[None]:
    _make_wait(other, current)
    try:
        with other:
            yield
    finally:
        current.use()  # leaving a `with` block forgets a stream that the user chose in this way
        _make_wait(current, other)


@contextmanager
def on_own_stream(device: int) -> Iterator[None]:
    """Do the work inside this on aartgpu's stream. `device` must be the current one."""
    cuda = sys.modules["cupy"].cuda
    if device not in _own_streams:
        cuda.runtime.setDevice(device)  # which opens it, so that a busy GPU does not leave a half-made Stream
        _own_streams.setdefault(device, cuda.Stream())
    own = _own_streams[device]
    current = cuda.get_current_stream()
    if current is own:
        yield
        return
    outer = _callers.streams
    _callers.streams = {**outer, device: current}
    try:
        with _switched(current, own):
            yield
    finally:
        _callers.streams = outer


@contextmanager
def on_callers_stream(device: int) -> Iterator[None]:
    """Go back to the caller's stream, to make an array that they will own. `device` must be the current one.

    CuPy reuses a freed array at once on the stream that made it. Were that ours, we could overwrite the array while the
    caller's stream was still reading it.
    """
    current = sys.modules["cupy"].cuda.get_current_stream()
    if current is not _own_streams.get(device):
        yield
        return
    with _switched(current, _callers.streams[device]):
        yield

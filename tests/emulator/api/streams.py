"""Streams, events and graphs.

Work is done as late as CUDA allows: a stream is a queue that runs only when something waits for it. So a missing wait
reads unwritten memory every time, where a GPU would be wrong only now and then.
"""

import sys
import threading
from collections import deque
from dataclasses import dataclass
from functools import partial

from ..ptx.kernel import KernelFault
from ..workstation import workstation
from .devices import current_device
from .entry_points import entry_point, int32, new_handle, objects, write
from .status import CudaError, Status

_LEGACY_HANDLES = 0, 1
_PER_THREAD_HANDLE = 2
_NON_BLOCKING = 1  # a flag of a new stream
_LONGEST_QUEUE = 1024  # a real driver also makes the host wait at about this many launches

_legacy_streams = {}  # by device
running = None  # the stream whose work is being done. For a graph, it is not the one that was captured
_unfinished = set()  # the streams that have work in their queues


class _PerThread(threading.local):
    def __init__(self):
        self.streams = {}  # by device


_per_thread = _PerThread()


@dataclass(frozen=True)
class Marker:
    """A point in a stream, which is reached when its first `position` pieces of work are done."""

    stream: "Stream"
    position: int

    @property
    def is_reached(self):
        return self.stream.done >= self.position

    def reach(self):
        self.stream.run_until(self.position)


class Stream:
    """A queue of functions. A blocking stream and its device's legacy default stream wait for each other."""

    def __init__(self, device, is_blocking=True):
        self.device = device
        self.is_blocking = is_blocking
        self.done = 0
        self.has_news = False  # whether the host has added work since it last waited for this stream
        self.captured = None
        self._queue = deque()

    @property
    def is_capturing(self):
        return self.captured is not None

    @property
    def end(self):
        return Marker(self, self.done + len(self._queue))

    def _implicit_waits(self):
        legacy = _legacy_streams.get(self.device)
        if self is legacy:
            others = [stream for stream in _unfinished if stream.device == self.device and stream is not self]
            return [stream.end for stream in others if stream.is_blocking]
        return [legacy.end] if self.is_blocking and legacy in _unfinished else []

    def enqueue(self, work, is_visible=True):
        """Add work. Waiting for work that is not visible, such as the emulator's own, is not counted."""
        if self.is_capturing:
            self.captured.append(work)
            return
        self._queue.append((self._implicit_waits(), work))
        _unfinished.add(self)
        self.has_news |= is_visible
        self.run_until(self.end.position - (_LONGEST_QUEUE if workstation.settings.late else 0))

    def launch(self, work):
        """Add work that the host pays a launch for."""
        if not self.is_capturing:
            workstation.traffic["launches"] += 1
        self.enqueue(work)

    def run_until(self, position):
        global running
        while self.done < position:
            waits, work = self._queue[0]
            for marker in waits:
                marker.reach()
            running = self
            try:
                if not workstation.fault:
                    work()
            except KernelFault as fault:
                workstation.fault = str(fault)
                print(f"emulator: {fault}", file=sys.stderr)
            finally:
                self._queue.popleft()
                self.done += 1
        if not self._queue:
            _unfinished.discard(self)

    def synchronise(self):
        """Wait on the host for all its work."""
        if self.is_capturing:
            raise CudaError(Status.STREAM_CAPTURE_UNSUPPORTED)
        if self.has_news:
            _count_synchronisation()
        self.has_news = False
        self.enqueue(_nothing, is_visible=False)  # for its implicit waits
        self.end.reach()
        _raise_any_fault()


@dataclass
class Event:
    device: int
    marker: Marker | None = None


def _nothing():
    pass


def _count_synchronisation():
    workstation.traffic["synchronisations"] += 1
    workstation.waiting_threads.append(threading.current_thread().name)


def _raise_any_fault():
    if workstation.fault:
        raise CudaError(Status.ILLEGAL_ADDRESS)


def stream_for(handle):
    """Find the stream of a handle, which may stand for a default stream of this thread's device."""
    if handle in _LEGACY_HANDLES:
        defaults = _legacy_streams
    elif handle == _PER_THREAD_HANDLE:
        defaults = _per_thread.streams
    else:
        return objects[handle]
    device = current_device()
    if device not in defaults:
        defaults[device] = Stream(device)
    return defaults[device]


def finish_work(device=None):
    """Run all the work that is queued on one device, or on all."""
    for stream in list(_unfinished):
        if device in (None, stream.device):
            stream.end.reach()


@entry_point()
def cudaDeviceSynchronize():
    _count_synchronisation()
    finish_work(current_device())
    _raise_any_fault()


@entry_point("cudaStreamCreateWithPriority")
def cudaStreamCreateWithFlags(out, flags: int32):
    write(out, "Q", new_handle(Stream(current_device(), is_blocking=not flags & _NON_BLOCKING)))


@entry_point()
def cudaStreamCreate(out):
    cudaStreamCreateWithFlags(out, 0)


@entry_point()
def cudaStreamGetFlags(handle, out):
    write(out, "I", 0 if stream_for(handle).is_blocking else _NON_BLOCKING)


@entry_point("cudaEventDestroy", "cudaGraphDestroy", "cudaGraphExecDestroy")
def cudaStreamDestroy(handle):
    """Work that is queued still runs."""
    del objects[handle]


@entry_point()
def cudaStreamSynchronize(handle):
    stream_for(handle).synchronise()


@entry_point()
def cudaStreamQuery(handle):
    """A caller may poll until the work is done, so it is done now."""
    stream_for(handle).end.reach()


@entry_point("cudaEventCreate")
def cudaEventCreateWithFlags(out):
    write(out, "Q", new_handle(Event(current_device())))


@entry_point()
def cudaEventRecord(handle, stream_handle):
    event = objects[handle]
    stream = stream_for(stream_handle)
    if event.device != stream.device:
        raise CudaError(Status.INVALID_HANDLE)
    if stream.is_capturing:
        raise NotImplementedError("the emulator cannot capture events")
    stream.enqueue(_nothing, is_visible=False)  # for its implicit waits
    event.marker = stream.end


@entry_point()
def cudaEventQuery(handle):
    marker = objects[handle].marker
    if marker and not marker.is_reached:
        raise CudaError(Status.NOT_READY)


@entry_point()
def cudaEventSynchronize(handle):
    _count_synchronisation()
    if marker := objects[handle].marker:
        marker.reach()
    _raise_any_fault()


@entry_point()
def cudaStreamWaitEvent(stream_handle, handle):
    if marker := objects[handle].marker:
        stream_for(stream_handle).enqueue(marker.reach, is_visible=False)


# A graph is the list of the functions that a stream was given while it was captured.


@entry_point()
def cudaStreamBeginCapture(handle):
    stream_for(handle).captured = []


@entry_point()
def cudaStreamIsCapturing(handle, out):
    write(out, "i", stream_for(handle).is_capturing)


@entry_point()
def cudaStreamEndCapture(handle, out):
    stream = stream_for(handle)
    write(out, "Q", new_handle(stream.captured))
    stream.captured = None


@entry_point()
def cudaGraphInstantiate(out, graph):
    write(out, "Q", new_handle(objects[graph]))


def _run_graph(graph):
    for work in graph:
        work()


@entry_point()
def cudaGraphLaunch(handle, stream_handle):
    workstation.traffic["launches in graphs"] += len(objects[handle])
    stream_for(stream_handle).launch(partial(_run_graph, objects[handle]))

"""Turn Python functions into CUDA's C functions.

Every function that CuPy calls takes only integers and pointers, which x86-64 passes in the same registers. So one kind
of callback serves all. A function here names the arguments that it needs, and the rest are dropped. It fails by raising
`CudaError`, and gives results by writing to the pointers that it got.
"""

import ctypes
import gc
import inspect
import itertools
import os
import struct
import sys
import threading
import traceback
from functools import cache, partial

from ..workstation import workstation
from .status import CublasStatus, CudaError, CufftStatus, Status

_MOST_ARGUMENTS = 10
_CALLBACK = ctypes.CFUNCTYPE(ctypes.c_uint64, *[ctypes.c_uint64] * _MOST_ARGUMENTS)
_WITHOUT_STATE = "cuGetErrorName", "cuGetErrorString"

IMPLEMENTED = {}
lock = threading.RLock()  # held in every call, so one thread at a time is in the emulator
objects = {}  # streams, events, plans and the like, by the handles that CuPy holds
after_call = []  # built-in functions, to be run as the main thread's calls return (see signals.py)
_handles = itertools.count(16)  # the first few numbers stand for the default streams
_owner = None  # the process that made the first call


class int32(int):
    """Annotate a C `int` with this, because the upper half of its register is garbage."""


def entry_point(*aliases):
    """Serve the C function of the decorated function's name, and those of these other names."""

    def register(function):
        parameters = inspect.signature(function).parameters.values()
        is_int32 = [parameter.annotation is int32 for parameter in parameters]

        def from_registers(registers):
            pairs = zip(registers, is_int32, strict=False)
            function(*(ctypes.c_int32(value).value if narrow else value for value, narrow in pairs))

        IMPLEMENTED.update(dict.fromkeys([function.__name__, *aliases], from_registers))
        return function

    return register


def write(address, layout, *values):
    """Write a result to the caller's memory. `layout` is as in the `struct` module, with explicit padding."""
    data = struct.pack("<" + layout, *values)
    ctypes.memmove(address, data, len(data))


def new_handle(thing):
    handle = next(_handles)
    objects[handle] = thing
    return handle


@cache
def callback_for(name):
    """Return a C function that serves `name`. One that is not implemented says so and fails."""
    return _CALLBACK(partial(_enter, name))


def _enter(name, *registers):
    global _owner
    _owner = _owner or os.getpid()
    # CUDA cannot be used in the forked child of a process that has used it.
    if _owner != os.getpid() and name not in _WITHOUT_STATE:
        return _as_returned_by(name, Status.NOT_INITIALIZED)
    status = dispatch(name, registers)
    if after_call and threading.current_thread() is threading.main_thread():
        # ctypes drops this status after the last line of Python in the call, which is when its finaliser runs.
        return type("LastStatus", (int,), {"__del__": staticmethod(after_call.pop())})(status)
    return status


def is_entry(frame):
    """Tell whether this frame is the one through which a call came in."""
    return frame.f_code is _enter.__code__


def dispatch(name, registers):
    """Make one call, and return its status."""
    with lock:
        # A collection could free a CuPy array, and so call the emulator in the middle of its own work.
        was_collecting = gc.isenabled()
        gc.disable()
        try:
            return _status_of_call(name, registers)
        finally:
            if was_collecting:
                gc.enable()


def _status_of_call(name, registers):
    if name in workstation.failures:
        return workstation.failures[name]
    try:
        if name not in IMPLEMENTED:
            raise NotImplementedError(f"the emulator lacks {name}")
        IMPLEMENTED[name](registers)
    except CudaError as error:
        return _as_returned_by(name, error.status)
    except BaseException as error:
        # CuPy ignores the status of some calls, such as CUB's launches. So the next wait must fail too.
        workstation.fault = workstation.fault or f"{name} raised {error!r}"
        traceback.print_exc(file=sys.stderr)
        return _as_returned_by(name, Status.NOT_SUPPORTED)
    return Status.SUCCESS


def _as_returned_by(name, status):
    """The libraries have codes of their own, and one of them covers every failure of the runtime."""
    if isinstance(status, Status) and name.startswith("cufft"):
        return CufftStatus.EXEC_FAILED
    if isinstance(status, Status) and name.startswith("cublas"):
        return CublasStatus.EXECUTION_FAILED
    return status


def _renew_lock():
    """Another thread may have held it at the fork, and that thread does not exist in the child."""
    global lock
    lock = threading.RLock()


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_renew_lock)

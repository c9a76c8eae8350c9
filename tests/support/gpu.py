"""Steps that tests on the emulated GPU share."""

import gc
import json
import os
import subprocess
import sys
from contextlib import contextmanager
from dataclasses import replace

import pytest
from emulator import workstation
from emulator.api import devices, entry_points, memory, streams

from aartgpu._backend import select
from aartgpu._cli import verify
from aartgpu._pipeline import job

WHY_NO_EMULATOR = pytest.StashKey[str]()


def forget_backends():
    job._last_camera.clear()
    for cached in select._named, verify._camera, verify._results:
        cached.cache_clear()


def tested_limit(stage):
    """Give a tenth of the doctor's limit, so that tests keep its margin. A frame's bytes may differ by one step."""
    limit = verify.STAGES[stage][1]
    return limit / 2 if stage == "colours and overlays" else limit / 10


def finish_work():
    """Run whatever the streams still hold, without counting a wait."""
    with entry_points.lock:
        streams.finish_work()


def empty_pools():
    cupy = sys.modules["cupy"]
    gc.collect()
    finish_work()
    cupy.get_default_pinned_memory_pool().free_all_blocks()
    for device in list(memory.used_bytes):
        devices.cudaSetDevice(device)
        cupy.get_default_memory_pool().free_all_blocks()
        cupy.get_default_memory_pool().set_limit(0)
    devices.forget_choice()


@contextmanager
def fresh_workstation(settings):
    """Start as a new process would, but with the kernels loaded. At the end, faults and races are left to be seen."""
    outside = workstation.settings
    workstation.change(gpus=settings.gpus)
    forget_backends()
    empty_pools()
    workstation.restart(settings)
    try:
        yield
    finally:
        finish_work()
        forget_backends()
        workstation.settings = outside


def leave_free(size):
    """Shrink the GPUs until only this many more bytes fit on the first."""
    sys.modules["cupy"].get_default_memory_pool().free_all_blocks()
    workstation.change(memory=memory.used_bytes[0] + size)


def run_script(script, variables=(), **settings):
    """Run Python in a new process, on a workstation with these settings, and return the JSON that it prints last."""
    environment = os.environ | replace(workstation.settings, **settings).environment() | dict(variables)
    done = subprocess.run([sys.executable, script], env=environment, capture_output=True, text=True, timeout=240)
    assert done.returncode == 0, done.stderr
    return json.loads(done.stdout.splitlines()[-1])

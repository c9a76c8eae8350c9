"""The options of pytest, and what it does at start-up.

This file is at the root because of `pytest --backend cuda`. Before pytest knows that option, it takes `cuda` for the
folder to test, and loads only the conftest.py files above that.
"""

import os
import signal
from contextlib import suppress

import pytest
from emulator import Settings, has_real_driver, install, why_unavailable, workstation
from support import gpu

import aartgpu as ag
from aartgpu._backend.kernel_source import modules
from aartgpu._backend.select import get_backend

# Workers already fill the cores, and tests of threads ask for their own. Freed arrays are kept, to spare page faults.
WORKER_ENVIRONMENT = {
    "AARTGPU_THREADS": "1",
    "OPENBLAS_NUM_THREADS": "1",
    "MALLOC_MMAP_THRESHOLD_": str(1 << 25),
    "MALLOC_TRIM_THRESHOLD_": str(1 << 29),
}


def pytest_addoption(parser):
    parser.addoption("--backend", help="run everything on this backend, and fail if it cannot run")
    parser.addoption("--emulate", action="store_true", help="give every test the emulated GPUs of tests/emulator")
    parser.addoption("--require-emulator", action="store_true", help="fail, and do not skip, if it cannot run")
    parser.addoption("--slow", action="store_true", help="also run the sanitizers, NVRTC, mypy and AART")


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(config, items):
    for item in items:
        if "emulated" in item.fixturenames:
            item.add_marker("emulator")
        if item.get_closest_marker("slow") and not config.getoption("--slow"):
            item.add_marker(pytest.mark.skip("needs --slow"))


def start_emulator(config):
    """Install it before anything uses CuPy. Without --emulate, it shows no GPU until a test asks for `emulated`."""
    for_all = config.getoption("--emulate")
    reason = why_unavailable()
    if not (reason or for_all) and has_real_driver():
        reason = "it would hide this machine's own GPU, so it needs --emulate"
    config.stash[gpu.WHY_NO_EMULATOR] = reason and f"the emulator cannot run: {reason}"
    if reason and (for_all or config.getoption("--require-emulator")):
        raise pytest.UsageError(config.stash[gpu.WHY_NO_EMULATOR])
    if for_all:
        install(Settings.inherited())
        os.environ.update(workstation.settings.environment())
    elif not reason:
        install(Settings(gpus=0))


def pytest_configure(config):
    start_emulator(config)
    signal.signal(signal.SIGINT, signal.default_int_handler)  # a shell's background job ignores it, and tests send it
    if chosen := config.getoption("--backend"):
        try:
            get_backend(chosen)
        except ag.Error as error:
            raise pytest.UsageError(str(error)) from None
        os.environ["AARTGPU_BACKEND"] = chosen


@pytest.hookimpl(tryfirst=True)
def pytest_sessionstart(session):
    """Before any workers start, so that they do not all compile the same kernels."""
    if getattr(session.config.option, "numprocesses", None):
        with suppress(ag.BackendError):
            get_backend("native").prepare(modules())
        os.environ.update(WORKER_ENVIRONMENT | os.environ)

import importlib
import os
import signal
from contextlib import suppress
from functools import cache

import matplotlib
import pytest
from emulator import Settings, has_real_driver, install, why_unavailable, workstation
from support import gpu
from support.helpers import M87, SMALL_RUN, skip_figures

import aartgpu as ag
from aartgpu._backend.choose import get_backend
from aartgpu._backend.sources import modules
from aartgpu._cli.main import main

matplotlib.use("Agg")
# Workers already fill the cores, and tests of threads ask for their own. Freed arrays are kept, to spare page faults.
WORKER_ENVIRONMENT = {
    "AARTGPU_THREADS": "1",
    "OPENBLAS_NUM_THREADS": "1",
    "MALLOC_MMAP_THRESHOLD_": str(1 << 25),
    "MALLOC_TRIM_THRESHOLD_": str(1 << 29),
}
WHY_NO_EMULATOR = pytest.StashKey[str]()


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
    config.stash[WHY_NO_EMULATOR] = reason and f"the emulator cannot run: {reason}"
    if reason and (for_all or config.getoption("--require-emulator")):
        raise pytest.UsageError(config.stash[WHY_NO_EMULATOR])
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


def working(name):
    try:
        get_backend(name)
    except ag.BackendError as error:
        pytest.skip(str(error).partition(" (")[0])
    return name


@pytest.fixture(params=["numpy", "native", "cuda"])
def backend(request):
    return working(request.param)


@pytest.fixture(params=["native", "cuda"])
def compiled(request):
    return working(request.param)


@pytest.fixture(autouse=True)
def no_gpu_faults():
    """Fail a test during which the emulated GPU met a fault or a race, even if the test's own checks passed."""
    yield
    gpu.finish_work()
    problems = [workstation.fault, *(f"a race in {name}: {race}" for name, race in workstation.races.items())]
    workstation.restart(workstation.settings)
    assert not any(problems), problems


@pytest.fixture
def emulated(request, monkeypatch):
    """Give the emulated workstation, with two GPUs that aartgpu has not used yet. New processes get one too."""
    if reason := request.config.stash[WHY_NO_EMULATOR]:
        pytest.skip(reason)
    monkeypatch.delenv("CUDA_VISIBLE_DEVICES", raising=False)
    for name, value in Settings().environment().items():
        monkeypatch.setenv(name, value)
    with gpu.fresh_workstation(Settings()):
        yield workstation


@pytest.fixture
def cupy(emulated):
    return importlib.import_module("cupy")


@cache
def small_camera(backend):
    return ag.Camera(M87, 24, [0.2, 0.1], backend)


@pytest.fixture
def camera(backend):
    return small_camera(backend)


@pytest.fixture
def config(tmp_path):
    (tmp_path / "run.toml").write_text(SMALL_RUN)
    return tmp_path / "run.toml"


@pytest.fixture
def cli(capsys):
    """Runs the command line in this process, checks its exit status, and returns what it printed."""

    def run(*words, status=0):
        code = main([str(word) for word in words])
        printed = "".join(capsys.readouterr())
        assert code == status, printed
        return printed

    return run


@pytest.fixture
def no_figures(monkeypatch):
    """Drawing takes longer than a small run."""
    skip_figures(monkeypatch)

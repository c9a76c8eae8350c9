import importlib
from functools import cache

import matplotlib
import pytest
from emulator import Settings, workstation
from support import gpu
from support.helpers import M87, SMALL_RUN, skip_figures

import aartgpu as ag
from aartgpu._backend.select import get_backend
from aartgpu._cli.main import main

matplotlib.use("Agg")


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
    if reason := request.config.stash[gpu.WHY_NO_EMULATOR]:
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

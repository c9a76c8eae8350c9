"""Workstations as they are: several GPUs, busy ones, missing libraries and old drivers."""

import logging
import re
import sys
import threading

import numpy as np
import pytest
from emulator.api import devices
from emulator.api.status import CublasStatus, CufftStatus, Status
from support import gpu
from support.helpers import M87, PAPER_FLOW, ROOT, SMALL_RUN, coarse_on_purpose

import aartgpu as ag
from aartgpu._backend import cuda, notice
from aartgpu._backend.select import get_backend
from aartgpu._cli import timings
from aartgpu._pipeline import workers as cluster

# The entry point that fails, its status, and what aartgpu must then say.
FAILURES = {
    "cuFFT": ("cufftExecR2C", CufftStatus.INTERNAL_ERROR, "failed .*CUFFT_INTERNAL_ERROR.*doctor --verify"),
    "cuFFT's memory": ("cufftCreate", CufftStatus.ALLOC_FAILED, "ran out of memory"),
    "Thrust": ("cudaStreamSynchronize", Status.ILLEGAL_ADDRESS, "failed .*IllegalAddress"),
    "driver": ("cuLaunchKernel", Status.UNSUPPORTED_PTX_VERSION, "has a driver .*update"),
    "watchdog": ("cudaStreamSynchronize", Status.LAUNCH_TIMEOUT, "was stopped by its display's watchdog"),
}
WITHOUT_LIBRARIES = """
import json
import warnings
import aartgpu as ag

view, flow, report = ag.View(0.94, 17), ag.Flow(), {}
with warnings.catch_warnings(record=True) as said:
    report["auto"] = ag.Camera(view, 24, [1]).backend
    report["warnings at first"] = [str(each.message) for each in said]
    try:
        report["field"] = ag.matern_field(view, flow, (20, 12, 10), 40, 30, backend="cuda").values.tolist()
    except ag.BackendError as error:
        report["error"] = str(error)
print(json.dumps(report | {"warnings": [str(each.message) for each in said]}))
"""


@pytest.fixture(autouse=True)
def quick(emulated, monkeypatch):
    emulated.change(native_kernels=True)
    monkeypatch.delenv("AARTGPU_BACKEND", raising=False)


@coarse_on_purpose
def test_the_second_gpu_is_used_without_opening_the_first(emulated, cupy, config, tmp_path, no_figures):
    emulated.change(busy=[0])
    ag.run(config, tmp_path / "out", backend="cuda:1", progress=False)
    results, rays = [], ag.trace(M87, cupy.asarray([5.0]), 5, backend="cuda:1")
    thread = threading.Thread(target=lambda: results.append(ag.trace(M87, rays.alpha, 5, backend="cuda:1").r.get()))
    thread.start()
    thread.join()
    assert emulated.opened == {1} and results == [ag.trace(M87, [5.0], 5, backend="cuda:1").r]


def test_a_device_that_the_user_had_open_stays_current(cupy):
    cupy.zeros(1, float)
    ag.trace(M87, 5, 5, backend="cuda:1")
    assert cupy.cuda.runtime.getDevice() == 0


def test_a_missing_device_is_named():
    with pytest.raises(ag.BackendError, match="no GPU 2: this machine has 2"):
        get_backend("cuda:2")


@pytest.mark.parametrize("name", ["auto", "cuda"])
def test_a_busy_gpu_gives_way_to_another(emulated, name):
    emulated.change(busy=[0])
    with pytest.warns(ag.BackendWarning, match="using GPU 1, because GPU 0 is busy"):
        assert get_backend(name).request == "cuda:1"


def test_with_all_busy_auto_takes_the_cpu_and_cuda_says_why(emulated):
    emulated.change(busy=[0, 1])
    with pytest.warns(ag.BackendWarning, match="using the CPU, because .*GPU 0 is busy"):
        assert get_backend("auto").name == "native"
    for name in "cuda", "cuda:1":
        with pytest.raises(ag.BackendError, match=r"is busy.*nvidia-smi"):
            get_backend(name)


@pytest.mark.parametrize(("function", "status", "words"), FAILURES.values(), ids=FAILURES)
def test_the_self_check_finds_each_failure_and_says_it_in_one_line(emulated, function, status, words):
    emulated.failures[function] = status
    with pytest.raises(ag.BackendError, match=f"^the cuda backend cannot run: GPU 0 {words}") as caught:
        ag.trace(M87, 5, 5, backend="cuda")
    assert "\n" not in str(caught.value)


@pytest.mark.parametrize(("function", "status", "words"), FAILURES.values(), ids=FAILURES)
def test_a_late_failure_is_one_line_too(emulated, cli, config, tmp_path, no_figures, function, status, words):
    ag.trace(M87, 5, 5, backend="cuda")
    emulated.failures[function] = status
    printed = cli("run", config, "-o", tmp_path / "out", "--backend", "cuda", "-q", status=2)
    assert re.match(f"aartgpu: error: GPU 0 {words}", printed) and printed.count("\n") == 1


def test_a_kernel_that_does_not_compile_is_one_line(monkeypatch):
    monkeypatch.setattr(cuda, "module_source", lambda module: "\nint x = no_such_name;\n")
    with pytest.raises(ag.BackendError, match=r"GPU 0 cannot compile a kernel .*no_such_name.*pip install[^\n]*$"):
        get_backend("cuda")


def test_a_gpu_that_computes_wrongly_is_an_error_even_for_auto(emulated, monkeypatch):
    emulated.change(native_kernels=False)
    source = cuda.module_source
    monkeypatch.setattr(cuda, "module_source", lambda module: source(module).replace("(8.0 - A", "(8.001 - A"))
    with pytest.raises(ag.BackendError, match="differently from NumPy"):
        ag.trace(M87, 5, 5)


def test_without_cufft_auto_takes_the_cpu_and_cuda_says_why(tmp_path):
    (tmp_path / "script.py").write_text(WITHOUT_LIBRARIES)
    report = gpu.run_script(tmp_path / "script.py", missing_libraries=["cufft"])
    assert report["auto"] == "native"
    assert re.match("using the CPU, because .*lacks a CUDA library .*cufft", report["warnings at first"][0])
    assert re.fullmatch("the cuda backend cannot run: .*lacks a CUDA library .*cufft.*pip install.*", report["error"])


@pytest.mark.parametrize("missing", [["cublas"], ["cusparse", "cusolver"]], ids=" and ".join)
def test_without_the_solvers_libraries_only_the_field_is_slower(tmp_path, missing):
    (tmp_path / "script.py").write_text(WITHOUT_LIBRARIES)
    report = gpu.run_script(tmp_path / "script.py", missing_libraries=missing)
    assert report["auto"] == "cuda" and report["warnings at first"] == []
    assert re.match(f"the field is solved more slowly.*lacks a CUDA library .*{missing[0]}", report["warnings"][0])
    want = ag.matern_field(M87, ag.Flow(), (20, 12, 10), 40, 30, backend="numpy").values
    np.testing.assert_allclose(report["field"], want, atol=1e-4)


def test_the_doctor_says_that_fields_will_be_slower(emulated, cli):
    emulated.failures["cublasSdot_v2"] = CublasStatus.EXECUTION_FAILED
    assert "but it solves fields more slowly, because GPU 0 failed (CUBLAS" in cli("doctor")


def test_a_cublas_that_cannot_allocate_is_reported_as_memory(emulated):
    emulated.failures["cublasSdot_v2"] = CublasStatus.ALLOC_FAILED
    with pytest.raises(ag.ResourceError, match="GPU 0 ran out of memory"):
        ag.matern_field(M87, PAPER_FLOW, (4, 8, 8), backend="cuda")


def test_a_users_own_import_error_is_not_blamed_on_the_gpu():
    with pytest.raises(ModuleNotFoundError):
        ag.Camera(M87, 24, [1], "cuda").render(lambda r, phi, t: __import__("no_such_module"), PAPER_FLOW)


def test_the_doctor_times_a_gpu_beside_the_cpu_and_survives_its_faults(emulated, cli, monkeypatch):
    monkeypatch.setattr(timings, "MAX_BASELINE", 10)
    monkeypatch.setattr(timings, "FIELD_SHAPE", (4, 16, 16))
    monkeypatch.setattr("aartgpu._cli.doctor.STAGES", {"visibilities": (None, 2e-6)})
    rows = cli("doctor", "--verify").partition("Milliseconds")[2].splitlines()
    assert rows[0].split() == ["cuda", "native"] and len(rows) == 8 and all(row.endswith("×") for row in rows[1:])
    emulated.failures["cufftExecR2C"] = CufftStatus.INTERNAL_ERROR
    assert "FAILED: GPU 0 failed (CUFFT_INTERNAL_ERROR)" in cli("doctor", "--verify", status=1)


def test_cupy_14_0_is_refused(cupy, monkeypatch):
    monkeypatch.setattr(cupy, "__version__", "14.0.1")
    with pytest.raises(ag.BackendError, match=r"14\.0\.1 is older than 14\.1"):
        get_backend("cuda")
    assert (ROOT / "pyproject.toml").read_text().count("[ctk]>=14.1,") == 2


def test_a_compilation_is_announced_and_a_cached_kernel_is_not(cupy, caplog, monkeypatch, tmp_path):
    caplog.set_level(logging.INFO, "aartgpu")
    get_backend("cuda")
    for expected in 1, 0:
        caplog.clear()
        monkeypatch.setattr(notice, "_last_compiled", -1e9)
        cupy.RawModule(code=f'// {tmp_path} {id(caplog)}\nextern "C" __global__ void f(int) {{}}').get_function("f")
        assert caplog.text.count("compiling kernels for this GPU") == expected


@pytest.mark.parametrize(
    ("granted", "asked", "taken"),
    [
        (None, "auto", ["0", "1"]),
        (None, "cuda:1", ["1"]),
        (f"3, {devices.uuid_of(7)}", "cuda", ["3", devices.uuid_of(7)]),
        ("3,5", "cuda:1", ["5"]),
        ("3,5", "native", []),
    ],
)
def test_workers_share_out_the_granted_gpus_and_none_is_opened(emulated, monkeypatch, granted, asked, taken):
    if granted:
        emulated.change(gpus=8)
        monkeypatch.setenv("CUDA_VISIBLE_DEVICES", granted)
    assert cluster.granted_gpus(asked) == taken
    monkeypatch.setenv("AARTGPU_BACKEND", asked)
    assert cluster.granted_gpus("auto") == taken and not emulated.opened


def test_real_workers_each_open_their_own_gpu_and_a_busy_one_is_left_out(
    emulated, config, tmp_path, no_figures, monkeypatch
):
    emulated.change(gpus=8, busy=[4])
    for name, value in {"CUDA_VISIBLE_DEVICES": "4,6", **emulated.settings.environment()}.items():
        monkeypatch.setenv(name, value)
    config.write_text(SMALL_RUN + "survey.grid.field.seed = [0]")
    seen, completed = [], cluster.run_on_workers

    def watched(client, *arguments):
        yield from completed(client, *arguments)
        seen.append(list(client.run(lambda: sorted(sys.modules["emulator"].workstation.opened)).values()))

    monkeypatch.setattr("aartgpu._pipeline.survey.run_on_workers", watched)
    with pytest.warns(ag.BackendWarning, match="left out, because GPU 4 is busy"):
        (case,) = ag.survey(config, tmp_path / "survey", progress=False)
    assert not case.error and seen[-1] == [[6]] and not emulated.opened
    monkeypatch.setenv("AARTGPU_BACKEND", "cuda:0")
    with pytest.raises(ag.BackendError, match="no worker can have a GPU, because GPU 4 is busy"):
        ag.survey(config, tmp_path / "other", progress=False)

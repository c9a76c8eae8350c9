"""What aartgpu assumes of CuPy's inside, held against the installed CuPy. None of it needs a GPU."""

import inspect
import logging
import re

import pytest
from emulator import has_real_driver
from support.helpers import command

from aartgpu._backend import cuda, cupy_access, notice, nvrtc
from aartgpu._backend.kernel_source import modules, signatures

cupy = pytest.importorskip("cupy", reason="CuPy is not installed")


def test_cupy_adds_the_options_that_the_doctor_compiles_with():
    source = inspect.getsource(cupy.cuda.compiler)
    assert all(f"options += ('{option}',)" in source for option in nvrtc.CUPY_OPTIONS)


def test_the_compile_cache_is_keyed_on_the_text_and_not_on_included_files():
    assert re.search(r"key_src = .*\n.*source", inspect.getsource(cupy.cuda.compiler._compile_with_cache_cuda))
    assert not any('#include "' in cuda.module_source(module) for module in modules())


def test_cupys_compiler_is_announced(caplog, monkeypatch):
    caplog.set_level(logging.INFO, "aartgpu")
    monkeypatch.setattr(notice, "_last_compiled", -1e9)
    monkeypatch.setattr(program := cupy.cuda.compiler._NVRTCProgram, "compile", program.compile)
    cupy_access.announce_compilations(cupy)
    program("").compile()
    assert not caplog.text
    for _ in range(2):
        assert b"nothing" in program('extern "C" __global__ void nothing() {}').compile()[0]
    assert caplog.text.count("compiling kernels for this GPU") == 1
    assert "_NVRTCProgram(" in inspect.getsource(cupy.cuda.compiler._compile_using_nvrtc_no_warning)


def test_without_a_driver_the_error_says_how_to_mend_it(monkeypatch):
    if has_real_driver():
        pytest.skip("this machine has NVIDIA's driver")
    monkeypatch.delenv("AARTGPU_EMULATOR", raising=False)
    assert re.search(r"cuda .*no usable NVIDIA GPU.*nvidia-smi", command("doctor").stdout)


@pytest.mark.slow
def test_every_kernel_compiles_for_every_architecture_without_spills(cli):
    rows = [line.split() for line in cli("doctor", "--compile").splitlines() if re.search(r"\d+/\d+/\d+", line)]
    assert {row[0] for row in rows} == {name for module in modules() for name in signatures(module)}
    for name, *usages in rows:
        assert len(usages) == 5 and all(usage.endswith("/0") for usage in usages), name

"""The emulator catches the mistakes that a GPU would punish, and lets their corrected forms pass."""

import os
import subprocess
import sys

import numpy as np
import pytest
from emulator import installation
from emulator.launch_arguments import WrongArgument
from emulator.ptx.module import Module
from emulator.ptx.translator import translate
from support import gpu
from support.helpers import ROOT

CODE = """
extern "C" __global__ void fill(int n, float value, float* out) { if (threadIdx.x < n) out[threadIdx.x] = value; }
extern "C" __global__ void reverse(int wait, float* values) {
  __shared__ float tile[64];
  tile[threadIdx.x] = values[threadIdx.x];
  if (wait) __syncthreads();
  values[threadIdx.x] = tile[63 - threadIdx.x];
}
extern "C" __global__ void total(int atomically, float* out) { if (atomically) atomicAdd(out, 1.0f); else *out += 1; }
extern "C" __global__ void divergent(float* out) {
  if (threadIdx.x < 5) __syncthreads();
  out[threadIdx.x] = 1;
}
extern "C" __global__ void follow(unsigned long long address, float* out) { *out = *(float*)address; }
extern "C" __global__ void half_written(float* out) {
  __shared__ float tile[64];
  if (threadIdx.x < 32) tile[threadIdx.x] = 1;
  __syncthreads();
  out[threadIdx.x] = tile[threadIdx.x];
}
extern "C" __global__ void square_again(int steps, double* x) {
  double value = x[threadIdx.x];
  #pragma unroll 1
  for (int step = 0; step < steps * (threadIdx.x == 0); ++step) value = value * value;
  x[threadIdx.x] = value;
}
"""
INTERRUPTED = """
import json
import signal
import cupy
from emulator.api import streams

signal.signal(signal.SIGINT, signal.default_int_handler)
streams.stream_for(0).enqueue(lambda: signal.raise_signal(signal.SIGINT))
values, outcome = cupy.ones(2), "finished"
try:
    values.get()
except KeyboardInterrupt:
    outcome = "interrupted"
print(json.dumps([outcome, values.tolist()]))
"""


@pytest.fixture
def kernel(cupy):
    return cupy.RawModule(code=CODE).get_function


def take_fault(emulated):
    fault, emulated.fault = emulated.fault, ""
    return fault


def test_a_right_launch_runs(cupy, kernel):
    out = cupy.zeros(10, np.float32)
    kernel("fill")((1,), (32,), (np.int32(9), np.float32(2), out))
    assert out.get().tolist() == [2] * 9 + [0]


def test_a_wrong_scalar_type_and_other_wrong_arguments_are_caught(cupy, kernel):
    n, value, out = np.int32(10), np.float32(2), cupy.zeros(20, np.float32)
    for arguments, message in [
        ((10, value, out), "argument 0 of fill must be a scalar of int32, not a scalar of int64"),
        ((n, 2.0, out), "argument 1 of fill must be a scalar of float32, not a scalar of float64"),
        ((n, np.int32(2), out), "must be a scalar of float32, not a scalar of int32"),
        ((n, out, out), "must be a scalar of float32, not an array"),
        ((n, value, np.zeros(10, np.float32)), "argument 2 of fill is a host array"),
        ((n, value, cupy.zeros(10, np.float64)), "must be an array of float32, not an array of float64"),
        ((n, value, out[::2]), "not contiguous"),
        ((n, value), "takes 3 arguments"),
    ]:
        with pytest.raises(WrongArgument, match=message):
            kernel("fill")((1,), (32,), arguments)


@pytest.mark.parametrize(("grid", "block"), [((1, 65536), (32,)), ((1,), (1025,)), ((1,), (64, 32))])
def test_a_launch_beyond_cudas_limits_is_refused(cupy, kernel, grid, block):
    with pytest.raises(cupy.cuda.driver.CUDADriverError, match="INVALID_VALUE"):
        kernel("fill")(grid, block, (np.int32(1), np.float32(2), cupy.zeros(1, np.float32)))


@pytest.mark.parametrize("backward", [False, True])
@pytest.mark.parametrize("wait", [1, 0])
def test_a_missing_barrier_gives_wrong_values_and_a_race(emulated, cupy, kernel, wait, backward):
    emulated.change(watch_races=True, backward=backward)
    values = cupy.arange(64, dtype=np.float32)
    kernel("reverse")((1,), (64,), (np.int32(wait), values))
    assert np.array_equal(values.get(), np.arange(64)[::-1]) == bool(wait)
    assert ("shared write" in emulated.races.pop("reverse", "")) != bool(wait)


@pytest.mark.parametrize("atomically", [1, 0])
def test_blocks_that_share_a_sum_race_unless_it_is_atomic(emulated, cupy, kernel, atomically):
    emulated.change(watch_races=True)
    out = cupy.zeros(1, np.float32)
    kernel("total")((3,), (1,), (np.int32(atomically), out))
    assert out.get() == [3]  # which a GPU need not give
    assert ("another block" in emulated.races.pop("total", "")) != bool(atomically)


def test_a_barrier_that_only_some_threads_reach_is_reported(emulated, cupy, kernel):
    emulated.change(watch_races=True)
    kernel("divergent")((1,), (32,), (cupy.zeros(32, np.float32),))
    cupy.cuda.Device().synchronize()
    assert "some threads ended before the barrier" in emulated.races.pop("divergent")


def test_a_missing_wait_for_a_download_gives_poison(cupy):
    pinned = np.frombuffer(cupy.cuda.alloc_pinned_memory(12), np.float32, 3)
    cupy.full(3, 7, np.float32).get(out=pinned, blocking=False)
    arrived = cupy.cuda.get_current_stream().record()
    assert np.isnan(pinned).all() and not arrived.done
    arrived.synchronize()
    assert pinned.tolist() == [7] * 3


@pytest.mark.parametrize("waits", [True, False])
def test_a_missing_wait_between_streams_gives_the_old_values(cupy, waits):
    values = cupy.zeros(3, np.float32)
    cupy.cuda.Device().synchronize()
    with cupy.cuda.Stream(non_blocking=True) as writer:
        values += 7
    with cupy.cuda.Stream(non_blocking=True) as reader:
        if waits:
            reader.wait_event(writer.record())
        assert values.get().tolist() == [7 * waits] * 3


def test_the_legacy_stream_and_a_blocking_one_wait_for_each_other(cupy):
    values = cupy.full(3, 2, np.float32)
    with cupy.cuda.Stream():
        values *= 3
    assert values.get().tolist() == [6] * 3


@pytest.mark.parametrize("place", ["the host", "another GPU", "an odd address"])
def test_a_pointer_that_is_not_the_devices_is_a_lasting_fault(emulated, cupy, kernel, place):
    on_host = np.ones(1, np.float32)
    with cupy.cuda.Device(1):
        elsewhere = cupy.ones(1, np.float32)
    out = cupy.zeros(2, np.float32)
    address = {"the host": on_host.ctypes.data, "another GPU": elsewhere.data.ptr, "an odd address": out.data.ptr + 1}
    kernel("follow")((1,), (1,), (np.uint64(address[place]), out))
    for _ in range(2):
        with pytest.raises(cupy.cuda.runtime.CUDARuntimeError, match="IllegalAddress"):
            out.get()
    assert take_fault(emulated).startswith("follow: the global address")


def test_a_read_of_unwritten_memory_gives_nan(cupy, kernel):
    address = cupy.ones(64, np.float32).data.ptr
    reused = cupy.empty(64, np.float32)
    assert reused.data.ptr == address and np.isnan(reused.get()).all()
    kernel("half_written")((1,), (64,), (reused,))
    assert np.isnan(reused.get()).tolist() == [False] * 32 + [True] * 32


def test_a_capture_runs_nothing_and_refuses_to_allocate_or_wait(cupy, kernel):
    out, fill = cupy.zeros(4, np.float32), kernel("fill")
    with cupy.cuda.Stream(non_blocking=True) as stream:
        stream.begin_capture()
        fill((1,), (32,), (np.int32(4), np.float32(2), out))
        for mistake in out.get, out.copy:
            with pytest.raises(RuntimeError, match=r"(?i)captur"):
                mistake()
        graph = stream.end_capture()
    assert not out.get().any()
    graph.launch()
    assert out.get().tolist() == [2] * 4


def test_a_warp_pays_for_its_busiest_lane(emulated, cupy, kernel):
    emulated.change(count_instructions=True)
    values = cupy.ones(64)
    kernel("square_again")((1,), (64,), (np.int32(10), values))
    cupy.cuda.Device().synchronize()
    counts = emulated.launches[-1].instructions
    assert counts.float64_by_threads == counts.float64_by_warps == counts.float64_of_heaviest_block == 10
    assert (counts.by_threads["st.global.f64"], counts.by_warps["st.global.f64"]) == (64, 2)


def test_a_rounding_seed_moves_products_by_one_unit_at_most(emulated, cupy):
    x, y = np.random.default_rng(0).uniform(1, 2, (2, 500))
    emulated.change(rounding_seed=1)
    units = ((cupy.asarray(x) * cupy.asarray(y)).get() - x * y) / np.spacing(x * y)
    assert set(units) == {-1, 0, 1}


def test_a_signal_during_a_call_is_handled_after_it(emulated, tmp_path):
    (tmp_path / "script.py").write_text(INTERRUPTED)
    assert gpu.run_script(tmp_path / "script.py") == ["interrupted", [1.0, 1.0]]


def test_a_function_that_the_emulator_lacks_fails_loudly(emulated, cupy):
    with pytest.raises(cupy.cuda.runtime.CUDARuntimeError, match="NotSupported"):
        cupy.cuda.runtime.mallocManaged(8)
    assert "lacks cudaMallocManaged" in take_fault(emulated)


@pytest.mark.parametrize("statement", ["add.f16 %h1, %h1, %h1", "add.cc.u32 %r1, %r1, 1", "tex.1d.v4.f32.s32 %r1, %r1"])
def test_an_instruction_that_the_emulator_lacks_is_an_error(statement):
    with pytest.raises(NotImplementedError, match="line 3"):
        translate(Module(f".entry f()\n{{\n{statement};\n}}"), "f")


def test_on_another_platform_it_gives_the_reason(monkeypatch):
    monkeypatch.setattr(installation.platform, "machine", lambda: "arm64")
    assert "needs Linux on x86-64" in installation.why_unavailable()


@pytest.mark.slow
def test_any_test_runs_on_it_from_the_root_of_the_project(emulated):
    options = ["--backend", "cuda", "--emulate", "-k", "every_stage and cuda and rays", "--ignore-glob", "tests/[!b]*"]
    done = subprocess.run([sys.executable, "-m", "pytest", *options], cwd=ROOT, capture_output=True, text=True)
    assert done.returncode == 0 and "2 passed" in done.stdout, done.stdout + done.stderr


@pytest.mark.slow
@pytest.mark.parametrize(("option", "status"), [("-rs", 0), ("--require-emulator", 4), ("--emulate", 4)])
def test_where_it_cannot_run_its_tests_skip_unless_it_is_required(option, status, tmp_path):
    command = [sys.executable, "-m", "pytest", f"{__file__}::test_a_right_launch_runs", option]
    done = subprocess.run(command, cwd=ROOT, env=os.environ | {"PATH": str(tmp_path)}, capture_output=True, text=True)
    assert done.returncode == status and "the emulator cannot run: " in done.stdout + done.stderr

"""Every kernel, as the PTX that NVRTC makes of it, on the emulated GPU."""

import numpy as np
import pytest
from emulator.api.status import CublasStatus
from support import gpu

import aartgpu as ag
from aartgpu._backend import cuda
from aartgpu._backend.kernel_source import modules, signatures
from aartgpu._backend.select import get_backend
from aartgpu._backend.watchdog import INSTRUCTIONS_OF_A_RAY
from aartgpu._cli import verify
from aartgpu._geodesics import self_check
from aartgpu._sources.grid_sampling import _SAMPLE, FrameBuffer, response_of


def assert_within_a_tenth_of_its_limit(stage, backend):
    for reference in "native", "numpy":
        assert verify.difference(stage, backend, reference) <= gpu.tested_limit(stage), reference


@pytest.mark.parametrize("stage", verify.STAGES)
def test_a_stage_matches_the_cpu_on_the_second_gpu_and_has_no_race(emulated, stage):
    emulated.change(watch_races=True)
    assert_within_a_tenth_of_its_limit(stage, "cuda:1")


@pytest.mark.parametrize("stage", verify.STAGES)
def test_a_gpu_that_rounds_otherwise_and_runs_backward_is_not_rejected(emulated, stage):
    emulated.change(rounding_seed=1, backward=True)
    assert_within_a_tenth_of_its_limit(stage, "cuda")


@pytest.mark.parametrize("seed", range(4))
def test_nor_is_it_rejected_at_first_use(emulated, seed):
    emulated.change(rounding_seed=seed)
    assert self_check.difference_of_rays(get_backend("cuda")) <= self_check.LIMIT / 10


def launch_every_kernel(emulated):
    for stage in verify.STAGES:
        verify._results(stage, "cuda")
    gpu.forget_backends()
    emulated.failures["cublasSdot_v2"] = CublasStatus.EXECUTION_FAILED  # for the kernels of our own solver
    with pytest.warns(ag.BackendWarning, match="solved more slowly"):
        verify._results("Matérn field", "cuda")
    gpu.finish_work()


def test_the_stages_launch_every_kernel_and_none_on_the_users_stream(emulated, cupy):
    with cupy.cuda.Stream(non_blocking=True):
        launch_every_kernel(emulated)
    every_kernel = {name for module in modules() for name in signatures(module)}
    assert every_kernel - {launch.name for launch in emulated.launches} == set()
    on_the_users = {launch.name for launch in emulated.launches if not launch.stream.is_blocking}
    assert on_the_users == {"cupy_copy__float64_float64"}  # which hands a result over


def test_no_kernel_does_much_more_work_than_its_cost_says(emulated, monkeypatch):
    """The costs decide where launches are split, and their budget is a fifth of what a watchdog allows."""
    emulated.change(count_instructions=True, late=False)
    launch_ranges, launch, costs, ratios = cuda.launch_ranges, cuda.CudaBackend.launch, [], {}

    def noting_cost(count, cost, multiprocessors):
        costs.append(np.broadcast_to(cost, count).sum())
        return launch_ranges(count, cost, multiprocessors)

    def measured(backend, kernel, count, arguments):
        emulated.launches.clear()
        launch(backend, kernel, count, arguments)
        rays = sum(32 * each.instructions.float64_by_warps for each in emulated.launches) / INSTRUCTIONS_OF_A_RAY
        if rays > 100:  # a smaller launch is mostly idle lanes
            ratios[kernel.name] = max(ratios.get(kernel.name, 0), rays / costs[-1])

    monkeypatch.setattr(cuda, "launch_ranges", noting_cost)
    monkeypatch.setattr(cuda.CudaBackend, "launch", measured)
    emulated.change(has_watchdog=True)
    launch_every_kernel(emulated)
    assert {"render_tiles", "list_rays", "plan_tiles", "chi_squares", "cone_chi_squares", "trace_rays"} <= set(ratios)
    assert {name: ratio for name, ratio in ratios.items() if ratio > 2} == {}


@pytest.mark.parametrize("name", ["cuda", "native"])
@pytest.mark.parametrize("interpolation", _SAMPLE)
def test_cells_past_two_to_the_31_are_addressed(emulated, name, interpolation, tmp_path):
    emulated.change(memory=9 << 30, poison=False)  # so that the pages of these 8.7 GB are never touched
    backend, shape = get_backend(name), (520, 2048, 2048)
    with backend.active():
        if backend.on_device:
            frames = backend.xp.empty(shape, np.float32)
            frames[514:518] = 0
        else:
            frames = np.memmap(tmp_path / "sparse", np.float32, "w+", shape=shape)
        frames[515, 2000, 1999] = 7
        t, x, y, weight, out = (backend.to_device([value], np.float32) for value in (0, 2000, 1999, 1, 0))
        buffer = FrameBuffer(frames, *shape, base=515, first=0, last=1, fraction=0.0)
        _SAMPLE[interpolation](backend, 1, buffer, response_of(None), t, x, y, weight, 0, out)
        assert backend.to_host(out) == [7]

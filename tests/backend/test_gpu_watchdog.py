"""No launch is long enough for a display's watchdog, and splitting one changes no result."""

import numpy as np
import pytest
from support import gpu
from support.helpers import PAPER_FLOW, small_on_purpose

import aartgpu as ag
from aartgpu._backend import watchdog
from aartgpu._cli import verify
from aartgpu._film import rounds
from aartgpu._imaging import pixels

MULTIPROCESSORS = 4


def shrink_budget(monkeypatch, rays):
    """A small frame is then as hard to split as a large one is."""
    for module in watchdog, rounds:
        monkeypatch.setattr(module, "RAYS_A_MULTIPROCESSOR", rays)


@pytest.mark.parametrize("seed", range(20))
def test_ranges_cover_the_items_once_and_keep_to_the_budget(seed):
    random = np.random.default_rng(seed)
    count, multiprocessors = random.integers(1, 3000), random.integers(1, 20)
    cost = 10 ** random.uniform(0, 6, count if seed % 2 else None)
    ranges = list(watchdog.launch_ranges(count, cost, multiprocessors))
    assert [item for items in ranges for item in items] == list(range(count))
    costs, budget = np.broadcast_to(cost, count), watchdog.RAYS_A_MULTIPROCESSOR * multiprocessors
    for items in ranges:
        assert costs[items].sum() <= budget * (1 + 1e-9) or len(items) <= multiprocessors
        assert items.stop == count or costs[items.start : items.stop + 1].sum() > budget


def test_every_stage_gives_the_same_when_its_launches_are_split(emulated, monkeypatch):
    emulated.change(has_watchdog=True)
    shrink_budget(monkeypatch, 300)
    for stage in verify.STAGES:
        assert verify.difference(stage, "cuda") <= gpu.tested_limit(stage), stage
    assert emulated.traffic["launches"] > 5000


@pytest.mark.parametrize("times", [0, [0, 1, 2]], ids=["in one kernel", "from stored rays"])
def test_no_launch_of_a_frame_with_heavy_tiles_outlasts_its_budget(emulated, monkeypatch, times):
    def frame(backend):
        source = ag.JohnsonSU(cutoff=6) + ag.HotSpot(5, 0.1)
        with small_on_purpose():
            return ag.Film(ag.View(0.9, 60), source, PAPER_FLOW, times, (24, 16), 12, backend, layers=2, quality=1)[0]

    def longest_launch():
        """In rays of one multiprocessor."""
        emulated.launches.clear()
        np.testing.assert_allclose(frame("cuda"), want, atol=1e-4 * want.max())  # the doctor's limit for films
        counts = [launch.instructions for launch in emulated.launches if launch.name in ("render_tiles", "list_rays")]
        warps = max(max(each.float64_by_warps / MULTIPROCESSORS, each.float64_of_heaviest_block) for each in counts)
        return 32 * warps / watchdog.INSTRUCTIONS_OF_A_RAY

    want, budget = frame("native"), 8000
    emulated.change(count_instructions=True, has_watchdog=True, multiprocessors=MULTIPROCESSORS)
    assert longest_launch() > 10 * budget
    shrink_budget(monkeypatch, budget)
    assert longest_launch() < 2.5 * budget


def test_a_cell_that_covers_many_pixels_is_shared_out_in_rounds(emulated, monkeypatch):
    def picture(backend):
        with small_on_purpose():
            image = ag.Camera(ag.View(0.9, 60), 24, [2], backend).render(ag.JohnsonSU(), PAPER_FLOW)
            return image.to_grid(200, fov=12, rotation=20)

    monkeypatch.setattr(pixels, "_OVERLAPS_A_ROUND", 100)
    emulated.change(count_instructions=True)
    np.testing.assert_allclose(picture("cuda"), picture("native"), rtol=1e-6)
    counts = [launch.instructions for launch in emulated.launches if launch.name == "list_overlaps"]
    heaviest = max(32 * each.float64_of_heaviest_block for each in counts) / watchdog.INSTRUCTIONS_OF_A_RAY
    assert len(counts) > 10 and heaviest < 2 * 128 * 100 * pixels._COST_OF_AN_OVERLAP


def test_an_8k_frame_at_high_quality_is_split_on_any_gpu(emulated, monkeypatch):
    """Its kernels would take hours here, so their launches are only listed."""
    emulated.change(multiprocessors=128, poison=False)
    with small_on_purpose():
        film = ag.Film(ag.View(0.9, 60), ag.JohnsonSU(cutoff=11), PAPER_FLOW, 0, (7680, 4320), 34, "cuda", quality=8)
    backend, blocks = film._sequence.scene.backend, []
    backend._functions |= {"plan_tiles": lambda *_: None, "render_tiles": lambda grid, *_: blocks.append(grid[0])}
    with backend.active():
        film._sequence.renderer._add_to(backend.xp.empty(1, np.float32), *film._sequence.pose_and_time(0))
    gpu.finish_work()
    assert sum(blocks) == 240 * 135 and 128 <= max(blocks) <= 128 * watchdog.RAYS_A_MULTIPROCESSOR / (32 * 8) ** 2

"""What many tests share."""

import re
import subprocess
import sys
import warnings
from contextlib import contextmanager, nullcontext
from pathlib import Path

import h5py
import numpy as np
import pytest

import aartgpu as ag
from aartgpu._pipeline.process_pool import ProcessPool

DATA = Path(__file__).parent.parent / "data"
ROOT = DATA.parent.parent
M87, PAPER_FLOW = ag.View(0.94, 17), ag.Flow(0.95, 0.95, 0.95)
CYCLES_PER_M = 3.889 * np.pi / 648  # of one Gλ
COMMAND = [sys.executable, "-m", "aartgpu"]

SMALL_RUN = """
camera = {fov = 24, spacing = [0.2, 0.1]}
movie = {frames = 3, duration = 60}
image.pixels = 24
visibility = {angles = 2, max_baseline = 40, step = 5}
field = {shape = [30, 48, 48], duration = 60, size = 24}
source = {kind = "matern", mu = 4, cutoff = 6, steepness = 2, gamma = 0}
"""


# For tests that compare two sums over the same few nodes, however coarse.
coarse_on_purpose = pytest.mark.filterwarnings("ignore:the camera does not resolve", "ignore:pixels of .* are finer")


@contextmanager
def small_on_purpose():
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ag.AccuracyWarning)
        yield


def turn(angle, period):
    """The size of an angle that counts only up to whole periods."""
    return abs((angle + period / 2) % period - period / 2)


def command(*words, **options):
    return subprocess.run([*COMMAND, *map(str, words)], capture_output=True, text=True, **options)


def blob(shape=(6, 20, 16), seed=0):
    """Random intensities that are dark along the edges."""
    return (
        np.pad(np.random.default_rng(seed).integers(1, 9, (shape[0], shape[1] - 4, shape[2] - 4)), [(0,), (2,), (2,)])
        / 8
    )


def write_like_inoisy(path, values, wrap=lambda value: value, **options):
    with h5py.File(path, "w") as file:
        file.create_dataset("data/data_env", data=values, **options)
        for axis, (start, end) in enumerate([(0.0, 60.0), (-10.0, 10.0), (-8.0, 8.0)]):
            file[f"params/x{axis}start"], file[f"params/x{axis}end"] = wrap(start), wrap(end)
    return path


def assert_same_numbers(first, second):
    first, second = ag.read_result(first), ag.read_result(second)
    assert list(first) == list(second)
    # On a GPU, atomic sums are added in no fixed order.
    with h5py.File(first.path) as file:
        tolerance = 1e-5 * (file.attrs["backend"] == "cuda")
    for name in first:
        a, b = np.asarray(first[name]), np.asarray(second[name])
        assert abs(a - b).max() <= tolerance * abs(a).max(), name


def code_blocks(page, language):
    return re.findall(rf"```{language}\n(.*?)```", page.read_text(encoding="utf-8"), re.DOTALL)


def skip_figures(patch):
    patch.setattr("aartgpu._pipeline.run.write_result_figures", lambda *_: None)
    patch.setattr("aartgpu._pipeline.run.start_process_pool", lambda _: ProcessPool())


def survey_without_dask(patch):
    """Run a survey's cases in this process, which is quick and lets a test watch them."""

    def completed(client, function, items):
        for item in items:
            try:
                function(item)
            except ag.Error as error:
                yield item, error
            else:
                yield item, None

    patch.setattr("aartgpu._pipeline.survey.connect", lambda *_: nullcontext())
    patch.setattr("aartgpu._pipeline.survey.run_on_workers", completed)
    patch.setattr("aartgpu._pipeline.survey.worker_backend", lambda name: name)

"""Figures and ring fits in other processes, and what happens when those fail."""

import os
import sys
import time
import warnings

import matplotlib
import numpy as np
import psutil
import pytest
from support.helpers import assert_same_numbers

import aartgpu as ag
from aartgpu._pipeline.process_pool import ProcessPool

RINGING = {
    "camera": {"fov": 16, "layers": 2, "tolerance": 1e-2},
    "source": {"kind": "matern", "mu": 3, "cutoff": 5, "steepness": 3, "gamma": 0},
    "field": {"shape": [10, 48, 48], "duration": 20, "size": 16},
    "movie": {"frames": 10, "duration": 20},
    "image": {"pixels": 24},
    "visibility": {"angles": 6, "max_baseline": 60, "step": 0.5},
    "ring": {"window": [30, 60], "after": [2], "diameter_hint": 39.0},
}


def test_results_and_warnings_come_back_and_tasks_may_wait_for_others():
    with ProcessPool([os.getpid]) as pool:
        there = pool.submit(os.getpid)
        assert pool.submit(divmod, there, 1).result[0] == there.result != os.getpid()
        with pytest.warns(ag.AccuracyWarning, match="from afar"):
            assert pool.submit(warnings.warn, "from afar", ag.AccuracyWarning).result is None
        assert pool.submit(print, "this must not reach the pipe").result is None
        with pytest.raises(ZeroDivisionError):
            _ = pool.submit(divmod, 1, 0).result
        assert pool.submit(os.getpid).result == there.result

        psutil.Process(there.result).kill()
        here = pool.submit(os.getpid)
        assert pool.submit(abs, here).result == here.result == os.getpid()


@pytest.mark.parametrize("python", ["", "/no/such/python"])
def test_without_a_python_to_start_the_work_is_done_here(monkeypatch, python):
    monkeypatch.setattr(sys, "executable", python)
    with ProcessPool([os.getpid]) as pool:
        assert pool.submit(os.getpid).result == os.getpid()


def test_leaving_ends_them_at_once():
    with ProcessPool([os.getpid]) as pool:
        pid = pool.submit(os.getpid).result
        for _ in range(3):
            pool.submit(time.sleep, 1000)
    assert not psutil.pid_exists(pid)


@pytest.mark.filterwarnings("ignore::aartgpu.AccuracyWarning")
def test_a_run_is_the_same_with_a_pool_or_without_figures_or_drawn_later(cli, tmp_path, monkeypatch):
    monkeypatch.setenv("AARTGPU_THREADS", "2")
    monkeypatch.setattr("aartgpu._pipeline.figures.encode_figure", None)  # so that only the pool can draw
    helped = ag.run(RINGING, tmp_path / "helped", progress=False)
    monkeypatch.undo()
    monkeypatch.setenv("AARTGPU_THREADS", "1")
    alone = ag.run(RINGING, tmp_path / "alone", progress=False, figures=False)
    assert [path.name for path in (tmp_path / "alone").glob("[!.]*")] == ["result.h5"]
    assert_same_numbers(tmp_path / "helped", tmp_path / "alone")
    assert list(helped.ring_fits) == ["2", "10", "mean_disk"] and helped.warnings == alone.warnings
    for name, fit in alone.ring_fits.items():
        np.testing.assert_allclose(helped.ring_fits[name].diameters, fit.diameters, rtol=1e-9)
    assert len(list((tmp_path / "helped").glob("*.png"))) == 6
    monkeypatch.setitem(matplotlib.rcParams, "font.size", 26)  # as eht-imaging does
    for name in "snapshots", "ring":
        cli("plot", tmp_path / "alone", "-o", tmp_path / "later", "--figure", name)
        assert (tmp_path / f"later/{name}.png").read_bytes() == (tmp_path / f"helped/{name}.png").read_bytes()


def test_the_command_can_leave_the_figures_out(cli, config, tmp_path):
    assert cli("run", config, "-o", tmp_path / "out", "--no-figures", "-q").endswith("holds result.h5\n")

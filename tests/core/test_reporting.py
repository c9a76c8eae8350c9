"""Warnings point at the user's own line, and the log is silent unless it is asked for."""

import logging
import subprocess
import sys

import pytest
from support.helpers import M87
from support.small_jobs import RUN

import aartgpu as ag


def test_a_warning_points_at_the_users_line():
    with pytest.warns(ag.AccuracyWarning, match="band 9 is so thin") as caught:
        ag.trace(M87, 5, 5, n=9)
    assert [warning.filename for warning in caught] == [__file__]


@pytest.mark.filterwarnings("ignore::aartgpu.AccuracyWarning")
def test_a_run_logs_its_stages(caplog, tmp_path, no_figures):
    (tmp_path / "run.toml").write_text(RUN)
    caplog.set_level(logging.INFO, "aartgpu")
    ag.run(tmp_path / "run.toml", tmp_path / "out", progress=False)
    assert "field" in caplog.text and "frames" in caplog.text
    assert {record.levelno for record in caplog.records} == {logging.INFO}


def test_even_a_compilation_prints_nothing_by_default(tmp_path, monkeypatch):
    monkeypatch.setenv("AARTGPU_CACHE", str(tmp_path))
    script = "import aartgpu as ag; ag.trace(ag.View(0.5, 30), 5, 5, backend='native')"
    done = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True)
    if "C++ compiler" in done.stderr:
        pytest.skip("there is no C++ compiler")
    assert (done.returncode, done.stdout, done.stderr) == (0, "", "") and list(tmp_path.glob("*.so"))

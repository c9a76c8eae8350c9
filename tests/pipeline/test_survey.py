"""On a real scheduler with two worker processes."""

import csv
import threading
import time

import numpy as np
import psutil
import pytest
from support.helpers import SMALL_RUN, assert_same_numbers

import aartgpu as ag
from aartgpu._pipeline import workers as cluster

SURVEY = """
[survey.grid]
view.inclination = [17, 60]
"field.seed" = [0, 1]

[[survey.cases]]
source.sigma = 0.2

[[survey.cases]]
source.sigma = 0.4
"""


@pytest.fixture(scope="module")
def client():
    with cluster.connect("auto", 2, None) as client:
        yield client


def rows(folder):
    with (folder / "survey.csv").open(encoding="utf-8") as file:
        return list(csv.DictReader(file))


def test_all_that_we_start_listens_on_loopback_only(client):
    processes = [psutil.Process(), *psutil.Process().children(recursive=True)]
    listening = [
        link.laddr.ip for process in processes for link in process.net_connections() if link.status == "LISTEN"
    ]
    assert len(listening) >= 3 and set(listening) == {"127.0.0.1"}


def test_a_survey_outlives_a_killed_worker_and_then_does_only_what_is_missing(
    client, cli, config, tmp_path, no_figures
):
    config.write_text(SMALL_RUN.replace("frames = 3", "frames = 10") + SURVEY)
    folder, victim, fields = (
        tmp_path / "survey",
        psutil.Process(next(iter(client.run(lambda: psutil.Process().pid).values()))),
        [],
    )

    def kill_midway():
        deadline = time.monotonic() + 120
        while len(list(folder.glob("cases/*/unfinished/frames-*"))) < 2 and time.monotonic() < deadline:
            time.sleep(0.005)
        victim.kill()
        fields.extend(folder.glob("fields/*.h5"))

    (killer := threading.Thread(target=kill_midway)).start()
    words = "survey", config, "-o", folder, "--scheduler", client.scheduler.address
    assert "8 of 8 cases are done, and 8 were run" in cli(*words)
    killer.join()
    assert not victim.is_running() and len(fields) == 2

    last = rows(folder)[-1]
    assert (last["source.sigma"], last["view.inclination"], last["field.seed"], last["status"]) == (
        "0.4",
        "60",
        "1",
        "done",
    )
    (tmp_path / "one.toml").write_text(SMALL_RUN.replace("frames = 3", "frames = 10"))
    cli("run", tmp_path / "one.toml", "-o", tmp_path / "one", "--set=view.inclination=60", "--set=field.seed=1")
    assert_same_numbers(folder / "cases" / last["case"], tmp_path / "one")

    (folder / "cases" / last["case"] / "result.h5").unlink()
    assert "8 of 8 cases are done, and 1 were run" in cli(*words)


def test_failed_cases_are_recorded_and_the_rest_get_their_ring_fits(client, cli, config, tmp_path):
    config.write_text(
        "source = {cutoff = 3}\ncamera = {fov = 24, tolerance = 1e-3}\nimage.pixels = 8\nring.window = [425, 445]\n"
        "visibility = {min_baseline = 425, max_baseline = 445, angles = 18}\n"
        "survey.cases = [{view.spin = 2}, {camera.fov = 1, camera.layers = 1}, {view.spin = 0}]"
    )
    assert "1 of 3" in cli("survey", config, "-o", tmp_path, "--scheduler", client.scheduler.address, status=1)
    refused, failed, done = rows(tmp_path)
    assert "not 2" in refused["note"] and "shadow" in failed["note"] and failed["status"] == "failed"
    assert float(done["mean_diameter_uas"]) == pytest.approx(2 * np.sqrt(27) * 3.889, abs=0.1)


def test_the_frames_of_one_movie_can_be_spread(client, cli, config, tmp_path, no_figures):
    cli("run", config, "-o", tmp_path / "here", "--set=movie.frames=20")
    cli("run", config, "-o", tmp_path / "spread", "--set=movie.frames=20", "--scheduler", client.scheduler.address)
    assert_same_numbers(tmp_path / "here", tmp_path / "spread")
    assert ag.read_result(tmp_path / "spread").warnings == ag.read_result(tmp_path / "here").warnings


def test_bad_surveys_are_refused(cli, config, tmp_path):
    for table, message in (
        ("", "needs a table"),
        ("survey.grid.view.spin = 1", "must be a list"),
        ("survey.grid.view.spn = [1]", "did you mean"),
    ):
        config.write_text(SMALL_RUN + table)
        assert message in cli("survey", config, "-o", tmp_path / "out", status=2)
    assert not (tmp_path / "out").exists()


def test_a_survey_removes_only_the_fields_that_it_built(client, cli, config, tmp_path):
    (tmp_path / "fields").mkdir()
    (tmp_path / "fields/notes.txt").write_text("mine")
    config.write_text(SMALL_RUN + "survey.grid.field.seed = [0]")
    words = "survey", config, "-o", tmp_path, "--scheduler", client.scheduler.address
    cli(*words)
    assert [path.name for path in (tmp_path / "fields").iterdir()] == ["notes.txt"]
    (tmp_path / "survey.csv").write_text("my,own\n")
    assert "changed since, and is left" in cli(*words)
    assert "not from a survey" in cli(*words, "--set=view.spin=0.5", status=2)
    assert (tmp_path / "survey.csv").read_text() == "my,own\n"
    cli(*words, "--overwrite")
    assert len(rows(tmp_path)) == 1

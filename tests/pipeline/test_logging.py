"""Runs, field builds and surveys log their stages, and say when they resume."""

import logging
import tomllib

import pytest
from support.helpers import M87, PAPER_FLOW, SMALL_RUN, survey_without_dask

import aartgpu as ag

pytestmark = pytest.mark.filterwarnings("ignore::aartgpu.AccuracyWarning")


@pytest.fixture
def logged(caplog):
    """Give a function that lists the pipeline's messages since it was last called."""
    caplog.set_level(logging.INFO, "aartgpu._pipeline")

    def messages():
        found = [record.getMessage() for record in caplog.records if record.name.startswith("aartgpu._pipeline")]
        caplog.clear()
        return found

    return messages


def interrupt(*_, **__):
    raise KeyboardInterrupt


def test_a_run_logs_its_stages_and_its_resumption(tmp_path, monkeypatch, logged):
    def run():
        ag.run(tomllib.loads(SMALL_RUN), tmp_path, resume=True, progress=False, figures=False)

    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr("aartgpu._pipeline.run.write_result", interrupt)
        run()
    assert logged()[1:] == [
        "building a field of 30 × 48 × 48 cells in memory",
        "rendering 3 frames, of which 0 are saved already",
        "writing the result",
    ]
    run()
    assert "rendering 3 frames, of which 3 are saved already" in logged()
    run()
    assert logged() == [f"the run in {tmp_path} is finished already"]


def test_a_field_logs_its_resumption(tmp_path, monkeypatch, logged):
    arguments = (tmp_path / "field.h5", M87, PAPER_FLOW, (8, 12, 12))
    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr("aartgpu._pipeline.field.field_file", interrupt)
        ag.build_field(*arguments, progress=False)
    assert logged()[0] == f"building a field of 8 × 12 × 12 cells in {tmp_path / 'field.h5'}"
    ag.build_field(*arguments, progress=False)
    assert "solving 5 frequencies, of which 5 are saved already" in logged()


def test_a_survey_logs_its_resumption_and_reads_each_finished_result_once(tmp_path, monkeypatch, logged):
    survey_without_dask(monkeypatch)
    config = {**tomllib.loads(SMALL_RUN), "survey": {"grid": {"view": {"inclination": [10, 20]}}}}
    ag.survey(config, tmp_path, progress=False)
    assert logged()[0] == f"starting a survey of 2 cases in {tmp_path}"
    table = (tmp_path / "survey.csv").read_bytes()
    read = []

    def read_result(path):
        read.append(path)
        return ag.read_result(path)

    monkeypatch.setattr("aartgpu._pipeline.survey.read_result", read_result)
    cases = ag.survey(config, tmp_path, progress=False)
    assert logged() == [f"resuming the survey in {tmp_path}, with 2 of its 2 cases done"]
    assert read == [case.folder for case in cases]
    assert (tmp_path / "survey.csv").read_bytes() == table

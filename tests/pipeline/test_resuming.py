"""The rules of the work directory, for every verb: what is kept, what is refused, and that the advice works."""

import json
import os
import resource
import shutil
import signal

import h5py
import numpy as np
import pytest
from support.file_operations import contents
from support.helpers import DATA, M87, PAPER_FLOW, command, survey_without_dask
from support.small_jobs import FILM, FIT, RUN, write_fit_data

import aartgpu as ag
from aartgpu._core.manifest import Manifest
from aartgpu._core.resume import WorkDirectory
from aartgpu._film import writers
from aartgpu._inference import posterior
from aartgpu._pipeline import infer
from aartgpu._pipeline.field import SavedSpectra

pytestmark = pytest.mark.filterwarnings("always::UserWarning", "ignore::aartgpu.AccuracyWarning")

# For each verb: its configuration, its words, one of its outputs, and a changed setting with the name that it goes by.
VERBS = {
    "run": (RUN, "run IN -o OUT --no-figures", "result.h5", "field.seed"),
    "render": (FILM, "render IN -o OUT/f.png", "f-0001.png", "source.phase"),
    "field": (RUN, "field IN -o OUT/f.h5", "f.h5", "field.seed"),
    "infer": (FIT, "infer DATA --config IN -o OUT --no-figures --set fit.posterior=false", "best.toml", "fit.seed"),
}


@pytest.fixture(scope="module")
def data(tmp_path_factory):
    return write_fit_data(tmp_path_factory.mktemp("data") / "data.uvfits")


class Verb:
    def __init__(self, name, folder, data, cli, monkeypatch):
        text, words, output, self.key = VERBS[name]
        self.config = folder / "in.toml"
        self.config.write_text(text)
        self.out = folder / "out"
        self.output = self.out / output
        places = {"IN": self.config, "DATA": data}
        self.words = [places.get(word) or word.replace("OUT", str(self.out)) for word in words.split()]
        self.cli = cli
        self.monkeypatch = monkeypatch

    def __call__(self, *flags, status=0):
        return self.cli(*self.words, "-q", *flags, status=status)

    def stop(self, *flags):
        """Interrupt it when all its work is saved."""
        with self.monkeypatch.context() as patch:
            patch.setattr(WorkDirectory, "publish", lambda *_: signal.raise_signal(signal.SIGINT))
            self(*flags, status=130)


@pytest.fixture(params=VERBS)
def verb(request, tmp_path, data, cli, monkeypatch, no_figures):
    return Verb(request.param, tmp_path, data, cli, monkeypatch)


def only(*names):
    return pytest.mark.parametrize("verb", names, indirect=True)


def test_finished_work_resumes_as_a_success_and_a_change_is_named(verb):
    verb()
    before = contents(verb.out)
    verb("--resume")
    said = verb("--resume", f"--set={verb.key}=1", status=2)
    assert f"{verb.key.partition('.')[2]} was 0" in said and "add --overwrite" in said
    assert contents(verb.out) == before
    verb("--resume", f"--set={verb.key}=1", "--overwrite")
    assert contents(verb.out) != before


def test_saved_work_goes_only_when_asked(verb):
    verb.stop()
    saved = contents(verb.out)
    assert "add --overwrite" in verb("--resume", f"--set={verb.key}=1", status=2)
    verb(f"--set={verb.key}=1", status=2)
    assert contents(verb.out) == saved
    assert "starts again, because" in verb("--resume", f"--set={verb.key}=1", "--overwrite")


def test_a_users_file_in_the_way_stays_until_it_is_given_up_and_the_work_is_kept(verb):
    verb.stop()
    verb.output.write_text("mine")
    saved = contents(verb.out)
    assert f"{verb.output} is not from a" in verb("--resume", status=2)
    assert contents(verb.out) == saved
    for step in (
        "aartgpu._pipeline.infer.search",
        "aartgpu._pipeline.run_blocks.measure_block",
        "aartgpu._film.writers.write_png",
    ):
        verb.monkeypatch.setattr(step, None)
    verb.monkeypatch.setattr(SavedSpectra, "save", None)
    verb("--resume", "--overwrite")
    assert verb.output.read_bytes() != b"mine"


def test_leave_to_overwrite_outlasts_an_interruption_but_covers_no_later_edit(verb):
    verb.output.parent.mkdir()
    verb.output.write_text("mine")
    verb.stop("--overwrite")
    verb.output.write_text("mine, and better")
    verb("--resume", status=2)
    verb.output.write_text("mine")
    verb("--resume")
    assert verb.output.read_bytes() != b"mine"


def test_an_input_is_never_replaced(verb):
    verb.output.parent.mkdir()
    shutil.copy(verb.config, verb.output)
    verb.words[verb.words.index(verb.config)] = verb.output
    assert "is an input of this command" in verb("--overwrite", status=2)
    assert verb.output.read_bytes() == verb.config.read_bytes()


@only("run")
def test_an_input_among_the_saved_work_is_not_discarded(verb):
    verb.monkeypatch.setattr("aartgpu._pipeline.run.write_result", lambda *_: signal.raise_signal(signal.SIGINT))
    verb("--set=field.keep=true", status=130)
    field = verb.out / "unfinished/field.h5"
    assert "is an input" in verb("--overwrite", f"--set=field.path={field}", status=2)
    assert field.exists()


@only("run")
def test_an_export_does_not_replace_the_table_that_its_run_read(verb):
    verb.out.mkdir()
    (verb.out / "table.csv").write_text("1,2,0\n2,1,0\n")
    verb(f"--set=visibility.table={verb.out / 'table.csv'}")
    assert "is an input" in verb.cli("export", verb.out, "--format=csv", "-o", verb.out, "--overwrite", status=2)


def test_a_damaged_record_is_named_and_the_advice_works(verb):
    verb.stop()
    (record,) = (path for path in verb.out.glob("*unfinished/*.json") if path.stem.isalpha())
    record.write_bytes(record.read_bytes()[:40])
    assert f"{record} is damaged" in verb("--resume", status=2)
    verb("--resume", "--overwrite")


@pytest.mark.parametrize(
    ("verb", "place"),
    [("run", "unfinished"), ("render", "f.png.unfinished"), ("infer", "unfinished")],
    indirect=["verb"],
)
def test_what_an_earlier_release_left_unfinished_is_refused_by_name_and_kept(verb, place, request):
    shutil.copytree(DATA / "format_2/unfinished" / request.node.callspec.params["verb"], verb.out / place)
    left = contents(verb.out)
    assert "the version of aartgpu was 0.2.0" in verb("--resume", status=2)
    assert "has an unfinished" in verb(status=2)
    assert left.items() <= contents(verb.out).items()
    verb("--resume", "--overwrite")
    assert not (verb.out / place).exists()


@only("field")
def test_a_field_that_an_earlier_release_began_goes_on(verb):
    """Its record was the fingerprint alone."""
    verb.stop()
    record = verb.out / "f.h5.unfinished/field.json"
    record.with_name("fingerprint").write_text(json.loads(record.read_text())["work"]["settings"]["fingerprint"])
    record.unlink()
    assert "other settings" in verb("--set=field.seed=1", status=2)
    verb.monkeypatch.setattr(SavedSpectra, "save", None)
    verb()
    assert list(verb.out.iterdir()) == [verb.output]


@only("render")
def test_a_finished_film_gets_back_only_its_missing_frames_and_keeps_a_retouched_one(verb):
    verb()
    before = contents(verb.out)
    verb.output.write_text("retouched")
    assert "changed since, and are left: f-0001.png" in verb("--resume")
    verb.output.unlink()
    written = []
    write_png = writers.write_png
    verb.monkeypatch.setattr(
        writers, "write_png", lambda rows, path: written.append(path.name) or write_png(rows, path)
    )
    verb("--resume")
    assert written == ["part-0000001"] and contents(verb.out) == before


@only("render")
def test_a_key_that_a_film_does_not_use_costs_it_no_frames(verb):
    verb.stop()
    verb.monkeypatch.setattr(writers, "write_png", None)
    assert "no effect" in verb("--resume", "--overwrite", "--set=video.fps=30", "--set=sky.flux=2")


@only("run")
def test_a_finished_run_names_what_it_lacks_and_a_field_that_is_not_its_own(verb):
    verb("--set=field.keep=true")
    (verb.out / "field.h5").unlink()
    assert "lacks field.h5: add --overwrite" in verb("--set=field.keep=true", "--resume")
    verb("--set=field.keep=true", "--resume", "--overwrite")
    assert "field.h5 is left, though it is not from this run" in verb("--overwrite", "--set=field.seed=3")


def test_a_project_that_was_moved_with_its_inputs_resumes(cli, tmp_path, no_figures):
    (tmp_path / "a").mkdir()
    (tmp_path / "a/profile.txt").write_text("1 1\n5 1\n9 0\n")
    (tmp_path / "a/in.toml").write_text(RUN)
    words = "--set=source.profile={}/profile.txt", "{}/in.toml", "-o", "{}/out", "--resume"
    cli("run", *(word.format(tmp_path / "a") for word in words))
    (tmp_path / "a").rename(tmp_path / "b")
    cli("run", *(word.format(tmp_path / "b") for word in words))
    (tmp_path / "b/profile.txt").write_text("1 1\n5 2\n9 0\n")
    assert "size and date of" in cli("run", *(word.format(tmp_path / "b") for word in words), status=2)


def test_a_survey_runs_a_damaged_case_again_when_asked(cli, tmp_path, monkeypatch):
    survey_without_dask(monkeypatch)
    (tmp_path / "in.toml").write_text(RUN + "survey.grid.view.inclination = [20]")
    words = "survey", tmp_path / "in.toml", "-o", tmp_path
    cli(*words)
    (result,) = tmp_path.glob("cases/*/result.h5")
    result.write_bytes(result.read_bytes()[:3000])
    assert "add --overwrite" in cli(*words, status=1)
    cli(*words, "--overwrite")
    assert len(ag.read_result(result)["times"]) == 9


def test_a_damaged_part_of_a_film_is_made_again(tmp_path, monkeypatch):
    monkeypatch.setattr(writers, "_PART_FRAMES", (2, 2))
    film = ag.Film(M87, ag.HotSpot(5, 2), PAPER_FLOW, 9 * np.arange(4), 16, 20, layers=1)
    with monkeypatch.context() as patch, pytest.raises(TypeError):
        patch.setattr(WorkDirectory, "publish", None)
        film.write(tmp_path / "a.gif")
    part = tmp_path / "a.gif.unfinished/part-0000002"
    part.write_bytes(part.read_bytes()[:-200])
    film.write(tmp_path / "a.gif", resume=True)
    assert (tmp_path / "a.gif").read_bytes() == film.write(tmp_path / "b.gif")[0].read_bytes()


def test_a_function_that_changes_in_one_faint_frame_of_many_is_noticed(tmp_path):
    def film(phase):
        def flare(r, phi, t):
            return np.exp(-((r - 6) ** 2)) * (1e-3 + (t > 300) + 1e-3 * (t == 50) * np.cos(phi - phase) ** 2)

        return ag.Film(M87, flare, PAPER_FLOW, 10 * np.arange(40), 8, 20, layers=1, quality=0.25, light="fast")

    film(0).write(tmp_path / "a.mp4")
    film(0).write(tmp_path / "a.mp4", resume=True)
    with pytest.raises(ag.FileError, match="as frame 5 shows"):
        film(1).write(tmp_path / "a.mp4", resume=True)
    with pytest.raises(ag.FileError, match="fps was 24"):
        film(0).write(tmp_path / "a.mp4", fps=12, resume=True)


def test_a_finished_run_draws_the_figures_that_it_lacks(cli, tmp_path):
    (tmp_path / "in.toml").write_text(RUN)
    words = "run", tmp_path / "in.toml", "-o", tmp_path, "--set=movie.frames=1", "--set=visibility=false", "--resume"
    cli(*words, "--no-figures")
    result = (tmp_path / "result.h5").read_bytes()
    cli(*words)
    assert Manifest(tmp_path, "run").holds("image.png") and (tmp_path / "result.h5").read_bytes() == result


def test_an_edit_in_the_middle_of_a_large_file_makes_it_the_users(tmp_path):
    path = tmp_path / "large"
    path.write_bytes(bytes(3 << 20))
    manifest = Manifest(tmp_path, "test")
    manifest.record(["large"])
    assert manifest.holds("large")
    os.utime(path, (0, 0))  # as a copy has another date
    assert manifest.holds("large")
    with path.open("r+b") as file:
        file.seek(3 << 19)
        file.write(b"mine")
    assert not manifest.holds("large")


@only("infer")
def test_a_fit_keeps_its_samples_through_every_change_that_resume_allows(verb):
    sample = "--resume", "--set=fit.posterior=true"
    verb()
    verb.monkeypatch.setattr(infer, "search", None)
    with verb.monkeypatch.context() as patch:
        patch.setattr(posterior, "check_signals", lambda: signal.raise_signal(signal.SIGINT))
        verb(*sample, status=130)
    state = (verb.out / "unfinished/sampler0.h5").read_bytes()
    verb("--resume")
    assert (verb.out / "unfinished/sampler0.h5").read_bytes() == state
    verb(*sample)
    first = ag.read_inference(verb.out).posterior
    assert first.converged and not (verb.out / "unfinished").exists()

    wanted = round(2 * first.effective_samples)
    assert "keeps its earlier" in verb(
        *sample, f"--set=fit.effective_samples={wanted}", "--set=fit.most_models=200", status=2
    )
    verb("--resume", "--set=data.distance=1e7")
    found = ag.read_inference(verb.out)
    assert found.distance == 1e7 and np.array_equal(found.posterior.weights, first.weights)
    with h5py.File(verb.out / "inference.h5", "a") as file:
        file.attrs["note"] = "mine"
    assert "add --overwrite" in verb("--resume", status=2)
    verb("--resume", "--overwrite")
    assert np.array_equal(ag.read_inference(verb.out).posterior.weights, first.weights)
    verb(*sample, f"--set=fit.effective_samples={wanted}")
    assert ag.read_inference(verb.out).posterior.effective_samples > 0.95 * wanted


@pytest.mark.slow
@only("infer")
def test_a_disk_that_fills_under_the_sampler_gives_one_line(verb):
    verb()

    def limit_file_size():
        resource.setrlimit(resource.RLIMIT_FSIZE, (20_000, 20_000))

    done = command(*verb.words, "-q", "--resume", "--set=fit.posterior=true", preexec_fn=limit_file_size)
    (line,) = (line for line in done.stderr.splitlines() if "warning:" not in line)
    assert done.returncode == 2 and line.endswith("sampler0.h5: file too large")
    verb("--resume", "--set=fit.posterior=true")

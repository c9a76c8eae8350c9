"""Each verb is stopped at every file operation in turn, and must resume to what an unbroken command leaves."""

import errno
import io
import itertools
import json
import shutil
import signal

import h5py
import numpy as np
import pytest
from support.file_operations import before_each_change, contents
from support.helpers import survey_without_dask
from support.small_jobs import FILM, FIT, RUN, write_fit_data

from aartgpu._backend.select import get_backend
from aartgpu._cli.main import main
from aartgpu._film import writers

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")

# For each: its configuration, its words, and a setting that makes other outputs of the same names.
SLOW = pytest.mark.slow
COMMANDS = [
    pytest.param(RUN, "run IN -o OUT --no-figures", "field.seed=1", id="run"),
    pytest.param(
        RUN + "video = {pixels = 4, roll = 1, layers = 1, quality = 0.25}\nobservation.interval = 7200",
        "run IN -o OUT --no-figures --set field.keep=true",
        "field.seed=1",
        id="run with a field, a film and an observation",
        marks=SLOW,
    ),
    pytest.param(FILM, "render IN -o OUT/f.png", "source.radius=6", id="png"),
    pytest.param(FILM, "render IN -o OUT/f.mp4", "source.radius=6", id="mp4"),
    pytest.param(FILM, "render IN -o OUT/f.gif", "source.radius=6", id="gif", marks=SLOW),
    pytest.param(RUN, "field IN -o OUT/f.h5", "field.seed=1", id="field"),
    pytest.param(RUN, "field IN -o OUT/f.h5 --format inoisy", "field.seed=1", id="inoisy", marks=SLOW),
    pytest.param(FIT, "infer DATA --config IN -o OUT --no-figures --set fit.posterior=false", "fit.seed=1", id="fit"),
    pytest.param(FIT, "infer DATA --config IN -o OUT --no-figures", "fit.seed=1", id="posterior", marks=SLOW),
    pytest.param(RUN + "survey.grid.view.inclination = [20]", "survey IN -o OUT", None, id="survey", marks=SLOW),
]


@pytest.fixture(scope="module")
def data(tmp_path_factory):
    return write_fit_data(tmp_path_factory.mktemp("data") / "data.uvfits")


class Values:
    """A dataset, which equals another bit for bit on a CPU.

    A GPU solves together whichever frequencies of a field are left, so there a resumed field has other last digits.
    """

    def __init__(self, dataset):
        self.array = np.asarray(dataset)

    def __eq__(self, other):
        if self.array.dtype.kind in "fc" and self.array.size and get_backend("auto").on_device:
            return np.allclose(self.array, other.array, 0, 1e-5 * abs(self.array).max(), equal_nan=True)
        return self.array.tobytes() == other.array.tobytes()


def comparable(name, content):
    """HDF5 files hold the dates of their writing, and ledgers the fingerprints of those."""
    if name.endswith(".h5"):
        found = {}
        with h5py.File(io.BytesIO(content)) as file:
            file.visit(lambda key: found.update({key: file[key]}))
            return {key: Values(each) for key, each in found.items() if isinstance(each, h5py.Dataset)}
    return sorted(json.loads(content)["files"]) if ".aartgpu-" in name else content


class Command:
    """One command, in a folder that holds a file of the user's and, if `earlier` is a setting, older outputs."""

    def __init__(self, folder, config, words, data, capsys, earlier):
        (folder / "in.toml").write_text(config)
        self.out = folder / "out"
        places = {"IN": folder / "in.toml", "OUT": self.out, "DATA": data}
        self.words = [
            str(places.get(word[:3] if "/" in word else word, word)) + word.partition("OUT")[2]
            for word in words.split()
        ]
        self.capsys = capsys
        self.flags = ["--overwrite"] if earlier else []
        self.out.mkdir()
        (self.out / "notes.txt").write_text("mine")
        if earlier:
            assert self("--set", earlier)[0] == 0
        self.start = contents(self.out)
        assert self(*self.flags)[0] == 0
        self.unbroken = self.outcome()

    def __call__(self, *flags):
        status = main([*self.words, "-q", *flags])
        return status, [line for line in self.capsys.readouterr().err.splitlines() if "warning:" not in line]

    def outcome(self):
        return {name: comparable(name, content) for name, content in contents(self.out).items() if name[-5:] != ".lock"}

    def restore(self, state):
        shutil.rmtree(self.out)
        self.out.mkdir()
        for name, content in state.items():
            if content is None:
                (self.out / name).mkdir()
            else:
                (self.out / name).write_bytes(content)

    def assert_resumes(self):
        before = contents(self.out)
        status, said = self("--resume")
        if status:  # only the permission to overwrite may have been lost, with the advice to give it again
            assert self.flags and "add --overwrite" in said[0], said
            assert before.items() - contents(self.out).items() <= {
                item for item in before.items() if "unfinished" in item[0]
            }
            assert not any("frames-" in name or "part-" in name for name in before if "unfinished/" in name), said
            assert self("--resume", "--overwrite")[0] == 0
        assert self.outcome() == self.unbroken


@pytest.fixture(params=["in a new folder", pytest.param("over earlier outputs", marks=SLOW)])
def command(request, config_text, words, other, tmp_path, data, capsys, monkeypatch, no_figures):
    monkeypatch.setattr(writers, "_PART_FRAMES", (2, 2))
    survey_without_dask(monkeypatch)
    return Command(tmp_path, config_text, words, data, capsys, other if request.param != "in a new folder" else None)


@pytest.mark.parametrize(("config_text", "words", "other"), COMMANDS)
def test_a_kill_before_any_file_operation_loses_nothing(command):
    """A kill runs no more code, so it leaves the folder just as it is at that moment."""
    states = []
    command.restore(command.start)
    with before_each_change(command.out, lambda: states.append(contents(command.out))):
        assert command(*command.flags)[0] == 0
    states = [state for state, _ in itertools.groupby([*states, contents(command.out)])]
    assert len(states) > 10
    for state in states:
        command.restore(state)
        command.assert_resumes()


def full_disk():
    raise OSError(errno.ENOSPC, "No space left on device")


@SLOW
@pytest.mark.parametrize("command", ["over earlier outputs"], indirect=True)
@pytest.mark.parametrize("mishap", [full_disk, lambda: signal.raise_signal(signal.SIGTERM)], ids=["full", "signal"])
@pytest.mark.parametrize(("config_text", "words", "other"), [each for each in COMMANDS if not each.marks])
def test_a_full_disk_or_a_signal_at_any_file_operation_gives_one_line_and_resumes(command, mishap):
    for count in itertools.count():
        operations = itertools.count()
        command.restore(command.start)
        with before_each_change(command.out, lambda: next(operations) == count and mishap()):  # noqa: B023
            status, said = command(*command.flags)
        if next(operations) <= count:
            break
        if status:  # the failure to remove an empty folder, for one, does no harm
            (line,) = filter(None, said)
            assert (status, "no space left" in line) == ((2, True) if mishap is full_disk else (130, False)), line
        command.assert_resumes()
    assert count > 10

"""Real processes, killed, starved of disk and run twice at once."""

import os
import resource
import signal
import subprocess
import time

import numpy as np
import pytest
from support.helpers import COMMAND, SMALL_RUN, assert_same_numbers, blob, command, skip_figures, write_like_inoisy

import aartgpu as ag
from aartgpu._backend.compiler import Compiler
from aartgpu._backend.kernel_source import module_source
from aartgpu._cli.main import main

LONG_RUN = SMALL_RUN.replace("frames = 3", "frames = 24")


@pytest.fixture(scope="module")
def unbroken(tmp_path_factory):
    folder = tmp_path_factory.mktemp("unbroken")
    (folder / "run.toml").write_text(LONG_RUN)
    with pytest.MonkeyPatch.context() as patch:
        skip_figures(patch)
        assert main(["run", str(folder / "run.toml"), "-o", str(folder / "out"), "-q"]) == 0
    return folder


def started(config, out, until):
    process = subprocess.Popen(
        [*COMMAND, "run", config, "-o", out, "-q"], stderr=subprocess.PIPE, stdout=subprocess.DEVNULL, text=True
    )
    deadline = time.monotonic() + 120
    while not (out / "unfinished" / until).exists():
        assert process.poll() is None and time.monotonic() < deadline
        time.sleep(0.002)
    return process


def visible(folder):
    return sorted(path.name for path in folder.glob("[!.]*"))


@pytest.mark.parametrize(
    ("how", "when"),
    [
        (signal.SIGINT, "frames-0000008.npz"),
        (signal.SIGTERM, "frames-0000000.npz"),
        (signal.SIGKILL, "frames-0000016.npz"),
        (signal.SIGKILL, "result.h5"),
    ],
)
def test_a_killed_run_resumes_to_the_same_numbers(unbroken, tmp_path, cli, no_figures, how, when):
    config = unbroken / "run.toml"
    process = started(config, tmp_path, when)
    process.send_signal(how)
    assert "Traceback" not in process.communicate()[1] and process.returncode in (130, -signal.SIGKILL)
    assert visible(tmp_path) == ["unfinished"]
    assert "unfinished run" in cli("info", tmp_path, status=2)
    assert "--resume" in cli("run", config, "-o", tmp_path, status=2)
    assert "view.spin was 0.94, and is now 0.5" in cli(
        "run", config, "-o", tmp_path, "--resume", "--set=view.spin=0.5", status=2
    )

    blocks = sorted((tmp_path / "unfinished").glob("frames-*"))
    for damaged in blocks[:1]:
        damaged.write_bytes(damaged.read_bytes()[:-100])
    assert (
        f"{8 * len(blocks[1:])}/24"
        in cli("run", config, "-o", tmp_path, "--resume").partition("frames:")[2].partition("]")[0]
    )
    assert_same_numbers(tmp_path, unbroken / "out")
    assert "unfinished" not in visible(tmp_path)


@pytest.mark.parametrize("limit", [20_000, 70_000], ids=["in a block", "in the result"])
def test_a_full_disk_is_reported_and_the_run_resumes(unbroken, tmp_path, cli, no_figures, limit):
    def limit_file_size():
        resource.setrlimit(resource.RLIMIT_FSIZE, (limit, limit))

    done = command("run", unbroken / "run.toml", "-o", tmp_path, "-q", preexec_fn=limit_file_size)
    assert done.returncode == 2 and done.stderr.splitlines()[-1].startswith("aartgpu: error: cannot write")
    assert "Traceback" not in done.stderr and set(visible(tmp_path)) <= {"unfinished"}
    assert ("result.h5" in done.stderr) == (limit > 50_000) and not (tmp_path / "unfinished/result.h5").exists()
    cli("run", unbroken / "run.toml", "-o", tmp_path, "--resume")
    assert_same_numbers(tmp_path, unbroken / "out")


def test_two_runs_cannot_share_a_folder(unbroken, tmp_path, cli):
    process = started(unbroken / "run.toml", tmp_path, "run.json")
    try:
        process.send_signal(signal.SIGSTOP)
        assert "another process is writing" in cli(
            "run", unbroken / "run.toml", "-o", tmp_path, "--overwrite", status=2
        )
    finally:
        process.kill()
        process.communicate()


def test_a_result_is_replaced_only_when_asked_and_only_by_a_whole_one(cli, config, tmp_path, no_figures, monkeypatch):
    out = tmp_path / "out"
    cli("run", config, "-o", out)
    (out / "notes.txt").write_text("mine")
    before = (out / "result.h5").read_bytes()
    assert "exists already" in cli("run", config, "-o", out, status=2)
    cli("run", config, "-o", out, "--resume")
    assert "cannot resume" in cli("run", config, "-o", out, "--resume", "--set=field.seed=1", status=2)
    with monkeypatch.context() as patch:
        patch.setattr("aartgpu._pipeline.run.write_result", lambda *_: signal.raise_signal(signal.SIGINT))
        cli("run", config, "-o", out, "--overwrite", "--set=field.seed=1", status=130)
    assert (out / "result.h5").read_bytes() == before
    cli("run", config, "-o", out, "--resume", "--set=field.seed=1")
    assert (out / "result.h5").read_bytes() != before and visible(out) == ["notes.txt", "result.h5"]


def test_an_input_named_like_an_output_is_never_replaced_unasked(cli, config, tmp_path, no_figures):
    for name, status in ("result.h5", 2), ("field.h5", 0):
        (out := tmp_path / name.removesuffix(".h5")).mkdir()
        before = write_like_inoisy(out / name, blob()).read_bytes()
        cli("run", config, "-o", out, "--set=source.kind=inoisy", f"--set=source.path={out / name}", status=status)
        assert (out / name).read_bytes() == before


def test_a_run_that_fails_before_its_first_frame_leaves_nothing_in_the_way(cli, config, tmp_path, no_figures):
    source = write_like_inoisy(tmp_path / "in.h5", blob() - (np.arange(6) == 1)[:, None, None])
    words = "run", config, "-o", tmp_path / "out"
    assert "value [1, 0, 0]" in cli(*words, "--set=source.kind=inoisy", f"--set=source.path={source}", status=2)
    assert visible(tmp_path / "out") == []
    cli(*words)


def test_a_changed_input_file_stops_a_resume(cli, config, tmp_path, no_figures, monkeypatch):
    words = (
        "run",
        config,
        "-o",
        tmp_path / "out",
        "--set=source.kind=inoisy",
        f"--set=source.path={write_like_inoisy(tmp_path / 'in.h5', blob())}",
    )
    with monkeypatch.context() as patch:
        patch.setattr("aartgpu._pipeline.run.write_result", lambda *_: signal.raise_signal(signal.SIGINT))
        cli(*words, status=130)
    write_like_inoisy(tmp_path / "in.h5", blob(seed=1))
    assert "size and date of" in cli(*words, "--resume", status=2)
    cli(*words, "--overwrite")
    write_like_inoisy(tmp_path / "in.h5", blob(seed=2))
    assert "size and date of" in cli(*words, "--resume", status=2)


@pytest.fixture
def quick_build(tmp_path_factory):
    """The environment of a compiler that hands back the modules which this session has built already."""
    try:
        compiler = Compiler.find()
    except ag.BackendError:
        pytest.skip("the native backend cannot run")
    copies = ""
    for name in "geodesics/trace", "geodesics/lensing_bands":
        library = compiler.load(name, module_source(name))._name
        copies += f'*/{name.replace("/", "-")}-*) cat > /dev/null; exec cp "{library}" "$last";; '
    script = tmp_path_factory.mktemp("compiler") / "build"
    script.write_text(
        f'#!/bin/sh\nfor last; do :; done\ncase "$last" in {copies}esac\nexec {compiler.command[0]} "$@"\n'
    )
    script.chmod(0o755)
    return {"AARTGPU_CXX": str(script)}


def test_a_process_rebuilds_a_truncated_cache(tmp_path, quick_build):
    environment = {**os.environ, "AARTGPU_CACHE": str(tmp_path), **quick_build}
    assert "native  works" in command("doctor", env=environment).stdout
    (library,) = tmp_path.glob("geodesics-trace-*.so")
    whole = library.read_bytes()
    library.write_bytes(whole[: len(whole) // 2])
    assert "native  works" in command("doctor", env=environment).stdout and len(library.read_bytes()) == len(whole)


def test_a_home_folder_that_cannot_be_written_is_no_obstacle(tmp_path, quick_build):
    """A file stands in its place, since root may write anywhere else."""
    (tmp_path / "home").touch()
    environment = {
        name: value for name, value in os.environ.items() if not name.startswith(("XDG_", "AARTGPU_CACHE", "MPL"))
    }
    done = command(
        "plot",
        "demo",
        "--figure",
        "bands",
        "-o",
        tmp_path,
        env={**environment, **quick_build, "HOME": str(tmp_path / "home")},
    )
    assert done.returncode == 0 and "slower numpy" not in done.stderr and (tmp_path / "bands.png").exists()

"""Threads, other processes, signals, cgroups, and file systems without locks."""

import errno
import fcntl
import pickle
import signal
import sys
import weakref
from concurrent.futures import ThreadPoolExecutor

import h5py
import numpy as np
import pytest
from support.helpers import DATA, M87, PAPER_FLOW, blob

import aartgpu as ag
from aartgpu._core import cgroups, hdf5, resources
from aartgpu._core.files import exclusive
from aartgpu._pipeline import output
from aartgpu._sources import grid_sampling

pytestmark = pytest.mark.filterwarnings("ignore::aartgpu.AccuracyWarning")


def test_threads_may_share_a_movie_that_is_read_by_windows(camera, monkeypatch):
    monkeypatch.setattr(grid_sampling, "_HOST_SHARE", 0)
    monkeypatch.setattr(camera._nodes.backend, "free_memory", lambda: 3 * 6 * 4 * 200 * 160)
    movie = camera.movie(ag.GriddedSource(blob((40, 200, 160)), 400, 20), PAPER_FLOW, 37 * np.arange(24))
    want, interval = [frame.flux for frame in movie], sys.getswitchinterval()
    sys.setswitchinterval(1e-5)
    try:
        with ThreadPoolExecutor(4) as pool:
            assert list(pool.map(lambda index: movie[index].flux, range(24))) == want
    finally:
        sys.setswitchinterval(interval)


def check_pickles(backend):
    camera = ag.Camera.for_baselines(M87, 10, 2, 24, backend, tolerance=1e-2)
    source = ag.GriddedSource(blob(), 60, 20) + ag.HotSpot(5)
    movie = camera.movie(source, PAPER_FLOW, [0, 9], polarization=ag.Polarization("radial"))
    rays, image = ag.trace(M87, [3.0], [4.0], 0, backend), movie[1].layer(1)
    want = image.stokes("Q").visibility([0, 5], 30)
    camera_again, movie_again, rays_again, image_again = pickle.loads(pickle.dumps([camera, movie, rays, image]))
    for again in image_again, movie_again[1].layer(1):
        np.testing.assert_allclose(again.stokes("Q").visibility([0, 5], 30), want, rtol=1e-5)
    assert camera_again.render(source, PAPER_FLOW, 9).flux == movie[1].flux
    assert camera_again.backend == camera.backend and PAPER_FLOW.redshift(rays_again) == PAPER_FLOW.redshift(rays)


def test_cameras_movies_images_and_rays_pickle(backend):
    check_pickles(backend)


def test_they_pickle_on_a_second_gpu(emulated):
    check_pickles("cuda:1")


@pytest.mark.parametrize("number", [signal.SIGTERM, signal.SIGINT])
@pytest.mark.parametrize("moment", ["in a write", "in a finaliser", "in a finaliser, outside h5py"])
def test_no_signal_is_swallowed(cli, config, tmp_path, no_figures, monkeypatch, number, moment):
    def in_finaliser():
        thing = set()
        _ = weakref.ref(thing, lambda _: signal.raise_signal(number))
        del thing

    owner, name, send = {
        "in a write": (hdf5._ForgivingFile, "write", lambda: signal.raise_signal(number)),
        "in a finaliser": (output, "label_dataset", in_finaliser),
        "in a finaliser, outside h5py": (output, "coordinate_arrays", in_finaliser),
    }[moment]
    original = getattr(owner, name)
    with monkeypatch.context() as patch:
        patch.setattr(owner, name, lambda *arguments: (send(), original(*arguments))[1])
        assert "interrupted" in cli("run", config, "-o", tmp_path, status=130)
    assert not (tmp_path / "result.h5").exists()
    cli("run", config, "-o", tmp_path, "--resume")


def test_ctrl_c_inside_h5py_reaches_a_script_as_itself(tmp_path, monkeypatch):
    write = hdf5._ForgivingFile.write
    monkeypatch.setattr(hdf5._ForgivingFile, "write", lambda *a: (signal.raise_signal(signal.SIGINT), write(*a))[1])
    with pytest.raises(KeyboardInterrupt):
        ag.write_field(ag.Field(np.zeros((2, 4, 4)), 1, 1), tmp_path / "field.h5")
    assert not list(tmp_path.iterdir()) and signal.getsignal(signal.SIGINT) is signal.default_int_handler


VERSION_2 = {
    "job/memory.max": 4 * 10**9,
    "job/memory.current": 39 * 10**8,
    "job/memory.stat": "anon 3500000000\ninactive_file 300000000\nactive_file 100000000",
    "job/step/memory.max": "max",
    "job/step/cpu.max": "max 100000",
    "job/cpu.max": "250000 100000",
}
VERSION_1 = {
    "memory/job/memory.limit_in_bytes": 4 * 10**9,
    "memory/job/memory.usage_in_bytes": 39 * 10**8,
    "memory/job/memory.stat": "inactive_file 0\ntotal_inactive_file 400000000",
    "memory/job/step/memory.limit_in_bytes": 2**63 - 4096,
    "cpu,cpuacct/job/step/cpu.cfs_quota_us": -1,
    "cpu,cpuacct/job/step/cpu.cfs_period_us": 100000,
    "cpu,cpuacct/job/cpu.cfs_quota_us": 300000,
    "cpu,cpuacct/job/cpu.cfs_period_us": 100000,
}


@pytest.mark.parametrize(
    ("membership", "files"), [("0::/job/step", VERSION_2), ("5:memory:/job/step\n3:cpu,cpuacct:/job/step", VERSION_1)]
)
def test_a_cgroups_memory_is_shared_and_its_quota_sets_the_threads(tmp_path, monkeypatch, membership, files):
    for name, text in {**files, "membership": membership}.items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(f"{text}\n")
    monkeypatch.setattr(cgroups, "_MEMBERSHIP", tmp_path / "membership")
    monkeypatch.setattr(cgroups, "_MOUNT", tmp_path)
    monkeypatch.setattr(cgroups, "_memory_limits", cgroups._memory_limits.__wrapped__)
    monkeypatch.setattr(resources, "cpu_quota", cgroups.cpu_quota.__wrapped__)
    monkeypatch.setattr("os.sched_getaffinity", lambda _: range(64), raising=False)
    for name in "AARTGPU_THREADS", "AARTGPU_MEMORY_MB":
        monkeypatch.delenv(name, raising=False)
    assert (resources.free_memory(), resources.thread_count()) == (5 * 10**8, 3)


@pytest.mark.parametrize("number", [errno.ENOLCK, errno.ENOSYS, 524])
def test_without_locks_a_marker_keeps_others_out_and_is_named(tmp_path, monkeypatch, number):
    def flock(*_):
        raise OSError(number, "no locks")

    monkeypatch.setattr(fcntl, "flock", flock)

    def enter():
        with exclusive(tmp_path / ".lock", tmp_path):
            return True

    with exclusive(tmp_path / ".lock", tmp_path), ThreadPoolExecutor(1) as pool:
        assert str(pool.submit(enter).exception()).endswith(f"remove {tmp_path}/.lock.held")
    assert enter()


@pytest.mark.parametrize(("number", "message"), [(errno.ENOLCK, None), (errno.EAGAIN, "being written")])
def test_a_file_that_cannot_be_locked_is_not_called_damaged(monkeypatch, number, message):
    opened = h5py.File

    def refusing(path, mode, locking):
        if locking:
            raise OSError(number, "Unable to synchronously open file (unable to lock file)")
        return opened(path, mode, locking=locking)

    monkeypatch.setattr(h5py, "File", refusing)
    if message:
        with pytest.raises(ag.FileError, match=message):
            ag.read_field(DATA / "format_1/field.h5")
    else:
        assert ag.read_field(DATA / "format_1/field.h5").values[0].std() > 0

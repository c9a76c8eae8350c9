"""Films as files, decoded again."""

import os
import signal
import subprocess
import time

import imageio_ffmpeg
import matplotlib
import numpy as np
import pytest
from PIL import Image, ImageSequence
from support.helpers import COMMAND, M87, PAPER_FLOW

import aartgpu as ag
from aartgpu._backend.select import get_backend
from aartgpu._film import overlays, writers
from aartgpu._film.colours import ColourMapper, PixelFormat

SOURCE = ag.JohnsonSU(cutoff=6, steepness=2) + 0.2 * ag.HotSpot(5, 1)
SMALL = """
movie = {frames = 5, duration = 50}
source = [{kind = "johnson_su", cutoff = 6}, {kind = "hot_spot", radius = 5, width = 1, scale = 0.2}]
video = {pixels = [48, 32], fov = 20, layers = 2, quality = 0.25, keyframes = [{at = 1, inclination = 60}]}
"""


def film(times=0, pixels=(96, 64), source=SOURCE, view=M87, **options):
    return ag.Film(view, source, PAPER_FLOW, times, pixels, 20, **{"layers": 2, "quality": 0.5, **options})


def decoded(path, pixels, layout="rgb48le"):
    words = [imageio_ffmpeg.get_ffmpeg_exe(), "-v", "error", "-i", path, "-sws_flags", "accurate_rnd+full_chroma_int"]
    raw = subprocess.run([*words, "-f", "rawvideo", "-pix_fmt", layout, "-"], capture_output=True, check=True).stdout
    return np.frombuffer(raw, "<u2").reshape(-1, pixels[1], pixels[0], 3)[:, ::-1] / 65535


def still(shown, folder, **look):
    (path,) = shown.write(folder / "still.png", ag.Look("gray", **look), overwrite=True)
    return decoded(path, shown.pixels)[0]


def names(folder):
    return sorted(path.name for path in folder.glob("[!.]*"))


@pytest.mark.parametrize(
    ("stretch", "level"),
    [
        ("power", lambda x: x**0.3),
        ("log", lambda x: 1 + np.log10(np.maximum(x, 1e-3)) / 3),
        ("asinh", lambda x: np.arcsinh(1000 * x) / np.arcsinh(1000)),
    ],
)
def test_a_png_holds_each_stretch_to_16_bits(tmp_path, stretch, level):
    shown = film(pixels=(41, 33))
    got, values = still(shown, tmp_path, stretch=stretch, gamma=0.3, dynamic_range=1000, peak=0.1), shown[0]
    assert np.quantile(abs(got[..., 0] - level(np.minimum(values / 0.1, 1))), 0.99) < 4e-5
    assert b"cICP\x01\x01\x00\x01" in (tmp_path / "still.png").read_bytes()


@pytest.mark.parametrize(
    ("name", "codec", "said"),
    [("a.mp4", "h264", "yuv420p(tv, bt709"), ("it's.MP4", "hevc", "yuv420p10le(tv, bt709"), ("a.gif", "h264", "")],
)
def test_a_film_in_several_parts_decodes_to_its_frames_on_one_scale(tmp_path, monkeypatch, name, codec, said):
    monkeypatch.setattr(writers, "_PART_FRAMES", (6, 6))
    shown = film(np.arange(7) * 12, (95, 64))
    assert shown.write(tmp_path / name, ag.Look("viridis", percentile=90), fps=12.5, codec=codec) == [tmp_path / name]
    frames = np.array(list(shown))
    top = max(np.percentile(frame[frame > 1e-3 * frame.max()], 90) for frame in frames)
    want = matplotlib.colormaps["viridis"](np.sqrt(frames / top))[..., :3]
    if said:
        about = next(imageio_ffmpeg.read_frames(str(tmp_path / name)))
        assert about["pix_fmt"].startswith(said) and (about["fps"], about["duration"]) == (12.5, 0.56)
        got = decoded(tmp_path / name, (96, 64))[:, :, :95]
    else:
        with Image.open(tmp_path / name) as gif:
            got = np.array([np.array(frame.convert("RGB"))[::-1] for frame in ImageSequence.Iterator(gif)]) / 255
            assert gif.info["duration"] == 80
    blocks = (got[:, None] - want)[:, :, :, :92].reshape(7, 7, 16, 4, 23, 4, 3).mean(axis=(3, 5))  # 4:2:0 blurs hues
    misses = abs(blocks).mean(axis=(2, 3, 4))
    assert misses.diagonal().max() < 0.008 and misses.argmin(axis=1).tolist() == list(range(7))
    assert names(tmp_path) == [name]


@pytest.mark.parametrize("layout", PixelFormat)
def test_a_dark_gradient_has_no_bands(backend, layout):
    """Over a few pixels, the codes average to the true level, which rises by only four of 255 in all."""
    chosen, level = get_backend(backend), np.linspace(0.01, 0.025, 512)
    with chosen.active():
        frame = ColourMapper(chosen, ag.Look("gray", gamma=1), 1, layout)(
            chosen.to_device(np.tile(level, (1, 32, 1)), np.float32)
        )()
    kind, step, zero, top = [
        ("u1", 1, 16, 219),
        ("<u2", 1, 64, 876),
        ("u1", 3, 0, 255),
        (">u2", 3, 0, 65535),
        ("u1", 1, 0, 255),
    ][layout]
    codes = frame.view(kind)[::step][: 32 * 512].reshape(32, -1, 8).mean(axis=(0, 2))
    assert abs((codes - zero) / top - level.reshape(-1, 8).mean(axis=1)).max() < 0.03 / 255


def test_layers_and_redshift_have_their_own_hues(tmp_path):
    shown = film(view=ag.View(0.5, 70), source=ag.JohnsonSU(8, 1, 0, cutoff=12))
    red, _, blue = still(shown, tmp_path, color_by="redshift").transpose(2, 0, 1)
    assert (blue - red)[30:36, :10].mean() > 0.2 and (red - blue)[
        30:36, -10:
    ].mean() > 0.05  # it turns toward us on the left
    red, _, blue = still(shown, tmp_path, color_by="layer").transpose(2, 0, 1)
    direct, whole = film(view=ag.View(0.5, 70), source=ag.JohnsonSU(8, 1, 0, cutoff=12), layers=1)[0], shown[0]
    lit = whole > 0.01 * whole.max()
    assert (red > blue)[lit & (direct > 0.9 * whole)].all() and (blue > red)[lit & (direct < 0.1 * whole)].all()


@pytest.mark.filterwarnings("ignore:the image is wholly dark")
def test_the_scale_bar_and_the_critical_curve_are_where_they_belong(tmp_path):
    shown = film(pixels=(400, 300), source=0 * SOURCE, view=ag.View(0.9, 70), centre=(1, -0.5), roll=30)
    ink = still(shown, tmp_path, overlays=["scale"], units="sky", peak=1)[..., 0]
    assert (ink[10] > 0.99).sum() == round(10 / 3.889 * 20)  # 10 μas
    row, column = np.nonzero(still(shown, tmp_path, overlays=["critical_curve"], peak=1)[..., 0] > 0.5)
    place = (column - 199.5 + 1j * (row - 149.5)) / 20 * np.exp(-1j * np.pi / 6) + 1 - 0.5j
    assert (
        len(row) > 500
        and abs(
            abs(place)
            - np.hypot(*ag.critical_curve(shown._sequence.pose_and_time(0)[0].view, np.angle(place, deg=True)))
        ).max()
        < 0.035
    )


def test_ticks_lie_across_the_magnetic_field(tmp_path):
    """Far out and face-on, a toroidal field polarizes light along the radius, which points up once it is rolled."""
    options = {"centre": (200, 0), "roll": 90, "polarization": ag.Polarization("toroidal"), "view": ag.View(0, 0)}
    ink = still(film(pixels=48, source=ag.JohnsonSU(cutoff=None), **options), tmp_path, overlays=["ticks"], peak=1e9)[
        ..., 0
    ]
    cell = ink.reshape(4, 12, 4, 12).mean(axis=(0, 2))
    assert (cell[2:10, 5:7] > 0.3).all() and cell[:, :4].max() < 0.01


def test_the_clock_and_the_labels():
    hour = 3600 / (4e6 * 4.925491e-6)
    assert overlays.time_formatter(np.array([-2.5, 0]), None)(-2.5) == "t = −2 M"
    assert overlays.time_formatter(hour * np.arange(0, 5, 0.25), ag.Sky(mass=4e6))(1.25 * hour) in (
        "t = 1.2 h",
        "t = 1.3 h",
    )
    assert overlays.time_formatter(np.arange(0, 1000, 10.0), ag.Sky())(270) == "t = 100 d"
    assert [overlays.format_number(each) for each in (0, 0.0123, 20, 1e-5, 5e-5)] == [
        "0",
        "0.012",
        "20",
        "10⁻⁵",
        "5×10⁻⁵",
    ]


def test_numbered_frames_replace_an_earlier_set_whole_and_only_when_asked(tmp_path):
    assert [path.name for path in film([0, 1, 2], 8).write(tmp_path / "f%02d.png")] == ["f00.png", "f01.png", "f02.png"]
    with pytest.raises(ag.FileError, match="exists already"):
        film([0, 1], 8).write(tmp_path / "f%02d.png")
    (tmp_path / "f77.png").write_text("mine")
    with pytest.warns(UserWarning, match="f77.png"):
        film([0, 1], 8).write(tmp_path / "f%02d.png", overwrite=True)
    film([0, 1], 8).write(tmp_path / "g.png")
    assert names(tmp_path) == ["f00.png", "f01.png", "f77.png", "g-0000.png", "g-0001.png"]


@pytest.mark.parametrize("how", [signal.SIGINT, signal.SIGKILL])
def test_a_killed_render_leaves_only_whole_parts(cli, tmp_path, how):
    (config := tmp_path / "film.toml").write_text(SMALL)
    words, out = (
        ("render", config, "--set=movie.frames=250", "--set=video.pixels=8", "--set=video.keyframes=[]", "-o"),
        tmp_path / "out/film.mp4",
    )
    process = subprocess.Popen(
        [*COMMAND, *words, out, "-q", "--set=movie.frames=9999"],
        stderr=subprocess.PIPE,
        text=True,
        start_new_session=True,
    )
    deadline, first = time.monotonic() + 120, tmp_path / "out/film.mp4.unfinished/part-0000000"
    while not first.exists():
        assert process.poll() is None and time.monotonic() < deadline
        time.sleep(0.005)
    os.killpg(process.pid, how)
    assert "Traceback" not in process.communicate()[1] and names(out.parent) == ["film.mp4.unfinished"]
    assert "--resume" in cli(*words, out, status=2)
    assert "movie.frames was 9999" in cli(*words, out, "--resume", status=2)


def test_an_interrupted_render_resumes_to_the_same_film(cli, tmp_path, monkeypatch):
    (config := tmp_path / "film.toml").write_text(SMALL)
    monkeypatch.setattr(writers, "_PART_FRAMES", (2, 2))
    words, encode = ("render", config, "-o", out := tmp_path / "out/film.mp4"), writers.encode

    def stopping(encoder, frames, count, path, *rest, **options):
        return (
            signal.raise_signal(signal.SIGINT)
            if path.name.endswith("4")
            else encode(encoder, frames, count, path, *rest, **options)
        )

    with monkeypatch.context() as patch:
        patch.setattr(writers, "encode", stopping)
        assert "--resume" in cli(*words, status=130)
    (out.parent / "film.mp4.unfinished/notes.txt").write_text("mine")
    assert "gamma was 0.5" in cli(*words, "--resume", "--set=video.gamma=1", status=2)
    assert "source.1.radius was 5," in cli(*words, "--resume", "--set=source.1.radius=5.5", status=2)
    assert "4/5" in cli(*words, "--resume")
    (unbroken,) = ag.render(config, tmp_path / "unbroken.mp4", progress=False)
    assert out.read_bytes() == unbroken.read_bytes() and names(out.parent / "film.mp4.unfinished") == ["notes.txt"]
    assert "exists already" in cli(*words, status=2)


def test_a_flare_between_the_evenly_spaced_frames_sets_the_scale(tmp_path):
    flare = ag.HotSpot(7, 1.5, time=80, lifetime=10)
    shown = ag.Film(ag.View(0.9, 40), flare, ag.Flow(), np.arange(0, 1000, 20), 32, 24, layers=1)
    frames = [np.array(Image.open(path).convert("L")) for path in shown.write(tmp_path / "f.png", ag.Look("gray"))]
    assert 0 < max((frame == 255).mean() for frame in frames) < 0.01


def test_render_shows_the_cones_of_the_camera(tmp_path):
    config = {"flow.speed": 0.3, "camera.cones": [30, 150], "video": {"pixels": 12, "fov": 24, "layers": 1}}
    (rendered,) = ag.render(config, tmp_path / "a.png", progress=False)
    shown = ag.Film(M87, ag.JohnsonSU(cutoff=15), ag.BoostedFlow(0.3, 90), 0, 12, 24, layers=1, cones=[30, 150])
    assert rendered.read_bytes() == shown.write(tmp_path / "b.png")[0].read_bytes()


def test_the_clock_of_a_plasma_runs_by_its_own_mass(tmp_path):
    plasma = ag.ThermalSynchrotron(1e6 * ag.PowerLaw(-1, cutoff=6), 1e11, 30, "toroidal", mass=4e6)
    shown = film(100, (128, 96), plasma, layers=1, quality=0.25)
    look = ag.Look(overlays=["time"], units="sky")
    (own,) = shown.write(tmp_path / "a.png", look)
    assert own.read_bytes() == shown.write(tmp_path / "b.png", look, sky=ag.Sky(mass=4e6))[0].read_bytes()
    with pytest.raises(ag.InputError, match="mass"):
        shown.write(tmp_path / "c.png", look, sky=ag.Sky(mass=1e9))


def test_a_run_and_an_export_honour_the_keys_of_a_film(cli, config, tmp_path, no_figures):
    keys = "--set=video.pixels=16", "--set=video.roll=180", "--set=video.format=gif", "--set=source.kind=johnson_su"
    cli("run", config, "-o", tmp_path / "run", *keys)
    cli("export", tmp_path / "run", "--format", "gif", "-o", tmp_path / "export")
    cli("render", config, "-o", tmp_path / "film.gif", *keys)
    assert names(tmp_path / "run") == ["movie.gif", "result.h5"]
    assert len({(tmp_path / name).read_bytes() for name in ("run/movie.gif", "export/movie.gif", "film.gif")}) == 1


@pytest.mark.parametrize(
    ("name", "setting", "message"),
    [
        ("a.avi", "video.fps=24", "file type"),
        ("a.gif", "video.fps=60", "at most 50"),
        ("a.mp4", "video.overlays=['tick']", "did you mean 'ticks'"),
        ("a.mp4", "video.overlays=ticks", "needs a polarization"),
        ("a.mp4", "video.keyframes=[{at=1, inclinaton=3}]", "did you mean 'inclination'"),
        ("a.mp4", "video.keyframes=[{at=2}]", "from 0 to 1"),
        ("a.mp4", "video.keyframes=3", "must be a table with at"),
        ("a.mp4", "video.codec=av1", "codec"),
    ],
)
def test_a_bad_request_is_refused_before_the_field_is_made(cli, tmp_path, monkeypatch, name, setting, message):
    monkeypatch.setattr("aartgpu._pipeline.job.generate_in_memory", None)
    assert message in cli("render", "orbit", "-o", tmp_path / name, "--set", setting, status=2)
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize("preset", ["orbit", "zoom"])
def test_the_presets_need_no_file_and_give_no_warning(tmp_path, preset):
    small = {
        "movie.frames": 2,
        "video.pixels": [32, 18],
        "video.quality": 0.25,
        "field.shape": [4, 128, 128],
        "field.duration": 8,
    }
    first, last = (
        decoded(path, (32, 18)) for path in ag.render(preset, tmp_path / "a.png", overrides=small, progress=False)
    )
    assert min(first.max(), last.max()) > 0.3 and abs(first - last).mean() > 0.05

"""Other people's ffmpeg, as scripts that stand in front of the real one."""

import imageio_ffmpeg
import numpy as np
import pytest
from support.helpers import M87, PAPER_FLOW

import aartgpu as ag
from aartgpu._film import ffmpeg

REAL = imageio_ffmpeg.get_ffmpeg_exe()
SOURCE = ag.HotSpot(5, 1)


@pytest.fixture
def use_ffmpeg(tmp_path, monkeypatch):
    """Install a script as the only ffmpeg. In it, $real is the true one, and $out the file that it is to write."""

    def install(text):
        script = tmp_path / "ffmpeg"
        script.write_text(f'#!/bin/sh\nreal="{REAL}"\nfor last; do :; done\nout="${{last#file:}}"\n{text}\n')
        script.chmod(0o755)
        monkeypatch.setenv("IMAGEIO_FFMPEG_EXE", str(script))
        monkeypatch.setattr(ffmpeg.shutil, "which", lambda name: name if name == str(script) else None)

    return install


def write_film(path, fps=24):
    return ag.Film(M87, SOURCE, PAPER_FLOW, 9 * np.arange(4), 32, 20, layers=1, quality=0.25).write(path, fps=fps)


def write_video(path, fps=24):
    movie = ag.Camera(M87, 24, [0.2]).movie(SOURCE, PAPER_FLOW, 9 * np.arange(4))
    return ag.write_video(movie, path, 32, fps=fps)


def frames_of(path):
    return sum(1 for _ in imageio_ffmpeg.read_frames(f"file:{path}", output_params=["-fps_mode", "passthrough"])) - 1


@pytest.mark.parametrize("write", [write_film, write_video])
@pytest.mark.parametrize("name", ["run #1/spin? 100%d/-take#2.mp4", "it's: a?b#c/%03d.gif"])
def test_a_harmless_message_and_any_path_give_the_whole_film(tmp_path, use_ffmpeg, write, name):
    use_ffmpeg('echo "ERROR: ld.so: object cannot be preloaded: ignored." >&2; exec "$real" "$@"')
    write(tmp_path / name)
    assert frames_of((tmp_path / name).rename(tmp_path / f"plain{name[-4:]}")) == 4


@pytest.mark.parametrize(
    ("write", "fps"), [(write_film, 0.1), (write_film, 49), (write_video, 0.1), (write_video, 240)]
)
@pytest.mark.parametrize("suffix", [".mp4", ".gif"])
def test_every_frame_is_counted_at_any_rate(tmp_path, write, fps, suffix):
    write(tmp_path / f"a{suffix}", fps)
    assert frames_of(tmp_path / f"a{suffix}") == 4


@pytest.mark.parametrize("write", [write_film, write_video])
@pytest.mark.parametrize("kind", ["mp4", "gif"])
def test_a_file_that_is_cut_short_is_not_published_whatever_the_status(tmp_path, use_ffmpeg, write, kind):
    use_ffmpeg(f'"$real" "$@" || exit; case "$*" in *"-f {kind} file:"*) truncate -s -150 "$out";; esac')
    with pytest.raises(ag.FileError, match=r"cannot write .*a\..* of 4 frames"):
        write(tmp_path / f"a.{kind}")
    assert not (tmp_path / f"a.{kind}").exists()


@pytest.mark.parametrize(
    ("ending", "said"),
    [
        ("echo 'Error writing trailer: No space left on device' >&2", "no space left on device$"),
        ("true", "left 0 of 4 frames"),
        ("exit 3", "ended with status 3"),
        ("kill -9 $$", r"was stopped \(Killed"),
    ],
)
def test_an_ffmpeg_that_fails_publishes_nothing_and_says_why(tmp_path, use_ffmpeg, ending, said):
    use_ffmpeg(f'case "$*" in *libx264*) printf cut > "$out"; {ending};; *) exec "$real" "$@";; esac')
    with pytest.raises(ag.FileError, match=said):
        write_video(tmp_path / "a.mp4")
    assert [path.name for path in tmp_path.iterdir()] == ["ffmpeg"]


@pytest.mark.parametrize(("name", "encoder"), [("a.mp4", "libx264"), ("a.gif", "ffv1")])
def test_an_ffmpeg_without_our_encoder_is_named_before_any_frame(tmp_path, use_ffmpeg, monkeypatch, name, encoder):
    use_ffmpeg(f'case "$*" in *-encoders*) "$real" "$@" | grep -v {encoder};; *) exit 1;; esac')
    monkeypatch.setattr("aartgpu._film.render.FrameRenderer.render", None)
    with pytest.raises(ag.FileError, match=f"was built without the encoder {encoder}. Set IMAGEIO_FFMPEG_EXE"):
        write_film(tmp_path / name)


def test_an_ffmpeg_that_is_not_there_is_named(tmp_path, monkeypatch):
    monkeypatch.setenv("IMAGEIO_FFMPEG_EXE", str(tmp_path / "absent"))
    with pytest.raises(ag.FileError, match=r"ffmpeg is not at .*absent"):
        write_film(tmp_path / "a.mp4")


@pytest.mark.parametrize(("works", "used"), [(True, "h264_nvenc"), (False, "libx264")])
def test_nvenc_is_used_only_if_a_trial_works(tmp_path, use_ffmpeg, works, used):
    answer = 'echo harmless >&2; cat > "$out"' if works else "echo 'Cannot load libcuda.so.1' >&2; exit 255"
    use_ffmpeg(f'case "$*" in *nvenc*) {answer};; *) exec "$real" "$@";; esac')
    assert used in ffmpeg.mp4_encoder(tmp_path / "a.mp4", "h264", (64, 48), 24).arguments()

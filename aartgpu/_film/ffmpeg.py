"""Frames streamed through ffmpeg, on another thread than the one that renders them."""

import shutil
import signal
import subprocess
import tempfile
from collections.abc import Iterable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, contextmanager, suppress
from functools import cache
from pathlib import Path
from typing import IO, NamedTuple

from .._core import validation
from .._core.errors import FileError
from .._core.files import atomic_write
from .._core.signals import defer_signals
from .._core.types import Codec
from .colours import PendingFrame, PixelFormat

_FORMATS = {
    PixelFormat.YUV8: "yuv420p",
    PixelFormat.YUV10: "yuv420p10le",
    PixelFormat.RGB8: "rgb24",
    PixelFormat.INDEXED: "pal8",
}
# Players guess at colours that are not tagged.
_BT709 = "-vf setparams=color_primaries=bt709:color_trc=bt709:colorspace=bt709:range=tv"
# The encoders' third mode of adaptive quantisation spends bits on dark gradients, which would otherwise band.
_SOFTWARE = {
    "h264": "libx264 -preset veryfast -crf 14 -aq-mode 3",
    "hevc": "libx265 -preset fast -crf 14 -x265-params aq-mode=3:log-level=error -tag:v hvc1",
}
_NVENC = {
    "h264": "h264_nvenc -preset p5 -rc vbr -cq 16 -b:v 0 -spatial-aq 1",
    "hevc": "hevc_nvenc -preset p5 -rc vbr -cq 16 -b:v 0 -spatial-aq 1 -profile:v main10 -tag:v hvc1",
}
_TRIAL_SECONDS = 30


class Encoder(NamedTuple):
    """An ffmpeg, the raw frames that it will be given, and the options with which it encodes them."""

    program: str
    pixel_format: PixelFormat
    pixels: tuple[int, int]
    fps: float
    options: str

    def arguments(self) -> list[str]:
        """Give its command line, without the program and the output."""
        width, height = self.pixel_format.size(self.pixels)
        source = f"-f rawvideo -pix_fmt {_FORMATS[self.pixel_format]} -s {width}x{height} -r {self.fps} -i -"
        return [*source.split(), *self.options.split()]


def _programs(path: Path) -> list[str]:
    """List our ffmpeg and then the system's, by their full paths. Errors speak of the film `path`."""
    try:
        ours = str(validation.optional_module("imageio_ffmpeg", "video", "writing a video").get_ffmpeg_exe())
    except RuntimeError as error:
        raise FileError(f"cannot write {path}: {error}") from None
    found = shutil.which(ours)
    if found is None:
        raise FileError(f"cannot write {path}: ffmpeg is not at {ours}, so correct or unset IMAGEIO_FFMPEG_EXE")
    programs = [str(Path(program).absolute()) for program in (found, shutil.which("ffmpeg")) if program]
    return list(dict.fromkeys(programs))


def _output_of(
    program: str, arguments: Sequence[str], given: bytes = b"", folder: Path | None = None, seconds: float | None = None
) -> bytes | None:
    """Run ffmpeg and return what it prints, or None if it fails. Its messages may be harmless, so they do not count."""
    command = [program, "-v", "error", *arguments]
    with suppress(OSError, subprocess.TimeoutExpired):
        done = subprocess.run(
            command, input=given, capture_output=True, cwd=folder, timeout=seconds, process_group=0, check=False
        )
        return None if done.returncode else done.stdout
    return None


@cache
def _encoders_of(program: str) -> list[str] | None:
    """List the words of its table of encoders, or give None if it cannot run."""
    table = _output_of(program, ["-encoders"], seconds=_TRIAL_SECONDS)
    return None if table is None else table.decode(errors="replace").split()


def ffmpeg_with(path: Path, *encoders: str) -> str:
    """Find an ffmpeg that has these encoders."""
    programs = _programs(path)
    for program in programs:
        if set(encoders) <= set(_encoders_of(program) or ()):
            return program
    known = _encoders_of(programs[0])
    lacking = [name for name in encoders if name not in (known or ())]
    cause = "does not run" if known is None else f"was built without the encoder {lacking[0]}"
    raise FileError(
        f"cannot write {path}: {programs[0]} {cause}. Set IMAGEIO_FFMPEG_EXE to another ffmpeg, unset it to use "
        "that of imageio-ffmpeg, or write .png frames, which need none"
    )


@cache
def _works(encoder: Encoder) -> bool:
    """Try an encoder on one frame. NVENC is listed wherever it was compiled in, so only a trial proves the card."""
    with suppress(OSError), tempfile.TemporaryDirectory() as folder:
        frame = bytes(encoder.pixel_format.bytes_for(encoder.pixels))
        printed = _output_of(encoder.program, [*encoder.arguments(), "trial"], frame, Path(folder), _TRIAL_SECONDS)
        return printed is not None and Path(folder, "trial").stat().st_size > 0
    return False


def mp4_encoder(path: Path, codec: Codec, pixels: tuple[int, int], fps: float) -> Encoder:
    """Choose NVENC if it works, through our ffmpeg or the system's, and otherwise a software encoder."""
    pixel_format = PixelFormat.YUV10 if codec == "hevc" else PixelFormat.YUV8
    for program in _programs(path):
        encoder = Encoder(program, pixel_format, pixels, fps, f"{_BT709} -c:v {_NVENC[codec]} -f mp4")
        if _works(encoder):
            return encoder
    program = ffmpeg_with(path, _SOFTWARE[codec].split()[0])
    return Encoder(program, pixel_format, pixels, fps, f"{_BT709} -c:v {_SOFTWARE[codec]} -f mp4")


def frames_in(program: str, path: Path) -> int:
    """Count the whole frames in a file, without decoding them."""
    if not path.exists():
        return 0
    arguments = [
        "-nostdin",
        "-fflags",
        "+discardcorrupt",
        "-i",
        f"file:{path.name}",
        "-c",
        "copy",
        "-f",
        "framecrc",
        "-",
    ]
    lines = (_output_of(program, arguments, folder=path.parent) or b"").splitlines()
    count = sum(not line.startswith(b"#") for line in lines)
    if _lacks_its_end(path):
        count -= 1
    return max(count, 0)


def _lacks_its_end(path: Path) -> bool:
    """Tell whether a GIF or a NUT file is cut short, since ffmpeg takes the stump of their last frame for a frame."""
    size = path.stat().st_size
    with path.open("rb") as file:
        start = file.read(4)
        file.seek(max(size - 12, 0))
        end = file.read()
        if start == b"nut/":  # its last twelve bytes begin with the distance back to its index
            file.seek(max(size - int.from_bytes(end[:8]), 0))
            return file.read(2) != b"NX"
    return start == b"GIF8" and not end.endswith(b"\0;")


def _failure(status: int, log: bytes, found: int, frames: int) -> str:
    """Say why ffmpeg failed, from its status, its messages and the frames in its file."""
    said = " ".join(log.decode(errors="replace")[-400:].split())
    if "No space left" in said:
        return "no space left on device"
    if status < 0:
        return f"ffmpeg was stopped ({signal.strsignal(-status)})"
    cause = f"ffmpeg ended with status {status}" if status else f"ffmpeg left {found} of {frames} frames in the file"
    return f"{cause}: {said}" if said else cause


@contextmanager
def running_ffmpeg(
    program: str, arguments: Sequence[str], frames: int, path: Path, overwrite: bool, name: Path | None = None
) -> Iterator[IO[bytes]]:
    """Yield ffmpeg's input. What it writes becomes `path` if it ends well, and all its `frames` are in the file.

    It runs in the folder of `path`, so that `arguments` can name its files alone: ffmpeg would take a # or a ? in a
    longer path for part of a URL. Errors speak of `name`, if given.
    """
    with atomic_write(path, overwrite) as draft, ExitStack() as cleanup:
        reader = cleanup.enter_context(ThreadPoolExecutor(1, thread_name_prefix="aartgpu-log"))
        command = [program, "-v", "error", *arguments, f"file:{draft.name}"]
        with defer_signals():  # so that no interruption leaves it running_ffmpeg
            # In a process group of its own, it gets no Ctrl-C, which it would take for the end of the film.
            process = subprocess.Popen(
                command, stdin=subprocess.PIPE, stderr=subprocess.PIPE, cwd=draft.parent, process_group=0
            )
            cleanup.callback(process.wait)
            cleanup.callback(process.kill)
            assert process.stdin is not None and process.stderr is not None
            log = reader.submit(_read_to_the_end, process.stderr)  # through a pipe, since the disk may be full
        with suppress(BrokenPipeError), process.stdin:
            yield process.stdin
        process.wait()
        # Old versions, such as 4.2.2, end with status 0 on a full disk, so the status alone proves nothing.
        found = 0 if process.returncode else frames_in(program, draft)
        if found != frames:
            raise FileError(f"cannot write {name or path}: {_failure(process.returncode, log.result(), found, frames)}")


def _read_to_the_end(stream: IO[bytes]) -> bytes:
    with stream:
        return stream.read()


def encode(
    encoder: Encoder,
    frames: Iterable[PendingFrame],
    count: int,
    path: Path,
    overwrite: bool,
    palette: bytes = b"",
    name: Path | None = None,
) -> None:
    """Encode `count` frames into `path`. Each is piped, with any `palette`, while the next is rendered."""
    with (
        running_ffmpeg(encoder.program, encoder.arguments(), count, path, overwrite, name) as pipe,
        ThreadPoolExecutor(1, thread_name_prefix="aartgpu-writer") as writer,
    ):

        def send(frame: PendingFrame) -> None:
            pipe.writelines([frame().data, palette])

        pending = writer.submit(lambda: None)
        for frame in frames:
            pending.result()
            pending = writer.submit(send, frame)
        pending.result()

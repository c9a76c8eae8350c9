"""The kinds of file that a film can become. Each is made in parts, so that an interruption loses only one."""

import math
import re
from abc import ABC, abstractmethod
from collections import deque
from collections.abc import Callable, Collection, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from pathlib import Path
from typing import get_args

import numpy as np

from .._core import validation
from .._core.errors import InputError
from .._core.files import atomic_write
from .._core.manifest import FileSet
from .._core.resources import thread_count
from .._core.types import Codec
from .._core.units import FRAME_RATE
from .colours import PendingFrame, PixelFormat
from .ffmpeg import Encoder, encode, ffmpeg_with, frames_in, mp4_encoder, running_ffmpeg
from .png import write_png

PART = r"part-\d{7}"  # the names of the finished parts
SCRATCH = r"parts\.txt|palette\.png|joined"
_PART_PIXELS = 4e8  # two seconds of a film in 4K, which take about a minute
_PART_FRAMES = 12, 240  # the least and the most
_SMALLEST_HEVC = 15  # pixels a side, which are padded to the 16 that x265 needs
_FASTEST_GIF = 50  # frames a second. Viewers slow down any that is faster


def single_file(path: Path) -> FileSet:
    """Give the outputs of a film that is one file."""
    return FileSet(path.parent, f"film-{path.name}", [path.name])


class VideoWriter(ABC):
    """A writer of one film, in parts of about `length` frames. It checks all it can before any long work."""

    pixel_format: PixelFormat
    bytes_per_pixel: float  # on disk, generously
    method = ""  # which must not change between parts

    def __init__(self, path: Path, pixels: tuple[int, int], frames: int, length: int) -> None:
        self.path = path
        self.pixels = pixels
        self.outputs = single_file(path)
        self.settings: dict[str, object] = {}  # those of the file that show when it is played
        # Of equal lengths, since an encoder times a part of one or two frames differently, which shows at the join.
        self.parts = [
            range(part[0], part[-1] + 1) for part in np.array_split(range(frames), math.ceil(frames / length))
        ]

    @staticmethod
    def file_of(work: Path, part: range) -> Path:
        return work / f"part-{part.start:07d}"

    def missing(self, work: Path, in_place: Collection[str]) -> list[range]:
        """List the parts that are neither in the work directory, nor among the outputs that are `in_place`."""
        return [part for part in self.parts if not self.file_of(work, part).exists()]

    @abstractmethod
    def write(self, work: Path, parts: Sequence[range], frame: Callable[[int], PendingFrame]) -> None:
        """Write these parts into the work directory. `frame(index)` starts to render one frame."""

    @abstractmethod
    def assemble(self, work: Path) -> dict[str, Path]:
        """Once all parts are there, give the file in the work directory that is to become each output."""


class _FfmpegWriter(VideoWriter):
    """A writer whose parts are encoded by ffmpeg, and then joined by it."""

    def __init__(self, path: Path, frames: int, encoder: Encoder) -> None:
        length = int(np.clip(_PART_PIXELS // np.prod(encoder.pixels), *_PART_FRAMES))
        super().__init__(path, encoder.pixels, frames, length)
        self._encoder = encoder
        self.pixel_format = encoder.pixel_format
        self.method = " ".join(encoder.arguments())
        self.settings = {"fps": encoder.fps, "the pixel format": encoder.pixel_format.name}

    def missing(self, work: Path, in_place: Collection[str]) -> list[range]:
        """List the damaged parts too, or else the film could never be joined."""
        program = self._encoder.program
        return [part for part in self.parts if frames_in(program, self.file_of(work, part)) != len(part)]

    def write(self, work: Path, parts: Sequence[range], frame: Callable[[int], PendingFrame]) -> None:
        for part in parts:
            encode(self._encoder, map(frame, part), len(part), self.file_of(work, part), True, name=self.path)

    def _concat_arguments(self, work: Path) -> list[str]:
        """Give the arguments that make ffmpeg read all the parts. Their exact lengths keep time across the joins."""
        lines = (
            f"file {self.file_of(work, part).name}\nduration {len(part) / self._encoder.fps:.9f}\n"
            for part in self.parts
        )
        with atomic_write(work / "parts.txt") as draft:
            draft.write_text("".join(lines))
        return ["-f", "concat", "-i", "parts.txt"]

    def _convert(self, arguments: Sequence[str], frames: int, path: Path) -> None:
        """Run ffmpeg on files in the work directory, with no frames piped to it."""
        with running_ffmpeg(self._encoder.program, ["-nostdin", *arguments], frames, path, True, self.path):
            pass


class _Mp4Writer(_FfmpegWriter):
    """A writer of MP4, whose parts are joined without being encoded again."""

    bytes_per_pixel = 0.1

    def assemble(self, work: Path) -> dict[str, Path]:
        tag = ["-tag:v", "hvc1"] if self.pixel_format == PixelFormat.YUV10 else []
        arguments = [*self._concat_arguments(work), "-c", "copy", *tag, "-movflags", "+faststart", "-f", "mp4"]
        self._convert(arguments, self.parts[-1].stop, work / "joined")
        return {self.path.name: work / "joined"}


class _GifWriter(_FfmpegWriter):
    """A writer of GIF. Its parts are lossless, since its palette can be chosen only once all are there."""

    bytes_per_pixel = 2.0

    def assemble(self, work: Path) -> dict[str, Path]:
        parts = self._concat_arguments(work)
        choose = "-vf palettegen=reserve_transparent=0 -f image2pipe -c:v png"
        self._convert([*parts, *choose.split()], 1, work / "palette.png")
        # An ordered dither, because a diffused one would crawl from frame to frame.
        use = "-i palette.png -lavfi paletteuse=dither=bayer:bayer_scale=5 -loop 0 -f gif"
        self._convert([*parts, *use.split()], self.parts[-1].stop, work / "joined")
        return {self.path.name: work / "joined"}


class _PngWriter(VideoWriter):
    """A writer of one PNG for each frame. A pattern such as %04d in the name says where the number goes."""

    pixel_format = PixelFormat.RGB16
    bytes_per_pixel = 4.0

    def __init__(self, path: Path, pixels: tuple[int, int], frames: int) -> None:
        super().__init__(path, pixels, frames, 1)
        pattern = re.fullmatch(r"(.*)%(\d?\d?)d(.*)", path.name)
        if pattern:
            before = pattern[1]
            after = pattern[3]
            digits = int(pattern[2] or 0)
        else:
            before = f"{path.stem}-"
            after = path.suffix
            digits = max(len(str(frames - 1)), 4)
        numbered = [f"{before}{index:0{digits}d}{after}" for index in range(frames)]
        family = rf"{re.escape(before)}\d+{re.escape(after)}"
        names = numbered if pattern or frames > 1 else [path.name]
        self.outputs = FileSet(path.parent, f"frames-{before}{after}", names, family)

    def missing(self, work: Path, in_place: Collection[str]) -> list[range]:
        return [part for part in super().missing(work, in_place) if self.outputs.names[part.start] not in in_place]

    def write(self, work: Path, parts: Sequence[range], frame: Callable[[int], PendingFrame]) -> None:
        def store(pending_frame: PendingFrame, part: range) -> None:
            write_png(pending_frame().reshape(self.pixels[1], -1), self.file_of(work, part))

        writers = min(thread_count(), 4)
        pending: deque[Future[None]] = deque()
        with ThreadPoolExecutor(writers, thread_name_prefix="aartgpu-writer") as pool:
            for part in parts:
                pending.append(pool.submit(store, frame(part.start), part))
                if len(pending) > writers:
                    pending.popleft().result()
            for future in pending:
                future.result()

    def assemble(self, work: Path) -> dict[str, Path]:
        return {name: self.file_of(work, part) for name, part in zip(self.outputs.names, self.parts, strict=True)}


def writer_for(path: Path, pixels: tuple[int, int], frames: int, fps: float, codec: Codec) -> VideoWriter:
    """Choose the writer by the suffix of `path`."""
    suffix = validation.choice("the file type of a film", path.suffix.lower(), (".mp4", ".gif", ".png"))
    fps = validation.real("fps", fps, 0.1, 240, unit=FRAME_RATE)
    codec = validation.choice("codec", codec, get_args(Codec))
    if suffix == ".png":
        return _PngWriter(path, pixels, frames)
    if suffix == ".mp4":
        if codec == "hevc" and min(pixels) < _SMALLEST_HEVC:
            raise InputError(f"HEVC needs at least {_SMALLEST_HEVC} pixels a side, not {min(pixels)}")
        return _Mp4Writer(path, frames, mp4_encoder(path, codec, pixels, fps))
    if fps > _FASTEST_GIF:
        raise InputError(f"a GIF plays at most {_FASTEST_GIF} frames a second, not {fps:g}")
    program = ffmpeg_with(path, "ffv1", "png", "gif")
    return _GifWriter(path, frames, Encoder(program, PixelFormat.RGB8, pixels, fps, "-c:v ffv1 -f nut"))

"""A camera's own movie as a video file."""

from collections.abc import Callable, Iterable
from pathlib import Path

import numpy as np

from .._core import validation
from .._core.errors import InputError
from .._core.files import as_path, refuse_existing
from .._core.progress import progress_bar
from .._core.types import PathLike, Pixels
from .._core.units import screen_length
from .._imaging.image import pixel_counts
from .._imaging.movie import Movie
from .colours import ColourMapper, PixelFormat, palette_of
from .ffmpeg import Encoder, PendingFrame, encode, ffmpeg_with, mp4_encoder
from .look import Look, VideoStyle


def _brightest(movie: Movie, fov: float | None, style: VideoStyle, advance: Callable[[], object]) -> float:
    """Judged on a coarser grid where the video is large, which costs a fraction of rendering it."""
    width, height = style.pixels
    shrink = max(1, width / 1024)
    peak = 0.0
    for frame in movie:
        peak = max(peak, frame.to_grid((round(width / shrink), max(1, round(height / shrink))), fov).max())
        advance()
    return peak


def write_video(
    movie: Movie,
    path: PathLike,
    pixels: Pixels = 1080,
    fov: float | None = None,
    *,
    fps: float = 24.0,
    colormap: str = "afmhot",
    gamma: float = 0.5,
    peak: float | None = None,
    overwrite: bool = False,
    progress: bool = False,
) -> None:
    """Write a movie as .mp4 or .gif, up to 4096 pixels a side. `pixels` and `fov` are those of `Image.to_grid`.

    The colour is (intensity / `peak`) ** `gamma` in every frame. Without `peak`, a first pass finds the brightest.
    `Film` is quicker and sharper at high resolutions.
    """
    if not isinstance(movie, Movie):
        raise InputError(f"movie must come from Camera.movie, not be a {type(movie).__name__}")
    path = as_path(path)
    write_movie(
        movie,
        path,
        VideoStyle(path.suffix.lower(), pixel_counts(pixels), fps, Look(colormap, gamma=gamma)),
        fov,
        peak,
        overwrite,
        progress,
    )


def write_movie(
    movie: Movie, path: Path, style: VideoStyle, fov: float | None, peak: float | None, overwrite: bool, progress: bool
) -> None:
    refuse_existing(path, overwrite)
    backend, palette = movie._renderer.plans.nodes.backend, b""
    on_screen = screen_length(movie._renderer.plans.nodes.view.theta_g)
    width = movie._renderer.plans.fov if fov is None else validation.real("fov", fov, 1e-6, 1e7, unit=on_screen)
    if style.suffix == ".gif":  # the colour map is its palette
        encoder = Encoder(
            ffmpeg_with(path, "gif"), PixelFormat.INDEXED, style.pixels, style.fps, "-pix_fmt pal8 -loop 0 -f gif"
        )
        palette = (
            np.rint(255 * np.pad(palette_of(style.look)[:, ::-1], [(0, 0), (0, 1)], constant_values=1))
            .astype(np.uint8)
            .tobytes()
        )
    else:
        encoder = mp4_encoder(path, "h264", style.pixels, style.fps)
    with backend.releasing_staging(), progress_bar("video", len(movie) * (1 + (peak is None)), progress) as bar:
        top = _brightest(movie, width, style, bar.update) if peak is None else validation.positive("peak", peak)
        colourer = ColourMapper(backend, style.look, top, encoder.layout)

        def frames() -> Iterable[PendingFrame]:
            for image in movie:
                with backend.active():
                    picture = backend.to_device(image.to_grid(style.pixels, width)[None], np.float32)
                yield colourer(picture)
                bar.update()

        encode(encoder, frames(), len(movie), path, overwrite, palette)

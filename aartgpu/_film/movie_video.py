"""A video of a camera's own movie, made from the rays that the camera has already traced."""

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
from .colours import ColourMapper, PendingFrame, PixelFormat, palette_of
from .ffmpeg import Encoder, encode, ffmpeg_with, mp4_encoder
from .look import Look, VideoStyle


def _brightest(movie: Movie, fov: float | None, style: VideoStyle, advance: Callable[[], object]) -> float:
    """Find the brightest pixel of any frame, on a coarser grid if the video is large, to save time."""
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
    style = VideoStyle(path.suffix.lower(), pixel_counts(pixels), fps, Look(colormap, gamma=gamma))
    write_movie(movie, path, style, fov, peak, overwrite, progress)


def _gif_palette(look: Look) -> bytes:
    """Give the colour map as ffmpeg takes a palette: the blue, green, red and opacity of each level."""
    opaque = np.pad(palette_of(look)[:, ::-1], [(0, 0), (0, 1)], constant_values=1)
    return np.rint(255 * opaque).astype(np.uint8).tobytes()


def write_movie(
    movie: Movie, path: Path, style: VideoStyle, fov: float | None, peak: float | None, overwrite: bool, progress: bool
) -> None:
    """Do the work of `write_video`, for a style that has been checked."""
    refuse_existing(path, overwrite)
    camera = movie._renderer.cache
    backend = camera.nodes.backend
    on_screen = screen_length(camera.nodes.view.theta_g)
    width = camera.fov if fov is None else validation.real("fov", fov, 1e-6, 1e7, unit=on_screen)
    if style.suffix == ".gif":
        program = ffmpeg_with(path, "gif")
        encoder = Encoder(program, PixelFormat.INDEXED, style.pixels, style.fps, "-pix_fmt pal8 -loop 0 -f gif")
        palette = _gif_palette(style.look)
    else:
        encoder = mp4_encoder(path, "h264", style.pixels, style.fps)
        palette = b""
    passes = 2 if peak is None else 1
    with backend.releasing_staging(), progress_bar("video", len(movie) * passes, progress) as bar:
        top = _brightest(movie, width, style, bar.update) if peak is None else validation.positive("peak", peak)
        colour = ColourMapper(backend, style.look, top, encoder.pixel_format)

        def frames() -> Iterable[PendingFrame]:
            for image in movie:
                with backend.active():
                    picture = backend.to_device(image.to_grid(style.pixels, width)[None], np.float32)
                yield colour(picture)
                bar.update()

        encode(encoder, frames(), len(movie), path, overwrite, palette)

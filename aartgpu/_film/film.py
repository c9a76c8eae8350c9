"""A film: pictures whose rays are fitted to their pixels, from a camera that may move."""

import hashlib
import re
from collections.abc import Iterator, Sequence
from dataclasses import asdict
from pathlib import Path

import numpy as np
from numpy.typing import ArrayLike

from .._core import validation
from .._core.errors import InputError
from .._core.files import as_path
from .._core.types import BackendName, Codec, Light, Numbers, PathLike, Pixels
from .._fluid.flows import FlowLike, as_flow
from .._geodesics.cone import EQUATOR, checked_cones
from .._geodesics.self_check import trusted_backend
from .._geodesics.trace import LAST_LAYER
from .._geodesics.view import View
from .._imaging.image import pixel_counts
from .._imaging.movie import checked_times
from .._imaging.renderer import Rendering
from .._sources.base import SourceLike, as_source
from .._transfer.polarization import Polarization
from .._vlbi.agreement import sky_for_source
from .._vlbi.sky import Sky
from .camera_path import CameraPath, Keyframe, checked_pose
from .look import Look
from .processor import FrameProcessor
from .render import FrameSequence, require_room
from .scene import PreparedScene
from .work import THUMBNAILS, film_work, write_film
from .writers import writer_for

LARGEST = 8192  # pixels a side, which is also HEVC's limit


def film_pixels(pixels: Pixels) -> tuple[int, int]:
    """Check the size of a film, and give its width and height."""
    width, height = (validation.integer("pixels", count, 2, LARGEST) for count in pixel_counts(pixels))
    return width, height


def checked_sampling(layers: int | None, quality: float) -> tuple[int, float]:
    """Give the number of subimages to draw, which is all of them for None, and the quality."""
    count = LAST_LAYER + 1 if layers is None else validation.integer("layers", layers, 1, LAST_LAYER + 1)
    return count, validation.real("quality", quality, 0.25, 8)


def check_ticks(look: Look, polarization: Polarization | None) -> None:
    if "ticks" in look.overlays and polarization is None:
        raise InputError('the overlay "ticks" needs a polarization')


class Film:
    """The frames of `source` at `times`, for pictures: iterate over it or index it, or `write` it to a file.

    A frame is the mean intensity in each of `pixels` (a count, or width and height), indexed [y, x] from the bottom
    left. It is `fov` M wide round `centre`, and `keyframes` move the camera from there; see `Keyframe`. All the layers
    that can be seen are drawn, or else the first `layers`. `quality` multiplies the rays in each direction.
    The other arguments are those of `Camera` and its `movie`, and `polarization` serves the overlay "ticks".
    """

    def __init__(
        self,
        view: View,
        source: SourceLike,
        flow: FlowLike,
        times: ArrayLike = 0.0,
        pixels: Pixels = 1080,
        fov: float = 30.0,
        backend: BackendName = "auto",
        *,
        keyframes: Sequence[Keyframe] = (),
        centre: Numbers = (0.0, 0.0),
        roll: float = 0.0,
        azimuth: float = 0.0,
        layers: int | None = None,
        quality: float = 1.0,
        zeta: float = 1.5,
        redshift_power: float = 3.0,
        light: Light = "slow",
        polarization: Polarization | None = None,
        cones: ArrayLike = EQUATOR,
    ) -> None:
        source = as_source(source)
        self.times = checked_times(times, source.radiative_properties.mass)
        self.pixels = film_pixels(pixels)
        start = checked_pose(view, fov, centre, roll, azimuth)
        path = CameraPath(start, keyframes)
        layer_count, quality = checked_sampling(layers, quality)
        rendering = Rendering(zeta, redshift_power, light, polarization)
        chosen_backend = trusted_backend(backend)
        cones = checked_cones(cones)
        require_room(chosen_backend, self.pixels, layer_count, cones)
        span = float(self.times.min()), float(self.times.max())
        scene = PreparedScene(
            chosen_backend,
            source,
            as_flow(flow),
            rendering,
            layer_count,
            path.typical_poses(),
            span,
            self.pixels[0],
            cones,
        )
        self._sequence = FrameSequence(scene, path, self.times, self.pixels, quality)
        # Resume records spell a pose as Shot(...), whatever its class is called.
        recorded_pose = repr(start).replace(type(start).__name__, "Shot", 1)
        # What a resumed film must have unchanged. A function's address means nothing in another process.
        self._settings: dict[str, object] = {
            "the camera": f"({recorded_pose}, {tuple(keyframes)!r})",
            "the light": re.sub(r" at 0x\w+", "", repr(rendering)),
            "the times": f"{len(self)} frames, with the digest {hashlib.sha256(self.times.data).hexdigest()[:8]}",
            "pixels": self.pixels,
            "layers": layer_count,
            "quality": quality,
            "cones": cones,
        }

    def __len__(self) -> int:
        return len(self.times)

    def __getitem__(self, index: int) -> np.ndarray:
        index = validation.integer("the index of a frame", index, -len(self), len(self) - 1)
        return self._sequence.render_to_host(self._sequence.renderer, index % len(self))

    def __iter__(self) -> Iterator[np.ndarray]:
        return (self[index] for index in range(len(self)))

    def write(
        self,
        path: PathLike,
        look: Look | None = None,
        *,
        fps: float = 24.0,
        codec: Codec = "h264",
        sky: Sky | None = None,
        resume: bool = False,
        overwrite: bool = False,
        progress: bool = False,
    ) -> list[Path]:
        """Write the film, and return its files.

        The suffix of `path` chooses .mp4 (with the `codec` "h264" or 10-bit "hevc"), .gif, or numbered 16-bit .png.

        With `resume`, an interrupted film goes on and a finished one is left. With `overwrite`, it starts again and
        replaces what is there. With both, it keeps what it can. The mass of `sky` turns its time into hours or days.
        """
        look = validation.instance("look", Look() if look is None else look, Look)
        sky = validation.instance("sky", Sky() if sky is None else sky, Sky)
        processor = processor_of(self, look, sky)
        progress = validation.flag("progress", progress)
        writer = writer_for(as_path(path).absolute(), self.pixels, len(self), fps, codec)
        resume = validation.flag("resume", resume)
        overwrite = validation.flag("overwrite", overwrite)
        work = film_work(writer.outputs, writer.path, resume, overwrite)
        work.check()
        settings = {**self._settings, **asdict(look), **writer.settings, "the mass": sky.mass}
        settings[THUMBNAILS] = processor.thumbnails.flux.tolist()
        return write_film(writer, work, settings, lambda: processor, progress)


def processor_of(film: Film, look: Look, sky: Sky) -> FrameProcessor:
    """Check a look against a film, and make the processor that finishes the film's frames in it."""
    scene = film._sequence.scene
    check_ticks(look, scene.rendering.polarization)
    if look.units == "sky" and "time" in look.overlays:
        sky = sky_for_source(sky, scene.radiative_properties, is_timed=True)
    return FrameProcessor(film._sequence, look, sky)

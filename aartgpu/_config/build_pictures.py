"""Check the tables [image] and [video], and make a `Film` of a video that a run's own camera cannot serve."""

import dataclasses
from collections.abc import Callable, Collection
from pathlib import Path
from typing import Protocol, get_args

import numpy as np

from .._core import validation
from .._core.errors import InputError
from .._core.keys import in_table
from .._core.schema import SIMPLE_VIDEO_KEYS, TABLES, Config, VideoKeys
from .._core.types import Codec
from .._film.camera_path import CameraPath, Keyframe, checked_pose
from .._film.film import Film, check_ticks, checked_sampling, film_pixels, processor_of
from .._film.look import LARGEST, Look, VideoStyle
from .._film.processor import FrameProcessor
from .._film.scene import check_poses
from .._film.work import film_work, write_film
from .._film.writers import writer_for
from .._fluid.base_flow import BaseFlow
from .._geodesics.view import View
from .._imaging.image import pixel_counts
from .._imaging.renderer import Rendering
from .._sources.base import Source
from .._vlbi.sky import Sky
from .load import settings_to_resume_by
from .unused import used_keys

_TABLES_OF_A_FILM = "view", "flow", "camera", "field", "render", "movie", "polarization", "sky", "video", "source"
_KEYFRAME_KEYS = [field.name for field in dataclasses.fields(Keyframe)]


def _needs_film(keys: VideoKeys) -> bool:
    """Tell whether [video] asks for more than a run's own camera can give."""
    for name, value in keys.items():
        is_default = value in (TABLES["video"][name].default, "m")  # the unit "M" is read in lower case
        if not is_default and name not in SIMPLE_VIDEO_KEYS:
            return True
    return max(pixel_counts(keys["pixels"])) > LARGEST


def _checked_fov(given: float | None, default: float) -> float:
    return default if given is None else validation.real("fov", given, 1e-6, 1e7)


class PictureSettings:
    """The sizes of the pictures that a run's own camera gives: its stored images, and any video that is no `Film`."""

    def __init__(self, config: Config) -> None:
        image = config["image"]
        video = config["video"]
        with in_table("camera"):
            camera_fov = validation.positive("fov", config["camera"]["fov"])
        with in_table("image"):
            self.pixels = pixel_counts(image["pixels"])
            self.stores_frames = validation.flag("frames", image["frames"])
            self.fov = _checked_fov(image["fov"], camera_fov)
        self.video: VideoStyle | None = None
        self.video_fov = self.fov
        with in_table("video"):
            if video and not _needs_film(video):
                look = Look(video["colormap"], gamma=video["gamma"])
                self.video = VideoStyle(f".{video['format']}", pixel_counts(video["pixels"]), video["fps"], look)
                self.video_fov = _checked_fov(video["fov"], self.fov)

    @property
    def pixels_per_m(self) -> float:
        """The resolution of the images or of the video, whichever is finer."""
        of_images = self.pixels[0] / self.fov
        if self.video is None:
            return of_images
        return max(of_images, self.video.pixels[0] / self.video_fov)


class FilmSetup(Protocol):
    """What a film takes from the other tables of its configuration. A `Setup` has all of it."""

    config: Config
    sky: Sky
    view: View
    cones: tuple[float, ...]
    flow: BaseFlow
    rendering: Rendering
    times: np.ndarray
    pictures: PictureSettings

    def input_files(self) -> dict[str, tuple[int, int]]: ...


def _keyframe_from(table: object) -> Keyframe:
    if not isinstance(table, dict) or "at" not in table:
        raise InputError(f"a keyframe must be a table with at, such as {{at = 1, inclination = 80}}, not {table!r}")
    for name in table:
        if name not in _KEYFRAME_KEYS:
            raise InputError(f"unknown key {name!r} in a keyframe: {validation.suggestion(name, _KEYFRAME_KEYS)}")
    return Keyframe(**table)


def _look_from(keys: VideoKeys) -> Look:
    return Look(
        keys["colormap"],
        stretch=keys["stretch"],
        gamma=keys["gamma"],
        dynamic_range=keys["dynamic_range"],
        percentile=keys["percentile"],
        peak=keys["peak"],
        color_by=keys["color_by"],
        overlays=keys["overlays"],
        units="M" if keys["units"] == "m" else keys["units"],  # words are read in lower case
    )


class ConfiguredFilm:
    """The table [video] as a `Film` that is checked, and that can be written once its source is made."""

    def __init__(self, setup: FilmSetup, keys: VideoKeys) -> None:
        self._setup = setup
        self._keys = keys
        self.pixels = film_pixels(keys["pixels"])
        self.suffix = "." + validation.choice("format", keys["format"], ("mp4", "gif"))
        self.fps = validation.real("fps", keys["fps"], 0.1, 240)
        self.codec = validation.choice("codec", keys["codec"], get_args(Codec))
        self._look = _look_from(keys)
        check_ticks(self._look, setup.rendering.polarization)
        self.layers, _ = checked_sampling(keys["layers"], keys["quality"])

        tables = keys["keyframes"] if isinstance(keys["keyframes"], list) else [keys["keyframes"]]
        self._keyframes = [_keyframe_from(table) for table in tables]
        fov = setup.pictures.fov if keys["fov"] is None else keys["fov"]
        self._first_pose = checked_pose(setup.view, fov, keys["centre"], keys["roll"], keys["azimuth"])
        poses = CameraPath(self._first_pose, self._keyframes).typical_poses()
        check_poses(poses, setup.flow, self.pixels[0])

    def _settings_to_resume_by(self, suffix: str) -> dict[str, object]:
        """Give all that decides the film. A configuration holds no functions, so the keys that it uses say it all."""
        config = self._setup.config.copy()
        config["video"] = {**self._keys, "fov": self._first_pose.fov}
        tables = {name: table for name, table in config.items() if name in _TABLES_OF_A_FILM}
        settings = settings_to_resume_by(tables, self._setup.input_files())
        return {key: settings[key] for key in used_keys(settings, "film", config, suffix)}

    def _frame_processor(self, source: Source, backend: str) -> FrameProcessor:
        """Make the `Film` of a source, and give what turns its frames into coloured pictures."""
        setup = self._setup
        film = Film(
            setup.view,
            source,
            setup.flow,
            setup.times,
            self.pixels,
            self._first_pose.fov,
            backend,
            keyframes=self._keyframes,
            centre=self._first_pose.centre,
            roll=self._first_pose.roll,
            azimuth=self._first_pose.azimuth,
            layers=self.layers,
            quality=self._keys["quality"],
            cones=setup.cones,
            **vars(setup.rendering),
        )
        return processor_of(film, self._look, setup.sky)

    def write(
        self,
        source: Callable[[], Source],
        backend: str,
        path: Path,
        resume: bool,
        overwrite: bool,
        progress: bool,
        inputs: Collection[Path] = (),
    ) -> list[Path]:
        """Write the film and return its files. The source may take a field, so it is made only if frames are due."""
        writer = writer_for(path.absolute(), self.pixels, len(self._setup.times), self.fps, self.codec)
        inputs = [*inputs, *map(Path, self._setup.input_files())]
        work = film_work(writer.outputs, writer.path, resume, overwrite, inputs)
        settings = self._settings_to_resume_by(path.suffix.lower())
        return write_film(writer, work, settings, lambda: self._frame_processor(source(), backend), progress)

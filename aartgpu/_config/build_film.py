"""The table [video] as a `Film`, checked."""

import dataclasses
from collections.abc import Callable, Collection
from pathlib import Path
from typing import TYPE_CHECKING, get_args

from .._core import validation
from .._core.errors import InputError
from .._core.schema import TABLES, VideoKeys
from .._core.types import Codec
from .._film.camera_path import CameraPath, Keyframe, checked_pose
from .._film.film import Film, check_ticks, checked_sampling, film_pixels, processor_of
from .._film.look import LARGEST, Look
from .._film.processor import FrameProcessor
from .._film.scene import check_poses
from .._film.work import film_work, write_film
from .._film.writers import writer_for
from .._imaging.image import pixel_counts
from .._sources.base import Source
from .load import settings_to_resume_by
from .unused import used_keys

if TYPE_CHECKING:
    from .build import Setup

_FOR_ANY_VIDEO = "format", "pixels", "fov", "fps", "colormap", "gamma"
_TABLES_OF_A_FILM = "view", "flow", "camera", "field", "render", "movie", "polarization", "sky", "video", "source"
_OF_A_KEYFRAME = [field.name for field in dataclasses.fields(Keyframe)]


def needs_film(keys: VideoKeys) -> bool:
    """Whether they ask for more than a run's own camera can give."""
    changed = {name for name, value in keys.items() if value != TABLES["video"][name].default and value != "m"}
    return bool(changed - set(_FOR_ANY_VIDEO)) or max(pixel_counts(keys["pixels"])) > LARGEST


def _keyframe(table: object) -> Keyframe:
    if not isinstance(table, dict) or "at" not in table:
        raise InputError(f"a keyframe must be a table with at, such as {{at = 1, inclination = 80}}, not {table!r}")
    for name in table.keys() - _OF_A_KEYFRAME:
        raise InputError(f"unknown key {name!r} in a keyframe: {validation.suggestion(name, _OF_A_KEYFRAME)}")
    return Keyframe(**table)


class ConfiguredFilm:
    def __init__(self, setup: "Setup", keys: VideoKeys) -> None:
        self._setup, self._keys, self.pixels = setup, keys, film_pixels(keys["pixels"])
        self.suffix = "." + validation.choice("format", keys["format"], ("mp4", "gif"))
        self.fps, self.codec = (
            validation.real("fps", keys["fps"], 0.1, 240),
            validation.choice("codec", keys["codec"], get_args(Codec)),
        )
        self._look = Look(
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
        check_ticks(self._look, setup.rendering.polarization)
        self.layers, _ = checked_sampling(keys["layers"], keys["quality"])
        given = keys["keyframes"]
        self._keyframes = list(map(_keyframe, given if isinstance(given, list) else [given]))
        fov = setup.pictures.fov if keys["fov"] is None else keys["fov"]
        self._start = checked_pose(setup.view, fov, keys["centre"], keys["roll"], keys["azimuth"])
        shots = CameraPath(self._start, self._keyframes).typical_shots()
        check_poses(shots, setup.flow, self.pixels[0])

    def _settings(self, suffix: str) -> dict[str, object]:
        """Give all that decides the film. A configuration holds no functions, so the keys that it uses say it all."""
        config = self._setup.config.copy()
        config["video"] = {**self._keys, "fov": self._start.fov}
        tables = {name: table for name, table in config.items() if name in _TABLES_OF_A_FILM}
        settings = settings_to_resume_by(tables, self._setup.input_files())
        return {key: settings[key] for key in used_keys(settings, "film", config, suffix)}

    def _finisher(self, source: Source, backend: str) -> FrameProcessor:
        setup = self._setup
        film = Film(
            setup.view,
            source,
            setup.flow,
            setup.times,
            self.pixels,
            self._start.fov,
            backend,
            keyframes=self._keyframes,
            centre=self._start.centre,
            roll=self._start.roll,
            azimuth=self._start.azimuth,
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
        reel = writer_for(path.absolute(), self.pixels, len(self._setup.times), self.fps, self.codec)
        inputs = [*inputs, *map(Path, self._setup.input_files())]
        work = film_work(reel.outputs, reel.path, resume, overwrite, inputs)
        return write_film(
            reel, work, self._settings(path.suffix.lower()), lambda: self._finisher(source(), backend), progress
        )

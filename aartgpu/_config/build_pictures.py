"""The tables [image] and [video], checked."""

from .._core import validation
from .._core.schema import Config
from .._film.look import Look, VideoStyle
from .._imaging.image import pixel_counts
from .build_film import needs_film
from .table_errors import in_table


class PictureSettings:
    def __init__(self, config: Config) -> None:
        image, video = config["image"], config["video"]
        with in_table("camera"):
            fov = validation.positive("fov", config["camera"]["fov"])
        with in_table("image"):
            self.pixels, self.stores_frames = pixel_counts(image["pixels"]), validation.flag("frames", image["frames"])
            self.fov = _width(image["fov"], fov)
        with in_table("video"):
            self.video: VideoStyle | None = None
            self.video_fov = self.fov
            if video and not needs_film(video):
                look = Look(video["colormap"], gamma=video["gamma"])
                self.video = VideoStyle(f".{video['format']}", pixel_counts(video["pixels"]), video["fps"], look)
                self.video_fov = _width(video["fov"], self.fov)

    @property
    def pixels_per_m(self) -> float:
        """Of the finest."""
        return max(self.pixels[0] / self.fov, self.video.pixels[0] / self.video_fov if self.video else 0)


def _width(given: float | None, otherwise: float) -> float:
    return otherwise if given is None else validation.real("fov", given, 1e-6, 1e7)

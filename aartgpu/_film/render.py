"""Pictures of one size and kind, each by the quickest way that its source and its camera allow."""

import math
import threading

import numpy as np

from .._backend.arrays import Array
from .._backend.base import Backend
from .._core.errors import InputError
from .._core.resources import require_memory
from .._geodesics.cone import EQUATOR
from .camera_path import CameraPath, CameraPose
from .cones import ConeRays
from .fused import MovingRays
from .scene import Plan, PreparedScene
from .shading import PLANES, Planes
from .stored import StoredRays


def require_room(backend: Backend, pixels: tuple[int, int], layers: int, cones: tuple[float, ...]) -> None:
    """For three planes, their ink, frames on their way out, and the smallest tiles' jobs. Rays take what is left."""
    what, advice = f"a film of {pixels[0]} × {pixels[1]} pixels", "use fewer"
    backend.require_memory((26 + (1.5 * layers if cones == (EQUATOR,) else 36)) * math.prod(pixels), what, advice)
    require_memory(36 * math.prod(pixels), what, advice)


class FrameRenderer:
    """With `still`, all its pictures are from one shot, and its rays are worth keeping."""

    def __init__(
        self, subject: PreparedScene, pixels: tuple[int, int], planes: Planes, quality: float, still: bool
    ) -> None:
        self._subject, self._pixels, self._planes, self._quality, self._still = subject, pixels, planes, quality, still
        self.shape, self._in_use = (PLANES[planes], pixels[1], pixels[0]), threading.Lock()
        self._plan: Plan | None = None
        self._kept: StoredRays | None = None
        self._cones: tuple[CameraPose, ConeRays] | None = None
        self._moving: tuple[float, MovingRays | None] | None = None  # and the spin that it is for

    def blank(self) -> Array:
        return self._subject.backend.xp.empty(self.shape, dtype=np.float32)

    def _planned(self, shot: CameraPose) -> Plan:
        if not (self._plan and self._plan.shot == shot):
            self._plan, self._kept = None, None
            plan = self._subject.plan(shot, self._pixels, self._quality)
            if self._still and (rays := StoredRays(self._subject, plan, self._planes)).can_be_kept:
                rays.keep()
                self._kept = rays
            self._plan = plan
        return self._plan

    def _on_cones(self, shot: CameraPose) -> ConeRays:
        if not (self._cones and self._cones[0] == shot):
            self._cones = None
            rays = ConeRays(self._subject, shot, self._pixels, self._planes, self._quality)
            if self._still and rays.can_be_kept:
                rays.keep()
            self._cones = shot, rays
        return self._cones[1]

    def paint(self, shot: CameraPose, time: float, picture: Array) -> Array:
        """Overwrites `picture` with the mean intensity in each pixel, indexed [plane, y, x] from the bottom left."""
        with self._in_use, self._subject.backend.active():
            picture.fill(0)
            self._add_to(picture, shot, time)
            if self._planes != "stokes":
                self._subject.judge_first(picture)
            return picture

    def _add_to(self, picture: Array, shot: CameraPose, time: float) -> None:
        if self._subject.cones != (EQUATOR,):
            self._on_cones(shot).add_to(picture, time)
            return
        plan = self._planned(shot)
        if self._kept:
            self._kept.add_to(picture, time)
            return
        if not (self._moving and self._moving[0] == shot.view.spin):
            self._moving = shot.view.spin, MovingRays.if_possible(self._subject, shot.view)
        if (moving := self._moving[1]) and self._planes != "stokes":
            moving.add_to(picture, time, plan, self._planes)
        else:
            StoredRays(self._subject, plan, self._planes).add_to(picture, time)


_WORTH_KEEPING = 3  # frames: storing rays costs about as much as tracing them twice


class FrameSequence:
    def __init__(
        self, subject: PreparedScene, path: CameraPath, times: np.ndarray, pixels: tuple[int, int], quality: float
    ) -> None:
        self.subject, self.path, self.times, self.pixels, self.quality = subject, path, times, pixels, quality
        self.still = not path.moves and len(times) >= _WORTH_KEEPING
        self.painter = FrameRenderer(subject, pixels, "intensity", quality, self.still)

    def frame(self, index: int) -> tuple[CameraPose, float]:
        return self.path(index / max(len(self.times) - 1, 1)), float(self.times[index])

    def on_host(self, painter: FrameRenderer, index: int) -> np.ndarray:
        with (backend := self.subject.backend).active():
            picture = backend.to_host(painter.paint(*self.frame(index), painter.blank()))[0]
        if not (peak := picture.max()) < 1e30:
            raise InputError(f"the image peaks at {peak:.1g}, near the limits of float32: scale the source toward 1")
        return picture

"""The rendering of a film's pictures, each by the quickest way that its source and its camera allow."""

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
from .fused import FusedRenderer
from .scene import PreparedScene, TilePlan
from .shading import PLANE_COUNTS, Planes
from .stored import StoredRays

_WORTH_KEEPING = 3  # frames: storing rays costs about as much as tracing them twice


def require_room(backend: Backend, pixels: tuple[int, int], layers: int, cones: tuple[float, ...]) -> None:
    """Require memory for three planes, their overlay, frames on their way out, and the jobs of the smallest tiles.

    Rays take what is left.
    """
    what = f"a film of {pixels[0]} × {pixels[1]} pixels"
    advice = "use fewer"
    bytes_per_pixel = 26 + (1.5 * layers if cones == (EQUATOR,) else 36)
    backend.require_memory(bytes_per_pixel * math.prod(pixels), what, advice)
    require_memory(36 * math.prod(pixels), what, advice)


class FrameRenderer:
    """A renderer of pictures of one size and kind. If `is_still`, they share a pose, whose rays are worth keeping."""

    def __init__(
        self, scene: PreparedScene, pixels: tuple[int, int], planes: Planes, quality: float, is_still: bool
    ) -> None:
        self._scene = scene
        self._pixels = pixels
        self._planes = planes
        self._quality = quality
        self._is_still = is_still
        self._lock = threading.Lock()
        # What the last picture left for the next.
        self._plan: TilePlan | None = None
        self._kept: StoredRays | None = None
        self._cone_rays: ConeRays | None = None
        self._fused: FusedRenderer | None = None
        self._spin_of_fused: float | None = None

    def blank(self) -> Array:
        """Allocate an uninitialized picture."""
        width, height = self._pixels
        return self._scene.backend.xp.empty((PLANE_COUNTS[self._planes], height, width), dtype=np.float32)

    def render(self, pose: CameraPose, time: float, picture: Array) -> Array:
        """Overwrite `picture` with the mean intensity in each pixel, indexed [plane, y, x] from the bottom left."""
        with self._lock, self._scene.backend.active():
            picture.fill(0)
            self._add_to(picture, pose, time)
            if self._planes != "stokes":
                self._scene.warn_once_if_dark(picture)
            return picture

    def _add_to(self, picture: Array, pose: CameraPose, time: float) -> None:
        if self._scene.cones != (EQUATOR,):
            self._cone_rays_for(pose).add_to(picture, time)
            return
        plan = self._plan_for(pose)
        if self._kept:
            self._kept.add_to(picture, time)
            return
        if self._spin_of_fused != pose.view.spin:
            self._fused = FusedRenderer.if_possible(self._scene, pose.view)
            self._spin_of_fused = pose.view.spin
        if self._fused and self._planes != "stokes":
            self._fused.add_to(picture, time, plan, self._planes)
        else:
            StoredRays(self._scene, plan, self._planes).add_to(picture, time)

    def _plan_for(self, pose: CameraPose) -> TilePlan:
        """Plan the rays of a pose that is new, and keep them too if the camera is still and they fit."""
        if self._plan is None or self._plan.pose != pose:
            # Free the last pose's memory first.
            self._plan = None
            self._kept = None
            plan = self._scene.plan(pose, self._pixels, self._quality)
            if self._is_still:
                rays = StoredRays(self._scene, plan, self._planes)
                if rays.can_be_kept:
                    rays.keep()
                    self._kept = rays
            self._plan = plan
        return self._plan

    def _cone_rays_for(self, pose: CameraPose) -> ConeRays:
        if self._cone_rays is None or self._cone_rays.pose != pose:
            self._cone_rays = None  # free the last pose's memory first
            rays = ConeRays(self._scene, pose, self._pixels, self._planes, self._quality)
            if self._is_still and rays.can_be_kept:
                rays.keep()
            self._cone_rays = rays
        return self._cone_rays


class FrameSequence:
    """A scene, a camera's path and the frames' times: what a `Film` holds."""

    def __init__(
        self, scene: PreparedScene, path: CameraPath, times: np.ndarray, pixels: tuple[int, int], quality: float
    ) -> None:
        self.scene = scene
        self.path = path
        self.times = times
        self.pixels = pixels
        self.quality = quality
        self.is_still = not path.moves and len(times) >= _WORTH_KEEPING
        self.renderer = FrameRenderer(scene, pixels, "intensity", quality, self.is_still)

    def pose_and_time(self, index: int) -> tuple[CameraPose, float]:
        return self.path(index / max(len(self.times) - 1, 1)), float(self.times[index])

    def render_to_host(self, renderer: FrameRenderer, index: int) -> np.ndarray:
        """Render the first plane of one frame, and refuse it if float32 cannot hold it."""
        backend = self.scene.backend
        with backend.active():
            picture = backend.to_host(renderer.render(*self.pose_and_time(index), renderer.blank()))[0]
        peak = picture.max()
        if not peak < 1e30:
            raise InputError(f"the image peaks at {peak:.1g}, near the limits of float32: scale the source toward 1")
        return picture

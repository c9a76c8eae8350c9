"""A picture of emission from cones, from quadrature nodes that cover just its frame in cells about a pixel wide."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import replace
from itertools import groupby

import numpy as np

from .._backend.arrays import Array
from .._backend.results import gather
from .._geodesics.band_coordinates import BandCoordinates, band_coordinates_of
from .._geodesics.cone import EQUATOR
from .._geodesics.lensing_bands import OUTER_EDGE
from .._imaging.layout import quadrature_spec_for
from .._imaging.nodes import CORNER_ROWS, Nodes
from .._imaging.pixels import Canvas, Compositor
from .._imaging.quadrature import QuadratureLayer, quadrature_layers
from .camera_path import CameraPose
from .scene import PreparedScene
from .shading import Planes, ShadedRays, plan_groups
from .tile_plan import THINNEST_IN_M, THINNEST_IN_PIXELS
from .tiles import Framing

_TOLERANCE = 1e-3  # of the nodes
_FRAME_STEPS = 32  # along each side of the frame, at which it is located in a band's coordinates
# A flat cell h pixels wide misplaces h²/8 of the change from one pixel to the next. Measured: `bench/run.py cones`.
_CELL = 0.8  # pixels, over the square root of a feature's size in pixels
_FINEST_CELL = 0.4
_WIDEST_CELL = 2.0  # pixels in the middle of a Gauss rule, which is 1.3 on average
_BYTES_OF_A_CELL = 90  # more than a ray of a tile, for its corners and its overlaps
_CELLS_PER_PART = 1 << 18  # between two of a band's borders, at about the most


def _cropped(
    band: BandCoordinates, points: np.ndarray, step: float, farthest: float, parts: int
) -> BandCoordinates | None:
    """Crop a band to the piece that holds these points, which lie `step` apart, and cut that into `parts`."""
    angle, distance = band.coordinates(points, step)
    if not angle.size:
        return None
    inner = max(distance.min() - step, band.span[0], -farthest)
    outer = min(distance.max() + step, band.span[1], farthest)
    if inner >= outer or np.ptp(angle) < 1e-14:
        return None
    own_borders = [border for border in band.borders if angle.min() < border < angle.max()]
    borders = np.sort([*np.linspace(angle.min(), angle.max(), parts + 1), *own_borders])
    is_distinct = np.diff(borders, prepend=-1) > 1e-3 * np.ptp(angle) / parts
    return replace(band, borders=tuple(borders[is_distinct]), span=(inner, outer))


def _halves(band: BandCoordinates) -> list[BandCoordinates]:
    """Split an equatorial band into its two halves, which are cropped apart. A cone's band stays whole."""
    if band.cone != EQUATOR:
        return [band]
    return [replace(band, borders=band.borders[k : k + 5]) for k in (0, 4)]


def _bands_in_frame(scene: PreparedScene, pose: CameraPose, framing: Framing, parts: int) -> Iterator[BandCoordinates]:
    """Yield the pieces within the frame of all the lensing bands that are thick enough to be seen."""
    steps = np.linspace(-1, _FRAME_STEPS + 1, _FRAME_STEPS + 3)
    x = steps * framing.width / _FRAME_STEPS
    y = steps * framing.height / _FRAME_STEPS
    points = framing.on_screen(x[:, None] + 1j * y - framing.origin).ravel()
    step = framing.pixel * max(framing.width, framing.height) / _FRAME_STEPS
    farthest = max(framing.r_outer, 6) + 3
    thinnest = min(THINNEST_IN_PIXELS * framing.pixel, THINNEST_IN_M)
    for n in range(scene.layers):
        whole = [
            half for cone in scene.cones for band in band_coordinates_of(pose.view, cone, n) for half in _halves(band)
        ]
        cropped = [_cropped(band, points, step, farthest, parts) for band in whole]
        bands = [band for band in cropped if band is not None]
        edges = [
            band.contours(scene.backend, np.linspace(band.borders[0], band.borders[-1], 19)[1:-1], [0, OUTER_EDGE])
            for band in bands
        ]
        widths = [np.diff(pair, axis=0).max() for pair in scene.backend.fetch(gather(edges))]
        yield from (band for band, width in zip(bands, widths, strict=True) if n < 2 or width > thinnest)
        if n >= 2 and max(widths, default=0) <= thinnest:
            return


class _TracedNodes:
    """Some of a picture's nodes, with the source prepared for them."""

    def __init__(
        self, scene: PreparedScene, pose: CameraPose, canvas: Canvas, layers: Sequence[QuadratureLayer], planes: Planes
    ) -> None:
        nodes = Nodes.trace(scene.backend, scene.cones, layers, "exact", CORNER_ROWS)
        self._compositor = Compositor(nodes, canvas)
        self._area_in_pixels = nodes.columns["area"] * canvas.pixel_width**-2
        events = [nodes.columns[name] for name in ("r", "phi", "t")]
        self._shaded = ShadedRays(scene, pose, nodes.pieces(), events, planes)

    def add_to(self, picture: Array, time: float) -> None:
        flux = self._shaded.intensity(time) * self._area_in_pixels
        factors = self._shaded.factors
        for k in range(len(picture)):
            self._compositor.add_to(picture[k], flux * factors[k] if factors.size else flux)


class ConeRays:
    """The rays of one pose of the camera. Unless they are kept, only one group of them exists at a time."""

    def __init__(
        self, scene: PreparedScene, pose: CameraPose, pixels: tuple[int, int], planes: Planes, quality: float
    ) -> None:
        self._scene = scene
        self.pose = pose
        self._planes = planes
        self._kept: list[_TracedNodes] = []
        framing = Framing.of(pose, pixels, *scene.lit_radii(pose))
        pixel = framing.pixel
        cosine = framing.cos_roll / pixel
        sine = framing.sin_roll / pixel
        self._canvas = Canvas(cosine, -sine, framing.origin_x, sine, cosine, framing.origin_y, *pixels)

        cell = np.clip(_CELL * math.sqrt(min(scene.finest, 1) / pixel), _FINEST_CELL, _WIDEST_CELL) / quality
        corners = framing.on_screen(
            np.array([0, framing.width, 1j * framing.height, complex(*pixels)]) - framing.origin
        )
        fov = 2 * float(np.abs([corners.real, corners.imag]).max() + pixel)
        lit_width = max(min(fov, 2 * framing.r_outer), 30)  # a ring shows the whole source, however narrow the frame
        context = scene.context._replace(view=pose.view)
        spec = quadrature_spec_for(context, [scene.source], lit_width, 1 / (cell * pixel), _TOLERANCE)
        bands = list(_bands_in_frame(scene, pose, framing, math.ceil(math.prod(pixels) / cell**2 / _CELLS_PER_PART)))
        layers = quadrature_layers(scene.backend, spec._replace(fov=fov, corners=True), bands)
        self._parts = [part for layer in layers for part in layer.parts()]
        self._nodes_before_part = np.cumsum([0, *(part.estimate for part in self._parts)])
        self._group_size, self.can_be_kept = plan_groups(scene, self._nodes_before_part[-1], _BYTES_OF_A_CELL)

    def _groups(self) -> Iterator[_TracedNodes]:
        group_numbers = self._nodes_before_part // self._group_size
        for _, indices in groupby(range(len(self._parts)), lambda index: group_numbers[index]):
            parts = [self._parts[index] for index in indices]
            yield _TracedNodes(self._scene, self.pose, self._canvas, parts, self._planes)

    def keep(self) -> None:
        """Trace all the rays now, for every frame to come."""
        self._kept = list(self._groups())

    def add_to(self, picture: Array, time: float) -> None:
        total = self._scene.backend.xp.zeros(picture.shape, dtype=np.float64)
        for group in self._kept or self._groups():
            group.add_to(total, time)
        picture += total.astype(np.float32)

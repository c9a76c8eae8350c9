"""A picture's tiles, and the rays of their jobs in NumPy: the reference implementation of cuda/film/tiles.cuh.

A job is the rays of one tile in one subimage. They lie either on a regular grid in each pixel, or on radial lines of
the screen between the two edges of the lit band. Points are complex, x + iy, and lengths are in pixels.
"""

import math
from typing import NamedTuple

import numpy as np

from .._backend.base import chunks
from .._core.numerics import bisect
from .._geodesics.crossing import crossing_radius, trace_rays
from .._geodesics.view import Observer, observer_of
from .._imaging.pixels import share_of_unit_square
from .camera_path import CameraPose

PROBES = 8  # radial lines across a tile, and points along each
MARGIN = 0.75  # a cell whose ray lies this far outside a tile cannot reach into it
RAYS, ACROSS, ALONG, FIRST, LAST, STEPS, JOB_LENGTH = range(7)  # the fields of `Job` in tiles.cuh, and their count
_TILE_SIDE_LIMITS = 4, 32  # pixels
_LONGEST_TILE_SIDE = 0.8  # M, so that probes are about a tenth of one apart
_RAYS_AT_ONCE = 1 << 14


class Shading(NamedTuple):
    """A ray brings ζ g^power times the emitted intensity. This is the struct of this name in cuda/film/tiles.cuh."""

    redshift_power: float
    zeta: float
    slow_light: int  # 1 if a ray sees the source at its own time of emission, and 0 if at the time of the frame
    azimuth: float  # of the observer, in radians


class Framing(NamedTuple):
    """How a picture lies on the screen and is cut into tiles, as the struct of this name in cuda/film/tiles.cuh."""

    observer: Observer
    pixel: float  # its width, in M
    cos_roll: float
    sin_roll: float
    origin_x: float  # where α = β = 0, in pixels from the picture's bottom left corner
    origin_y: float
    r_inner: float  # the radii between which the source shines, in M
    r_outer: float
    width: int
    height: int
    tile_side: int

    @classmethod
    def of(cls, pose: CameraPose, pixels: tuple[int, int], r_inner: float, r_outer: float) -> "Framing":
        width, height = pixels
        pixel = pose.fov / width
        roll = math.radians(pose.roll)
        turn = complex(math.cos(roll), math.sin(roll))
        origin = complex(width, height) / 2 - turn * complex(*pose.centre) / pixel
        tile_side = int(np.clip(2 ** math.floor(math.log2(_LONGEST_TILE_SIDE / pixel)), *_TILE_SIDE_LIMITS))
        observer = observer_of(pose.view)
        return cls(
            observer, pixel, turn.real, turn.imag, origin.real, origin.imag, r_inner, r_outer, width, height, tile_side
        )

    @property
    def tile_count(self) -> int:
        return math.ceil(self.width / self.tile_side) * math.ceil(self.height / self.tile_side)

    @property
    def origin(self) -> complex:
        return complex(self.origin_x, self.origin_y)

    def on_screen(self, point: np.ndarray) -> np.ndarray:
        """Convert points that are measured from the origin to α + iβ, in M."""
        return point * self.pixel * complex(self.cos_roll, -self.sin_roll)

    def crossing_radius(self, n: int, point: np.ndarray) -> np.ndarray:
        """Find the radius of crossing n of the rays through these points."""
        screen = self.on_screen(point).ravel()
        radii = np.empty(point.size)
        for part in chunks(point.size, _RAYS_AT_ONCE):
            radii[part] = crossing_radius(self.observer, n, screen[part].real, screen[part].imag)
        return radii.reshape(point.shape)

    def lit_crossings(self, n: int, point: np.ndarray) -> np.ndarray:
        """Trace rays to rows of α, β, r, φ, t and the radial sign, with NaN for the r of one that meets no light."""
        screen = self.on_screen(point).ravel()
        rows = np.empty((6, point.size))
        rows[0] = screen.real
        rows[1] = screen.imag
        assert trace_rays.reference
        for part in chunks(point.size, _RAYS_AT_ONCE):
            trace_rays.reference(part, self.observer, n, *rows)
        r = rows[2]
        r[~((r > self.r_inner) & (r < self.r_outer))] = np.nan
        return rows.reshape(6, *point.shape)


def tile_corner(index: np.ndarray, width: int, tile_side: int) -> tuple[np.ndarray, np.ndarray]:
    """Give the left column and the bottom row of tiles, which are numbered row by row."""
    row, column = np.divmod(index, math.ceil(width / tile_side))
    return column * tile_side, row * tile_side


class Tiles(NamedTuple):
    """Some tiles, each with the sector of an annulus round the origin that holds it with its margin."""

    corner: np.ndarray
    size: np.ndarray
    start: np.ndarray  # the angle at which the sector begins
    angle: np.ndarray  # that it spans
    inner: np.ndarray
    outer: np.ndarray

    @classmethod
    def of(cls, framing: Framing, index: np.ndarray) -> "Tiles":
        side = framing.tile_side
        left, bottom = tile_corner(index, framing.width, side)
        corner = left + 1j * bottom
        size = np.minimum(side, framing.width - left) + 1j * np.minimum(side, framing.height - bottom)
        half = size / 2 + MARGIN * (1 + 1j)
        middle = corner + size / 2 - framing.origin
        x = abs(middle.real)
        y = abs(middle.imag)
        inner = np.hypot(np.maximum(x - half.real, 0), np.maximum(y - half.imag, 0))
        reach = (max(framing.r_outer, 6) + 3) / framing.pixel  # no ray that passes further out comes within r_outer
        outer = np.minimum(np.hypot(x + half.real, y + half.imag), reach)
        # The angles of its four corners from its middle. A tile that holds the origin spans a whole turn.
        turns = np.angle(abs(middle) ** 2 + np.array([half, -half, half.conj(), -half.conj()]) * middle.conj())
        start = np.where(inner > 0, np.angle(middle) + turns.min(axis=0), 0.0)
        angle = np.where(inner > 0, np.ptp(turns, axis=0), 2 * np.pi)
        return cls(corner, size, start, angle, inner, outer)

    def only(self, chosen: np.ndarray) -> "Tiles":
        return Tiles(*(array[chosen] for array in self))


def find_edges(
    framing: Framing, n: int, direction: np.ndarray, inner: np.ndarray, outer: np.ndarray, steps: np.ndarray
) -> np.ndarray:
    """Find the inner and the outer end of the lit band along radial lines, which are a flat array of unit vectors."""

    def is_beyond(distance: np.ndarray) -> np.ndarray:
        return framing.crossing_radius(n, distance * direction) > [[framing.r_inner], [framing.r_outer]]

    low, high = bisect(is_beyond, np.array([inner, inner]), np.array([outer, outer]), steps)
    # The bracket's outer end would widen every band, so it is taken only where the band is clipped by the sector.
    ends = np.array([low[0], high[1]])
    return np.where(ends == [inner, outer], ends, (low + high) / 2)


def _enumerate_members(counts: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """List the members of groups with these sizes: give the group of each, and its index within that group."""
    group = np.repeat(np.arange(len(counts)), counts)
    return group, np.arange(len(group)) - (np.cumsum(counts) - counts)[group]


class RayCells(NamedTuple):
    """The rays of some jobs. A ray on a radial line shares the area of its cell among four pixels."""

    job: np.ndarray
    number: np.ndarray  # within that job
    point: np.ndarray  # from the origin
    pixel: np.ndarray | None = None  # shaped (4, ray), as is `share`
    share: np.ndarray | None = None


def cells_in_pixels(framing: Framing, tiles: Tiles, jobs: np.ndarray) -> RayCells:
    """List the rays of jobs that have a regular grid in each pixel."""
    job, number = _enumerate_members(jobs[:, RAYS])
    across = jobs[job, ACROSS]
    along = jobs[job, ALONG]
    row, column = np.divmod(number, tiles.size.real[job] * across)
    point = tiles.corner[job] + (column + 0.5) / across + 1j * (row + 0.5) / along
    return RayCells(job, number, point - framing.origin)


def cells_on_lines(framing: Framing, n: int, tiles: Tiles, jobs: np.ndarray) -> RayCells:
    """List the rays of jobs on radial lines. Each one's cell is a parallelogram that leans as the band does."""
    # Find the band's edges on each job's lines, and on one more at each end.
    between_probes = tiles.angle / (PROBES - 1)
    step = between_probes * (jobs[:, LAST] - jobs[:, FIRST]) / jobs[:, ALONG]
    start = tiles.start + between_probes * jobs[:, FIRST]
    line_counts = jobs[:, ALONG] + 2
    owner, place = _enumerate_members(line_counts)
    directions = np.exp(1j * (start[owner] + step[owner] * (place - 0.5)))
    low, high = find_edges(framing, n, directions, tiles.inner[owner], tiles.outer[owner], jobs[owner, STEPS])

    # Place each ray on its own line, and at the same depth on the lines before and after.
    job, number = _enumerate_members(jobs[:, RAYS])
    across = jobs[job, ACROSS]
    line, depth = np.divmod(number, across)
    line += (np.cumsum(line_counts) - line_counts + 1)[job]
    before, distance, after = (low[k] + (high - low)[k] * (depth + 0.5) / across for k in (line - 1, line, line + 1))
    thickness = (high - low)[line] / across
    arc = distance * step[job]
    outward = directions[line]

    # Halves of the cell's sides, bounded so that it lies within two pixels each way.
    half_along = outward * (np.clip((after - before) / 4, -0.25, 0.25) + 1j * np.clip(arc / 2, 1e-3, 0.25))
    half_across = outward * np.clip(thickness / 2, 1e-3, 0.15)
    middle = distance * outward + framing.origin - tiles.corner[job]
    corners = middle + np.array(
        [-half_across - half_along, half_across - half_along, half_across + half_along, half_along - half_across]
    )
    size = tiles.size[job]
    pixels = []
    shares = []
    for k in range(4):
        column = np.floor(middle.real - 0.5) + k % 2
        row = np.floor(middle.imag - 0.5) + k // 2
        clamped = np.clip(column, 0, size.real - 1) + 1j * np.clip(row, 0, size.imag - 1)
        is_in_tile = clamped == column + 1j * row
        in_picture = clamped + tiles.corner[job]
        share = share_of_unit_square(corners.real - column, corners.imag - row)
        pixels.append(in_picture.imag * framing.width + in_picture.real)
        shares.append(share * arc * thickness * is_in_tile)
    return RayCells(job, number, distance * outward, np.array(pixels), np.array(shares))

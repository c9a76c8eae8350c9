"""A picture's tiles, and the rays of their jobs in NumPy. The twin of cuda/film/tiles.cuh."""

import math
from typing import NamedTuple

import numpy as np

from .._backend.base import chunks
from .._geodesics.crossing import crossing_radius, trace_rays
from .._geodesics.view import Observer, observer_of
from .._imaging.pixels import share_of_unit_square
from .camera_path import CameraPose

PROBES, MARGIN = 8, 0.75
RAYS, ACROSS, ALONG, FIRST, LAST, STEPS, JOB = range(7)  # the numbers of a job, and how many
_SIDES, _A_SIDE = (4, 32), 0.8  # pixels; and M at the most, so that probes are about a tenth of one apart
_AT_ONCE = 1 << 14


class Framing(NamedTuple):
    """As the kernels take it."""

    spin: float
    sine: float
    cosine: float
    side: float
    pixel: float
    roll_cosine: float
    roll_sine: float
    origin_x: float
    origin_y: float
    near: float
    far: float
    width: int
    height: int
    tile_side: int

    @classmethod
    def of(cls, shot: CameraPose, pixels: tuple[int, int], near: float, far: float) -> "Framing":
        pixel, turn = (
            shot.fov / pixels[0],
            complex(math.cos(math.radians(shot.roll)), math.sin(math.radians(shot.roll))),
        )
        origin = complex(*pixels) / 2 - turn * complex(*shot.centre) / pixel
        side = int(np.clip(2 ** math.floor(math.log2(_A_SIDE / pixel)), *_SIDES))
        place = pixel, turn.real, turn.imag, origin.real, origin.imag
        return cls(*observer_of(shot.view), *place, near, far, *pixels, side)

    @property
    def tiles(self) -> int:
        return -(-self.width // self.tile_side) * -(-self.height // self.tile_side)

    @property
    def origin(self) -> complex:
        return complex(self.origin_x, self.origin_y)

    def screen(self, place: np.ndarray) -> np.ndarray:
        """α + iβ, from x + iy measured from the origin."""
        return place * self.pixel * complex(self.roll_cosine, -self.roll_sine)

    def radius(self, n: int, place: np.ndarray) -> np.ndarray:
        screen, radii = self.screen(place).ravel(), np.empty(place.size)
        for part in chunks(place.size, _AT_ONCE):
            radii[part] = crossing_radius(Observer(*self[:4]), n, screen[part].real, screen[part].imag)
        return radii.reshape(place.shape)

    def lit_crossings(self, n: int, place: np.ndarray) -> np.ndarray:
        """α, β, r, φ, t and the radial sign, with NaN for the r of a ray that meets no light."""
        screen, found = self.screen(place).ravel(), np.empty((6, place.size))
        found[:2] = screen.real, screen.imag
        for part in chunks(place.size, _AT_ONCE):
            assert trace_rays.reference
            trace_rays.reference(part, Observer(*self[:4]), n, *found)
        found[2, ~((found[2] > self.near) & (found[2] < self.far))] = np.nan
        return found.reshape(6, *place.shape)


class Tiles(NamedTuple):
    """Arrays over some tiles. Points and sizes are complex."""

    corner: np.ndarray
    size: np.ndarray
    start: np.ndarray
    angle: np.ndarray
    inner: np.ndarray
    outer: np.ndarray

    @classmethod
    def of(cls, f: Framing, index: np.ndarray) -> "Tiles":
        bottom, left = np.multiply(np.divmod(index, -(-f.width // f.tile_side)), f.tile_side)
        size = np.minimum(f.tile_side, f.width - left) + 1j * np.minimum(f.tile_side, f.height - bottom)
        half, middle = size / 2 + MARGIN * (1 + 1j), left + 1j * bottom + size / 2 - f.origin
        x, y = abs(middle.real), abs(middle.imag)
        inner = np.hypot(np.maximum(x - half.real, 0), np.maximum(y - half.imag, 0))
        outer = np.minimum(np.hypot(x + half.real, y + half.imag), (max(f.far, 6) + 3) / f.pixel)
        turns = np.angle(abs(middle) ** 2 + np.array([half, -half, half.conj(), -half.conj()]) * middle.conj())
        start, angle = np.where(
            inner > 0, [np.angle(middle) + turns.min(axis=0), np.ptp(turns, axis=0)], [[0.0], [2 * np.pi]]
        )
        return cls(left + 1j * bottom, size, start, angle, inner, outer)

    def only(self, chosen: np.ndarray) -> "Tiles":
        return Tiles(*(array[chosen] for array in self))


def find_edges(
    f: Framing, n: int, spoke: np.ndarray, inner: np.ndarray, outer: np.ndarray, steps: np.ndarray
) -> np.ndarray:
    """The inner and the outer end of the lit band along each of a flat array of unit vectors."""
    low, high = np.array([inner, inner]), np.array([outer, outer])
    for step in range(steps.max(initial=0)):
        middle = (low + high) / 2
        beyond = f.radius(n, middle * spoke) > [[f.near], [f.far]]
        low, high = np.where(beyond | (step >= steps), low, middle), np.where(beyond & (step < steps), middle, high)
    ends = np.array([low[0], high[1]])
    return np.where(ends == [inner, outer], ends, (low + high) / 2)


def _each(counts: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """For `counts` members of each owner: the owner of each, and its place there."""
    owner = np.repeat(np.arange(len(counts)), counts)
    return owner, np.arange(len(owner)) - (np.cumsum(counts) - counts)[owner]


class Cells(NamedTuple):
    job: np.ndarray
    number: np.ndarray  # within that job
    place: np.ndarray
    pixel: np.ndarray | None = None  # (4, ray), for rays on spokes
    share: np.ndarray | None = None


def cells_in_pixels(f: Framing, tiles: Tiles, jobs: np.ndarray) -> Cells:
    job, index = _each(jobs[:, RAYS])
    across, along = jobs[job, ACROSS], jobs[job, ALONG]
    row, column = np.divmod(index, tiles.size.real[job] * across)
    place = tiles.corner[job] + (column + 0.5) / across + 1j * (row + 0.5) / along
    return Cells(job, index, place - f.origin)


def cells_on_spokes(f: Framing, n: int, tiles: Tiles, jobs: np.ndarray) -> Cells:
    between, spokes = tiles.angle / (PROBES - 1), jobs[:, ALONG] + 2
    step, (owner, place) = between * (jobs[:, LAST] - jobs[:, FIRST]) / jobs[:, ALONG], _each(spokes)
    outward = np.exp(1j * ((tiles.start + between * jobs[:, FIRST])[owner] + step[owner] * (place - 0.5)))
    low, high = find_edges(f, n, outward, tiles.inner[owner], tiles.outer[owner], jobs[owner, STEPS])

    job, index = _each(jobs[:, RAYS])
    spoke, depth = np.divmod(index, across := jobs[job, ACROSS])
    spoke += (np.cumsum(spokes) - spokes + 1)[job]
    before, distance, after = (low[k] + (high - low)[k] * (depth + 0.5) / across for k in (spoke - 1, spoke, spoke + 1))
    thickness, arc, outward = (high - low)[spoke] / across, distance * step[job], outward[spoke]
    onward = outward * (np.clip((after - before) / 4, -0.25, 0.25) + 1j * np.clip(arc / 2, 1e-3, 0.25))
    thick, middle = outward * np.clip(thickness / 2, 1e-3, 0.15), distance * outward + f.origin - tiles.corner[job]
    corners = middle + np.array([-thick - onward, thick - onward, thick + onward, onward - thick])
    pixels, shares, size = [], [], tiles.size[job]
    for k in range(4):
        column, row = np.floor(middle.real - 0.5) + k % 2, np.floor(middle.imag - 0.5) + k // 2
        held = np.clip(column, 0, size.real - 1) + 1j * np.clip(row, 0, size.imag - 1)
        share = share_of_unit_square(corners.real - column, corners.imag - row)
        pixels.append((held + tiles.corner[job]).imag * f.width + (held + tiles.corner[job]).real)
        shares.append(share * arc * thickness * (held == column + 1j * row))
    return Cells(job, index, distance * outward, np.array(pixels), np.array(shares))

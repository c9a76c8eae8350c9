"""The sheets of a model on two cones, and the twin of cuda/inference/cone_kernel.cu."""

from functools import cache

import numpy as np

from .._backend.arrays import Array
from .._backend.base import kernel
from .._geodesics.band_coordinates import cone_band_coordinates_of, cone_band_crossing, lines_toward, point_on
from .._geodesics.cone import Cone
from .._geodesics.view import Observer, View
from .equator_kernel import LONGEST_PATH, Tables, compare, shine, squeezed_spokes, tables_of


@cache
def cone_tables_for(opening: int, layers: int, direct: int, ring: int, terms: int) -> Tables:
    """The pieces depend only on the sign of the `opening`. Both parts of a sheet that folds are one piece."""
    reached = dict[tuple[int, ...], np.ndarray]()
    for cone in 45, 135:
        for sheet in (each for n in range(layers) for each in cone_band_coordinates_of(View(0, 45 - opening), cone, n)):
            key = cone == 45, sheet.up, sheet.first_pass, sheet.folds, sheet.order
            reached[key] = reached.get(key, False) | (np.array(sheet.span) != 0)
    return tables_of([(*key[:4], *ways, key[4], ring if key[4] else direct) for key, ways in reached.items()], terms)


def _mean_path(steepness: np.ndarray, spread: np.ndarray) -> np.ndarray:
    """Over a cell beside a grazing edge, across which the steepness runs through `spread` of itself each way."""
    low, middle, high = np.maximum(steepness * LONGEST_PATH, 1e-30) * (1 + np.multiply.outer([-1, 0, 1], spread))
    lost = (np.maximum(1 - low, 0) ** 2 - np.maximum(1 - high, 0) ** 2) / (4 * middle * spread)
    return LONGEST_PATH * np.where(high < 1, 1, (1 - lost) / middle)


def _on_piece(model: np.ndarray, piece: np.ndarray, rule: np.ndarray, angle: np.ndarray) -> np.ndarray:
    """The distance and the flux, but for each line's width, shaped (node, line)."""
    o, farthest, (near, toward, first, folds, inward, outward, order, _) = Observer(*model[:4]), model[18], piece
    cone, up = Cone(model[20], (2 * near - 1) * o.hemisphere * model[21], model[22]), toward * int(o.hemisphere)
    line = lines_toward(o.spin, cone, up, angle if (curved := cone.opening < 0) or up > 0 else np.pi - angle)
    nearest = 1 if order else 0.1 if folds else 0.01
    low, high = np.full((2, 2, len(angle)), [[[nearest]], [[farthest + 3 + folds]]])
    for _ in range(18 + 4 * order):
        distance = (middle := np.sqrt(low * high)) - folds
        met, _ = cone_band_crossing(o, cone, first, folds, point_on(line, curved, distance), distance)
        beyond = met.escaped | ~met.captured & (met.r > [[0], [farthest]])
        low, high = np.where(beyond, low, middle), np.where(beyond, middle, high)
    inner, outer = np.clip(np.sqrt(low * high) - folds, -inward, outward * 1e9)
    start = np.sqrt(inner**2 + ((outer - inner) / 12) ** 2 + 1e-30)
    grown = start * np.exp((span := np.log1p((outer - inner) / start)) * rule[:, :1])
    place = point_on(line, curved, distance := inner - start + grown).ravel()
    met, passes = cone_band_crossing(o, cone, first, folds, place, distance.ravel())
    light, steepness = shine(model, cone, passes, place, met).reshape(2, *distance.shape)
    spread = np.pi / len(angle) / 2 / np.minimum(angle, np.pi - angle)[None] if curved else None
    path = 1 / np.maximum(steepness, 1 / LONGEST_PATH) if spread is None else _mean_path(steepness, spread)
    area = np.sqrt(distance**2 + curved * line[2]) * grown * span * rule[:, 1:]
    return np.array([up * (distance if curved else np.sqrt(distance**2 + line[2])), light * path * area])


def _nodes_of(model: np.ndarray, lines: int, tables: Tables) -> tuple[np.ndarray, np.ndarray]:
    """Their places, as α + iβ, and their fluxes."""
    cone, angle = Cone(*model[20:23]), np.pi / lines * (np.arange(lines) + 0.5)
    spoke, width = squeezed_spokes(model[19], angle)
    rules, angle = (
        np.split(tables.rules, np.cumsum(tables.pieces[:-1, -1])),
        angle if cone.opening < 0 else np.angle(spoke),
    )
    distance, flux = np.hstack([_on_piece(model, *each, angle) for each in zip(tables.pieces, rules, strict=True)])
    if cone.opening >= 0:
        return (distance * spoke).ravel(), (flux * width).ravel()
    # The flux on each side of a hyperbola is handed to that side's Chebyshev points.
    reach, sides = model[18] + 3, np.array([1, -1])[:, None, None]
    basis = np.polynomial.chebyshev.chebvander(2 * abs(distance) / reach - 1, tables.waves.shape[1] - 1)
    handed = np.einsum("snl,nlm,mk->skl", flux * (sides * distance > 0), basis, tables.waves[1:], optimize=True)
    points = point_on(lines_toward(model[0], cone, 1, angle), True, sides * reach * tables.waves[0, :, None] ** 2)
    return points.ravel(), (handed * np.sin(angle)).ravel()


@kernel("inference/cone_kernel", "blocks", batch=1)
def cone_chi_squares(part: slice, models: Array, _: int, lines: int, pieces: Array, rules: Array, *rest: Array) -> None:
    compare(part, models, lambda model: _nodes_of(model, lines, Tables(pieces, rules, rest[1])), *rest)

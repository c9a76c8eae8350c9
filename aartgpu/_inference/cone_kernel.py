"""χ² of a model on two cones: the reference implementation of cuda/inference/cone_kernel.cu.

The lensing bands of both cones share one family of lines. Those are radial if the observer is nearer to the axis than
the cones are, and otherwise hyperbolas. See _geodesics/band_coordinates.py.
"""

from functools import cache
from typing import NamedTuple

import numpy as np

from .._backend.arrays import Array
from .._backend.base import kernel
from .._core.numerics import bisect, geometric_mean
from .._geodesics.band_coordinates import cone_band_coordinates_of, cone_band_crossing, lines_toward, point_on
from .._geodesics.cone import Cone
from .._geodesics.view import View
from .closure_data import ClosureArrays
from .kernel_common import (
    LONGEST_PATH,
    PackedModel,
    RuleTables,
    ScreenRule,
    bisection_steps,
    observed_intensity,
    rule_tables,
    squeezed_directions,
    write_chi_squares,
)


class ConePiece(NamedTuple):
    """One lensing band of one cone, as a row of `ScreenRule.pieces`."""

    is_near: int  # whether its cone is in the observer's hemisphere
    screen_side: int  # 1 above the α axis and -1 below it, for a northern observer
    first_pass: int
    folds: int
    reaches_inward: int  # whether it has negative distances along the lines
    reaches_outward: int  # whether it has positive ones
    order: int
    nodes: int


@cache
def cone_tables(opening_sign: int, layers: int, direct_nodes: int, ring_nodes: int, terms: int) -> RuleTables:
    """Give the tables of a rule for two cones. Both parts of a band that folds are one piece.

    The pieces depend only on the sign of the cones' opening, so cones of 45° and 135° stand for all.
    """
    view = View(0, 45 - opening_sign)
    reaches: dict[tuple[int, int, int, int, int], np.ndarray] = {}
    for cone in 45, 135:
        for n in range(layers):
            for band in cone_band_coordinates_of(view, cone, n):
                key = cone == 45, band.up, band.first_pass, band.folds, band.order
                reaches[key] = reaches.get(key, False) | (np.array(band.span) != 0)
    pieces = []
    for (is_near, screen_side, first_pass, folds, order), (inward, outward) in reaches.items():
        nodes = ring_nodes if order else direct_nodes
        pieces.append(ConePiece(is_near, screen_side, first_pass, folds, inward, outward, order, nodes))
    return rule_tables(pieces, terms)


def _mean_path(cos_emission_angle: np.ndarray, spread: np.ndarray) -> np.ndarray:
    """Average the path min(1/k, longest) over a cell beside a grazing edge, with the weight k.

    Across the cell, the cosine k runs evenly through `spread` of itself each way.
    """
    scaled = np.maximum(cos_emission_angle * LONGEST_PATH, 1e-30)
    low, middle, high = scaled * (1 + np.multiply.outer([-1, 0, 1], spread))
    lost = (np.maximum(1 - low, 0) ** 2 - np.maximum(1 - high, 0) ** 2) / (4 * middle * spread)
    return LONGEST_PATH * np.where(high < 1, 1, (1 - lost) / middle)


def _band_edges(model: PackedModel, piece: ConePiece, cone: Cone, line: Array, line_count: int) -> np.ndarray:
    """Find the distance along each line at which a band begins, and at which it ends."""
    is_curved = cone.opening < 0
    edge_radii = np.array([[0], [model.outer_radius]])

    def is_beyond(shifted_distance: np.ndarray) -> np.ndarray:
        distance = shifted_distance - piece.folds
        points = point_on(line, is_curved, distance)
        crossing, _ = cone_band_crossing(model.observer, cone, piece.first_pass, piece.folds, points, distance)
        return np.asarray(crossing.escaped | ~crossing.captured & (crossing.r > edge_radii))

    nearest_direct = 0.1 if piece.folds else 0.01
    nearest = 1 if piece.order else nearest_direct
    low, high = np.full((2, 2, line_count), [[[nearest]], [[model.outer_radius + 3 + piece.folds]]])
    low, high = bisect(is_beyond, low, high, bisection_steps(piece.order), geometric_mean)
    return np.asarray(np.clip(np.sqrt(low * high) - piece.folds, -piece.reaches_inward, piece.reaches_outward * 1e9))


def _nodes_on_piece(model: PackedModel, piece: ConePiece, gauss_rule: np.ndarray, angle: np.ndarray) -> np.ndarray:
    """Give the signed distances of a piece's nodes, and their fluxes without the lines' weights, as (2, node, line)."""
    observer = model.observer
    sine, cosine, opening = model.northern_cone
    cone = Cone(sine, (2 * piece.is_near - 1) * observer.hemisphere * cosine, opening)
    up = piece.screen_side * int(observer.hemisphere)
    is_curved = cone.opening < 0
    line = lines_toward(observer.spin, cone, up, angle if is_curved or up > 0 else np.pi - angle)
    hollow_squared = line[2]

    # Nodes lie evenly in the logarithm of the distance, from an origin that is moved away if the band starts near it.
    inner, outer = _band_edges(model, piece, cone, line, len(angle))
    start = np.sqrt(inner**2 + ((outer - inner) / 12) ** 2 + 1e-30)
    log_span = np.log1p((outer - inner) / start)
    from_origin = start * np.exp(log_span * gauss_rule[:, :1])
    distance = inner - start + from_origin

    points = point_on(line, is_curved, distance).ravel()
    crossing, passes = cone_band_crossing(observer, cone, piece.first_pass, piece.folds, points, distance.ravel())
    intensity, cos_emission_angle = observed_intensity(model, cone, passes, points, crossing)
    cos_emission_angle = cos_emission_angle.reshape(distance.shape)
    if is_curved:
        spread = np.pi / len(angle) / 2 / np.minimum(angle, np.pi - angle)[None]
        path = _mean_path(cos_emission_angle, spread)
        jacobian = np.sqrt(distance**2 + hollow_squared)
        along_line = distance
    else:
        path = 1 / np.maximum(cos_emission_angle, 1 / LONGEST_PATH)
        jacobian = np.sqrt(distance**2)
        along_line = np.sqrt(distance**2 + hollow_squared)
    area = jacobian * from_origin * log_span * gauss_rule[:, 1:]
    return np.array([up * along_line, intensity.reshape(distance.shape) * path * area])


def _nodes_on_all_pieces(model: PackedModel, rule: ScreenRule, angle: np.ndarray) -> np.ndarray:
    pieces = zip(rule.pieces, rule.rule_of_each_piece(), strict=True)
    return np.hstack([_nodes_on_piece(model, ConePiece(*row), gauss_rule, angle) for row, gauss_rule in pieces])


def _nodes_of(model: PackedModel, rule: ScreenRule) -> tuple[np.ndarray, np.ndarray]:
    """Give the points of all the nodes, and their fluxes."""
    cone = model.northern_cone
    angle = np.pi / rule.lines * (np.arange(rule.lines) + 0.5)
    if cone.opening >= 0:
        directions, angular_weight = squeezed_directions(model.squeeze, angle)
        distance, flux = _nodes_on_all_pieces(model, rule, np.angle(directions))
        return (distance * directions).ravel(), (flux * angular_weight).ravel()

    # The flux on each side of a hyperbola is shared among that side's Chebyshev points.
    distance, flux = _nodes_on_all_pieces(model, rule, angle)
    reach = model.outer_radius + 3
    sides = np.array([1, -1])[:, None, None]
    polynomials = np.polynomial.chebyshev.chebvander(2 * abs(distance) / reach - 1, rule.terms - 1)
    flux_by_side = flux * (sides * distance > 0)
    shared = np.einsum("snl,nlm,mk->skl", flux_by_side, polynomials, rule.chebyshev[1:], optimize=True)
    lines = lines_toward(model.observer.spin, cone, 1, angle)
    points = point_on(lines, True, sides * reach * rule.chebyshev[0, :, None] ** 2)
    return points.ravel(), (shared * np.sin(angle)).ravel()


@kernel("inference/cone_kernel", "blocks", batch=1)
def cone_chi_squares(
    part: slice,
    models: Array,
    rule: ScreenRule,
    data: ClosureArrays,
    scratch_size: int,
    scratch: Array,
    residuals: Array,
    sums: Array,
) -> None:
    """Write the residuals of each model, and the sum of their squares."""
    write_chi_squares(_nodes_of, part, models, rule, data, residuals, sums)

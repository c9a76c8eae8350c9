"""χ² of a model on the equator: the reference implementation of cuda/inference/equator_kernel.cu."""

from functools import cache

import numpy as np

from .._backend.arrays import Array
from .._backend.base import kernel
from .._core.numerics import bisect
from .._geodesics.angular import PolarMotion
from .._geodesics.cone import Cone
from .._geodesics.crossing import crossing_radius
from .._geodesics.radial import radial_motion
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


@cache
def equator_tables(layers: int, direct_nodes: int, ring_nodes: int, terms: int) -> RuleTables:
    """Give the tables of a rule with one piece for each subimage."""
    return rule_tables([[ring_nodes if n else direct_nodes] for n in range(layers)], terms)


def _intensity_at(model: PackedModel, n: int, points: np.ndarray) -> np.ndarray:
    """Give the intensity of the subimage of order n at points of the screen."""
    polar = PolarMotion(model.observer, points.real, points.imag, n)
    crossing = radial_motion(model.observer.spin, polar.lam, polar.eta, polar.mino_time(), polar.eta <= 0)
    intensity, cos_emission_angle = observed_intensity(model, Cone(), n, points, crossing)
    return np.asarray(intensity / np.maximum(cos_emission_angle, 1 / LONGEST_PATH))


def _log_band_edges(model: PackedModel, n: int, directions: np.ndarray) -> np.ndarray:
    """Find the logarithm of the distance along each radial line at which subimage n begins, and at which it ends."""
    nearest = 1 if n else 0.3 * max(model.observer.cos_theta_o, 1e-3)
    low, high = np.log(np.full((2, 2, len(directions)), [[[nearest]], [[model.outer_radius + 3]]]))
    edge_radii = np.array([[0], [model.outer_radius]])

    def is_beyond(log_distance: np.ndarray) -> np.ndarray:
        points = (np.exp(log_distance) * directions).ravel()
        return np.asarray(crossing_radius(model.observer, n, points.real, points.imag).reshape(2, -1) > edge_radii)

    low, high = bisect(is_beyond, low, high, bisection_steps(n))
    return (low + high) / 2


def _nodes_of(model: PackedModel, rule: ScreenRule) -> tuple[np.ndarray, np.ndarray]:
    """Give the points of all the nodes, and their fluxes. They are Gauss nodes in ln ρ, so dA = ρ² d(ln ρ) dφ."""
    angle = np.pi / rule.lines * (np.arange(2 * rule.lines) + 0.5)
    directions, angular_weight = squeezed_directions(model.squeeze, angle)
    points = []
    fluxes = []
    for n, gauss_rule in enumerate(rule.rule_of_each_piece()):
        inner, outer = _log_band_edges(model, n, directions)
        distance = np.exp(inner + (outer - inner) * gauss_rule[:, :1])
        area = distance**2 * (outer - inner) * gauss_rule[:, 1:] * angular_weight
        points.append((distance * directions).ravel())
        fluxes.append(_intensity_at(model, n, points[-1]) * area.ravel())
    return np.concatenate(points), np.concatenate(fluxes)


@kernel("inference/equator_kernel", "blocks", batch=1)
def chi_squares(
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

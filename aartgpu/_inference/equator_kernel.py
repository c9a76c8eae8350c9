"""The nodes that each model needs, and the twin of cuda/inference/likelihood.cuh and
cuda/inference/equator_kernel.cu.
"""

from collections.abc import Callable, Mapping, Sequence
from functools import cache
from typing import NamedTuple

import numpy as np
import scipy

from .._backend.arrays import Array
from .._backend.base import chunks, kernel
from .._core.constants import RADIANS_PER_MICROARCSECOND
from .._fluid.frames import FluidFrame, Zamo, field_on_cone, sine_squared_between
from .._fluid.momentum import photon_momentum
from .._geodesics.angular import PolarMotion
from .._geodesics.cone import EQUATOR, Cone, opening_of
from .._geodesics.crossing import crossing_radius
from .._geodesics.radial import RadialMotion, radial_motion
from .._geodesics.view import Observer
from .._sources.profiles import power_law

LONGEST_PATH = 100.0
_BEYOND_CUTOFF = 6.0  # M, where the window is 6e-6
_FLATTEST = 0.02  # the cosine beyond which spokes crowd no further toward the disk's plane
_PACK = 16  # the most lanes of a CPU
_MOST_AT_ONCE = 1 << 21  # of the twin's waves


def _foreshortening(p: Mapping[str, np.ndarray]) -> np.ndarray:
    """The cosine of the inclination, or what takes its place for a cone."""
    ratio = np.sqrt(abs(opening_of(p["cone"], p["inclination"]))) / np.sin(np.radians(p["cone"]))
    return np.asarray(np.clip(ratio, _FLATTEST, 1))


def laid_out(p: Mapping[str, np.ndarray]) -> np.ndarray:
    """The rows of `Model` in the kernel."""
    from_pole = np.radians(np.minimum(p["inclination"], 180 - p["inclination"]))
    cosine, gamma = np.maximum(np.cos(from_pole), 1e-30), (1 - p["speed"] ** 2) ** -0.5
    turn, heading, tilt, azimuth = (
        np.exp(1j * np.radians(p[name])) for name in ("position_angle", "direction", "field_tilt", "field_azimuth")
    )
    turn, motion = turn * 2e9 * np.pi * RADIANS_PER_MICROARCSECOND * p["theta_g"], gamma * p["speed"] * heading
    observer = p["spin"], np.sin(from_pole), cosine, np.where(p["inclination"] > 90, -1.0, 1.0)
    profile, field = (
        (p[name] for name in ("peak", "rise", "fall", "cutoff")),
        (tilt.imag * azimuth.real, tilt.imag * azimuth.imag, tilt.real),
    )
    sampling = p["cutoff"] + _BEYOND_CUTOFF, np.sqrt(_foreshortening(p))
    sine, opening = np.sin(np.radians(p["cone"])), opening_of(p["cone"], p["inclination"])
    cone = sine, np.sin(np.radians(EQUATOR - p["cone"])), opening, np.arctan2(sine, np.sqrt(abs(opening)))
    return np.column_stack(
        [
            *observer,
            turn.real,
            turn.imag,
            *profile,
            gamma,
            motion.real,
            motion.imag,
            *field,
            p["index"],
            LONGEST_PATH + 0 * gamma,
            *sampling,
            *cone,
        ]
    )


def sizes_for(p: Mapping[str, np.ndarray], longest: float, quality: float) -> np.ndarray:
    """For each model: its lines, its nodes on a spoke of the direct image and of a ring, and its Chebyshev terms.

    They rise in wide steps, at each of which χ² moves by no more than its error. Measured: `bench/run.py likelihood`.
    """
    wave = 2e9 * np.pi * RADIANS_PER_MICROARCSECOND * p["theta_g"] * longest  # radians per M
    cosine, bright = _foreshortening(p), wave * (p["cutoff"] + 3)
    # Seen along its wall, a cone has little of its light in the foreshortened part.
    slant = 1 - 0.6 * np.log(np.maximum(cosine, 0.8 * np.cos(np.radians(p["cone"]))))
    steep = np.maximum(abs(p["rise"] + p["fall"]), p["cutoff"] * 0.7)
    at_the_edge = np.minimum(10 * (p["peak"] / p["cutoff"]) ** (p["fall"] - 2), 1)  # the cutoff is thin in a ring
    lines = (bright / 2 + 18) / np.sqrt(cosine) * np.maximum((1 + p["speed"]) / (1 - p["speed"]) / 5, 1) ** 0.3
    direct, ring = (
        np.hypot(0.8 * bright + 10, 2.6 * steep) * slant,
        np.hypot(0.1 * bright * slant**2, (2 + at_the_edge) * steep) * slant,
    )
    phase = wave * (p["cutoff"] + _BEYOND_CUTOFF + 3)
    for_curves = 8 * quality * (opening_of(p["cone"], p["inclination"]) < 0)
    wanted = [quality * lines, quality * direct, quality * ring, phase / 2 + 2.2 * np.cbrt(phase) + 1 + for_curves]
    return np.transpose(
        [step * np.ceil(each / step) for each, step in zip(wanted, (_PACK, 8, 8, 4), strict=True)]
    ).astype(np.int64)


class Tables(NamedTuple):
    pieces: np.ndarray  # a row for each, which ends with the size of its rule
    rules: np.ndarray
    waves: np.ndarray


def tables_of(pieces: Sequence[Sequence[int]], terms: int) -> Tables:
    angles = np.pi * (np.arange(terms) + 0.5) / terms
    rules = np.vstack([np.transpose(scipy.special.roots_sh_legendre(piece[-1])) for piece in pieces])
    to_series = np.cos(np.outer(np.arange(terms), angles)) * np.where(np.arange(terms), 2, 1)[:, None] / terms
    return Tables(np.array(pieces, np.int32), np.ascontiguousarray(rules), np.vstack([np.cos(angles / 2), to_series]))


@cache
def tables_for(layers: int, direct: int, ring: int, terms: int) -> Tables:
    return tables_of([[direct], *[[ring]] * (layers - 1)], terms)


def shine(model: np.ndarray, cone: Cone, passes: Array, place: np.ndarray, met: RadialMotion) -> np.ndarray:
    """The intensity but for the path length, and |k_vertical|."""
    o, (peak, rise, fall, cutoff, gamma, *motion), index = Observer(*model[:4]), model[6:13], model[16]
    fluid = FluidFrame(Zamo.at(o.spin, cone, met.r), gamma, np.array([*motion, 0])[:, None])
    g, k = fluid.light(photon_momentum(o, cone, passes, place.real, place.imag, met.r, met.sign))
    across = np.maximum(g * g * sine_squared_between(k, field_on_cone(cone, model[13:16])), 1e-300)
    light = power_law(met.r, peak, rise, fall, 1, cutoff) * g * g * across ** ((1 + index) / 2)
    return np.array([~(met.captured | met.escaped) * light, abs(k[2])])


def _light_at(model: np.ndarray, n: int, place: np.ndarray) -> np.ndarray:
    polar = PolarMotion(Observer(*model[:4]), place.real, place.imag, n)
    met = radial_motion(model[0], polar.lam, polar.eta, polar.mino_time(), polar.eta <= 0)
    light, steepness = shine(model, Cone(), n, place, met)
    return np.asarray(light / np.maximum(steepness, 1 / LONGEST_PATH))


def squeezed_spokes(squeeze: float, angle: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Their directions, as α + iβ, and their shares of the angle."""
    spoke = np.cos(angle) + 1j * squeeze * np.sin(angle)
    return spoke / abs(spoke), abs(spoke) ** -2


def _nodes_of(model: np.ndarray, lines: int, orders: np.ndarray, rules: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Their places, as α + iβ, and their fluxes."""
    o, (farthest, squeeze), angle = Observer(*model[:4]), model[18:20], np.pi / lines * (np.arange(2 * lines) + 0.5)
    (spoke, width), places, fluxes = squeezed_spokes(squeeze, angle), [], []
    for n, rule in enumerate(np.split(rules, np.cumsum(orders)[:-1])):
        low, high = np.log(
            np.full((2, 2, len(spoke)), [[[1 if n else 0.3 * max(o.cos_theta_o, 1e-3)]], [[farthest + 3]]])
        )
        for _ in range(18 + 4 * n):
            place = (np.exp(middle := (low + high) / 2) * spoke).ravel()
            beyond = crossing_radius(o, n, place.real, place.imag).reshape(2, -1) > [[0], [farthest]]
            low, high = np.where(beyond, low, middle), np.where(beyond, middle, high)
        inner, outer = (low + high) / 2
        distance = np.exp(inner + (outer - inner) * rule[:, :1])
        places.append((distance * spoke).ravel())
        fluxes.append(_light_at(model, n, places[-1]) * (distance**2 * (outer - inner) * rule[:, 1:] * width).ravel())
    return np.concatenate(places), np.concatenate(fluxes)


def compare(part: slice, models: Array, nodes_of: Callable[[np.ndarray], Sequence[np.ndarray]], *rest: Array) -> None:
    """It sums term by term, where the kernel interpolates each line's transform."""
    east, north, phase, size, phases, _, starts, columns, values, _, _, residuals, sums = rest[4:]
    sparse = scipy.sparse.csr_array((values, columns, starts), (len(starts) - 1, max(len(east), phases)))
    for item in range(part.start, part.stop):
        place, flux = nodes_of(model := models[item])
        waves = (model[4] + 1j * model[5]) * (east + 1j * north)
        some = chunks(len(waves), max(_MOST_AT_ONCE // len(place), 1))
        visibility = np.concatenate(
            [np.einsum("rn,n->r", np.exp(-1j * np.outer(waves[each], place).real), flux) for each in some]
        )
        closure = (sparse[:phases] @ (phase - np.angle(visibility)) + np.pi) % (2 * np.pi) - np.pi
        residuals[item, :phases] = sparse[phases : 2 * phases, :phases] @ closure
        residuals[item, phases:] = sparse[2 * phases :] @ (size - np.log(np.maximum(abs(visibility), 1e-150)))
        sums[item] = residuals[item] @ residuals[item]


@kernel("inference/equator_kernel", "blocks", batch=1)
def chi_squares(part: slice, models: Array, layers: int, lines: int, orders: Array, rules: Array, *rest: Array) -> None:
    compare(part, models, lambda model: _nodes_of(model, lines, orders, rules), *rest)

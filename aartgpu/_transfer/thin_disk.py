"""What a thin slab of thermal plasma emits and absorbs. The twin of the last two kernels
of cuda/transfer/synchrotron.cu.

The model is that of Desire, Cárdenas-Avendaño & Chael, arXiv:2411.17884.
"""

import math
from typing import NamedTuple

import numpy as np

from .._backend.arrays import Array
from .._backend.base import kernel
from .._core.constants import (
    BOLTZMANN_CGS,
    ELECTRON_CHARGE_CGS,
    ELECTRON_MASS_CGS,
    JANSKY_CGS,
    LIGHT_SPEED_CGS,
    PLANCK_CGS,
    RADIANS_PER_MICROARCSECOND,
    SUN_LENGTH,
)
from .._geodesics.view import View
from .._sources.base import write_or_add

# In cgs units, from CODATA 2018.
RELATIVISTIC = ELECTRON_MASS_CGS * LIGHT_SPEED_CGS**2 / BOLTZMANN_CGS  # K, at which Θ = 1


class Constants(NamedTuple):
    """At one frequency. With T in K, x = to_x / (g B T² sin θ) and hν/kT = to_energy / (g T)."""

    to_x: float
    to_depth: float  # τ over n (g / T)² (r / |k_vertical|) (exp(hν/kT) - 1) and the fit in x
    to_energy: float

    @classmethod
    def of(cls, frequency: float, height: float, mass: float) -> "Constants":
        nu = 1e9 * frequency
        emission = 2.5651 * ELECTRON_CHARGE_CGS**2 * nu * RELATIVISTIC**2 / (2 * math.sqrt(3) * LIGHT_SPEED_CGS)
        to_x = 4 * math.pi * ELECTRON_MASS_CGS * LIGHT_SPEED_CGS * nu * RELATIVISTIC**2 / (3 * ELECTRON_CHARGE_CGS)
        return cls(
            to_x, emission / _planck_scale(nu) * height * 100 * SUN_LENGTH * mass, PLANCK_CGS * nu / BOLTZMANN_CGS
        )


def _planck_scale(nu: float) -> float:
    return 2 * PLANCK_CGS * nu**3 / LIGHT_SPEED_CGS**2


def to_janskys(frequency: float, view: View) -> float:
    """g³ B_ν (exp(hν/kT) - 1), in Jy per M² of the screen."""
    return _planck_scale(1e9 * frequency) * (view.theta_g * RADIANS_PER_MICROARCSECOND) ** 2 / JANSKY_CGS


def _slab(constants: Constants, *arrays: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    g, pitch_sine, path, density, kelvin, gauss = (np.asarray(array, np.float64) for array in arrays)
    kelvin, shift = np.maximum(kelvin, 1), np.maximum(g, 1e-30)
    planck = np.expm1(np.minimum(constants.to_energy / (shift * kelvin), 300))
    third = np.cbrt(constants.to_x / (shift * kelvin**2 * np.maximum(gauss * pitch_sine, 1e-30)))
    fit = (1 + 1.92 / third + 0.9977 / third**2) * np.exp(-1.8899 * third)
    return constants.to_depth * density * (g / kelvin) ** 2 * path * fit * planck, planck


def optical_depth(constants: Constants, *arrays: np.ndarray) -> np.ndarray:
    return _slab(constants, *arrays)[0]


def emitted(constants: Constants, *arrays: np.ndarray) -> np.ndarray:
    """Over `to_janskys`, for g, sin θ, r / |k_vertical|, the density, the temperature and the field's strength."""
    depth, planck = _slab(constants, *arrays)
    return np.asarray(-np.expm1(-depth) / planck)


@kernel("transfer/synchrotron")
def absorb(part: slice, to_x: float, to_depth: float, to_energy: float, *rest: Array) -> None:
    depth, _ = _slab(Constants(to_x, to_depth, to_energy), *(array[part] for array in rest[:6]))
    write_or_add(np.minimum(depth, 1e30), rest[7][part], bool(rest[6]))


@kernel("transfer/synchrotron")
def glow(part: slice, to_x: float, to_depth: float, to_energy: float, *rest: Array) -> None:
    gas, (janskys, hottest, weight, behind, in_front, add, out) = [array[part] for array in rest[:6]], rest[6:]
    light = janskys * emitted(Constants(to_x, to_depth, to_energy), *gas) * (gas[4] < np.float64(hottest))
    write_or_add(
        weight[part] * light * (np.exp(-in_front[part].astype(np.float64)) if behind else 1), out[part], bool(add)
    )

"""What a thin slab of thermal plasma emits and absorbs where a ray crosses it.

The model is that of Desire, Cárdenas-Avendaño & Chael, arXiv:2411.17884. With θ the pitch angle, k the photon's unit
direction in the fluid's frame, and ν the observed frequency over g,

    Θ = k_B T / mc²,    x = 4π m c ν / (3 e B Θ² sin θ),
    j = n e² ν / (2√3 c Θ²) × 2.5651 (1 + 1.92 x^(-1/3) + 0.9977 x^(-2/3)) exp(-1.8899 x^(1/3)),
    τ = (j / B_ν(T)) × height × r × (GM/c²) / |k_vertical|,
    I = Σ_n g³ B_ν(T) (1 - exp(-τ_n)) exp(-τ_0 - … - τ_(n-1)).

This is the reference implementation of cuda/transfer/thin_disk.cuh, whose kernels are in synchrotron.cu beside it.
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
from .._sources.points import write_or_add

RELATIVISTIC_TEMPERATURE = ELECTRON_MASS_CGS * LIGHT_SPEED_CGS**2 / BOLTZMANN_CGS  # in K, at which Θ = 1

_LARGEST_EXPONENT = 300  # of hν/kT, which keeps its exponential finite
_LARGEST_DEPTH = 1e30  # float32 still holds it


class SlabConstants(NamedTuple):
    """The factors that all crossings share at one observed frequency, for T in K and B in gauss."""

    to_x: float  # x = to_x / (g B T² sin θ)
    to_depth: float  # τ = to_depth n (g / T)² (r / |k_vertical|) (exp(hν/kT) - 1) times the fit in x
    to_energy: float  # hν/kT = to_energy / (g T)

    @classmethod
    def of(cls, frequency: float, height: float, mass: float) -> "SlabConstants":
        """Work them out for a `frequency` in GHz, a thickness of `height` times r, and a `mass` in suns."""
        nu = 1e9 * frequency
        charge = ELECTRON_CHARGE_CGS
        emissivity = 2.5651 * charge**2 * nu * RELATIVISTIC_TEMPERATURE**2 / (2 * math.sqrt(3) * LIGHT_SPEED_CGS)
        return cls(
            to_x=4 * math.pi * ELECTRON_MASS_CGS * LIGHT_SPEED_CGS * nu * RELATIVISTIC_TEMPERATURE**2 / (3 * charge),
            to_depth=emissivity / _planck_prefactor(nu) * height * 100 * SUN_LENGTH * mass,  # 100 cm in a metre
            to_energy=PLANCK_CGS * nu / BOLTZMANN_CGS,
        )


class SlabCrossings(NamedTuple):
    """The photon and the plasma at each of some crossings."""

    g: Array
    pitch_sine: Array
    path: Array  # r / |k_vertical|
    density: Array  # in cm⁻³
    temperature: Array  # in K
    b_field: Array  # in gauss

    def sliced(self, part: slice) -> "SlabCrossings":
        return SlabCrossings(*(array[part] for array in self))


def _planck_prefactor(nu: float) -> float:
    """Compute the 2hν³/c² in B_ν = (2hν³/c²) / (exp(hν/kT) - 1)."""
    return 2 * PLANCK_CGS * nu**3 / LIGHT_SPEED_CGS**2


def to_janskys(frequency: float, view: View) -> float:
    """Compute g³ B_ν (exp(hν/kT) - 1), which depends only on the observed frequency, in Jy per M² of the screen."""
    return _planck_prefactor(1e9 * frequency) * (view.theta_g * RADIANS_PER_MICROARCSECOND) ** 2 / JANSKY_CGS


def _depth_and_planck(constants: SlabConstants, crossings: SlabCrossings) -> tuple[np.ndarray, np.ndarray]:
    """Compute the optical depth τ of each crossing, and the denominator exp(hν/kT) - 1 of Planck's function."""
    g, pitch_sine, path, density, temperature, b_field = (np.asarray(array, np.float64) for array in crossings)
    temperature = np.maximum(temperature, 1)
    nonzero_g = np.maximum(g, 1e-30)  # g is 0 for a ray that misses
    planck = np.expm1(np.minimum(constants.to_energy / (nonzero_g * temperature), _LARGEST_EXPONENT))
    cbrt_x = np.cbrt(constants.to_x / (nonzero_g * temperature**2 * np.maximum(b_field * pitch_sine, 1e-30)))
    fit = (1 + 1.92 / cbrt_x + 0.9977 / cbrt_x**2) * np.exp(-1.8899 * cbrt_x)
    return constants.to_depth * density * (g / temperature) ** 2 * path * fit * planck, planck


def optical_depth(constants: SlabConstants, crossings: SlabCrossings) -> np.ndarray:
    depth, _ = _depth_and_planck(constants, crossings)
    return depth


def emitted(constants: SlabConstants, crossings: SlabCrossings) -> np.ndarray:
    """Compute g³ B_ν (1 - exp(-τ)) at each crossing, in units of `to_janskys`."""
    depth, planck = _depth_and_planck(constants, crossings)
    return np.asarray(-np.expm1(-depth) / planck)


@kernel("transfer/synchrotron")
def add_optical_depth(
    part: slice, constants: SlabConstants, crossings: SlabCrossings, add: int, foreground_depth: Array
) -> None:
    """Add the depth of these crossings to that in front of later ones, or start it if `add` is 0."""
    depth = optical_depth(constants, crossings.sliced(part))
    write_or_add(np.minimum(depth, _LARGEST_DEPTH), foreground_depth[part], bool(add))


@kernel("transfer/synchrotron")
def slab_intensity(
    part: slice,
    constants: SlabConstants,
    crossings: SlabCrossings,
    janskys: float,
    hottest: float,
    weight: Array,
    has_foreground: int,
    foreground_depth: Array,
    add: int,
    out: Array,
) -> None:
    """Write or add `weight` × g³ B_ν (1 - exp(-τ)) exp(-`foreground_depth`). Only plasma below `hottest` counts."""
    crossings = crossings.sliced(part)
    intensity = np.where(crossings.temperature < np.float64(hottest), janskys * emitted(constants, crossings), 0)
    flux = weight[part] * intensity
    if has_foreground:
        flux = flux * np.exp(-foreground_depth[part].astype(np.float64))
    write_or_add(flux, out[part], bool(add))

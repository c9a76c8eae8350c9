"""The mean blurring of Sgr A* by interstellar plasma: the dipole model of Johnson et al. 2018, ApJ 865, 104.

Scattering multiplies a visibility by exp(-D/2), where D is the structure function of the screen's phase.
"""

import math
from functools import cache

import numpy as np
import scipy
from numpy.typing import ArrayLike

from .._core import validation
from .._core.constants import LIGHT_SPEED, RADIANS_PER_MICROARCSECOND
from .._core.units import GIGAHERTZ, giga_wavelengths_at

_INDEX = 1.38  # of the structure function's power law, α
_INNER_SCALE = 8e5  # metres
_REFERENCE_WAVELENGTH = 0.01  # metres
_REFERENCE_WIDTHS = np.array([1380.0, 703.0])  # full widths in μas at that wavelength, on the major and the minor axis
_POSITION_ANGLE = 81.9  # of the major axis, in degrees east of north
_MAGNIFICATION = 2.82 / 5.53  # the screen's distance from us, over that from the source


def _angular_integral(cosine_power: float, sine_power: float, anisotropy: float) -> float:
    """Integrate |cos φ|^p |sin φ|^q (1 + anisotropy sin² φ)^(-α/2 - 1) over the angle, up to a constant factor."""
    a = (sine_power + 1) / 2
    b = (cosine_power + 1) / 2
    return float(scipy.special.beta(a, b) * scipy.special.hyp2f1(_INDEX / 2 + 1, a, a + b, -anisotropy))


def _angular_means(power: float, anisotropy: float) -> np.ndarray:
    """Give the means of |cos|^power and |sin|^power, over the directions in which the magnetic field wanders."""
    integrals = np.array([_angular_integral(power, 0, anisotropy), _angular_integral(0, power, anisotropy)])
    return integrals / _angular_integral(0, 0, anisotropy)


@cache
def _asymptotic_coefficients() -> tuple[np.ndarray, np.ndarray]:
    """Give A and B on the two axes, such that D = A x² within the inner scale, and D = B x^α beyond it.

    Here x is the separation on the screen in inner scales, and D is at the reference wavelength.
    """
    sizes = _REFERENCE_WIDTHS * RADIANS_PER_MICROARCSECOND * math.pi / math.sqrt(2 * math.log(2))
    inner = (_INNER_SCALE * (1 + _MAGNIFICATION) * sizes / _REFERENCE_WAVELENGTH) ** 2
    share_of_major_axis = inner[0] / inner.sum()
    anisotropy = scipy.optimize.brentq(lambda trial: _angular_means(2, trial)[0] - share_of_major_axis, 0, 1e3)
    scale = 2 ** (2 - _INDEX) * math.sqrt(math.pi) / (_INDEX * math.gamma((_INDEX + 1) / 2))
    return inner, inner.sum() * scale * _angular_means(_INDEX, anisotropy)


def _structure_function(x_squared: np.ndarray, inner: float, outer: float) -> np.ndarray:
    """Join the two limits on one axis: D = B k^(-α/2) [(1 + k x²)^(α/2) - 1], with k = (2A / αB)^(2 / (2 - α))."""
    knee = (2 * inner / (_INDEX * outer)) ** (2 / (2 - _INDEX))
    return np.asarray(outer * knee ** (-_INDEX / 2) * ((1 + knee * x_squared) ** (_INDEX / 2) - 1))


def scattering_kernel(u: ArrayLike, v: ArrayLike, frequency: float = 230.0) -> np.ndarray:
    """Give the share of Sgr A*'s visibility that scattering leaves, at `u` east and `v` north in Gλ.

    `frequency` is in GHz.
    """
    frequency = validation.positive("frequency", frequency, unit=GIGAHERTZ)
    u = validation.reals("u", u, unit=giga_wavelengths_at(frequency))
    v = validation.reals("v", v, unit=giga_wavelengths_at(frequency))
    validation.broadcast_shape(u=u, v=v)
    wavelength = LIGHT_SPEED / (1e9 * frequency)
    x_squared = (u * u + v * v) * (1e9 * wavelength / ((1 + _MAGNIFICATION) * _INNER_SCALE)) ** 2
    inner, outer = _asymptotic_coefficients()
    major = _structure_function(x_squared, inner[0], outer[0])
    minor = _structure_function(x_squared, inner[1], outer[1])
    along_major = np.cos(np.arctan2(u, v) - math.radians(_POSITION_ANGLE)) ** 2
    structure_function = major * along_major + minor * (1 - along_major)
    return np.asarray(np.exp(-0.5 * (wavelength / _REFERENCE_WAVELENGTH) ** 2 * structure_function))

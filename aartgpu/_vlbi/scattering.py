"""The mean blurring of Sgr A* by interstellar plasma: the dipole model of Johnson et al. 2018, ApJ 865, 104."""

import math
from functools import cache

import numpy as np
import scipy
from numpy.typing import ArrayLike

from .._core import validation
from .._core.constants import LIGHT_SPEED, RADIANS_PER_MICROARCSECOND
from .._core.units import GIGAHERTZ, giga_wavelengths_at

_INDEX, _INNER_SCALE = 1.38, 8e5  # metres
_WIDTHS, _AT_WAVELENGTH, _POSITION_ANGLE = np.array([1380.0, 703.0]), 0.01, 81.9  # full widths in μas, at metres
_MAGNIFICATION = 2.82 / 5.53  # the screen's distance from us, over that from the source


@cache
def _limits() -> tuple[np.ndarray, np.ndarray]:
    """A and B along the two axes: the phase structure function is A x² within the inner scale, and B x^index beyond."""
    sizes = _WIDTHS * RADIANS_PER_MICROARCSECOND * math.pi / math.sqrt(2 * math.log(2))
    inner = (_INNER_SCALE * (1 + _MAGNIFICATION) * sizes / _AT_WAVELENGTH) ** 2

    def moments(power: float, anisotropy: float) -> np.ndarray:
        """The means of |cos|^power and |sin|^power, over the directions in which the magnetic field wanders."""

        def integral(cosines: float, sines: float) -> float:
            first, second = (sines + 1) / 2, (cosines + 1) / 2
            return float(
                scipy.special.beta(first, second)
                * scipy.special.hyp2f1(_INDEX / 2 + 1, first, first + second, -anisotropy)
            )

        return np.array([integral(power, 0), integral(0, power)]) / integral(0, 0)

    anisotropy = scipy.optimize.brentq(lambda each: moments(2, each)[0] - inner[0] / inner.sum(), 0, 1e3)
    scale = 2 ** (2 - _INDEX) * math.sqrt(math.pi) / (_INDEX * math.gamma((_INDEX + 1) / 2))
    return inner, inner.sum() * scale * moments(_INDEX, anisotropy)


def scattering_kernel(u: ArrayLike, v: ArrayLike, frequency: float = 230.0) -> np.ndarray:
    """What scattering leaves of Sgr A*'s visibility at `u` east and `v` north in Gλ, at `frequency` GHz."""
    frequency = validation.positive("frequency", frequency, unit=GIGAHERTZ)
    u = validation.reals("u", u, unit=giga_wavelengths_at(frequency))
    v = validation.reals("v", v, unit=giga_wavelengths_at(frequency))
    wavelength = LIGHT_SPEED / (1e9 * frequency)
    validation.broadcast_shape(u=u, v=v)
    squared = (u * u + v * v) * (1e9 * wavelength / ((1 + _MAGNIFICATION) * _INNER_SCALE)) ** 2
    major, minor = (
        outer * knee ** (-_INDEX / 2) * ((1 + knee * squared) ** (_INDEX / 2) - 1)
        for inner, outer in zip(*_limits(), strict=True)
        for knee in [(2 * inner / (_INDEX * outer)) ** (2 / (2 - _INDEX))]
    )
    along = np.cos(np.arctan2(u, v) - math.radians(_POSITION_ANGLE)) ** 2
    return np.asarray(np.exp(-0.5 * (wavelength / _AT_WAVELENGTH) ** 2 * (major * along + minor * (1 - along))))

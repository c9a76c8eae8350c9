"""Which way the fitted gas goes round the hole.

Turning the whole system over changes the signs of both the spin and the gas's azimuthal velocity, and leaves the image
as it was. So the sign of the spin alone does not say whether the orbit is prograde; the sign of their product does.
"""

from collections.abc import Mapping
from typing import Literal, TypeAlias

import numpy as np
from numpy.typing import ArrayLike

Sense: TypeAlias = Literal["prograde", "retrograde", "neither"]


def azimuthal_sign(values: Mapping[str, ArrayLike]) -> np.ndarray:
    """Give 1 for gas that moves toward +φ past the ZAMO, -1 for the other way, and 0 for gas that moves radially."""
    velocity = np.multiply(values["speed"], np.sin(np.radians(values["direction"])))
    return np.asarray(np.sign(velocity.round(12)))  # the sine of 180° is not quite 0


def orbit_sign(values: Mapping[str, ArrayLike]) -> np.ndarray:
    """Give 1 where the angular momenta of the gas and the hole are parallel, -1 where opposed, and 0 if one is 0."""
    return np.asarray(np.sign(values["spin"]) * azimuthal_sign(values))


def orbit_sense(values: Mapping[str, float]) -> Sense:
    sign = orbit_sign(values)
    if sign == 0:
        return "neither"
    return "prograde" if sign > 0 else "retrograde"

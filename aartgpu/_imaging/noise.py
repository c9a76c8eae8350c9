"""Thermal noise on visibilities."""

import numpy as np
from numpy.typing import ArrayLike

from .._core import validation
from .._core.units import JANSKYS, bare


def add_noise(visibilities: ArrayLike, sigma: float, seed: int = 0, *, frame: int = 0) -> np.ndarray:
    """Add Gaussian noise of standard deviation `sigma`, in the units of V, to the real and the imaginary parts.

    Each (`seed`, `frame`) has its own stream, so frames can be done in any order. Astropy quantities are taken in Jy.
    """
    sigma = validation.real("the noise", sigma, 0, unit=JANSKYS)
    visibilities = np.asarray(bare("visibilities", visibilities, JANSKYS), complex)
    key = np.random.SeedSequence(validation.integer("seed", seed), spawn_key=(1, validation.integer("frame", frame)))
    if not sigma:
        return visibilities
    real, imaginary = np.random.default_rng(key).standard_normal((2, *visibilities.shape))
    return visibilities + sigma * (real + 1j * imaginary)

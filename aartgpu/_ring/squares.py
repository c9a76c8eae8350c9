"""|V|² as a smooth level plus a wave of smooth complex amplitude C(u). It is linear, so it has no false minima.

One thin ring has a C of steady phase. A second ring beats against it, and so bends ln C.
"""

from typing import NamedTuple

import numpy as np

from .uncertainty import noise_variance


class Bend(NamedTuple):
    """For each cut: the second derivative of ln C by the baseline, times (u/2π)², and each part's variance."""

    value: np.ndarray
    variance: np.ndarray


def _design(baselines: np.ndarray, diameter: float, degree: int) -> tuple[np.ndarray, np.ndarray]:
    offsets = baselines - (baselines[0] + baselines[-1]) / 2
    basis = np.polynomial.legendre.legvander(2 * offsets / np.ptp(baselines), degree)
    turn = 2 * np.pi * diameter * offsets[:, None]
    return np.hstack([basis, basis * np.cos(turn), -basis * np.sin(turn)]), basis


def envelope_degree(baselines: np.ndarray, amplitudes: np.ndarray, diameters: np.ndarray, least: int, most: int) -> int:
    """The one that the cuts together support, by Schwarz's criterion."""

    def score(degree: int) -> float:
        total = 0.0
        for amplitude, diameter in zip(amplitudes, diameters, strict=True):
            design = _design(baselines, diameter, degree)[0]
            misfit = np.mean((design @ np.linalg.lstsq(design, amplitude**2)[0] - amplitude**2) ** 2)
            total += len(baselines) * np.log(misfit + 1e-14) + design.shape[1] * np.log(len(baselines))
        return total

    return min(range(least, most + 1), key=score) if most > least else least


def bends(baselines: np.ndarray, amplitudes: np.ndarray, diameters: np.ndarray, degree: int) -> Bend:
    """Less that of a power law of the same slope, which any one ring has."""
    values, variances, half = [], [], np.ptp(baselines) / 2
    for amplitude, diameter in zip(amplitudes, diameters, strict=True):
        design, basis = _design(baselines, diameter, max(degree, 2))
        inverse, terms = np.linalg.pinv(design), basis.shape[1]
        solution = inverse @ amplitude**2
        series = solution[terms : 2 * terms] + 1j * solution[2 * terms :]
        wave = basis @ series + 1e-12
        _, slope, bow = np.linalg.lstsq(basis[:, :3], np.log(abs(wave)) + 1j * np.unwrap(np.angle(wave)))[0]
        # P₂'' is 3.
        values.append(3 * bow / half**2 + slope.real / half / (baselines[0] + half))
        noise = noise_variance(design @ solution - amplitude**2, design.shape[1]) / np.mean(abs(wave) ** 2)
        variances.append(noise * (3 / half**2) ** 2 * (inverse[[terms + 2, 2 * terms + 2]] ** 2).sum() / 2)
    scale = ((baselines[0] + half) / (2 * np.pi)) ** 2
    return Bend(scale * np.array(values), scale**2 * np.array(variances))

"""Stokes parameters from the products of two stations' feeds."""

import numpy as np

from .._core.errors import InputError
from .._core.types import ObservedStokes

# The visibility and the error of each row, with NaN where it has none.
StokesColumns = dict[ObservedStokes, tuple[np.ndarray, np.ndarray]]

_PARAMETERS: tuple[ObservedStokes, ...] = ("I", "Q", "U", "V")
# By the codes of the Stokes axis: I to V are 1 to 4, then RR, LL, RL and LR from -1, and XX, YY, XY and YX from -5.
_PARALLEL_HANDS = (1,), (-1, -2), (-5, -6)
_COMBINATIONS: dict[ObservedStokes, list[dict[int, complex]]] = {
    "Q": [{2: 1}, {-3: 0.5, -4: 0.5}, {-5: 0.5, -6: -0.5}],
    "U": [{3: 1}, {-3: -0.5j, -4: 0.5j}, {-7: 0.5, -8: 0.5}],
    "V": [{4: 1}, {-1: 0.5, -2: -0.5}, {-7: -0.5j, -8: 0.5j}],
}
# The correlations of the fields along x and y that one jansky of each of I, Q, U and V gives.
_COHERENCY = np.array([[[1, 0], [0, 1]], [[1, 0], [0, -1]], [[0, 1], [1, 0]], [[0, 1j], [-1j, 0]]])
_LINEAR_JONES = np.eye(2)
_CIRCULAR_JONES = np.array([[1, 1j], [1, -1j]]) / np.sqrt(2)
# Between a linear and a circular feed, a source of any polarization puts at least 1/3 as much power into the crossed
# products as into the parallel ones. Between like feeds the ratio is the square of the polarized fraction.
_MIN_CROSSED_POWER = 0.25


def _variances(weights: np.ndarray) -> np.ndarray:
    """Convert weights to variances, with NaN where a product is flagged."""
    return 1 / np.where(weights > 0, weights, np.nan)


def _stokes_from_like_feeds(codes: list[int], values: np.ndarray, weights: np.ndarray) -> StokesColumns:
    """Combine the products as the Stokes axis labels them. I is the mean of the parallel hands that a row has."""
    variances = _variances(weights)
    found: StokesColumns = {}
    for parallel in _PARALLEL_HANDS:
        hands = [codes.index(code) for code in parallel if code in codes]
        if hands:
            count = (weights[hands] > 0).sum(axis=0)
            share = 1 / np.where(count > 0, count, np.nan)
            sigma = share * np.sqrt(np.nansum(variances[hands], axis=0))
            found["I"] = (share * np.nansum(values[hands], axis=0), sigma)
            break
    for name, combinations in _COMBINATIONS.items():
        for combination in combinations:
            if set(combination) <= set(codes):
                products = [codes.index(code) for code in combination]
                shares = np.array(list(combination.values()))[:, None]
                sigma = np.sqrt((abs(shares) ** 2 * variances[products]).sum(axis=0))
                found[name] = ((shares * values[products]).sum(axis=0), sigma)
    if not found:
        raise InputError(f"its Stokes axis holds the codes {codes}, which give none of I, Q, U and V")
    return found


def _stokes_per_product(first_is_linear: bool, second_is_linear: bool) -> np.ndarray:
    """Find the matrix that takes the products AA, BB, AB and BA of two stations' feeds A and B to I, Q, U and V."""
    first = _LINEAR_JONES if first_is_linear else _CIRCULAR_JONES
    second = _LINEAR_JONES if second_is_linear else _CIRCULAR_JONES
    products = (first @ _COHERENCY @ second.conj().T)[:, [0, 1, 0, 1], [0, 1, 1, 0]]
    return np.linalg.inv(products.T)


def _stokes_from_mixed_feeds(values: np.ndarray, weights: np.ndarray, is_linear: np.ndarray) -> StokesColumns:
    """Combine the products AA, BB, AB and BA of each row by the feeds of its own two stations."""
    found = _stokes_from_like_feeds([-1, -2, -3, -4], values, weights)
    both_linear = is_linear.all(axis=0)
    for name, (visibility, sigma) in _stokes_from_like_feeds([-5, -6, -7, -8], values, weights).items():
        found[name][0][both_linear] = visibility[both_linear]
        found[name][1][both_linear] = sigma[both_linear]
    for first_is_linear in True, False:
        rows = (is_linear[0] == first_is_linear) & (is_linear[1] != first_is_linear)
        matrix = _stokes_per_product(first_is_linear, not first_is_linear)
        for name, shares in zip(_PARAMETERS, matrix, strict=True):
            found[name][0][rows] = shares @ values[:, rows]
            found[name][1][rows] = np.sqrt(abs(shares) ** 2 @ _variances(weights[:, rows]))
    return found


def stokes_parameters(
    codes: list[int],
    values: np.ndarray,
    weights: np.ndarray,
    names: np.ndarray,
    is_linear: np.ndarray,
    accuracy_warnings: list[str],
) -> StokesColumns:
    """Form the Stokes parameters that the products allow.

    `values` and `weights` are shaped (product, row), with NaN and 0 where flagged. `names` and `is_linear` describe
    the stations, shaped (end, row).
    """
    is_mixed = is_linear[0] != is_linear[1]
    linear_stations = ", ".join(np.unique(names[is_linear]))[:200]
    stated = f"its AIPS AN table gives linear feeds (POLTYA) to {linear_stations}"
    if min(codes) > 0 or not is_mixed.any():
        if is_linear.any() and min(codes) >= -4 and max(codes) < 0:
            accuracy_warnings.append(
                f"{stated}, but its products are read as RR, LL, RL and LR, as its Stokes axis labels them"
            )
        return _stokes_from_like_feeds(codes, values, weights)
    is_whole = is_mixed & (weights > 0).all(axis=0)
    if codes not in ([-1, -2, -3, -4], [-5, -6, -7, -8]) or not is_whole.any():
        raise InputError(
            f"{stated} and circular feeds to the rest, and between those even Stokes I needs all four products, "
            "which it lacks. If the data were converted to one kind of feed, correct POLTYA"
        )
    power = (abs(values[:, is_whole]) ** 2).sum(axis=1)
    if power[2:].sum() < _MIN_CROSSED_POWER * power[:2].sum():
        accuracy_warnings.append(
            f"{stated}, but its crossed products are too weak for mixed feeds. They are taken to have been converted, "
            "and are read as its Stokes axis labels them"
        )
        return _stokes_from_like_feeds(codes, values, weights)
    accuracy_warnings.append(
        f"{stated} and circular feeds to the rest. They are converted with x to the north, so Stokes I too is right "
        "only if the rotation of the feeds has been corrected"
    )
    incomplete = int((is_mixed & ~is_whole).sum())
    if incomplete:
        accuracy_warnings.append(
            f"{incomplete} rows between linear and circular feeds lack a product, and are left out"
        )
    return _stokes_from_mixed_feeds(values, weights, is_linear)


def rotate_polarization(stokes: StokesColumns, angle: float, accuracy_warnings: list[str]) -> StokesColumns:
    """Add `angle` radians to the position angle of the polarization, which needs both Q and U.

    This multiplies Q + iU by exp(2i angle).
    """
    if not angle or not {"Q", "U"} & set(stokes):
        return stokes
    if not {"Q", "U"} <= set(stokes):
        accuracy_warnings.append(
            "it has only one of Q and U, which therefore stays referred to the north of its own equinox"
        )
        return stokes
    q, q_error = stokes["Q"]
    u, u_error = stokes["U"]
    cosine = np.cos(2 * angle)
    sine = np.sin(2 * angle)
    return {
        **stokes,
        "Q": (cosine * q - sine * u, np.hypot(cosine * q_error, sine * u_error)),
        "U": (sine * q + cosine * u, np.hypot(sine * q_error, cosine * u_error)),
    }

"""Choosing among the aliases d + k/u of a diameter, which fit a window round the baseline u almost equally well.

The phase of the ringing gives the diameter precisely but only up to k/u, and its period gives it roughly. All diameters
here are in units of 1/u, so that aliases differ by whole numbers, and angles are in degrees.
"""

import numpy as np

from .ringing import EnvelopeCurvature
from .uncertainty import noise_variance

_FEWEST_ANGLES_TO_UNWRAP = 12
_LARGEST_ROUGHNESS = 0.2  # of unwrapped phases round their first harmonics
_LEAST_CHI_SQUARE_GAP = 12  # by which the best alias must beat the next
# These four leave no unwarned alias in `bench/run.py rings`, and give no warning for the paper's ring, whose diameter
# varies by 1% and whose shift is 0.6 by the bound of `may_be_shifted`.
_CERTAIN_SHIFT = 0.8
_POSSIBLE_SHIFT = 0.3
_WIDE_SCATTER = 0.45
_KINK = 0.08
_HOPELESS_SHIFT = 1.5  # beyond this bound, even a ring a twentieth as bright can shift the period by half an alias
_ROUND = 0.007  # the share of its diameter by which a ring may vary and still count as a circle
_FURTHEST_SHIFT = 0.04  # the share of the diameter by which a second ring may shift the period


def _harmonics(angles: np.ndarray, order: int) -> np.ndarray:
    """Give the columns 1, cos 2kφ and sin 2kφ, for k up to `order`. A diameter has the period 180°."""
    phases = np.outer(np.radians(2 * angles), np.arange(1, order + 1))
    return np.column_stack([np.ones(len(angles)), np.cos(phases), np.sin(phases)])


def _smoothed(angles: np.ndarray, values: np.ndarray, order: int) -> np.ndarray:
    """Give the best fit to `values` by the harmonics up to `order`."""
    basis = _harmonics(angles, order)
    return basis @ np.linalg.lstsq(basis, values)[0]


def _roughness(angles: np.ndarray, diameters: np.ndarray) -> float:
    """Give the largest distance of the diameters from a smooth curve of the angle."""
    return abs(diameters - _smoothed(angles, diameters, min(3, len(angles) // 6))).max()


def _coherent_oval(angles: np.ndarray, phases: np.ndarray, rough: np.ndarray) -> np.ndarray:
    """Find the oval, near that of the rough diameters, along which the phases line up best."""
    start = _smoothed(angles, rough, 1)
    _, cosine, sine = _harmonics(angles, 1).T
    trials = np.arange(-2, 2.01, 0.05)
    by_cosine = np.exp(-2j * np.pi * np.outer(trials, cosine))
    by_sine = np.exp(-2j * np.pi * np.outer(trials, sine))
    coherence = abs(by_cosine * np.exp(2j * np.pi * (phases - start)) @ by_sine.T)
    best_cosine, best_sine = np.unravel_index(coherence.argmax(), coherence.shape)
    return start + trials[best_cosine] * cosine + trials[best_sine] * sine


def unwrap_phases(angles: np.ndarray, phases: np.ndarray, rough: np.ndarray) -> np.ndarray | None:
    """Join the phases into one smooth curve of the angle, which leaves one alias to choose. Give None if that fails."""
    if len(np.unique(angles % 180)) < _FEWEST_ANGLES_TO_UNWRAP:
        return None
    order = np.argsort(angles % 180)
    curves = []
    for reference in _coherent_oval(angles, phases, rough), _smoothed(angles, rough, 2), np.zeros(len(angles)):
        curve = reference.copy()
        curve[order] += np.unwrap((phases - reference)[order], period=1)
        curves.append(curve)
    smoothest = min(curves, key=lambda curve: _roughness(angles, curve))
    return smoothest if _roughness(angles, smoothest) < _LARGEST_ROUGHNESS else None


def _is_clear_choice(offset: np.ndarray, variance: np.ndarray | float) -> np.ndarray:
    """Tell whether `offset` is clearly nearest to one whole number. The next has a χ² higher by (1 - 2 miss) / σ²."""
    miss = abs(offset - np.round(offset))
    return (miss < 0.3) & (1 - 2 * miss > _LEAST_CHI_SQUARE_GAP * (variance + 0.05**2))


def choose(
    angles: np.ndarray, phases: np.ndarray, rough: np.ndarray, errors: np.ndarray, hint: np.ndarray | None
) -> tuple[np.ndarray, bool]:
    """Give the likeliest diameters, and whether the data or the `hint` decide them.

    `phases` give each diameter up to a whole number, and `rough` ± `errors` give it from the period alone.
    """
    guess = rough if hint is None else hint
    unwrapped = unwrap_phases(angles, phases, rough)
    if unwrapped is None:
        chosen = phases + np.round(guess - phases)
        # A second, fainter ring shifts the period by about three times what the residuals suggest.
        is_clear = _is_clear_choice(rough - phases, (3 * errors) ** 2).all()
    else:
        chosen = unwrapped + np.round(np.mean(guess - unwrapped))
        offsets = (rough - unwrapped)[np.argsort(angles % 180)]
        variance_of_mean = noise_variance(offsets - offsets.mean(), 1) / len(offsets)
        # An error that does not show as scatter between angles is common to them all, and does not average down.
        common_variance = max(np.median(errors) ** 2 - 1.5 * offsets.var(), 0)
        is_clear = _is_clear_choice(offsets.mean(), variance_of_mean + 4 * common_variance).all()
    return chosen, bool(is_clear) or hint is not None


def _slips_between_rings(angles: np.ndarray, chosen: np.ndarray, rough: np.ndarray, errors: np.ndarray) -> bool:
    """Tell whether the unwrapped phases may slip from one ring to another, where the two take turns to dominate."""
    scatter = np.sqrt(np.mean((rough - chosen) ** 2))
    if scatter > np.hypot(_WIDE_SCATTER, 1.5 * np.median(errors)):
        return True
    return bool(_roughness(angles, chosen) > _KINK and _FURTHEST_SHIFT * chosen.mean() > 0.3)


def _shift_bounds(curvature: EnvelopeCurvature, is_unwrapped: bool) -> tuple[float, float]:
    """Bound the shift of the period: by the curvature that is seen, and by one that noise could hide."""
    rms = np.sqrt(np.mean(abs(curvature.value) ** 2)) + 1e-30
    if is_unwrapped:  # only what the angles have in common shifts their mean
        common = abs(curvature.value.mean())
        variance = curvature.variance.mean() / len(curvature.value)
    else:  # each angle stands alone
        common = rms
        variance = curvature.variance.mean()
    return float(common / np.sqrt(rms)), float(variance) ** 0.25


def is_hopeless(curvature: EnvelopeCurvature) -> bool:
    """Tell whether a second ring beats so plainly at all angles that the best alias is more likely wrong than right."""
    seen, hidden = _shift_bounds(curvature, is_unwrapped=True)
    return len(curvature.value) >= _FEWEST_ANGLES_TO_UNWRAP and seen > max(_HOPELESS_SHIFT, 3 * hidden)


def may_be_shifted(
    angles: np.ndarray, chosen: np.ndarray, rough: np.ndarray, errors: np.ndarray, curvature: EnvelopeCurvature
) -> bool:
    """Tell whether a second ring could have shifted the periods by an alias, at so many angles that no scatter shows.

    A ring ρ times as bright that beats at Ω radians per Gλ curves ln C by K = 2ρΩ², and shifts the period by up to
    2ρΩ = √(2ρK). So with ρ up to a half, √K bounds the shift.
    """
    is_unwrapped = unwrap_phases(angles, chosen, rough) is not None
    if is_unwrapped and _slips_between_rings(angles, chosen, rough, errors):
        return True
    if _FURTHEST_SHIFT * chosen.mean() < 0.5:
        return False
    seen, hidden = _shift_bounds(curvature, is_unwrapped)
    if not is_unwrapped:  # `choose` has allowed for what noise could hide
        return bool(seen > max(_POSSIBLE_SHIFT, 1.3 * hidden))
    # The rings of an oval are offset, so that their beat changes with the angle. Those of a circle need not be.
    if np.ptp(_smoothed(angles, chosen, 1)) < _ROUND * chosen.mean():
        return bool(max(seen, hidden) > _POSSIBLE_SHIFT)
    return bool(seen > max(_CERTAIN_SHIFT, 1.3 * hidden))

"""Choosing among the diameters d + k/u that fit a window almost equally well. All here is in units of 1/u."""

import numpy as np

from .squares import Bend
from .uncertainty import noise_variance

_FEWEST_TO_LINK = 12
_ODDS = 12  # the χ² by which the best alias must beat the next
# These leave no unwarned alias in `bench/run.py rings`, and no doubt of the paper's ring, whose diameter varies by 1%
# and whose shift is 0.6 by the bound of `in_doubt`.
_CERTAIN_SHIFT, _POSSIBLE_SHIFT, _WIDE_SCATTER, _KINK = 0.8, 0.3, 0.45, 0.08
_HOPELESS_SHIFT = 1.5  # beyond this bound, even a ring a twentieth as bright can shift the period by half an alias
_ROUND, _FURTHEST_SHIFT = 0.007, 0.04  # shares of the diameter


def _harmonics(angles: np.ndarray, order: int) -> np.ndarray:
    turns = np.outer(np.radians(2 * angles), np.arange(1, order + 1))
    return np.column_stack([np.ones(len(angles)), np.cos(turns), np.sin(turns)])


def _smoothed(angles: np.ndarray, values: np.ndarray, order: int) -> np.ndarray:
    basis = _harmonics(angles, order)
    return basis @ np.linalg.lstsq(basis, values)[0]


def _coherent_oval(angles: np.ndarray, phases: np.ndarray, rough: np.ndarray) -> np.ndarray:
    """The oval, near that of the rough diameters, along which the phases line up best."""
    start, (_, cosine, sine) = _smoothed(angles, rough, 1), _harmonics(angles, 1).T
    trials = np.arange(-2, 2.01, 0.05)
    along, across = (np.exp(-2j * np.pi * np.outer(trials, wave)) for wave in (cosine, sine))
    coherence = abs(along * np.exp(2j * np.pi * (phases - start)) @ across.T)
    first, second = np.unravel_index(coherence.argmax(), coherence.shape)
    return start + trials[first] * cosine + trials[second] * sine


def link(angles: np.ndarray, phases: np.ndarray, rough: np.ndarray) -> np.ndarray | None:
    """The phases joined into one smooth curve of angle, which leaves one alias to choose; or None."""
    if len(np.unique(angles % 180)) < _FEWEST_TO_LINK:
        return None
    order, chains = np.argsort(angles % 180), []
    for guide in _coherent_oval(angles, phases, rough), _smoothed(angles, rough, 2), np.zeros(len(angles)):
        chain = guide.copy()
        chain[order] += np.unwrap((phases - guide)[order], period=1)
        chains.append((abs(chain - _smoothed(angles, chain, min(3, len(angles) // 6))).max(), chain))
    roughness, chain = min(chains, key=lambda pair: pair[0])
    return chain if roughness < 0.2 else None


def _clear_choice(offset: np.ndarray, variance: np.ndarray | float) -> np.ndarray:
    miss = abs(offset - np.round(offset))
    return (miss < 0.3) & (1 - 2 * miss > _ODDS * (variance + 0.05**2))


def choose(
    angles: np.ndarray, phases: np.ndarray, rough: np.ndarray, errors: np.ndarray, hint: np.ndarray | None
) -> tuple[np.ndarray, bool]:
    """The likeliest diameters, and whether they are beyond doubt.

    `phases` give each diameter up to a whole number, and `rough` ± `errors` give it from the period alone.
    """
    chain, guess = link(angles, phases, rough), rough if hint is None else hint
    if chain is None:
        # A second, fainter ring shifts the period by about three times what the residuals suggest.
        decided = _clear_choice(rough - phases, (3 * errors) ** 2).all()
        return phases + np.round(guess - phases), bool(decided) or hint is not None
    offsets = (rough - chain)[np.argsort(angles % 180)]
    scatter, formal = offsets.var(), np.median(errors) ** 2
    # An error that does not show as scatter between angles is common to them all, and does not average down.
    variance = noise_variance(offsets - offsets.mean(), 1) / len(offsets) + 4 * max(formal - 1.5 * scatter, 0)
    return chain + np.round(np.mean(guess - chain)), bool(_clear_choice(offsets.mean(), variance)) or hint is not None


def _slips(angles: np.ndarray, chosen: np.ndarray, rough: np.ndarray, errors: np.ndarray) -> bool:
    """Where two rings take turns to dominate, the chain of phases can slip from one to the other."""
    scatter, noise = np.sqrt(np.mean((rough - chosen) ** 2)), np.median(errors)
    kink = abs(chosen - _smoothed(angles, chosen, min(3, len(angles) // 6))).max()
    return bool(
        scatter > np.hypot(_WIDE_SCATTER, 1.5 * noise) or (kink > _KINK and _FURTHEST_SHIFT * chosen.mean() > 0.3)
    )


def _shift_bounds(bend: Bend, linked: bool) -> tuple[float, float]:
    """From the bend that is seen, and from one that noise could hide."""
    count, strength = len(bend.value) if linked else 1, np.sqrt(np.mean(abs(bend.value) ** 2)) + 1e-30
    # Only what the angles have in common shifts their mean. Unlinked, each stands alone.
    common = (abs(bend.value.mean()) if linked else strength) / np.sqrt(strength)
    return float(common), float(bend.variance.mean() / count) ** 0.25


def is_hopeless(bend: Bend) -> bool:
    """Whether a second ring beats so plainly at all angles that the best alias is more likely wrong than right."""
    common, unseen = _shift_bounds(bend, linked=True)
    return len(bend.value) >= _FEWEST_TO_LINK and common > max(_HOPELESS_SHIFT, 3 * unseen)


def in_doubt(angles: np.ndarray, chosen: np.ndarray, rough: np.ndarray, errors: np.ndarray, bend: Bend) -> bool:
    """Whether a second ring could have shifted the periods by an alias, at so many angles that their scatter hides it.

    A ring ρ times as bright that beats at Ω radians per Gλ bends ln C by K = 2ρΩ², and shifts the period by up to
    2ρΩ = √(2ρK). So with ρ up to a half, √K bounds the shift.
    """
    linked = link(angles, chosen, rough) is not None
    if linked and _slips(angles, chosen, rough, errors):
        return True
    if _FURTHEST_SHIFT * chosen.mean() < 0.5:
        return False
    common, unseen = _shift_bounds(bend, linked)
    if not linked:  # `choose` has allowed for what noise could hide
        return bool(common > max(_POSSIBLE_SHIFT, 1.3 * unseen))
    # The rings of an oval are offset, so that their beat changes with the angle. Those of a circle need not be.
    if np.ptp(_smoothed(angles, chosen, 1)) < _ROUND * chosen.mean():
        return bool(max(common, unseen) > _POSSIBLE_SHIFT)
    return bool(common > max(_CERTAIN_SHIFT, 1.3 * unseen))

"""Choosing among the diameters d + k/u that fit a window almost equally well. All here is in units of 1/u."""

import numpy as np

from .posterior import noise_variance

_FEWEST_TO_LINK = 12
_ODDS = 12  # the χ² by which the best alias must beat the next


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

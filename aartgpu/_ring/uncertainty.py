"""Uncertainties of a least-squares fit: from its curvature, or by Markov chain Monte Carlo."""

from collections.abc import Callable

import numpy as np

from .._core import validation


def noise_variance(residuals: np.ndarray, parameters: int) -> float:
    """Raised by the length over which residuals are correlated, so that finer sampling of a misfit gains nothing."""
    power = residuals @ residuals
    if not power:
        return 0.0
    correlation = np.correlate(residuals, residuals, "full")[len(residuals) :] / power
    length = 1 + 2 * correlation[: np.argmax(correlation <= 0)].sum()
    return float(power / max(len(residuals) - parameters, 1) * length)


def covariance(jacobian: np.ndarray, variance: float) -> np.ndarray:
    scale = np.linalg.norm(jacobian, axis=0)
    scale[scale == 0] = 1
    _, singular, directions = np.linalg.svd(jacobian / scale, full_matrices=False)
    spread = directions.T / np.maximum(singular, 1e-9) / scale[:, None]
    return variance * spread @ spread.T


def sampled_errors(
    residuals: Callable[[np.ndarray], np.ndarray],
    best: np.ndarray,
    jacobian: np.ndarray,
    variance: float,
    bounds: np.ndarray,
    seed: int,
) -> np.ndarray:
    """Standard deviations under flat priors within `bounds`. `residuals` takes (walker, parameter)."""
    emcee = validation.optional_module("emcee", "mcmc", 'method="mcmc"')
    if not variance:
        return np.zeros_like(best)

    def log_probability(walkers: np.ndarray) -> np.ndarray:
        allowed = ((walkers >= bounds[0]) & (walkers <= bounds[1])).all(axis=1)
        return np.where(allowed, -0.5 * (residuals(walkers) ** 2).sum(axis=1) / variance, -np.inf)

    generator, count = np.random.default_rng(seed), 6 * len(best)
    step = np.minimum(
        np.sqrt(variance) / np.maximum(np.linalg.norm(jacobian, axis=0), 1e-300), (bounds[1] - bounds[0]) / 100
    )
    jitter = step * generator.standard_normal((count, len(best)))
    start = np.where((best + jitter < bounds[0]) | (best + jitter > bounds[1]), best - jitter, best + jitter)
    sampler = emcee.EnsembleSampler(count, len(best), log_probability, vectorize=True)
    state = emcee.State(start, random_state=np.random.RandomState(generator.integers(2**32)).get_state())
    sampler.run_mcmc(state, 1200, skip_initial_state_check=True)
    return sampler.get_chain(discard=400, flat=True).std(axis=0)

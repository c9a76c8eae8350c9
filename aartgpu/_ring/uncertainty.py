"""Uncertainties of a least-squares fit: from its Jacobian, or by Markov chain Monte Carlo."""

from collections.abc import Callable

import numpy as np

from .._core import validation

_WALKERS_PER_PARAMETER = 6
_STEPS = 1200
_BURN_IN = 400


def noise_variance(residuals: np.ndarray, parameters: int) -> float:
    """Estimate the variance of the noise from the residuals of a fit with this many parameters.

    It is multiplied by the length over which they are correlated, so that finer sampling of a misfit gains nothing.
    """
    power = residuals @ residuals
    if not power:
        return 0.0
    correlation = np.correlate(residuals, residuals, "full")[len(residuals) :] / power  # at lags 1, 2, …
    correlation_length = 1 + 2 * correlation[: np.argmax(correlation <= 0)].sum()
    return float(power / max(len(residuals) - parameters, 1) * correlation_length)


def covariance(jacobian: np.ndarray, variance: float) -> np.ndarray:
    """Compute σ² (JᵀJ)⁻¹ by singular values, which have a floor so that degenerate parameters get finite errors."""
    scale = np.linalg.norm(jacobian, axis=0)
    scale[scale == 0] = 1
    _, singular, directions = np.linalg.svd(jacobian / scale, full_matrices=False)
    factor = directions.T / np.maximum(singular, 1e-9) / scale[:, None]
    return variance * factor @ factor.T


def sampled_errors(
    residuals: Callable[[np.ndarray], np.ndarray],
    best: np.ndarray,
    jacobian: np.ndarray,
    variance: float,
    bounds: np.ndarray,
    seed: int,
) -> np.ndarray:
    """Sample the parameters' standard deviations with emcee, under flat priors within `bounds`.

    `residuals` takes an array shaped (walker, parameter).
    """
    emcee = validation.optional_module("emcee", "mcmc", 'method="mcmc"')
    if not variance:
        return np.zeros_like(best)
    lower, upper = bounds

    def log_probability(walkers: np.ndarray) -> np.ndarray:
        allowed = ((walkers >= lower) & (walkers <= upper)).all(axis=1)
        return np.where(allowed, -0.5 * (residuals(walkers) ** 2).sum(axis=1) / variance, -np.inf)

    generator = np.random.default_rng(seed)
    walker_count = _WALKERS_PER_PARAMETER * len(best)
    conditional_errors = np.sqrt(variance) / np.maximum(np.linalg.norm(jacobian, axis=0), 1e-300)
    spread = np.minimum(conditional_errors, (upper - lower) / 100)
    jitter = spread * generator.standard_normal((walker_count, len(best)))
    is_outside = (best + jitter < lower) | (best + jitter > upper)
    start = np.where(is_outside, best - jitter, best + jitter)

    sampler = emcee.EnsembleSampler(walker_count, len(best), log_probability, vectorize=True)
    state = emcee.State(start, random_state=np.random.RandomState(generator.integers(2**32)).get_state())
    sampler.run_mcmc(state, _STEPS, skip_initial_state_check=True)
    return sampler.get_chain(discard=_BURN_IN, flat=True).std(axis=0)

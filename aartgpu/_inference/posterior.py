"""The posterior and its evidence, from a nested sampler for each mode."""

import json
import logging
import warnings
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import asdict, dataclass, field
from pathlib import Path
from typing import NamedTuple

import numpy as np
import scipy

from .._core import validation
from .._core.errors import InputError, warn
from .._core.files import atomic_write
from .._core.progress import progress_bar
from .._core.signals import check_signals
from .best_fit import BestFit, fitted_model
from .likelihood import ClosureLikelihood, Likelihood, closure_likelihood_of
from .model import Prior, model_name
from .nested import NestedSampler, damaged_file_error
from .optimize import chi_square_with_priors
from .priors import Priors, UnitCubeTransform
from .proposals import ImportanceProposal, LogLikelihood, Mode, important_modes, models_in_a_chain, proposal_for

LIVE_POINTS = 600
EFFECTIVE_SAMPLES = 2000
MOST_MODELS = 3_000_000

_CPU_BATCH = 200  # models in one call of the likelihood
_GPU_BATCH = 2000
# Of the posterior, in modes that just one start found. About as much may lie in modes that none did.
_MOST_IN_LONE_MODES = 0.1
_UNCONSTRAINED = 0.75  # of the prior's standard deviation, and of its span
_EDGE_WIDTH = 0.02  # of the prior's span
_MOST_AT_EDGE = 0.08  # of the posterior, within that width
_MOST_ABOVE_BEST = 10  # in χ², by which the best sample may lie above the best fit
# A best fit belongs to a likelihood that gives its χ² again to within this much, plus this share. That is three times
# what the search accepts between two qualities of one likelihood.
_SAME_CHI_SQUARE = 1.0
_SAME_CHI_SQUARE_SHARE = 3e-3


class SamplerSettings(NamedTuple):
    """The arguments of `sample_posterior` that steer the sampler."""

    live_points: int
    effective_samples: int
    most_models: int
    seed: int

    def checked(self, priors: Priors) -> "SamplerSettings":
        """Check the settings, and that a posterior can be sampled at all, before any long work."""
        for module in "nautilus", "emcee":
            validation.optional_module(module, "infer", "sampling a posterior")
        if len(priors.free) < 2:
            raise InputError(f"a posterior needs two free parameters or more, not just {priors.free[0]}")
        live_points = validation.integer("live_points", self.live_points, 100, 1e5)
        return SamplerSettings(
            live_points,
            validation.integer("effective_samples", self.effective_samples, 10, 1e7),
            validation.integer("most_models", self.most_models, 2 * live_points, 1e8),
            validation.integer("seed", self.seed),
        )


@dataclass(frozen=True, eq=False)
class Posterior:
    """Weighted samples of a posterior, and its evidence.

    Attributes
    ----------
    samples : dict of str to numpy.ndarray
        The values of each free parameter. A periodic angle is given within half a turn of its mean.
    weights : numpy.ndarray
        The weight of each sample. They sum to 1.
    chi_square : numpy.ndarray
        The χ² of each sample.
    log_evidence : float
        The logarithm of the evidence, for the likelihood exp(-χ²/2).
    models : int
        The number of models that were computed.
    converged : bool
        Whether the sampler reached the effective samples that were asked for.
    """

    samples: dict[str, np.ndarray] = field(repr=False)
    weights: np.ndarray = field(repr=False)
    chi_square: np.ndarray = field(repr=False)
    log_evidence: float
    models: int
    converged: bool

    @property
    def effective_samples(self) -> float:
        """The number of samples of equal weight that these are worth."""
        return float(1 / (self.weights @ self.weights))

    def quantiles(self, name: str, shares: tuple[float, ...] = (0.025, 0.16, 0.5, 0.84, 0.975)) -> np.ndarray:
        """Give the values of a free parameter below which these `shares` of the posterior lie."""
        values = self.samples[validation.choice("a free parameter", name, self.samples)]
        return np.asarray(np.quantile(values, shares, weights=self.weights, method="inverted_cdf"))


def _saved_proposals(path: Path | None) -> list[ImportanceProposal | None]:
    if path is None or not path.exists():
        return []
    try:
        records = json.loads(path.read_text(encoding="utf-8"))
        return [ImportanceProposal(**record) if record else None for record in records]
    except (ValueError, TypeError) as error:
        raise damaged_file_error(path, error) from None


def _proposal_of_each_mode(
    log_likelihood: LogLikelihood,
    transform: UnitCubeTransform,
    modes: Sequence[Mode],
    seed: int,
    folder: Path | None,
    progress: bool,
) -> list[ImportanceProposal | None]:
    """Make the proposals that the folder does not hold yet. A mode that an earlier proposal covers has None."""
    path = folder / "guides.json" if folder else None
    proposals = _saved_proposals(path)
    with progress_bar("modes", len(modes), progress and bool(modes), done=len(proposals)) as bar:
        for mode in modes[len(proposals) :]:
            proposals.append(proposal_for(mode, proposals, log_likelihood, transform, seed))
            if path:
                with atomic_write(path) as draft:
                    draft.write_text(json.dumps(proposals, default=asdict), encoding="utf-8")
            bar.update()
    return proposals


def _shares_of_evidence(samplers: Sequence[NestedSampler]) -> np.ndarray:
    return np.asarray(scipy.special.softmax([sampler.log_evidence for sampler in samplers]))


def _next_sampler(samplers: Sequence[NestedSampler], wanted: int) -> tuple[NestedSampler | None, str]:
    """Choose the sampler whose models would add the most effective samples, or None if there are enough.

    The second result describes the stage, for the progress bar.
    """
    for number, sampler in enumerate(samplers, 1):
        if not sampler.has_explored:
            return sampler, f"exploring {number} of {len(samplers)}"
    variances = _shares_of_evidence(samplers) ** 2 / [sampler.effective_samples for sampler in samplers]
    effective_samples = 1 / variances.sum()
    stage = f"{effective_samples:.0f} of {wanted} samples"
    if effective_samples >= wanted:
        return None, stage
    gain_per_model = variances / [sampler.models for sampler in samplers]
    return samplers[int(np.argmax(gain_per_model))], stage


def _run_samplers(samplers: Sequence[NestedSampler], settings: SamplerSettings, progress: bool) -> bool:
    """Advance the samplers until they have enough effective samples or too many models. Tell whether they converged."""
    models = sum(sampler.models for sampler in samplers)
    if models:
        logging.getLogger(__name__).info("resuming the posterior after %d models", models)
    with progress_bar("posterior", None, progress, done=models) as bar:
        while True:
            chosen, stage = _next_sampler(samplers, settings.effective_samples)
            if chosen is None:
                return True
            if models >= settings.most_models:
                return False
            chosen.advance()
            check_signals()
            models = sum(sampler.models for sampler in samplers)
            bar.set_postfix_str(stage, refresh=False)
            bar.update(models - bar.n)


def _warn_of_lone_modes(
    modes: Sequence[Mode], proposals: Sequence[ImportanceProposal | None], samplers: Sequence[NestedSampler]
) -> None:
    """Warn if much of the posterior lies in modes that the search found only once, and so might have missed."""
    is_lone = []
    for own_mode, proposal in zip(modes, proposals, strict=True):
        if proposal:
            starts = sum(mode.found for mode in modes if mode is own_mode or proposal.covers(mode.point))
            is_lone.append(starts < 2)
    share = _shares_of_evidence(samplers) @ is_lone
    if share > _MOST_IN_LONE_MODES:
        warn(
            f"{share:.0%} of the posterior is in modes that just one start found, so others may exist: use more starts"
        )


def _round_their_mean(angles: np.ndarray, weights: np.ndarray, start_of_prior: float) -> np.ndarray:
    """Move angles in degrees by whole turns to within half a turn of their circular mean, which lies in the prior."""
    mean = np.angle(weights @ np.exp(1j * np.radians(angles)), deg=True)
    mean = (mean - start_of_prior) % 360 + start_of_prior
    return np.asarray(mean + (angles - mean + 180) % 360 - 180)  # `wrap_angle` would round in another order


def sample_modes(
    likelihood: ClosureLikelihood,
    priors: Priors,
    best: BestFit | None,
    settings: SamplerSettings,
    folder: Path | None,
    progress: bool,
) -> Posterior:
    """Sample round the modes of `best`, or else over the whole prior. Given a `folder`, save there and resume."""
    logging.getLogger(__name__).info("sampling the posterior of %s", ", ".join(priors.free))
    transform = UnitCubeTransform(priors)
    batch = _GPU_BATCH if likelihood.data._backend.on_device else _CPU_BATCH

    def log_likelihood(points: np.ndarray) -> np.ndarray:
        return -chi_square_with_priors(likelihood, priors, transform.to_priors_cube(points)) / 2

    with likelihood.exploring():
        modes = important_modes(likelihood, priors, transform, best) if best else []
        proposal_of_mode = _proposal_of_each_mode(log_likelihood, transform, modes, settings.seed, folder, progress)
        proposals = [proposal for proposal in proposal_of_mode if proposal]
        samplers = [
            NestedSampler(log_likelihood, transform, proposals, k, settings.live_points, settings.seed, batch, folder)
            for k in range(max(len(proposals), 1))
        ]
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", module="nautilus|sklearn")
            converged = _run_samplers(samplers, settings, progress)
            parts = [sampler.samples() for sampler in samplers if sampler.models]
    if proposals and converged:
        _warn_of_lone_modes(modes, proposal_of_mode, samplers)

    points, log_weights, log_likelihoods = map(np.concatenate, zip(*parts, strict=True))
    weights = np.exp(log_weights - log_weights.max())
    kept = weights > 1e-12
    weights = weights[kept] / weights[kept].sum()
    values = priors.values(transform.to_priors_cube(points[kept]))
    chi_square = -2 * log_likelihoods[kept] - (priors.pulls(values) ** 2).sum(axis=1)
    samples = {}
    for name, periodic in zip(priors.free, priors.periodic, strict=True):
        samples[name] = _round_their_mean(values[name], weights, priors.span(name)[0]) if periodic else values[name]
    log_evidence = float(scipy.special.logsumexp(log_weights)) + priors.log_norm
    models = sum(sampler.models for sampler in samplers) + len(proposals) * models_in_a_chain(transform)
    return Posterior(samples, weights, chi_square, log_evidence, models, converged)


def _is_unconstrained(name: str, posterior: Posterior, priors: Priors) -> bool:
    """Tell whether a parameter's posterior is about as wide as its prior."""
    values = posterior.samples[name]
    weights = posterior.weights
    deviation = np.sqrt(weights @ (values - weights @ values) ** 2)
    if name in priors.normal:
        return bool(deviation > _UNCONSTRAINED * priors.normal[name]["sigma"])
    low, high = priors.span(name)
    is_wide = deviation > _UNCONSTRAINED * ((high - low) / 12**0.5)
    # Separate peaks are wide too, but they fill few of the prior's tenths.
    tenths, _ = np.histogram((values - low) % (high - low), 10, (0, high - low), weights=weights)
    return bool(is_wide and np.exp(scipy.stats.entropy(tenths)) > 10 * _UNCONSTRAINED)


def posterior_warnings(posterior: Posterior, priors: Priors, best: BestFit | None) -> Iterator[str]:
    """Say if the sampler has not converged or disagrees with the search, and which parameters their priors decide."""
    if not posterior.converged:
        worth = f"{posterior.effective_samples:.0f} effective samples from {posterior.models} models"
        yield f"the sampler has not converged, with {worth}: do not use its posterior, and raise most_models"
        return
    least = posterior.chi_square.min()
    if best and least > best.chi_square + _MOST_ABOVE_BEST:
        yield f"the sampler has not converged: it missed χ² = {best.chi_square:.1f} for {least:.1f}. Raise live_points"
    elif best and least < best.chi_square - 1 and not priors.normal:
        yield f"the sampler found a χ² of {least:.1f}, below the best fit's: use more starts"
    for (name, values), periodic in zip(posterior.samples.items(), priors.periodic, strict=True):
        if _is_unconstrained(name, posterior, priors):
            yield f"{name} is unconstrained: its posterior is about as wide as its prior"
        elif not periodic:
            low, high = priors.span(name)
            for edge in low, high:
                if posterior.weights @ (abs(values - edge) < _EDGE_WIDTH * (high - low)) > _MOST_AT_EDGE:
                    yield f"{name} is at the edge of its prior, {edge:g}, so that prior decides its errors"


def _require_own_best(likelihood: ClosureLikelihood, priors: Priors, best: BestFit) -> None:
    """Refuse a best fit that was found with other priors or another likelihood, whose modes are not this one's."""
    if set(best.parameters) != set(priors.settings):
        raise InputError(
            f"best is a fit of {model_name(fitted_model(best))}, whose parameters are not those of this likelihood's "
            f"{model_name(likelihood.model)}: pass the result of best_fit for this likelihood"
        )
    for name, prior in priors.settings.items():
        if best.priors.get(name) != prior:
            raise InputError(f"best was found with a prior of {best.priors.get(name)} for {name}, not {prior}")
    terms = likelihood.data.terms
    with likelihood.exploring():
        chi_square = likelihood.chi_square_of_one(best.parameters)
    tolerance = _SAME_CHI_SQUARE + _SAME_CHI_SQUARE_SHARE * best.chi_square
    if terms != best.terms or not abs(chi_square - best.chi_square) <= tolerance:
        raise InputError(
            f"best belongs to another likelihood: it had χ² = {best.chi_square:.1f} for {best.terms} closure "
            f"quantities, and here has {chi_square:.1f} for {terms}. Sampling round its modes would miss those of "
            "these data: pass the result of best_fit for this likelihood"
        )


def sample_posterior(
    likelihood: Likelihood,
    priors: Mapping[str, Prior] | None = None,
    *,
    best: BestFit | None = None,
    live_points: int = LIVE_POINTS,
    effective_samples: int = EFFECTIVE_SAMPLES,
    most_models: int = MOST_MODELS,
    seed: int = 0,
    progress: bool = False,
) -> Posterior:
    """Sample the posterior within `priors`, as `best_fit` takes them. `infer` does the same in a folder, and resumes.

    Given the `best` fit of the same likelihood within the same priors, it samples round each of its modes, and it
    refuses any other. Without, it closes in from the whole prior, which may take hours and needs more `live_points`.
    It stops at `effective_samples`, or unconverged after `most_models`. It warns of that, and of parameters that their
    priors decide.
    """
    closure_likelihood = closure_likelihood_of(likelihood)
    checked_priors = Priors(priors, closure_likelihood.model)
    settings = SamplerSettings(live_points, effective_samples, most_models, seed).checked(checked_priors)
    if best is not None:
        _require_own_best(closure_likelihood, checked_priors, validation.instance("best", best, BestFit))
    progress = validation.flag("progress", progress)
    posterior = sample_modes(closure_likelihood, checked_priors, best, settings, None, progress)
    for message in posterior_warnings(posterior, checked_priors, best):
        warn(message)
    return posterior

"""The posterior and its evidence, from a sampler for each mode."""

import json
import warnings
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import asdict, dataclass, field
from typing import NamedTuple

import numpy as np
import scipy

from .._core import validation
from .._core.errors import InputError, warn
from .._core.progress import progress_bar
from .._core.signals import check_signals
from .best_fit import BestFit
from .likelihood import Engine, Likelihood, engine_of
from .nested import Nested, Saving, damaged
from .optimize import misfits
from .priors import Prior, Priors
from .proposals import Guide, Mode, further_guides, models_to_scout, modes_of
from .unit_cube import Cube

LIVE_POINTS, EFFECTIVE_SAMPLES, MOST_MODELS = 600, 2000, 3_000_000
_BATCH = 200, 2000  # models a call, on a CPU and on a GPU
_BY_LUCK = 0.1  # of the posterior in modes that one start found; about as much may lie in modes that none did
_UNCONSTRAINED = 0.75  # of the prior's standard deviation, and of its span
_EDGE, _AT_EDGE = 0.02, 0.08  # of the prior's span, and the share of the posterior within that
_MISSED = 10  # in χ², by which the best sample may lie above the best fit
# A best fit belongs to a likelihood that gives its χ² again to within this much, plus this share. That is three times
# what the search accepts between two qualities of one likelihood.
_SAME_CHI_SQUARE = 1.0
_SAME_CHI_SQUARE_SHARE = 3e-3


class Sampling(NamedTuple):
    live_points: int
    effective_samples: int
    most_models: int
    seed: int

    def checked(self, priors: Priors) -> "Sampling":
        for module in "nautilus", "emcee":
            validation.optional_module(module, "infer", "sampling a posterior")
        if len(priors.free) < 2:
            raise InputError(f"a posterior needs two free parameters or more, not just {priors.free[0]}")
        live = validation.integer("live_points", self.live_points, 100, 1e5)
        wanted, most = (
            validation.integer("effective_samples", self.effective_samples, 10, 1e7),
            validation.integer("most_models", self.most_models, 2 * live, 1e8),
        )
        return Sampling(live, wanted, most, validation.integer("seed", self.seed))


@dataclass(frozen=True, eq=False)
class Posterior:
    """`samples` of each free parameter by name, with their `weights`, which sum to 1, and their `chi_square`.

    A periodic angle is given within half a turn of its mean. `log_evidence` is that of the likelihood exp(-χ²/2), and
    `models` the number that were computed.
    """

    samples: dict[str, np.ndarray] = field(repr=False)
    weights: np.ndarray = field(repr=False)
    chi_square: np.ndarray = field(repr=False)
    log_evidence: float
    models: int
    converged: bool

    @property
    def effective_samples(self) -> float:
        """The number of equal ones that they are worth."""
        return float(1 / (self.weights @ self.weights))

    def quantiles(self, name: str, shares: tuple[float, ...] = (0.025, 0.16, 0.5, 0.84, 0.975)) -> np.ndarray:
        """The values of a free parameter below which these `shares` of the posterior lie."""
        values = self.samples[validation.choice("a free parameter", name, self.samples)]
        return np.asarray(np.quantile(values, shares, weights=self.weights, method="inverted_cdf"))


def _guides(
    engine: Engine, priors: Priors, modes: Sequence[Mode], seed: int, saving: Saving | None, progress: bool
) -> list[Guide | None]:
    path, guides = saving.folder / "guides.json" if saving else None, []
    if path and path.exists():
        try:
            guides = [each and Guide(**each) for each in json.loads(path.read_text(encoding="utf-8"))]
        except (ValueError, TypeError) as error:
            raise damaged(path, error) from None
    with progress_bar("modes", len(modes), progress and bool(modes), done=len(guides)) as bar:
        for guide in further_guides(engine, priors, Cube(priors), modes, guides, seed):
            guides.append(guide)
            if saving and path:
                saving.renew(path, lambda draft: draft.write_text(json.dumps(guides, default=asdict), encoding="utf-8"))
            bar.update()
    return guides


def _neediest(samplers: Sequence[Nested], wanted: int) -> tuple[Nested | None, str]:
    """The one whose models would add the most effective samples, or None if there are enough; and the stage."""
    for k, each in enumerate(samplers):
        if not each.ready:
            return each, f"exploring {k + 1} of {len(samplers)}"
    shares = scipy.special.softmax([each.log_evidence for each in samplers])
    variances = shares**2 / [each.effective_samples for each in samplers]
    neediest, worth = samplers[int(np.argmax(variances / [each.models for each in samplers]))], 1 / variances.sum()
    return None if worth >= wanted else neediest, f"{worth:.0f} of {wanted} samples"


def _judge_luck(modes: Sequence[Mode], guides: Sequence[Guide | None], samplers: Sequence[Nested]) -> None:
    lone = [
        sum(mode.found for mode in modes if mode is own or guide.holds(mode.point)) < 2
        for own, guide in zip(modes, guides, strict=True)
        if guide
    ]
    if (share := scipy.special.softmax([each.log_evidence for each in samplers]) @ lone) > _BY_LUCK:
        warn(
            f"{share:.0%} of the posterior is in modes that just one start found, so others may exist: use more starts"
        )


def sampled(
    engine: Engine, priors: Priors, best: BestFit | None, sampling: Sampling, saving: Saving | None, progress: bool
) -> Posterior:
    """Round the modes of `best`, or else over the whole prior."""
    cube, batch = Cube(priors), _BATCH[engine.backend.on_device]
    modes = modes_of(engine, priors, cube, best) if best else []
    guides = list(filter(None, scouted := _guides(engine, priors, modes, sampling.seed, saving, progress)))

    def log_likelihood(points: np.ndarray) -> np.ndarray:
        return -misfits(engine, priors, cube.unit(points)) / 2

    samplers = [
        Nested(log_likelihood, cube, guides, k, sampling.live_points, sampling.seed, batch, saving)
        for k in range(len(guides) or 1)
    ]
    models = sum(each.models for each in samplers)
    with progress_bar("posterior", None, progress, done=models) as bar, warnings.catch_warnings():
        warnings.filterwarnings("ignore", module="nautilus|sklearn")
        while True:
            sampler, stage = _neediest(samplers, sampling.effective_samples)
            if not sampler or models >= sampling.most_models:
                break
            sampler.advance()
            check_signals()
            bar.set_postfix_str(stage, refresh=False)
            bar.update((models := sum(each.models for each in samplers)) - bar.n)
        parts = zip(*(each.samples() for each in samplers if each.models), strict=True)
        points, log_weights, log_likelihoods = map(np.concatenate, parts)
    if guides and not sampler:
        _judge_luck(modes, scouted, samplers)
    weights = np.exp(log_weights - log_weights.max())
    kept = weights > 1e-12
    weights, values = weights[kept] / weights[kept].sum(), priors.values(cube.unit(points[kept]))
    chi_square = -2 * log_likelihoods[kept] - (priors.pulls(values) ** 2).sum(axis=1)
    for name in np.array(priors.free)[priors.periodic].tolist():
        mean = np.angle(weights @ np.exp(1j * np.radians(values[name])), deg=True)
        mean = (mean - priors.span(name)[0]) % 360 + priors.span(name)[0]
        values[name] = mean + (values[name] - mean + 180) % 360 - 180
    evidence = float(scipy.special.logsumexp(log_weights)) + priors.log_norm
    models += len(guides) * models_to_scout(cube)
    return Posterior({name: values[name] for name in priors.free}, weights, chi_square, evidence, models, not sampler)


def doubts_about(posterior: Posterior, priors: Priors, best: BestFit | None) -> Iterator[str]:
    if not posterior.converged:
        worth = f"{posterior.effective_samples:.0f} effective samples from {posterior.models} models"
        yield f"the sampler has not converged, with {worth}: do not use its posterior, and raise most_models"
        return
    if best and (least := posterior.chi_square.min()) > best.chi_square + _MISSED:
        yield f"the sampler has not converged: it missed χ² = {best.chi_square:.1f} for {least:.1f}. Raise live_points"
    elif best and least < best.chi_square - 1 and not priors.normal:
        yield f"the sampler found a χ² of {least:.1f}, below the best fit's: use more starts"
    for (name, values), periodic in zip(posterior.samples.items(), priors.periodic, strict=True):
        (low, high), weights = priors.span(name), posterior.weights
        usual = priors.normal[name]["sigma"] if name in priors.normal else (high - low) / 12**0.5
        wide = np.sqrt(weights @ (values - weights @ values) ** 2) > _UNCONSTRAINED * usual
        tenths = np.histogram((values - low) % (high - low), 10, (0, high - low), weights=weights)[0]
        # Separate peaks are wide too, but fill few of these.
        if wide and (name in priors.normal or np.exp(scipy.stats.entropy(tenths)) > 10 * _UNCONSTRAINED):
            yield f"{name} is unconstrained: its posterior is about as wide as its prior"
        elif not periodic:
            ends = [end for end in (low, high) if weights @ (abs(values - end) < _EDGE * (high - low)) > _AT_EDGE]
            yield from (
                f"{name} is at the edge of its prior, {end:g}, so that prior decides its errors" for end in ends
            )


def _require_own_best(engine: Engine, priors: Priors, best: BestFit) -> None:
    """Refuse a best fit that was found with other priors or another likelihood, whose modes are not this one's."""
    for name, prior in priors.settings.items():
        if best.priors.get(name) != prior:
            raise InputError(f"best was found with a prior of {best.priors.get(name)} for {name}, not {prior}")
    terms = engine.phases + engine.amplitudes
    chi_square = engine.evaluated({name: np.array([value]) for name, value in best.parameters.items()})[0]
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
    """The posterior within `priors`, as `best_fit` takes them. `infer` does the same in a folder, and resumes.

    Given the `best` fit of the same likelihood within the same priors, it samples round each of its modes, and it
    refuses any other. Without, it closes in from the whole prior, which may take hours and needs more `live_points`.
    It stops at `effective_samples`, or unconverged after `most_models`. It warns of that, and of parameters that their
    priors decide.
    """
    engine, checked = engine_of(likelihood), Priors(priors)
    sampling = Sampling(live_points, effective_samples, most_models, seed).checked(checked)
    best = None if best is None else validation.instance("best", best, BestFit)
    if best:
        _require_own_best(engine, checked, best)
    found = sampled(engine, checked, best, sampling, None, validation.flag("progress", progress))
    for doubt in doubts_about(found, checked, best):
        warn(doubt)
    return found

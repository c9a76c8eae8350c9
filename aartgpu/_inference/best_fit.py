"""The best fit, by least squares from many starts."""

from __future__ import annotations

import copy
import logging
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from functools import partial
from typing import Any

import numpy as np
import scipy

from .._backend.threads import parallel_map
from .._core import validation
from .._core.errors import warn
from .._core.progress import progress_bar
from .._fluid.flows import FlowLike
from .._geodesics.view import View
from .._sources.base import SourceLike
from .dual_cone import DEFAULT_MODEL, Sense, is_default, orbit_sense
from .likelihood import ClosureLikelihood, Likelihood, closure_likelihood_of
from .model import Model, Prior, build_checked
from .optimize import (
    Minimum,
    chi_square_with_priors,
    fisher_matrix,
    is_outside_mode,
    minimize,
    profile_likelihood_errors,
)
from .priors import Priors

_DRAWS_PER_START = 24  # random models, of which the best become the starts
# All starts descend a little, and the best go on. In each round, one in so many descends for so many steps.
_ROUNDS = (1, 12), (4, 60), (24, 150)
# Once a mode holds this many starts, those elsewhere go on first. Otherwise a wide mode would crowd out its rivals.
_MOST_STARTS_IN_A_MODE = 3
_RECORDED_MODES = 40  # in χ² above the best fit
_RIVAL_MODES = 9  # in χ² above the best fit, within which another mode is warned of
_POOR_FIT_CHANCE = 1e-3  # that noise gives such a χ²
_MOST_CHANGE_ON_REFINING = 0.3  # in χ², with twice the nodes
# A descent that presses against an edge stops just short of it. It counts as there within both of these distances.
_EDGE_IN_ERRORS = 0.25
_EDGE_IN_SPANS = 0.02


@dataclass(frozen=True)
class BestFit:
    """The model of least χ² that a search found.

    Attributes
    ----------
    parameters : dict of str to float
        The value of every parameter, as `Likelihood.chi_square` takes them.
    chi_square : float
        Their χ².
    terms : int
        The number of independent closure quantities.
    errors : dict of str to float
        The error of each free parameter. Within three of them, χ² rises by 9 along this mode.
    found : int
        The number of starts that ended here.
    modes : list of dict
        The good local minima, this one first. Each holds the free parameters, "chi_square" and "found".
    priors : dict
        The priors within which it was found.
    """

    parameters: dict[str, float]
    chi_square: float
    terms: int
    errors: dict[str, float] = field(repr=False)
    found: int = field(repr=False)
    modes: list[dict[str, float]] = field(repr=False, default_factory=list)
    priors: dict[str, Prior] = field(repr=False, default_factory=dict)
    _own_model: Model | None = field(repr=False, default=None, compare=False)  # None for the default model

    @property
    def cones(self) -> list[float]:
        """The polar angles of the surfaces that emit, in degrees, as a camera takes them."""
        return list(build_checked(fitted_model(self), self.parameters).cones)

    @property
    def orbit(self) -> Sense | None:
        """The sense in which the gas goes round the hole: "prograde", "retrograde", or "neither".

        It is prograde if `spin` and sin(`direction`) have the same sign, so a negative spin alone does not make it
        retrograde. It is "neither" if the hole does not spin or the gas has no angular momentum. For any model but
        the default it is None.
        """
        return orbit_sense(self.parameters) if self._own_model is None else None

    def model(self) -> tuple[View, SourceLike, FlowLike]:
        """Build the view, the source and the flow, for a camera with this fit's `cones`.

        The position angle is not among them, since it belongs to `Sky`. A file does not hold the code of a model of
        your own, so for a fit of one that `read_inference` gave, pass `parameters` to that model's `build`.
        """
        view, source, flow, _ = build_checked(fitted_model(self), self.parameters)
        return view, source, flow


def fitted_model(best: BestFit) -> Model:
    return DEFAULT_MODEL if best._own_model is None else best._own_model


def best_fit_record(best: BestFit) -> dict[str, Any]:
    """Give the public fields of a fit, which JSON can hold."""
    return {name: value for name, value in vars(best).items() if not name.startswith("_")}


def best_fit_from(record: Mapping[str, Any], model: Model) -> BestFit:
    """Make a fit of this model from its public fields. It keeps the attributes that the model has now."""
    return BestFit(**record, _own_model=None if is_default(model) else copy.copy(model))


def _by_promise(minima: Sequence[Minimum], priors: Priors) -> list[Minimum]:
    """Sort minima by χ², but put last those whose mode holds several better ones."""
    minima = sorted(minima, key=lambda minimum: minimum.cost)
    points = np.array([minimum.x for minimum in minima])
    is_surplus = []
    for k, minimum in enumerate(minima):
        is_elsewhere = is_outside_mode(points[:k] - minimum.x, priors.periodic, fisher_matrix(minimum.jac))
        is_surplus.append((~is_elsewhere).sum() >= _MOST_STARTS_IN_A_MODE)
    return [minima[k] for k in np.argsort(is_surplus, kind="stable")]


def _local_minima(
    likelihood: ClosureLikelihood, priors: Priors, starts: int, seed: int, progress: bool
) -> list[Minimum]:
    """Descend from many starts in rounds, and give the ends of those that reached the second round, the best first."""
    draws = np.random.default_rng(seed).random((_DRAWS_PER_START * starts, len(priors.free)))
    counts = [max(starts // one_in, min(starts, 4)) for one_in, _ in _ROUNDS]
    with progress_bar("best fit", sum(counts), progress) as bar:

        def descend(steps: int, start: np.ndarray) -> Minimum:
            minimum = minimize(likelihood, priors, start, steps)
            bar.update()
            return minimum

        points = list(draws[np.argsort(chi_square_with_priors(likelihood, priors, draws))])
        minima: list[Minimum] = []
        for count, (_, steps) in zip(counts, _ROUNDS, strict=True):
            continued = parallel_map(partial(descend, steps), points[:count], likelihood.most_threads)
            left_behind = minima[count : counts[1]]
            minima = _by_promise([*continued, *left_behind], priors)
            points = [minimum.x for minimum in minima]
    return sorted(minima, key=lambda minimum: minimum.cost)


def _are_one_mode(one: Minimum, other: Minimum, priors: Priors) -> bool:
    """Tell whether either of two minima lies within the mode of the other."""
    offset = one.x - other.x
    return not all(is_outside_mode(offset, priors.periodic, fisher_matrix(minimum.jac)) for minimum in (one, other))


def _distinct_modes(likelihood: ClosureLikelihood, priors: Priors, minima: Sequence[Minimum]) -> list[dict[str, float]]:
    """Group sorted minima into modes, and describe the good ones as `BestFit.modes` does."""
    counts: dict[int, int] = {}  # by the index of each mode's best minimum
    for k, minimum in enumerate(minima):
        if 2 * (minimum.cost - minima[0].cost) < _RECORDED_MODES:
            mode = next((j for j in counts if _are_one_mode(minimum, minima[j], priors)), k)
            counts[mode] = counts.get(mode, 0) + 1
    values = priors.values(np.array([minima[k].x for k in counts]))
    columns = {name: values[name] for name in priors.free} | {"chi_square": likelihood.chi_square(values)}
    return [
        {name: float(column[row]) for name, column in columns.items()} | {"found": count}
        for row, count in enumerate(counts.values())
    ]


def _warn_of_poor_fit(fit: BestFit) -> None:
    freedom = fit.terms - len(fit.errors)
    if freedom < 1:
        warn(f"the data have only {fit.terms} closure quantities, too few for {len(fit.errors)} free parameters")
        return
    chance = scipy.special.chdtrc(freedom, fit.chi_square)
    if chance < _POOR_FIT_CHANCE:
        warn(
            f"the model is a poor fit: χ² is {fit.chi_square:.1f} for {freedom} degrees of freedom, which noise gives "
            f"with a chance of {max(chance, 1e-300):.0e}. Its parameters may be further off than their errors say"
        )


def _warn_of_rival_modes(fit: BestFit) -> None:
    rivals = [mode["chi_square"] for mode in fit.modes[1:] if mode["chi_square"] < fit.chi_square + _RIVAL_MODES]
    if rivals:
        warn(
            f"other modes fit nearly as well, with χ² = {', '.join(f'{rival:.1f}' for rival in rivals)} against "
            f"{fit.chi_square:.1f}: the best fit's errors leave them out, and a posterior weighs them"
        )


def _warn_of_too_few_nodes(likelihood: ClosureLikelihood, fit: BestFit) -> None:
    with likelihood.exploring():
        finer = likelihood.refined().chi_square_of_one(fit.parameters)
    if abs(finer - fit.chi_square) > _MOST_CHANGE_ON_REFINING + 1e-3 * finer:
        warn(
            f"χ² changes from {fit.chi_square:.1f} to {finer:.1f} with twice the nodes: raise the likelihood's quality"
        )


def _warn_of_unused_parameters(priors: Priors, best: Minimum, fit: BestFit) -> None:
    """Warn of each free parameter that changes none of the data's residuals, as when `build` never reads it."""
    for name, slopes in zip(priors.free, best.jac[: fit.terms].T, strict=True):
        if not slopes.any():
            warn(
                f"χ² does not depend on {name} at the best fit, so the data say nothing of its value: check that the "
                f"model uses it, or fix it (priors.{name})"
            )


def _warn_of_prior_edges(priors: Priors, fit: BestFit) -> None:
    """Warn of each parameter that a prior's edge has stopped."""
    for name, periodic in zip(priors.free, priors.periodic, strict=True):
        low, high = priors.span(name)
        value = fit.parameters[name]
        edge = low if value - low < high - value else high
        if periodic or abs(value - edge) > min(_EDGE_IN_ERRORS * fit.errors[name], _EDGE_IN_SPANS * (high - low)):
            continue
        is_limit = edge in priors.model.parameters[name].limits
        advice = "The model allows no value beyond it" if is_limit else f"Widen the prior of {name} (priors.{name})"
        warn(
            f"the best fit has {name} at the edge of its prior, {edge:g}, so the prior and not the data decides its "
            f"value, and the errors of the other parameters leave out what lies beyond. {advice}"
        )


def search(likelihood: ClosureLikelihood, priors: Priors, starts: int, seed: int, progress: bool) -> BestFit:
    """Do what `best_fit` does, with arguments that are checked already."""
    logging.getLogger(__name__).info("searching for the best fit of %s from %d starts", ", ".join(priors.free), starts)
    with likelihood.exploring():
        minima = _local_minima(likelihood, priors, starts, seed, progress)
        best = minima[0]
        widths = [np.ptp(priors.span(name)) for name in priors.free]
        errors = profile_likelihood_errors(likelihood, priors, best) * widths
        modes = _distinct_modes(likelihood, priors, minima)
    parameters = {name: float(column[0]) for name, column in priors.values(best.x[None]).items()}
    record = {
        "parameters": parameters,
        "chi_square": likelihood.chi_square_of_one(parameters),
        "terms": likelihood.data.terms,
        "errors": dict(zip(priors.free, errors.tolist(), strict=True)),
        "found": int(sum(minimum.cost < best.cost + 0.5 for minimum in minima)),
        "modes": modes,
        "priors": dict(priors.settings),
    }
    fit = best_fit_from(record, likelihood.model)
    if fit.found < 2 <= starts:
        warn(f"only one of {starts} starts reached the best fit, so a better one may exist: use more")
    _warn_of_poor_fit(fit)
    _warn_of_rival_modes(fit)
    _warn_of_too_few_nodes(likelihood, fit)
    _warn_of_unused_parameters(priors, best, fit)
    _warn_of_prior_edges(priors, fit)
    return fit


def best_fit(
    likelihood: Likelihood,
    priors: Mapping[str, Prior] | None = None,
    *,
    starts: int = 192,
    seed: int = 0,
    progress: bool = False,
) -> BestFit:
    """Find the values of least χ² within `priors`, by least squares from this many `starts`.

    `priors` maps the name of a parameter of the likelihood's model to a fixed value, a uniform (low, high), or a normal
    {"mean": …, "sigma": …}. The others keep their defaults. An angle whose prior spans 360° is periodic. It warns of a
    poor fit, of rival modes, and of a parameter that ends at the edge of its prior.
    """
    starts = validation.integer("starts", starts, 1, 100_000)
    seed = validation.integer("seed", seed)
    progress = validation.flag("progress", progress)
    closure_likelihood = closure_likelihood_of(likelihood)
    return search(closure_likelihood, Priors(priors, closure_likelihood.model), starts, seed, progress)

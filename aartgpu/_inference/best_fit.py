"""The best fit, by least squares from many starts."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from functools import partial

import numpy as np
import scipy

from .._backend.threads import parallel_map
from .._core import validation
from .._core.errors import warn
from .._core.progress import progress_bar
from .._fluid.flows import BoostedFlow
from .._geodesics.view import View
from .._transfer.power_law import PowerLawSynchrotron
from .likelihood import Engine, Likelihood, engine_of
from .optimize import apart, curvature, descended, errors_at, misfits
from .orbit import Sense, orbit_sense
from .parameters import PARAMETERS, cones_of, objects_of
from .priors import Prior, Priors

# Each start is the best of this many random models. All descend a little, and the best go on.
_TRIED_A_START, _ROUNDS = 24, ((1, 12), (4, 60), (24, 150))  # one in so many, for so many steps
_A_CROWD = 3  # starts in one place, beyond which others go on first, or a wide mode would leave no room for its rivals
_KEPT, _RIVAL = 40, 9  # in χ² above the best fit: modes that are recorded, and that are warned of
_UNLIKELY, _COARSE = 1e-3, 0.3  # the chance of a χ² that shows a poor model; and the change with twice the nodes
# A descent that presses against an edge stops just short of it. It counts as there within both of these distances.
_EDGE_IN_ERRORS = 0.25
_EDGE_IN_SPANS = 0.02


@dataclass(frozen=True)
class BestFit:
    """`parameters` as `Likelihood.chi_square` takes them, and their `chi_square` over `terms` closure quantities.

    Within three `errors` of each free one, χ² rises by 9 along this mode. `found` is how many starts ended here.
    `modes` lists the good local minima within `priors`, this one first: the free parameters, "chi_square" and "found".
    """

    parameters: dict[str, float]
    chi_square: float
    terms: int
    errors: dict[str, float] = field(repr=False)
    found: int = field(repr=False)
    modes: list[dict[str, float]] = field(repr=False, default_factory=list)
    priors: dict[str, Prior] = field(repr=False, default_factory=dict)

    @property
    def cones(self) -> list[float]:
        """For a camera: the equator, or a cone and its mirror image."""
        return cones_of(self.parameters)

    @property
    def orbit(self) -> Sense:
        """The sense in which the gas goes round the hole: "prograde", "retrograde", or "neither".

        It is prograde if `spin` and sin(`direction`) have the same sign, so a negative spin alone does not make it
        retrograde. It is "neither" if the hole does not spin or the gas has no angular momentum.
        """
        return orbit_sense(self.parameters)

    def model(self) -> tuple[View, PowerLawSynchrotron, BoostedFlow]:
        """For a camera with its `cones`. The position angle is `Sky`'s."""
        return objects_of(self.parameters)


def _ranked(ends: Sequence["scipy.optimize.OptimizeResult"], priors: Priors) -> list["scipy.optimize.OptimizeResult"]:
    """The best first, but last those that follow a crowd."""
    ends = sorted(ends, key=lambda each: each.cost)
    points = np.array([each.x for each in ends])
    ahead = [(~apart(points[:k] - end.x, priors.periodic, curvature(end.jac))).sum() for k, end in enumerate(ends)]
    return [ends[k] for k in np.argsort(np.array(ahead) >= _A_CROWD, kind="stable")]


def _judge(engine: Engine, fit: BestFit) -> None:
    freedom = fit.terms - len(fit.errors)
    if freedom < 1:
        warn(f"the data have only {fit.terms} closure quantities, too few for {len(fit.errors)} free parameters")
    elif (chance := scipy.special.chdtrc(freedom, fit.chi_square)) < _UNLIKELY:
        warn(
            f"the model is a poor fit: χ² is {fit.chi_square:.1f} for {freedom} degrees of freedom, which noise gives "
            f"with a chance of {max(chance, 1e-300):.0e}. Its parameters may be further off than their errors say"
        )
    if rivals := [each["chi_square"] for each in fit.modes[1:] if each["chi_square"] < fit.chi_square + _RIVAL]:
        warn(
            f"other modes fit nearly as well, with χ² = {', '.join(f'{each:.1f}' for each in rivals)} against "
            f"{fit.chi_square:.1f}: the best fit's errors leave them out, and a posterior weighs them"
        )
    finer = engine.refined().evaluated({name: np.array([value]) for name, value in fit.parameters.items()})[0]
    if abs(finer - fit.chi_square) > _COARSE + 1e-3 * finer:
        warn(
            f"χ² changes from {fit.chi_square:.1f} to {finer:.1f} with twice the nodes: raise the likelihood's quality"
        )


def _judge_edges(priors: Priors, fit: BestFit) -> None:
    """Warn of each parameter that a prior's edge has stopped."""
    for name, periodic in zip(priors.free, priors.periodic, strict=True):
        low, high = priors.span(name)
        value = fit.parameters[name]
        edge = low if value - low < high - value else high
        if periodic or abs(value - edge) > min(_EDGE_IN_ERRORS * fit.errors[name], _EDGE_IN_SPANS * (high - low)):
            continue
        is_limit = edge in PARAMETERS[name].limits
        advice = "The model allows no value beyond it" if is_limit else f"Widen the prior of {name} (priors.{name})"
        warn(
            f"the best fit has {name} at the edge of its prior, {edge:g}, so the prior and not the data decides its "
            f"value, and the errors of the other parameters leave out what lies beyond. {advice}"
        )


def _modes(engine: Engine, priors: Priors, ends: Sequence["scipy.optimize.OptimizeResult"]) -> list[dict[str, float]]:
    found: dict[int, int] = {}
    for k, end in enumerate(ends):
        if 2 * (end.cost - ends[0].cost) < _KEPT:
            same = (
                j
                for j in found
                if not all(apart(end.x - ends[j].x, priors.periodic, curvature(each.jac)) for each in (end, ends[j]))
            )
            first = next(same, k)
            found[first] = found.get(first, 0) + 1
    values = priors.values(np.array([ends[k].x for k in found]))
    columns = {name: values[name] for name in priors.free} | {"chi_square": engine.evaluated(values)}
    return [
        {name: float(each[row]) for name, each in columns.items()} | {"found": count}
        for row, count in enumerate(found.values())
    ]


def search(engine: Engine, priors: Priors, starts: int, seed: int, progress: bool) -> BestFit:
    tried = np.random.default_rng(seed).random((_TRIED_A_START * starts, len(priors.free)))
    counts = [max(starts // one_in, min(starts, 4)) for one_in, _ in _ROUNDS]
    with progress_bar("best fit", sum(counts), progress) as bar:

        def followed(steps: int, start: np.ndarray) -> "scipy.optimize.OptimizeResult":
            found = descended(engine, priors, start, steps)
            bar.update()
            return found

        points = list(tried[np.argsort(misfits(engine, priors, tried))])
        ends: list[scipy.optimize.OptimizeResult] = []
        for count, (_, steps) in zip(counts, _ROUNDS, strict=True):
            ends = _ranked([*parallel_map(partial(followed, steps), points[:count]), *ends[count : counts[1]]], priors)
            points = [each.x for each in ends]
    ends.sort(key=lambda each: each.cost)
    best = ends[0]
    values, widths = priors.values(best.x[None]), [np.ptp(priors.span(name)) for name in priors.free]
    spread = errors_at(engine, priors, best) * widths
    fit = BestFit(
        {name: float(each[0]) for name, each in values.items()},
        float(engine.evaluated(values)[0]),
        engine.phases + engine.amplitudes,
        dict(zip(priors.free, spread.tolist(), strict=True)),
        int(sum(each.cost < best.cost + 0.5 for each in ends)),
        _modes(engine, priors, ends),
        dict(priors.settings),
    )
    if fit.found < 2 <= starts:
        warn(f"only one of {starts} starts reached the best fit, so a better one may exist: use more")
    _judge(engine, fit)
    _judge_edges(priors, fit)
    return fit


def best_fit(
    likelihood: Likelihood,
    priors: Mapping[str, Prior] | None = None,
    *,
    starts: int = 192,
    seed: int = 0,
    progress: bool = False,
) -> BestFit:
    """The model of least χ² within `priors`, from this many `starts`. It warns if that is a poor fit.

    `priors` maps a parameter's name to a fixed value, a uniform (low, high), or a normal {"mean": …, "sigma": …}. The
    others keep their defaults. An angle whose prior spans 360° is periodic. It also warns of rival modes, and of a
    parameter that ends at the edge of its prior.
    """
    checked = (
        validation.integer("starts", starts, 1, 100_000),
        validation.integer("seed", seed),
        validation.flag("progress", progress),
    )
    return search(engine_of(likelihood), Priors(priors), *checked)

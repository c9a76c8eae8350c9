"""Priors, as a map from the unit cube of the free parameters."""

import math
from collections.abc import Mapping
from typing import TypeAlias

import numpy as np
import scipy

from .._core import validation
from .._core.errors import InputError
from .._core.types import Numbers
from .parameters import PARAMETERS, unit_of_parameter

# A fixed value, a uniform (low, high), or a normal {"mean": …, "sigma": …}.
Prior: TypeAlias = float | Numbers | Mapping[str, float]
_WIDEST = 5  # standard deviations at which a normal prior ends


def _checked(name: str, given: Prior) -> float | list[float] | dict[str, float]:
    limits = PARAMETERS[name].limits
    unit = unit_of_parameter(name)
    if isinstance(given, Mapping):
        if set(given) != {"mean", "sigma"}:
            raise InputError(f"a normal prior of {name} needs just mean and sigma, not {', '.join(given) or 'nothing'}")
        return {
            "mean": validation.real(f"the mean of {name}", given["mean"], *limits, unit=unit),
            "sigma": validation.positive(f"the sigma of {name}", given["sigma"], unit=unit),
        }
    if not isinstance(given, list | tuple) and np.ndim(given) == 0:
        return validation.real(name, given, *limits, unit=unit)
    ends = validation.vector(f"the prior of {name}", given, 2, unit=unit)
    low, high = (validation.real(name, end, *limits) for end in ends)
    if not low < high or (PARAMETERS[name].periodic and high - low > 360 and not _is_whole_turn(low, high)):
        raise InputError(
            f"the prior of {name} must rise, and by at most a whole turn, not run from {low:g} to {high:g}"
        )
    return [low, high]


def _is_whole_turn(low: float, high: float) -> bool:
    """Tell whether the span is 360°, to within the rounding of a sum or of a conversion from radians."""
    return math.isclose(high - low, 360, rel_tol=1e-12)


class Priors:
    def __init__(self, given: Mapping[str, Prior] | None) -> None:
        given = {} if given is None else validation.instance("priors", given, Mapping)
        for name in given:
            validation.choice("a parameter", name, PARAMETERS)
        self.settings = {name: _checked(name, given.get(name, each.usual)) for name, each in PARAMETERS.items()}
        self.free = [name for name, each in self.settings.items() if not isinstance(each, float)]
        if not self.free:
            raise InputError("every parameter is fixed, so there is nothing to fit")
        spans = [(PARAMETERS[name].periodic, self.settings[name]) for name in self.free]
        self.periodic = np.array([turns and isinstance(each, list) and _is_whole_turn(*each) for turns, each in spans])
        self.normal = {name: each for name, each in self.settings.items() if isinstance(each, dict)}

    def span(self, name: str) -> tuple[float, float]:
        if isinstance(each := self.settings[name], dict):
            low, high = np.clip(each["mean"] + _WIDEST * each["sigma"] * np.array([-1, 1]), *PARAMETERS[name].limits)
            return low, high
        return float(np.min(each)), float(np.max(each))

    def values(self, unit: np.ndarray) -> dict[str, np.ndarray]:
        """Of all the parameters, for points shaped (point, free parameter), evenly over each one's span."""
        shares = dict(zip(self.free, np.where(self.periodic, unit % 1, unit).T, strict=True))
        spans = {name: self.span(name) for name in PARAMETERS}
        return {
            name: np.clip(low + (high - low) * shares.get(name, np.zeros(len(unit))), low, high)
            for name, (low, high) in spans.items()
        }

    def unit(self, values: Mapping[str, float]) -> np.ndarray:
        """The inverse of that, for one point."""
        low, high = np.transpose([self.span(name) for name in self.free])
        return np.asarray(([values[name] for name in self.free] - low) / (high - low))

    def pulls(self, values: Mapping[str, np.ndarray]) -> np.ndarray:
        """Of the normal priors, shaped (point, prior). They count as further residuals."""
        pulls = [(values[name] - each["mean"]) / each["sigma"] for name, each in self.normal.items()]
        return np.reshape(pulls, (len(pulls), len(values["spin"]))).T

    @property
    def log_norm(self) -> float:
        """What the evidence lacks if each normal prior is taken as even over its span, times exp(-pull²/2)."""
        ends = [(np.array(self.span(name)) - each["mean"]) / each["sigma"] for name, each in self.normal.items()]
        return float(
            sum(np.log(np.ptp(each) / (np.sqrt(2 * np.pi) * np.ptp(scipy.special.ndtr(each)))) for each in ends)
        )

"""Priors, as a map from the unit cube of the free parameters, and the cube in which the samplers move."""

from collections.abc import Mapping

import numpy as np
import scipy

from .._core import validation
from .._core.errors import InputError
from .dual_cone import DEFAULT_MODEL
from .model import Model, Prior, checked_prior, is_whole_turn

_NORMAL_PRIOR_SIGMAS = 5  # standard deviations at which a normal prior ends


class Priors:
    """The checked prior of every parameter of a model.

    The unit cube has one axis for each `free` parameter, which runs evenly over its span. A `normal` prior is even
    there too, and adds its pull to the residuals.
    """

    def __init__(self, given: Mapping[str, Prior] | None, model: Model = DEFAULT_MODEL) -> None:
        given = {} if given is None else validation.instance("priors", given, Mapping)
        self.model = model
        for name in given:
            validation.choice("a parameter", name, model.parameters)
        self.settings = {
            name: checked_prior(name, parameter, given.get(name, parameter.prior))
            for name, parameter in model.parameters.items()
        }
        self.free = [name for name, prior in self.settings.items() if not isinstance(prior, float)]
        if not self.free:
            raise InputError("every parameter is fixed, so there is nothing to fit")
        self.periodic = np.array([self._wraps_round(name) for name in self.free])
        self.normal = {name: prior for name, prior in self.settings.items() if isinstance(prior, dict)}

    def _wraps_round(self, name: str) -> bool:
        prior = self.settings[name]
        return self.model.parameters[name].periodic and isinstance(prior, list) and is_whole_turn(*prior)

    def span(self, name: str) -> tuple[float, float]:
        """Give the least and the greatest value that a parameter's prior allows."""
        prior = self.settings[name]
        if isinstance(prior, dict):
            ends = prior["mean"] + _NORMAL_PRIOR_SIGMAS * prior["sigma"] * np.array([-1, 1])
            low, high = np.clip(ends, *self.model.parameters[name].limits)
            return low, high
        return float(np.min(prior)), float(np.max(prior))

    def values(self, unit: np.ndarray) -> dict[str, np.ndarray]:
        """Give the values of all the parameters, at points of the unit cube that are shaped (point, free parameter)."""
        fractions = dict(zip(self.free, np.where(self.periodic, unit % 1, unit).T, strict=True))
        values = {}
        for name in self.settings:
            low, high = self.span(name)
            values[name] = np.clip(low + (high - low) * fractions.get(name, np.zeros(len(unit))), low, high)
        return values

    def unit(self, values: Mapping[str, float]) -> np.ndarray:
        """Give the point of the unit cube at which the free parameters have these values."""
        low, high = np.transpose([self.span(name) for name in self.free])
        return np.asarray(([values[name] for name in self.free] - low) / (high - low))

    def pulls(self, values: Mapping[str, np.ndarray]) -> np.ndarray:
        """Give (value - mean) / sigma for each normal prior, shaped (point, prior)."""
        pulls = [(values[name] - prior["mean"]) / prior["sigma"] for name, prior in self.normal.items()]
        point_count = len(values[self.free[0]])
        return np.reshape(pulls, (len(pulls), point_count)).T

    @property
    def log_norm(self) -> float:
        """What the log evidence lacks if each normal prior is taken as even over its span, times exp(-pull²/2)."""
        total = 0.0
        for name, prior in self.normal.items():
            ends = (np.array(self.span(name)) - prior["mean"]) / prior["sigma"]
            total += np.log(np.ptp(ends) / (np.sqrt(2 * np.pi) * np.ptp(scipy.special.ndtr(ends))))
        return float(total)


class UnitCubeTransform:
    """The map between the priors' unit cube and the cube in which the samplers move.

    There each of the model's polar pairs fills a square as a vector does, which straightens the posterior. The map is
    Shirley & Chiu's (1997, J. Graphics Tools 2, 45). It keeps areas, and so the prior.
    """

    def __init__(self, priors: Priors) -> None:
        axis = {name: k for k, name in enumerate(priors.free)}
        self._pairs = [
            (axis[size], axis[angle])
            for size, angle in priors.model.polar_pairs
            if size in axis and angle in axis and priors.periodic[axis[angle]] and priors.span(size)[0] == 0
        ]
        self.dimensions = len(axis)
        self.periodic = priors.periodic & ~np.isin(range(self.dimensions), [angle for _, angle in self._pairs])

    def to_priors_cube(self, points: np.ndarray) -> np.ndarray:
        """Map a sampler's points, shaped (point, free parameter), to those that `Priors.values` takes."""
        unit = points.copy()
        for size, angle in self._pairs:
            x, y = 2 * points[:, [size, angle]].T - 1
            is_wide = abs(x) > abs(y)
            larger = np.where(is_wide, x, y)
            within_half = np.where(is_wide, y, 2 * y - x) / np.where(larger, larger, 1)
            eighths_of_turn = within_half + np.where(larger < 0, 4, 0)
            unit[:, size] = larger**2
            unit[:, angle] = eighths_of_turn / 8 % 1
        return unit

    def from_priors_cube(self, unit: np.ndarray) -> np.ndarray:
        """Map one point of the priors' unit cube to the sampler's."""
        point = unit.copy()
        for size, angle in self._pairs:
            half, eighths = divmod((8 * unit[angle] + 1) % 8, 4)
            on_square = np.array([1, eighths - 1] if eighths < 2 else [3 - eighths, 1])
            point[[size, angle]] = (1 + (1 - 2 * half) * np.sqrt(unit[size]) * on_square) / 2
        return point

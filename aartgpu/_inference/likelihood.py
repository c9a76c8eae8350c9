"""χ² of many models at once, against the closure quantities of some observations."""

import warnings
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from typing import Any, Literal

import numpy as np
from numpy.typing import ArrayLike

from .._core import validation
from .._core.errors import AccuracyWarning, InputError, warn
from .._core.types import BackendName
from .._vlbi.combining import counted_once, different_sources
from .._vlbi.gains import has_closures
from .._vlbi.observation import Observation
from .closure_data import ClosureData
from .dual_cone import DEFAULT_MODEL, is_fused
from .launch import fused_chi_square
from .model import Model, checked_model, model_name, unit_of_parameter

_CLOSURE_KINDS = "phases", "amplitudes"


class _Omitted:
    """The default of a parameter that `Likelihood.chi_square` was not given."""

    def __repr__(self) -> str:
        return "..."


_OMITTED: Any = _Omitted()


class ClosureLikelihood:
    """A model together with its data, as the optimizer and the samplers use it.

    Its methods take a flat array of checked values for every parameter.
    """

    def __init__(self, model: Model, data: ClosureData) -> None:
        self.model = model
        self.data = data
        self.is_fused = is_fused(model)
        # A user's code may not be safe to call from several threads. A camera shares its own work among them.
        self.most_threads = None if self.is_fused else 1

    def refined(self) -> "ClosureLikelihood":
        """Give the same likelihood with twice the nodes in each direction."""
        return ClosureLikelihood(self.model, self.data._refined())

    def residuals(self, values: Mapping[str, np.ndarray]) -> np.ndarray:
        """Give the independent residuals, shaped (model, term)."""
        if self.is_fused:
            return self.model.residuals(values, self.data)
        name = f"the result of {model_name(self.model)}.residuals"
        residuals = validation.reals(name, self.model.residuals(values, self.data))
        shape = len(next(iter(values.values()))), self.data.terms
        if residuals.shape != shape:
            raise InputError(f"{name} must be shaped (model, term), which here is {shape}, not {residuals.shape}")
        return residuals

    def chi_square(self, values: Mapping[str, np.ndarray]) -> np.ndarray:
        if self.is_fused:
            return fused_chi_square(values, self.data)
        return np.asarray((self.residuals(values) ** 2).sum(axis=1))

    def chi_square_of_one(self, values: Mapping[str, float]) -> float:
        return float(self.chi_square(as_batch(values))[0])

    @contextmanager
    def exploring(self) -> Iterator[None]:
        """Silence a camera's warnings about trial models. Only those about the best fit matter."""
        if self.is_fused:
            yield
            return
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", AccuracyWarning)
            yield


def as_batch(values: Mapping[str, float]) -> dict[str, np.ndarray]:
    """Turn the values of one model into arrays of length 1."""
    return {name: np.array([value]) for name, value in values.items()}


def require_intensity(observations: Sequence[Observation]) -> None:
    """Refuse observations of any Stokes parameter but I."""
    for data in observations:
        if data.stokes_parameter != "I":
            raise InputError(
                f"the observation is of Stokes {data.stokes_parameter}, but the model that is fitted has only Stokes "
                "I: fit that, or compare a polarized image with these data by aartgpu.chi_square"
            )


def _with_closures(observations: list[Observation]) -> list[Observation]:
    """Leave out observations that have no closure quantity, unless none has one, which is an error later."""
    closing = [data for data in observations if has_closures(data)]
    if not closing:
        return observations
    for data in observations:
        if data not in closing:
            warn(f"no three stations of {data} close a triangle, so it adds nothing to χ²", UserWarning)
    return closing


def _complete_values(model: Model, given: Mapping[str, ArrayLike]) -> dict[str, np.ndarray]:
    """Give an array for every parameter. One that is omitted takes the value at which its default prior fixes it."""
    for name in given:
        if name not in model.parameters:
            advice = validation.suggestion(name, model.parameters)
            raise TypeError(f"{model_name(model)} has no parameter {name!r}: {advice}")
    values = {}
    for name, parameter in model.parameters.items():
        if name not in given and not isinstance(parameter.prior, float):
            raise TypeError(f"chi_square needs a value for {name}, which is a parameter of {model_name(model)}")
        values[name] = validation.reals(name, given.get(name, parameter.prior), unit=unit_of_parameter(parameter))
    return values


class Likelihood:
    """The likelihood of a model, given the closure quantities of some observations, so with free station gains.

    Parameters
    ----------
    observation : Observation or list of Observation
        Of Stokes I, and of one source. The χ² of several add, but rows that are given more than once count once, and
        parts of the same integrations in one band are joined, so that they close.
    layers : int, optional
        The number of subimages, from 1 to 3.
    use : sequence of {"phases", "amplitudes"}, optional
        The closure quantities that count.
    backend : str, optional
        Where the models are computed.
    scattering : bool, optional
        Whether to blur the model as Sgr A* is.
    quality : float, optional
        It multiplies the nodes in each direction. For a model that goes through a `Camera`, it multiplies the longest
        baseline for which that is made.
    model : Model, optional
        The model that is compared with the data. The default is a `DualConeModel`.

    Attributes
    ----------
    terms : int
        The number of independent closure quantities.
    """

    def __init__(
        self,
        observation: Observation | Sequence[Observation],
        layers: int = 2,
        use: Sequence[Literal["phases", "amplitudes"]] = ("phases", "amplitudes"),
        backend: BackendName = "auto",
        *,
        scattering: bool = False,
        quality: float = 1.0,
        model: Model | None = None,
    ) -> None:
        model = DEFAULT_MODEL if model is None else checked_model(model)
        given = observation if isinstance(observation, list | tuple) and observation else [observation]
        given_kinds = use if isinstance(use, list | tuple | set) and use else [use]
        kinds = {validation.choice("use", kind, _CLOSURE_KINDS) for kind in given_kinds}
        observations = [validation.instance("observation", data, Observation) for data in given]
        require_intensity(observations)
        sources = different_sources(observations)
        if sources:
            warn(
                f"the observations are of different sources ({sources}), but one model is held against them all, so "
                "χ² describes neither: give `observation` the data of one source"
            )
        data = ClosureData(
            _with_closures(counted_once(observations)),
            validation.integer("layers", layers, 1, 3),
            sorted(kinds),
            backend,
            validation.flag("scattering", scattering),
            validation.real("quality", quality, 0.5, 8),
        )
        self._closure_likelihood = ClosureLikelihood(model, data)
        self.terms = data.terms

    def chi_square(
        self,
        spin: ArrayLike = _OMITTED,
        inclination: ArrayLike = _OMITTED,
        theta_g: ArrayLike = _OMITTED,
        position_angle: ArrayLike = _OMITTED,
        peak: ArrayLike = _OMITTED,
        rise: ArrayLike = _OMITTED,
        fall: ArrayLike = _OMITTED,
        speed: ArrayLike = _OMITTED,
        direction: ArrayLike = _OMITTED,
        field_tilt: ArrayLike = _OMITTED,
        field_azimuth: ArrayLike = _OMITTED,
        index: ArrayLike = _OMITTED,
        cone: ArrayLike = _OMITTED,
        cutoff: ArrayLike = _OMITTED,
        **parameters: ArrayLike,
    ) -> np.ndarray:
        """Compute χ² of one model, or of arrays of models. The log-likelihood is -χ²/2.

        Parameters
        ----------
        spin, inclination, theta_g, position_angle, peak, rise, fall, speed, direction : array_like
            Parameters of the default model, as `DualConeModel` describes them. Angles are in degrees.
        field_tilt, field_azimuth, index : array_like
            Its magnetic field and its spectral index.
        cone, cutoff : array_like, optional
            By default 90 and 15. A `cone` below 90 emits together with its mirror image.
        **parameters : array_like
            The parameters of any other model, all of which go by keyword. One whose default prior is a fixed value may
            be left out.

        Returns
        -------
        numpy.ndarray
            χ², in the shape to which the values broadcast.
        """
        named = {
            "spin": spin,
            "inclination": inclination,
            "theta_g": theta_g,
            "position_angle": position_angle,
            "peak": peak,
            "rise": rise,
            "fall": fall,
            "speed": speed,
            "direction": direction,
            "field_tilt": field_tilt,
            "field_azimuth": field_azimuth,
            "index": index,
            "cone": cone,
            "cutoff": cutoff,
        }
        given = {name: value for name, value in named.items() if value is not _OMITTED} | parameters
        model = self._closure_likelihood.model
        values = _complete_values(model, given)
        shape = validation.broadcast_shape(**values)
        if 0 in shape:
            return np.zeros(shape)
        for name, array in values.items():
            for extreme in array.min(), array.max():
                validation.real(name, extreme, *model.parameters[name].limits)
        flat_values = {name: np.broadcast_to(array, shape).ravel() for name, array in values.items()}
        return self._closure_likelihood.chi_square(flat_values).reshape(shape)[()]


def closure_likelihood_of(likelihood: Likelihood) -> ClosureLikelihood:
    """Check that a user's argument is a `Likelihood`, and give what it holds."""
    return validation.instance("likelihood", likelihood, Likelihood)._closure_likelihood

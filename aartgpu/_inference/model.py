"""`Model`, the interface through which a fit turns parameters into pictures, and the `Parameter`s that it declares."""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from dataclasses import KW_ONLY, dataclass
from typing import Any, NamedTuple, NoReturn, TypeAlias

import numpy as np

from .._core import validation
from .._core.errors import InputError
from .._core.types import Numbers
from .._core.units import DEGREES, LENGTH_IN_M, MICROARCSECONDS, OF_LIGHT_SPEED, PURE_NUMBER, Unit
from .._fluid.flows import FlowLike
from .._geodesics.cone import EQUATOR, checked_cones
from .._geodesics.view import View
from .._sources.base import Source, SourceLike, as_source
from .._sources.structure import Profile, RenderContext, UnknownStructure
from .._vlbi.sky import Sky
from .closure_data import ClosureData

# A fixed value, a uniform (low, high), or a normal {"mean": …, "sigma": …}.
Prior: TypeAlias = float | Numbers | Mapping[str, float]
CheckedPrior: TypeAlias = float | list[float] | dict[str, float]

_UNITS = {"": PURE_NUMBER, "°": DEGREES, "μas": MICROARCSECONDS, "M": LENGTH_IN_M, "c": OF_LIGHT_SPEED}
# The package reads these parameters itself, in the first of their units.
_FIXED_UNITS = {"theta_g": ("μas", "µas", "uas", "microarcsecond", ""), "position_angle": ("°", "deg", "degree", "")}
# The first two stand beside the parameters in `BestFit.modes`, and the last cannot be a method's keyword.
_RESERVED_NAMES = "chi_square", "found", "self"


@dataclass(frozen=True)
class Parameter:
    """One parameter of a `Model`.

    Parameters
    ----------
    prior : float, (float, float) or mapping
        The prior that a fit uses unless it is given another: a fixed value, a uniform (low, high), or a normal
        {"mean": …, "sigma": …}.
    limits : (float, float), optional
        The least and the greatest value that the model can take. Priors and values beyond them are refused, and a
        normal prior is cut off at them. By default there are none.
    unit : str, optional
        The unit of its values, for tables and figures. Astropy quantities are converted to it if it is "°", "μas", "c"
        or a unit that Astropy knows. "M" is the gravitational radius.
    periodic : bool, optional
        Whether it is an angle in degrees. A uniform prior that spans 360° then has no edges.

    Examples
    --------
    >>> radius = ag.Parameter((2, 10), limits=(0, 20), unit="M")
    >>> position_angle = ag.Parameter((-180, 180), unit="°", periodic=True)
    """

    prior: Prior
    _: KW_ONLY
    limits: tuple[float, float] = (-math.inf, math.inf)
    unit: str = ""
    periodic: bool = False

    def __post_init__(self) -> None:
        validation.instance("unit", self.unit, str)
        limits = validation.reals("limits", self.limits, finite=False, unit=unit_of_parameter(self))
        if limits.shape != (2,) or not limits[0] < limits[1]:
            raise InputError(f"limits must be two rising numbers, not {self.limits}")
        validation.store(self, limits=tuple(limits.tolist()), periodic=validation.flag("periodic", self.periodic))
        if self.periodic and self.unit not in _FIXED_UNITS["position_angle"]:
            raise InputError(f'a periodic parameter is an angle in degrees, so its unit is "°", not {self.unit!r}')
        prior = checked_prior("a parameter", self, self.prior)
        validation.store(self, prior=tuple(prior) if isinstance(prior, list) else prior)


def unit_of_parameter(parameter: Parameter) -> Unit:
    """Give the unit to which Astropy quantities are converted."""
    return _UNITS.get(parameter.unit, Unit(parameter.unit, {parameter.unit: 1}))


def is_whole_turn(low: float, high: float) -> bool:
    """Tell whether the span is 360°, to within the rounding of a sum or of a conversion from radians."""
    return math.isclose(high - low, 360, rel_tol=1e-12)


def checked_prior(name: str, parameter: Parameter, given: Prior) -> CheckedPrior:
    """Check a prior against the parameter's limits, and give it in bare numbers that JSON can hold."""
    limits = parameter.limits
    unit = unit_of_parameter(parameter)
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
    exceeds_a_turn = parameter.periodic and high - low > 360 and not is_whole_turn(low, high)
    if not low < high or exceeds_a_turn:
        raise InputError(
            f"the prior of {name} must rise, and by at most a whole turn, not run from {low:g} to {high:g}"
        )
    return [low, high]


class Model(ABC):
    """A family of pictures that `Likelihood`, `best_fit`, `sample_posterior` and `infer` can fit to observations.

    A subclass sets `parameters` and defines `build`. Each of its pictures is then rendered by a `Camera`, at time 0.
    That is 100 to 200 times slower than the kernels of `DualConeModel`, or some tens of times if the spin and the
    inclination are fixed, because the rays are then traced only once.

    Attributes
    ----------
    parameters : mapping of str to Parameter
        The parameters, in the order in which results list them. Two names have a meaning of their own.
        "position_angle", in degrees, turns the picture on the sky as that of `Sky` does, and is 0 for a model without
        it. "theta_g", in μas, must be that of the view which `build` returns, and `infer` derives the mass from it.
    polar_pairs : tuple of (str, str)
        Pairs of a size and its periodic angle, such as a speed and its direction. The sampler moves each pair as one
        vector, which is quicker where the size may be near 0. It does not change the posterior.

    See Also
    --------
    DualConeModel : The model that is fitted by default.

    Examples
    --------
    >>> class Ring(ag.Model):
    ...     parameters = {"theta_g": ag.Parameter((2, 6), unit="μas"), "radius": ag.Parameter((3, 8), unit="M")}
    ...
    ...     def build(self, values):
    ...         def ring(r, phi, t):
    ...             return np.exp(-((r - values["radius"]) ** 2))
    ...
    ...         return ag.View(0.5, 160, values["theta_g"]), ring, ag.Flow()
    """

    parameters: Mapping[str, Parameter]
    polar_pairs: tuple[tuple[str, str], ...] = ()

    @abstractmethod
    def build(
        self, values: Mapping[str, float]
    ) -> tuple[View, SourceLike, FlowLike] | tuple[View, SourceLike, FlowLike, Numbers]:
        """Make the objects that one set of values stands for.

        It must succeed everywhere within the priors, and the same values must always give the same picture.

        Parameters
        ----------
        values : mapping of str to float
            The value of every parameter, fixed or free.

        Returns
        -------
        view : View
            The black hole, the observer's inclination and the angular scale.
        source : Source or callable
            What emits, as `Camera.render` takes it.
        flow : BaseFlow or callable
            How it moves, as `Camera.render` takes it.
        cones : sequence of float, optional
            The polar angles of the surfaces that emit, in degrees. Leave it out for the equator.
        """

    def field_of_view(self, values: Mapping[str, float]) -> float:
        """Give the width of the camera's field of view, beyond which light is lost.

        Parameters
        ----------
        values : mapping of str to float
            The value of every parameter.

        Returns
        -------
        float
            The full width in M. It is 50 unless a subclass overrides this method.
        """
        return 50.0

    def residuals(self, values: Mapping[str, np.ndarray], data: ClosureData) -> np.ndarray:
        """Compare many models with the data. Override this only if there is a quicker way than through a `Camera`.

        Parameters
        ----------
        values : mapping of str to numpy.ndarray, shape (model,)
            The values of every parameter, within its limits.
        data : object
            The likelihood's data. `data.u` and `data.v` are the baselines of all its rows, east and north in Gλ.
            `data.residuals(visibilities)` gives the result from complex visibilities on them, shaped (model, row),
            which have the sign of `Observation.visibility`, any scale, and no scattering. `data.layers`,
            `data.quality`, `data.backend` and `data.terms` are those of the `Likelihood`.

        Returns
        -------
        numpy.ndarray, shape (model, term)
            Independent residuals of unit variance, whose squares add up to each model's χ².
        """
        columns = [column.tolist() for column in values.values()]
        models = [dict(zip(values, row, strict=True)) for row in zip(*columns, strict=True)]
        return data.residuals([_visibilities_by_camera(self, model, data) for model in models])


class ModelObjects(NamedTuple):
    """What `Model.build` gives, once it has been checked."""

    view: View
    source: SourceLike
    flow: FlowLike
    cones: tuple[float, ...]


def build_checked(model: Model, values: Mapping[str, float]) -> ModelObjects:
    """Call a model's `build`, and check what it returns. The camera checks the source and the flow."""
    built: Sequence[Any] = model.build(dict(values))
    if not isinstance(built, tuple | list) or len(built) not in (3, 4) or not isinstance(built[0], View):
        raise InputError(
            f"{model_name(model)}.build must return (view, source, flow) or (view, source, flow, cones), not "
            f"{str(built)[:80]}"
        )
    theta_g = built[0].theta_g
    if not math.isclose(theta_g, values.get("theta_g", theta_g), rel_tol=1e-9):
        raise InputError(
            f"{model_name(model)}.build was given theta_g = {values['theta_g']:g} μas, but returned a view with "
            f'{theta_g:g} μas: pass values["theta_g"] to the View, or give the parameter another name'
        )
    cones = built[3] if len(built) == 4 else EQUATOR
    return ModelObjects(built[0], built[1], built[2], checked_cones(cones))


def position_angle_of(values: Mapping[str, float]) -> float:
    return values.get("position_angle", 0.0)


def _has_edges(source: Source, view: View) -> bool:
    """Tell whether a source states that its intensity jumps at some radius."""
    structures = source.structure(RenderContext(view))
    return any(structure.edges for structure in structures if isinstance(structure, Profile | UnknownStructure))


def _visibilities_by_camera(model: Model, values: Mapping[str, float], data: ClosureData) -> np.ndarray:
    """Render one model, and give its visibilities on the data's baselines."""
    view, source, flow, cones = build_checked(model, values)
    fov = validation.positive(f"the result of {model_name(model)}.field_of_view", model.field_of_view(values))
    source = as_source(source)
    data._check_frequency(source.radiative_properties.frequency)
    camera = data._camera_for(view, cones, fov, source if _has_edges(source, view) else None)
    u, v = Sky(position_angle=position_angle_of(values)).screen_baselines(data.u, data.v)
    # A visibility depends on the baseline and on the angular scale only through their product.
    scale = view.theta_g / camera.view.theta_g
    return camera.render(source, flow).visibility_at(scale * u, scale * v)


def checked_model(given: Model) -> Model:
    """Refuse anything but a model whose parameters are properly declared."""
    if not isinstance(given, Model):
        raise InputError(f"model must be an instance of a subclass of Model, not {str(given)[:60]}")
    title = model_name(given)
    parameters = getattr(given, "parameters", None)
    if not isinstance(parameters, Mapping) or not parameters:
        raise InputError(f"{title}.parameters must map the name of each parameter to its Parameter")
    for name, parameter in parameters.items():
        if not isinstance(name, str) or not name.isidentifier() or name in _RESERVED_NAMES:
            raise InputError(
                f"{title} cannot have a parameter named {name!r}: use a Python identifier other than "
                f"{', '.join(_RESERVED_NAMES)}"
            )
        validation.instance(f"{title}.parameters[{name!r}]", parameter, Parameter)
        if name in _FIXED_UNITS and parameter.unit not in _FIXED_UNITS[name]:
            raise InputError(
                f"the unit of {title}'s {name} must be {_FIXED_UNITS[name][0]!r}, in which the package reads it, not "
                f"{parameter.unit!r}"
            )
    unpaired = set(parameters)
    for pair in given.polar_pairs:
        is_pair = isinstance(pair, tuple | list) and len(pair) == 2 and len(unpaired.intersection(pair)) == 2
        if not is_pair or not parameters[pair[1]].periodic:
            raise InputError(
                f"each of {title}.polar_pairs must name a size and then a periodic angle, which are parameters in no "
                f"other pair, not {pair!r}"
            )
        unpaired -= set(pair)
    return given


class StoredModel(Model):
    """What a file keeps of a user's model: its name and its parameters, but none of its code."""

    def __init__(self, record: Mapping[str, Any]) -> None:
        self.name = str(record["name"])
        self.polar_pairs = tuple((size, angle) for size, angle in record["polar_pairs"])
        self.parameters = {name: _parameter_from(fields) for name, fields in record["parameters"].items()}

    def build(self, values: Mapping[str, float]) -> NoReturn:
        raise InputError(
            f"this fit was read from a file, which does not hold the code of its model {self.name}: pass its "
            "`parameters` to the `build` of that model"
        )


def model_name(model: Model) -> str:
    """Give the name of a model's class, without its module, which differs between a script and an import of it."""
    return model.name if isinstance(model, StoredModel) else type(model).__name__


def model_record(model: Model) -> dict[str, Any]:
    """Describe a model in values that JSON can hold, from which `StoredModel` is made. A missing limit is None."""
    parameters = {
        name: {**vars(parameter), "limits": [end if math.isfinite(end) else None for end in parameter.limits]}
        for name, parameter in model.parameters.items()
    }
    return {"name": model_name(model), "parameters": parameters, "polar_pairs": model.polar_pairs}


def _parameter_from(fields: Mapping[str, Any]) -> Parameter:
    low, high = fields["limits"]
    limits = -math.inf if low is None else low, math.inf if high is None else high
    return Parameter(fields["prior"], limits=limits, unit=fields["unit"], periodic=fields["periodic"])

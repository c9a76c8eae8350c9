"""The model that is fitted by default: its parameters, the objects that they stand for, and the sense of its orbit."""

from __future__ import annotations

import math
from collections.abc import Mapping
from types import MappingProxyType
from typing import Literal, TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from .._core.types import Numbers
from .._fluid.flows import BoostedFlow, FlowLike
from .._fluid.magnetic import FluidField
from .._geodesics.cone import EQUATOR
from .._geodesics.view import View
from .._sources.base import SourceLike
from .._sources.profiles import STEEPEST, DoublePowerLaw
from .._transfer.power_law import SPECTRAL_INDEX_LIMITS, PowerLawSynchrotron
from .closure_data import ClosureData
from .launch import fused_residuals
from .model import Model, Parameter

Sense: TypeAlias = Literal["prograde", "retrograde", "neither"]

_ANY_ANGLE = Parameter((-180, 180), limits=(-1e6, 1e6), unit="°", periodic=True)
# Turning the system over, or reversing its field, gives the same image. The default priors leave those copies out.
PARAMETERS: Mapping[str, Parameter] = MappingProxyType(
    {
        "spin": Parameter((-1, 1), limits=(-1, 1)),
        "inclination": Parameter((100, 180), limits=(0, 180), unit="°"),
        "theta_g": Parameter((1.5, 7), limits=(1e-3, 1e3), unit="μas"),
        "position_angle": _ANY_ANGLE,
        "peak": Parameter((1, 10), limits=(0.1, 100), unit="M"),
        "rise": Parameter((0.1, 10), limits=(-STEEPEST, STEEPEST)),
        "fall": Parameter((0.1, 10), limits=(-STEEPEST, STEEPEST)),
        "speed": Parameter((0, 0.9), limits=(0, 0.99), unit="c"),
        "direction": _ANY_ANGLE,
        "field_tilt": Parameter((0, 90), limits=(0, 180), unit="°"),
        "field_azimuth": _ANY_ANGLE,
        "index": Parameter((-1, 3), limits=SPECTRAL_INDEX_LIMITS),
        "cone": Parameter(EQUATOR, limits=(1, EQUATOR), unit="°"),
        "cutoff": Parameter(15, limits=(2, 100), unit="M"),
    }
)


class DualConeModel(Model):
    """Synchrotron light from the equator or from two mirrored cones, which is the model that is fitted by default.

    It is a `PowerLawSynchrotron` of a `DoublePowerLaw` in a `BoostedFlow`. One kernel takes it from its parameters to
    χ², without a camera. A subclass that overrides `build` or `field_of_view`, or widens a parameter's limits, goes
    through a `Camera` like any other `Model`.

    Attributes
    ----------
    parameters : mapping of str to Parameter
        "spin", "inclination" and "theta_g" of the `View`; "position_angle" of the `Sky`; "peak", "rise", "fall" and
        "cutoff" of the profile; "speed" and "direction" of the flow; "field_tilt" and "field_azimuth", for a field of
        (sin tilt cos azimuth, sin tilt sin azimuth, cos tilt) in the fluid's frame; the spectral "index"; and "cone",
        the polar angle of the northern cone, which is 90 for the equator. Angles are in degrees.
    polar_pairs : tuple of (str, str)
        The flow's speed and direction, and the field's tilt and azimuth.

    Examples
    --------
    >>> ag.DualConeModel().parameters["theta_g"].prior
    (1.5, 7.0)
    """

    parameters = PARAMETERS
    polar_pairs: tuple[tuple[str, str], ...] = ("speed", "direction"), ("field_tilt", "field_azimuth")

    def build(self, values: Mapping[str, float]) -> tuple[View, SourceLike, FlowLike, Numbers]:
        """Make the objects that one set of values stands for.

        Parameters
        ----------
        values : mapping of str to float
            The value of every parameter.

        Returns
        -------
        view : View
        source : PowerLawSynchrotron
        flow : BoostedFlow
        cones : list of float
            The equator, or a cone and its mirror image.
        """
        view = View(values["spin"], values["inclination"], values["theta_g"])
        profile = DoublePowerLaw(values["peak"], values["rise"], values["fall"], values["cutoff"])
        source = PowerLawSynchrotron(profile, FluidField(*fluid_field(values)), values["index"])
        flow = BoostedFlow(values["speed"], values["direction"])
        return view, source, flow, sorted({values["cone"], 180 - values["cone"]})

    def field_of_view(self, values: Mapping[str, float]) -> float:
        """Give a field of view that holds all the light.

        Parameters
        ----------
        values : mapping of str to float
            The value of every parameter.

        Returns
        -------
        float
            The full width in M, which reaches 11 M beyond the cutoff on each side.
        """
        return 2 * values["cutoff"] + 22

    def residuals(self, values: Mapping[str, np.ndarray], data: ClosureData) -> np.ndarray:
        """Compare many models with the data, in a few launches of one kernel.

        Parameters
        ----------
        values : mapping of str to numpy.ndarray, shape (model,)
            The values of every parameter, within its limits.
        data : object
            The likelihood's data, as for `Model.residuals`.

        Returns
        -------
        numpy.ndarray, shape (model, term)
            Independent residuals of unit variance, whose squares add up to each model's χ².
        """
        if _suits_the_kernels(self):
            return fused_residuals(values, data)
        return super().residuals(values, data)


DEFAULT_MODEL = DualConeModel()


def _keeps_method(model: Model, name: str) -> bool:
    """Tell whether a model has this method as `DualConeModel` defines it."""
    return getattr(getattr(model, name), "__func__", None) is getattr(DualConeModel, name)


def _suits_the_kernels(model: Model) -> bool:
    """Tell whether a model has the physics of the kernels, and only values for which they are made."""
    if not _keeps_method(model, "build") or not _keeps_method(model, "field_of_view"):
        return False
    for name, built_in in PARAMETERS.items():
        if name not in model.parameters:
            return False
        low, high = model.parameters[name].limits
        if low < built_in.limits[0] or high > built_in.limits[1]:
            return False
    return True


def is_fused(model: Model) -> bool:
    """Tell whether a model's residuals are those of the kernels, which can then sum χ² as well."""
    return _keeps_method(model, "residuals") and _suits_the_kernels(model)


def is_default(model: Model) -> bool:
    """Tell whether this is `DualConeModel` itself, with nothing changed. Files record any other model."""
    return type(model) is DualConeModel and not vars(model)


def fluid_field(values: Mapping[str, float]) -> list[float]:
    """Give the direction of the magnetic field in the fluid's frame, as (radial, azimuthal, vertical)."""
    tilt = math.radians(values["field_tilt"])
    azimuth = math.radians(values["field_azimuth"])
    return [math.sin(tilt) * math.cos(azimuth), math.sin(tilt) * math.sin(azimuth), math.cos(tilt)]


def azimuthal_sign(values: Mapping[str, ArrayLike]) -> np.ndarray:
    """Give 1 for gas that moves toward +φ past the ZAMO, -1 for the other way, and 0 for gas that moves radially."""
    velocity = np.multiply(values["speed"], np.sin(np.radians(values["direction"])))
    return np.asarray(np.sign(velocity.round(12)))  # the sine of 180° is not quite 0


def orbit_sign(values: Mapping[str, ArrayLike]) -> np.ndarray:
    """Give 1 where the angular momenta of the gas and the hole are parallel, -1 where opposed, and 0 if one is 0.

    Turning the whole system over changes the signs of both the spin and the gas's azimuthal velocity, and leaves the
    image as it was. So the sign of the spin alone does not say whether the orbit is prograde, but their product's does.
    """
    return np.asarray(np.sign(values["spin"]) * azimuthal_sign(values))


def orbit_sense(values: Mapping[str, float]) -> Sense:
    sign = orbit_sign(values)
    if sign == 0:
        return "neither"
    return "prograde" if sign > 0 else "retrograde"

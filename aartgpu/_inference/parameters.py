"""The parameters of the model that is fitted, and the objects that they stand for."""

import math
from collections.abc import Mapping
from typing import NamedTuple

from .._core.units import DEGREES, LENGTH_IN_M, MICROARCSECONDS, OF_LIGHT_SPEED, PURE_NUMBER, Unit
from .._fluid.flows import BoostedFlow
from .._fluid.magnetic import FluidField
from .._geodesics.cone import EQUATOR
from .._geodesics.view import View
from .._sources.profiles import STEEPEST, DoublePowerLaw
from .._transfer.power_law import SPECTRAL_INDEX_LIMITS, PowerLawSynchrotron


class Parameter(NamedTuple):
    limits: tuple[float, float]
    usual: tuple[float, float] | float  # its default prior
    unit: str = ""
    periodic: bool = False


_ANY_ANGLE = Parameter((-1e6, 1e6), (-180.0, 180.0), "°", periodic=True)
# Turning the system over, or reversing its field, gives the same image. The default priors leave those copies out.
PARAMETERS = {
    "spin": Parameter((-1, 1), (-1.0, 1.0)),
    "inclination": Parameter((0, 180), (100.0, 180.0), "°"),
    "theta_g": Parameter((1e-3, 1e3), (1.5, 7.0), "μas"),
    "position_angle": _ANY_ANGLE,
    "peak": Parameter((0.1, 100), (1.0, 10.0), "M"),
    "rise": Parameter((-STEEPEST, STEEPEST), (0.1, 10.0)),
    "fall": Parameter((-STEEPEST, STEEPEST), (0.1, 10.0)),
    "speed": Parameter((0, 0.99), (0.0, 0.9), "c"),
    "direction": _ANY_ANGLE,
    "field_tilt": Parameter((0, 180), (0.0, 90.0), "°"),
    "field_azimuth": _ANY_ANGLE,
    "index": Parameter(SPECTRAL_INDEX_LIMITS, (-1.0, 3.0)),
    "cone": Parameter((1, EQUATOR), EQUATOR, "°"),
    "cutoff": Parameter((2, 100), 15.0, "M"),
}
_UNITS = {"": PURE_NUMBER, "°": DEGREES, "μas": MICROARCSECONDS, "M": LENGTH_IN_M, "c": OF_LIGHT_SPEED}


def unit_of_parameter(name: str) -> Unit:
    return _UNITS[PARAMETERS[name].unit]


def fluid_field(values: Mapping[str, float]) -> list[float]:
    tilt, azimuth = math.radians(values["field_tilt"]), math.radians(values["field_azimuth"])
    return [math.sin(tilt) * math.cos(azimuth), math.sin(tilt) * math.sin(azimuth), math.cos(tilt)]


def cones_of(values: Mapping[str, float]) -> list[float]:
    return sorted({values["cone"], 180 - values["cone"]})


def objects_of(values: Mapping[str, float]) -> tuple[View, PowerLawSynchrotron, BoostedFlow]:
    profile = DoublePowerLaw(values["peak"], values["rise"], values["fall"], values["cutoff"])
    source = PowerLawSynchrotron(profile, FluidField(*fluid_field(values)), values["index"])
    return (
        View(values["spin"], values["inclination"], values["theta_g"]),
        source,
        BoostedFlow(values["speed"], values["direction"]),
    )

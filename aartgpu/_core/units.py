"""The units of public arguments, and the conversion of Astropy's quantities to them.

Astropy is optional and slow to load, so it is never imported here: whoever holds a quantity has loaded it already.
"""

import sys
from collections.abc import Mapping
from typing import Any, NamedTuple

from .constants import LIGHT_SPEED, SUN_LENGTH
from .errors import InputError


class Unit(NamedTuple):
    """The unit in which an argument's bare numbers are taken."""

    name: str  # as messages give it
    factors: Mapping[str, float]  # for each Astropy unit that can be converted, its size in this unit
    advice: str = ""  # on converting a quantity of any other kind


PURE_NUMBER = Unit("pure numbers", {"": 1})
DEGREES = Unit("degrees", {"deg": 1})
MICROARCSECONDS = Unit("μas", {"uas": 1})
SECONDS = Unit("seconds", {"s": 1})
HOURS = Unit("hours", {"h": 1})
DAYS = Unit("days", {"d": 1})
DATE = Unit("days of the modified Julian date", {"d": 1})  # an Astropy Time is converted too
METRES = Unit("metres", {"m": 1})
KILOMETRES = Unit("km", {"km": 1})
PARSECS = Unit("parsecs", {"pc": 1})
SUNS = Unit("solar masses", {"solMass": 1})
GIGAHERTZ = Unit("GHz", {"GHz": 1}, "a wavelength converts with .to(u.GHz, u.spectral())")
FRAME_RATE = Unit("frames a second", {"Hz": 1})
JANSKYS = Unit("Jy", {"Jy": 1})
KELVINS = Unit("K", {"K": 1}, "an energy converts with .to(u.K, u.temperature_energy())")
GAUSS = Unit("G", {"G": 1})
PER_CUBIC_CENTIMETRE = Unit("cm⁻³", {"cm-3": 1})
OF_LIGHT_SPEED = Unit("units of c", {"m/s": 1 / LIGHT_SPEED, "": 1})
# These three need a mass or a frequency to convert a length or a time. Where one is known, use the functions below.
LENGTH_IN_M = Unit("M", {}, "no mass is known here, so divide a length by GM/c², or an angle by theta_g")
TIME_IN_M = Unit("M", {}, "no mass is known here, so divide a time by GM/c³")
GIGA_WAVELENGTHS = Unit(
    "Gλ", {"1/rad": 1e-9, "": 1e-9}, "no frequency is known here, so divide a length by 10⁹ wavelengths"
)
RADIANS_PER_M = Unit("radians per M", {"rad": 1}, "no mass is known here, so multiply a rate by GM/c³")
PER_M = Unit("1/M", {}, "no mass is known here, so multiply an inverse length by GM/c²")
# A source's values may be a property of the gas, and are then in one of these.
GAS_UNITS = PER_CUBIC_CENTIMETRE, KELVINS, GAUSS
INTENSITY = Unit(
    "arbitrary units",
    {"": 1},
    "only a density, a temperature or a magnetic strength can have a unit, so give any other quantity's .value",
)


def screen_length(theta_g: float) -> Unit:
    """Give the unit M on the screen, to which an angle converts at `theta_g` μas per M."""
    return LENGTH_IN_M._replace(factors={"uas": 1 / theta_g})


def time_for_mass(mass: float | None) -> Unit:
    """Give the unit M of time, to which a duration converts if the `mass` in suns is known."""
    if mass is None:
        return TIME_IN_M
    return Unit("M", {"s": LIGHT_SPEED / (SUN_LENGTH * mass)})


def giga_wavelengths_at(frequency: float | None) -> Unit:
    """Give the unit Gλ, to which a length converts if the `frequency` in GHz is known."""
    if frequency is None:
        return GIGA_WAVELENGTHS
    return Unit("Gλ", {**GIGA_WAVELENGTHS.factors, "m": frequency / LIGHT_SPEED})


def _as_plain_quantity(value: object) -> object:
    """Turn a TimeDelta into its duration, and an EarthLocation into its geocentric (x, y, z). All else is kept."""
    astropy_time = sys.modules.get("astropy.time")
    if astropy_time and isinstance(value, astropy_time.TimeDelta):
        return value.to("s")
    astropy_coordinates = sys.modules.get("astropy.coordinates")
    if astropy_coordinates and isinstance(value, astropy_coordinates.EarthLocation):
        return sys.modules["astropy.units"].Quantity(value.geocentric)
    return value


def _astropy_unit_of(value: object) -> Any:
    """Give the unit of a quantity, or of the first quantity in a list, or None for bare numbers."""
    astropy_units = sys.modules.get("astropy.units")
    if astropy_units is None:
        return None
    if isinstance(value, list | tuple):
        units = map(_astropy_unit_of, value)
        return next((unit for unit in units if unit is not None), None)
    given = getattr(_as_plain_quantity(value), "unit", None)
    return given if isinstance(given, astropy_units.UnitBase | astropy_units.FunctionUnitBase) else None


def is_quantity(value: object) -> bool:
    return _astropy_unit_of(value) is not None


def is_angle(value: object) -> bool:
    """Tell whether this is a quantity, or a list of them, in a unit of angle."""
    given = _astropy_unit_of(value)
    return given is not None and bool(given.is_equivalent("rad"))


def as_quantity(value: object) -> object:
    """Turn an Astropy unit into a quantity of one such unit. All else is returned as it is."""
    astropy_units = sys.modules.get("astropy.units")
    if astropy_units and isinstance(value, astropy_units.UnitBase):
        return 1 * value
    return value


def unit_of_source(value: object) -> Unit:
    """Give the unit to which a source's values convert: one of `GAS_UNITS` if they fit it, or else `INTENSITY`."""
    given = _astropy_unit_of(value)
    for unit in GAS_UNITS:
        if given is not None and any(map(given.is_equivalent, unit.factors)):
            return unit
    return INTENSITY


def bare(name: str, value: object, unit: Unit = PURE_NUMBER) -> object:
    """Convert a quantity, a table's column or a list that holds them to bare numbers. All else is returned as it is.

    A quantity without any unit counts as a bare number.
    """
    astropy_units = sys.modules.get("astropy.units")
    if astropy_units is None:
        return value
    if isinstance(value, list | tuple):
        converted = [bare(name, element, unit) for element in value]
        unchanged = all(new is old for new, old in zip(converted, value, strict=True))
        return value if unchanged else converted
    astropy_time = sys.modules.get("astropy.time")
    if unit is DATE and astropy_time and isinstance(value, astropy_time.Time):
        return value.utc.mjd
    value = _as_plain_quantity(value)
    given = _astropy_unit_of(value)
    if given is None:
        return value
    quantity = astropy_units.Quantity(value, subok=True)
    if given == astropy_units.dimensionless_unscaled:
        return quantity.value
    for known, factor in unit.factors.items():
        if given.is_equivalent(known):
            return quantity.to_value(known) * factor
    advice = f": {unit.advice}" if unit.advice else ""
    raise InputError(f"{name} is in {unit.name}, to which a quantity in the unit '{given}' cannot be converted{advice}")

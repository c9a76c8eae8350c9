"""Astropy's quantities in a configuration that is given as a mapping, converted to the units of their keys."""

import sys
from collections.abc import Mapping
from typing import Any

import numpy as np

from .._core import units as _units, validation
from .._core.units import Unit, bare
from .._film.look import FRAME_RATE
from .._geodesics.view import View
from .._io.observation_tables import read_observation
from .._vlbi.known_sources import SGR_A, known_source
from .._vlbi.sky import Sky, theta_g, with_observed_source
from .sources import THERMAL


def has_unit(value: object) -> bool:
    """Tell whether this is one of Astropy's quantities or times."""
    astropy_time = sys.modules.get("astropy.time")
    is_time = astropy_time is not None and isinstance(value, astropy_time.Time)
    return is_time or (isinstance(value, np.ndarray) and _units.is_quantity(value))


def holds_units(value: object) -> bool:
    """Tell whether there is a quantity anywhere in some settings."""
    if isinstance(value, dict):
        return any(map(holds_units, value.values()))
    return any(map(holds_units, value)) if isinstance(value, list) else has_unit(value)


def _by_key(units: Mapping[str, Unit]) -> dict[str, Unit]:
    return {key: unit for keys, unit in units.items() for key in keys.split()}


# A key has the same unit in every table, unless it is listed with its table's name.
_FIXED_UNITS = _by_key(
    {
        "inclination direction cones opening_angle angles elevations phase_error roll azimuth": _units.DEGREES,
        "on_ring position_angle ra dec phase": _units.DEGREES,
        "theta_g diameter_hint max_diameter": _units.MICROARCSECONDS,
        "frequency frequencies bandwidth flux_frequency": _units.GIGAHERTZ,
        "interval integration average": _units.SECONDS,
        "hours": _units.HOURS,
        "days": _units.DAYS,
        "mjd": _units.DATE,
        "flux": _units.JANSKYS,
        "mass": _units.SUNS,
        "distance": _units.PARSECS,
        "speed": _units.OF_LIGHT_SPEED,
        "density": _units.PER_CUBIC_CENTIMETRE,
        "temperature": _units.KELVINS,
        "strength": _units.GAUSS,
        "steepness": _units.PER_M,
        "fps": FRAME_RATE,
        "data.min_baseline": _units.GIGA_WAVELENGTHS,
    }
)


def _converted(value: Any, table: str, key: str, units: Mapping[str, Unit]) -> Any:
    if isinstance(value, dict):
        return {name: _converted(each, table, name, units) for name, each in value.items()}
    if isinstance(value, list):
        return [_converted(each, table, key, units) for each in value]
    if not has_unit(value):
        return value
    unit = units.get(f"{table}.{key}") or units.get(key, _units.PURE_NUMBER)
    return np.asarray(bare(f"{table}.{key}", value, unit)).tolist()


def in_fixed_units(tables: dict[str, Any], names: tuple[str, ...]) -> dict[str, Any]:
    """Convert the quantities in the named tables, whose units do not depend on the black hole."""
    return {**tables, **{name: _converted(tables[name], name, "", _FIXED_UNITS) for name in names if name in tables}}


def _black_hole(config: dict[str, Any]) -> tuple[float, float, float]:
    """Give the mass, theta_g and the frequency, with what Sgr A* or a real observation fills in for their defaults."""
    keys = config["sky"]
    mass = validation.positive("sky.mass", keys["mass"])
    frequency = validation.positive("sky.frequency", keys["frequency"])
    sky = Sky(ra=keys["ra"], dec=keys["dec"], mass=mass, name=keys["name"])
    if config["observation"] and config["observation"]["path"]:
        rows = read_observation(config["observation"]["path"])
        sky = with_observed_source(sky, rows.name, rows.ra, rows.dec)
        if frequency == Sky.frequency:
            frequency = rows.frequency
    distance = keys["distance"]
    if known_source(sky.name, sky.ra, sky.dec) is SGR_A:
        distance = distance or SGR_A.distance
    scale = config["view"]["theta_g"] or (theta_g(sky.mass, distance) if distance else View.theta_g)
    return sky.mass, validation.positive("view.theta_g", scale), frequency


def without_quantities(config: dict[str, Any]) -> dict[str, Any]:
    """Convert every quantity in a configuration that holds all its keys. [sky] and [view] give the size of M."""
    if not holds_units(config):
        return config
    config = in_fixed_units(config, ("sky", "view"))
    mass, scale, frequency = _black_hole(config)
    time = _units.time_for_mass(mass)
    length = Unit("M", {"m": 1 / (_units.SUN_LENGTH * mass), "uas": 1 / scale})
    baseline = _units.giga_wavelengths_at(frequency)
    rate = Unit("radians per M", {"rad/s": 1 / time.factors["s"], "rad": 1})
    cuts = config["visibility"]
    if cuts and not isinstance(cuts["angles"], list) and _units.is_angle(cuts["angles"]):
        config["visibility"] = {**cuts, "angles": [cuts["angles"]]}  # since a bare number would be a count
    scaled = {
        "fov spacing size centre mu width cutoff radius source.peak": length,
        "start duration time lifetime": time,
        "min_baseline max_baseline step window": baseline,
        "angular_velocity": rate,
        "visibility.noise": _units.JANSKYS if config["source"][0]["kind"] == THERMAL else _units.PURE_NUMBER,
    }
    units = _FIXED_UNITS | _by_key(scaled)
    return {name: _converted(table, name, "", units) for name, table in config.items()}

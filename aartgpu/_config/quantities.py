"""Convert Astropy's quantities, in a configuration that is given as a mapping, to the units that their keys declare."""

import sys
from collections.abc import Mapping, Sequence
from typing import Any, TypeAlias, cast

import numpy as np

from .._core import units, validation
from .._core.constants import SUN_LENGTH
from .._core.keys import SOURCE_FLUX, Key
from .._core.schema import TABLES, Config
from .._core.units import Unit
from .._io.observation_tables import read_observation
from .build_sky import angular_scale, completed_sky
from .kinds import declared_keys
from .sources import THERMAL

# Pairs of a unit that a key declares, such as M, and the same unit with its size in this configuration.
SizedUnits: TypeAlias = Sequence[tuple[Unit, Unit]]


def has_unit(value: object) -> bool:
    """Tell whether this is one of Astropy's quantities or times."""
    astropy_time = sys.modules.get("astropy.time")
    is_time = astropy_time is not None and isinstance(value, astropy_time.Time)
    return is_time or (isinstance(value, np.ndarray) and units.is_quantity(value))


def holds_units(value: object) -> bool:
    """Tell whether there is a quantity anywhere in some settings."""
    if isinstance(value, dict):
        return any(map(holds_units, value.values()))
    if isinstance(value, list):
        return any(map(holds_units, value))
    return has_unit(value)


def _convert_value(value: Any, table: str, key: str, unit: Unit | Mapping[str, Unit], sized_units: SizedUnits) -> Any:
    """Convert the quantities in one key's value, which may be a list or hold tables of its own."""
    if isinstance(value, list):
        return [_convert_value(item, table, key, unit, sized_units) for item in value]
    if isinstance(value, dict):
        inner_units = {} if isinstance(unit, Unit) else unit
        return {
            name: _convert_value(item, table, name, inner_units.get(name, units.PURE_NUMBER), sized_units)
            for name, item in value.items()
        }
    if not has_unit(value):
        return value
    target = unit if isinstance(unit, Unit) else units.PURE_NUMBER
    for declared, sized in sized_units:
        if unit is declared:
            target = sized
    return np.asarray(units.bare(f"{table}.{key}", value, target)).tolist()


def convert_table(
    name: str, table: Mapping[str, Any], keys: Mapping[str, Key], sized_units: SizedUnits = ()
) -> dict[str, Any]:
    """Convert the quantities in the table `name` to bare numbers, in the units that its `keys` declare."""
    converted = dict(table)
    for key, declaration in keys.items():
        converted[key] = _convert_value(table[key], name, key, declaration.unit, sized_units)
    return converted


def _sized_units(config: Config) -> SizedUnits:
    """Find the size of the units that depend on the black hole, the frequency or the source.

    They follow from the sky that the run will have, with what Sgr A* or a real observation fills in. [sky] and [view]
    must hold bare numbers already.
    """
    observation = config["observation"]
    rows = None
    if observation and observation["path"]:
        rows = read_observation(observation["path"])
    sky = completed_sky(config, rows)
    theta_g = validation.positive("view.theta_g", angular_scale(sky, config["view"]["theta_g"]))
    time = units.time_for_mass(sky["mass"])
    length = Unit("M", {"m": 1 / (SUN_LENGTH * sky["mass"]), "uas": 1 / theta_g})
    angular_velocity = Unit("radians per M", {"rad/s": 1 / time.factors["s"], "rad": 1})
    is_plasma = config["source"][0]["kind"] == THERMAL
    return [
        (units.LENGTH_IN_M, length),
        (units.TIME_IN_M, time),
        (units.RADIANS_PER_M, angular_velocity),
        (units.GIGA_WAVELENGTHS, units.giga_wavelengths_at(sky["frequency"])),
        (SOURCE_FLUX, units.JANSKYS if is_plasma else units.PURE_NUMBER),
    ]


def without_quantities(config: dict[str, Any]) -> dict[str, Any]:
    """Convert every quantity in a configuration that holds all its keys."""
    if not holds_units(config):
        return config
    config = dict(config)
    for name in "sky", "view":  # these come first, because they give the size of M
        config[name] = convert_table(name, config[name], TABLES[name])
    sized_units = _sized_units(cast(Config, config))

    cuts = config["visibility"]
    if cuts and not isinstance(cuts["angles"], list) and units.is_angle(cuts["angles"]):
        config["visibility"] = {**cuts, "angles": [cuts["angles"]]}  # since a bare number would be a count

    def convert(name: str, table: dict[str, Any]) -> dict[str, Any]:
        return convert_table(name, table, declared_keys(name, table), sized_units)

    for name in TABLES:
        if config[name]:
            config[name] = convert(name, config[name])
    config["source"] = [convert("source", table) for table in config["source"]]
    return config

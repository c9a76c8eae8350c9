"""The tables of a fit's configuration, which are declared and filled as those of a run are."""

from collections.abc import Collection, Mapping
from pathlib import Path
from typing import Annotated, Literal, TypedDict, cast

from .._core import validation
from .._core.keys import Key, keys_of
from .._core.types import PathLike
from .._core.units import GIGA_WAVELENGTHS, PARSECS, SECONDS
from .._inference.dual_cone import PARAMETERS
from .._inference.model import Prior
from .._inference.posterior import EFFECTIVE_SAMPLES, LIVE_POINTS, MOST_MODELS
from .load import (
    PRIORS,
    Overrides,
    Settings,
    fill_table,
    normal_spelling,
    normalize_overrides,
    overridden,
    read_settings,
    refuse_repeated_keys,
    require_table,
)
from .quantities import convert_table

PRESET = "simulated"


class DataKeys(TypedDict):
    average: Annotated[Literal["scan", False] | float, Key("scan", "or seconds, or false", unit=SECONDS)]
    min_baseline: Annotated[float, Key(0.1, "Gλ; shorter ones see more than the black hole", unit=GIGA_WAVELENGTHS)]
    error: Annotated[float | None, Key(None, "fraction added to the errors; unset, 0.01 unless it is scan averages")]
    without: Annotated[list[str], Key([], "stations to leave out")]
    scattering: Annotated[bool, Key(False, "blur the model as Sgr A* is")]
    distance: Annotated[
        float | None, Key(None, "parsecs, for the mass; unset, that of M87* or Sgr A* by name", unit=PARSECS)
    ]


class FitKeys(TypedDict):
    layers: Annotated[int, Key(2, "from 1 to 3")]
    quality: Annotated[float, Key(1.0, "multiplies the nodes in each direction")]
    starts: Annotated[int, Key(192, "of the search for the best fit")]
    posterior: Annotated[bool, Key(True, "false stops at the best fit")]
    guided: Annotated[bool, Key(True, "sample round the modes that the search found; false may take hours")]
    live_points: Annotated[int, Key(LIVE_POINTS, "for each mode")]
    effective_samples: Annotated[int, Key(EFFECTIVE_SAMPLES, "at which it stops")]
    most_models: Annotated[int, Key(MOST_MODELS, "at which it gives up; --resume may raise these two")]
    seed: Annotated[int, Key(0, "of the search, the sampler and simulated data")]


class FitSettings(TypedDict):
    """A loaded configuration of a fit. The names in `priors` are the model's, and are not checked here."""

    data: DataKeys
    priors: dict[str, Prior]
    fit: FitKeys


TABLES = {"data": keys_of(DataKeys), "fit": keys_of(FitKeys)}


def _parameter_meant(typed: str, parameter_names: Collection[str]) -> str:
    """Give the parameter that a key of [priors] names in any letter case, or else the key as it was typed."""
    matches = [name for name in parameter_names if normal_spelling(name) == normal_spelling(typed)]
    return matches[0] if len(matches) == 1 else typed


def _respell_priors(name: str, value: object, parameter_names: Collection[str]) -> tuple[str, object]:
    """Spell as the model does the parameters in one table or override. Any but [priors] is left as it is."""
    table, dot, key = name.partition(".")
    if table == PRIORS and dot:
        return f"{PRIORS}.{_parameter_meant(key, parameter_names)}", value
    if table == PRIORS and isinstance(value, dict):
        priors = {_parameter_meant(typed, parameter_names): prior for typed, prior in value.items()}
        refuse_repeated_keys(value, priors)
        return name, priors
    return name, value


def _merged(preset: Settings, own: Settings) -> Settings:
    """Lay the user's tables over the preset's, key by key."""
    merged = dict(preset)
    for name, table in own.items():
        if isinstance(table, dict):
            merged[name] = {**preset.get(name, {}), **table}
        else:
            merged[name] = table
    return merged


def in_fixed_units(tables: Settings, names: tuple[str, ...]) -> Settings:
    """Convert the quantities in the named tables of a fit, whose units do not depend on the black hole."""
    converted = dict(tables)
    for name in names:
        converted[name] = convert_table(name, tables[name], TABLES[name])
    return converted


def load_fit_settings(
    config: PathLike | Mapping[str, object] | None,
    overrides: Overrides,
    simulated: bool,
    parameter_names: Collection[str] = tuple(PARAMETERS),
) -> FitSettings:
    """Load the configuration of a fit, on top of the preset's if the data are `simulated`.

    A key of [priors] may name one of the model's `parameter_names` in any letter case. Any other passes through as it
    was typed, for the model to check.
    """
    preset = read_settings(Path(__file__).with_name(f"{PRESET}.toml")) if simulated else {}
    typed = read_settings(config) if config else {}
    own = dict(_respell_priors(name, table, parameter_names) for name, table in typed.items())
    overrides = [_respell_priors(key, value, parameter_names) for key, value in normalize_overrides(overrides)]
    given = overridden(_merged(preset, own), overrides)
    for name in given:
        validation.choice("a table of a fit", name, [*TABLES, PRIORS])
    settings = {PRIORS: require_table(given.get(PRIORS, {}), "[priors]")}
    for name, keys in TABLES.items():
        settings[name] = fill_table(given.get(name, {}), keys, f"[{name}]")
    return cast(FitSettings, in_fixed_units(settings, tuple(TABLES)))

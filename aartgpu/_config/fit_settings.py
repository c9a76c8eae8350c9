"""The tables of a fit's configuration."""

from collections.abc import Mapping
from pathlib import Path
from typing import Annotated, Literal, TypedDict, cast

from .._core import validation
from .._core.errors import InputError
from .._core.schema import Key, keys_of
from .._core.types import PathLike
from .._inference.posterior import EFFECTIVE_SAMPLES, LIVE_POINTS, MOST_MODELS
from .._inference.priors import Prior
from .load import Overrides, filled, overridden, read_settings, tidied_pairs

PRESET = "simulated"


class DataKeys(TypedDict):
    average: Annotated[Literal["scan", False] | float, Key("scan", "or seconds, or false")]
    min_baseline: Annotated[float, Key(0.1, "Gλ; shorter ones see more than the black hole")]
    error: Annotated[float | None, Key(None, "fraction added to the errors; unset, 0.01 unless it is scan averages")]
    without: Annotated[list[str], Key([], "stations to leave out")]
    scattering: Annotated[bool, Key(False, "blur the model as Sgr A* is")]
    distance: Annotated[float | None, Key(None, "parsecs, for the mass; unset, that of M87* or Sgr A* by name")]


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
    data: DataKeys
    priors: dict[str, Prior]
    fit: FitKeys


TABLES = {"data": keys_of(DataKeys), "fit": keys_of(FitKeys)}


def load_fit_settings(
    config: PathLike | Mapping[str, object] | None, overrides: Overrides, simulated: bool
) -> FitSettings:
    given = read_settings(Path(__file__).with_name(f"{PRESET}.toml")) if simulated else {}
    for name, table in read_settings(config).items() if config else ():
        given[name] = {**given.get(name, {}), **table} if isinstance(table, dict) else table
    for name in (given := overridden(given, tidied_pairs(overrides))):
        validation.choice("a table of a fit", name, [*TABLES, "priors"])
    if not isinstance(priors := given.get("priors", {}), dict):
        raise InputError(f"[priors] must be a table of keys, not {priors!r}")
    return cast(
        FitSettings,
        {"priors": priors, **{name: filled(given.get(name, {}), keys, f"[{name}]") for name, keys in TABLES.items()}},
    )

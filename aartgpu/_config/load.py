"""From a file or a preset, and overrides, to a configuration in which every key is present."""

import copy
import datetime
import json
import os
import re
import tomllib
from collections.abc import Iterable, Iterator, Mapping
from pathlib import Path
from typing import Any, TypeAlias, cast

import numpy as np

from .._core import validation
from .._core.errors import FileError, InputError
from .._core.files import as_path
from .._core.schema import FREE_TEXT, LATER_KEYS, LATER_TABLES, OPTIONAL, PATH_KEYS, REQUIRED, TABLES, Config, Key
from .._core.text import read_text
from .._core.types import PathLike
from .aart_params import NAMES, read_params
from .quantities import has_unit, without_quantities
from .sources import SOURCES, needs_field

Settings: TypeAlias = dict[str, Any]  # as a user wrote them, so they may hold anything until `resolve` has seen them
Overrides: TypeAlias = Mapping[str, object] | Iterable[tuple[str, object]]

PRESETS = {path.stem: path for path in sorted((Path(__file__).parent / "presets").glob("*.toml"))}


def _normal(name: str) -> str:
    return name.strip().lower().replace("-", "_")


def _tidied(value: object, key: str, folder: Path) -> object:
    """Keys and words in lower case, paths made absolute, and a script's arrays and tuples as lists."""
    if has_unit(value):  # `resolve` converts it, once the mass and the distance are known
        quantity = cast(np.ndarray, value)
        return [_tidied(item, key, folder) for item in quantity] if quantity.ndim else quantity
    if isinstance(value, np.ndarray | np.generic):
        value = value.tolist()
    if isinstance(value, os.PathLike):
        value = os.fspath(value)
    if isinstance(value, Mapping):
        for name in value:
            validation.instance("a key", name, str)
        if len({_normal(name) for name in value}) < len(value):
            raise InputError(f"a key is given twice, in different spellings, among {', '.join(value)}")
        return {_normal(name): _tidied(item, _normal(name).rpartition(".")[2], folder) for name, item in value.items()}
    if isinstance(value, list | tuple | range):
        return [_tidied(item, key, folder) for item in value]
    if isinstance(value, str):
        if key in (*PATH_KEYS, "i_fname"):
            return str((folder / as_path(value)).resolve())
        return value if key in FREE_TEXT else _normal(value) if value.strip()[:1].isalpha() else value
    if isinstance(value, datetime.date | datetime.time):
        raise InputError(f"{key} cannot be the date or time {value}")
    if not isinstance(value, int | float | None):
        raise InputError(f"{key} must be a number, a text, a list or a table, not {str(value)[:60]}")
    return value


def _parse_toml(text: str, path: Path) -> Settings:
    try:
        return tomllib.loads(text)
    except (tomllib.TOMLDecodeError, RecursionError, ValueError) as error:
        number = re.search(r"line (\d+)", str(error))
        line = text.split("\n")[int(number[1]) - 1] if number else text.rstrip().rpartition("\n")[2]
        raise FileError(f"{path} is not valid TOML: {error}: {line.strip()[:80]!r}") from None


def _tidied_pair(key: object, value: object) -> tuple[str, object]:
    name = _normal(validation.instance("a key", key, str))
    return name, _tidied(value, name.rpartition(".")[2], Path.cwd())


def tidied_pairs(overrides: Overrides) -> list[tuple[str, object]]:
    try:
        pairs = [(key, value) for key, value in (overrides.items() if isinstance(overrides, Mapping) else overrides)]
    except (TypeError, ValueError):
        raise InputError(f"overrides must be a mapping such as {{'view.spin': 0.5}}, not {overrides!r}") from None
    return [_tidied_pair(*pair) for pair in pairs]


def is_preset(given: PathLike) -> bool:
    """Tell whether a name stands for a preset. A file of the same name goes first."""
    return os.fspath(given).lower() in PRESETS and not as_path(given).is_file()


def read_settings(given: PathLike | Mapping[str, object], overrides: Overrides = ()) -> Settings:
    """What a TOML file, AART's params.py, a preset or a mapping says once it is overridden, without defaults."""
    overrides = tidied_pairs(overrides)
    if isinstance(given, Mapping):
        tables = cast(Settings, _tidied(given, "", Path.cwd()))
        dotted = [(name, tables.pop(name)) for name in list(tables) if "." in name]
        return overridden(tables, [*dotted, *overrides])
    path, name = as_path(given), os.fspath(given)
    if is_preset(given):
        path = PRESETS[name.lower()]
    elif not path.exists() and not path.suffix:
        raise FileError(f"{name!r} is neither a file nor a preset: {validation.suggestion(name, PRESETS)}")
    if path.suffix.lower() == ".py":
        theirs, values = {name.lower() for name in NAMES}, dict(overrides)
        settings, overrides = read_params(path, values), [item for item in values.items() if item[0] not in theirs]
    else:
        settings = _parse_toml(read_text(path), path)
    if not settings:
        raise FileError(f"{path} holds no settings: `aartgpu init` writes a configuration to start from")
    return overridden(cast(Settings, _tidied(settings, "", path.parent)), overrides)


def existing_files(*given: object) -> list[Path]:
    """List those of a command's arguments that name files, which the command must then not replace."""
    return [as_path(each) for each in given if isinstance(each, str | os.PathLike) and as_path(each).is_file()]


def without_unused_field(config: Config) -> Settings:
    """Of a resolved configuration. Defaults that had no effect on a result must not count as its settings."""
    fluctuates = any(map(needs_field, config["source"]))
    return {name: table for name, table in config.items() if name != "field" or fluctuates}


def flattened(settings: Mapping[str, object], prefix: str = "") -> Iterator[tuple[str, object]]:
    """Pairs of a dotted key and its value."""
    for name, value in settings.items():
        if isinstance(value, dict):
            yield from flattened(value, f"{prefix}{name}.")
        else:
            yield f"{prefix}{name}", value


def settings_to_resume_by(tables: Mapping[str, object], input_files: Mapping[str, object]) -> dict[str, object]:
    """Give dotted keys and their values. An input counts by its name, size and date, so that its folder may move."""
    sources = tables["source"]
    settings = dict(flattened({**tables, "source": dict(enumerate(sources)) if isinstance(sources, list) else sources}))
    for key, path in list(settings.items()):
        if isinstance(path, str) and path in input_files:
            settings[key] = Path(path).name
            settings[f"the size and date of {key}"] = input_files[path]
    return settings


def parse_override(text: str) -> tuple[str, object]:
    """`table.key=value`, where the value is TOML or else a bare word."""
    key, equals, written = text.partition("=")
    if not equals or not written.strip():
        raise InputError(f"--set needs table.key=value, not {text!r}")
    try:
        (value,) = tomllib.loads(
            f"value = {written.lower() if written.lower() in ('true', 'false') else written}"
        ).values()
    except (tomllib.TOMLDecodeError, ValueError, RecursionError):
        value = (
            float(written) if re.fullmatch(r"\s*[+-]?(\d+\.?\d*|\.\d+)([eE][+-]?\d+)?\s*", written) else written.strip()
        )
    return _tidied_pair(key, value)


def overridden(settings: Settings, overrides: Iterable[tuple[str, object]]) -> Settings:
    """With several sources, a key names one by its number from 0, as in source.1.radius."""
    settings = copy.deepcopy(settings)
    for dotted, value in overrides:
        name, *rest = dotted.split(".")
        if not rest:
            if value is not True or not isinstance(settings.get(name), dict):
                settings[name] = value
            continue
        if not isinstance(settings.get(name), dict | list):
            settings[name] = {}
        tables = settings[name] if isinstance(settings[name], list) else [settings[name]]
        index = int(rest.pop(0)) if len(rest) == 2 and rest[0].isdecimal() else 0 if len(tables) == 1 else len(tables)
        if len(rest) != 1 or index >= len(tables) or not isinstance(tables[index], dict):
            numbered = f", or {name}.N.key with N from 0 to {len(tables) - 1}" if len(tables) > 1 else ""
            raise InputError(f"{dotted!r} names no setting: write table.key{numbered}")
        table = tables[index]
        if rest == ["kind"] and isinstance(value, str) and value in SOURCES:  # the old kind's keys go with it
            for stale in set(table) & (set(SOURCES.get(str(table.get("kind")), ())) - set(SOURCES[value])):
                del table[stale]
        table[rest[0]] = value
    return settings


def _unknown(name: str, known: Iterable[str], place: str) -> InputError:
    homes = [table for table, keys in TABLES.items() if name in keys] + ["source"] * any(
        name in keys for keys in SOURCES.values()
    )
    advice = validation.suggestion(name, known)
    if homes and not advice.startswith("did") and f"[{homes[0]}]" not in place:
        advice = f"it belongs in [{homes[0]}]"
    return InputError(f"unknown key {name!r} {place}: {advice}")


def filled(given: object, keys: dict[str, Key], place: str) -> Settings:
    if not isinstance(given, dict):
        raise InputError(f"{place} must be a table of keys, not {given!r}")
    for name in given:
        if name not in keys:
            raise _unknown(name, keys, f"in {place}")
    table = {name: copy.deepcopy(given.get(name, key.default)) for name, key in keys.items()}
    for name, value in table.items():
        if name not in given and value == REQUIRED:
            raise InputError(f"{place} needs {name} ({keys[name].meaning})")
        if value is False and keys[name].default is None:
            table[name] = None
    return table


def _source(given: object) -> Settings:
    if not isinstance(given, dict):
        raise InputError(f"[source] must be a table of keys, not {given!r}")
    kind = validation.choice("source.kind", given.get("kind", "johnson_su"), SOURCES)
    return filled(given, {"kind": Key(kind, ""), **SOURCES[kind]}, f"[source] of kind {kind!r}")


def resolve(settings: Settings) -> Config:
    """Every table with every key. A table that is switched off is False, and `source` is a list."""
    for name in settings:
        if name == "survey":
            raise InputError("this configuration has a [survey] table: use `aartgpu survey`, or aartgpu.survey")
        if name not in TABLES and name != "source":
            raise _unknown(name, [*TABLES, "source"], "at the top level")
    config: Settings = {}
    for name, keys in TABLES.items():
        given = settings.get(name, OPTIONAL.get(name, {}))
        switch = name in OPTIONAL and isinstance(given, bool)
        config[name] = False if switch and not given else filled({} if switch else given, keys, f"[{name}]")
    sources = settings.get("source", {})
    config["source"] = [_source(table) for table in (sources if isinstance(sources, list) and sources else [sources])]
    asked = settings.get("polarization")
    if (
        config["polarization"]
        and not (isinstance(asked, dict) and "field" in asked)
        and any("field" in each for each in config["source"])
    ):
        config["polarization"]["field"] = "source"
    return cast(Config, without_quantities(config))  # the objects that take the values check them


def as_first_released(config: Config) -> Settings:
    """Without the later keys that are at their defaults, so that a survey finds the cases of an earlier release."""

    def trimmed(name: str, table: object) -> object:
        if not isinstance(table, dict):
            return [trimmed(name, each) for each in table] if isinstance(table, list) else table
        keys, later = SOURCES[table["kind"]] if name == "source" else TABLES[name], LATER_KEYS.get(name, ())
        return {key: value for key, value in table.items() if key not in later or value != keys[key].default}

    return {name: trimmed(name, table) for name, table in config.items() if table or name not in LATER_TABLES}


def canonical_json(value: object) -> str:
    """Equal for equal settings, however a whole number was written."""
    return json.dumps(
        json.loads(json.dumps(value), parse_float=lambda text: int(f) if (f := float(text)).is_integer() else f),
        sort_keys=True,
    )

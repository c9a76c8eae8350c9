"""The loader: from a file, a preset or a mapping, and overrides, to a configuration in which every key is present.

`read_settings` gives what the user wrote, in a normal spelling. `resolve` checks the names of its tables and keys
against their declarations, fills in the defaults and converts quantities. The objects that take the values check them.
"""

import copy
import datetime
import json
import os
import re
import tomllib
from collections.abc import Collection, Iterable, Iterator, Mapping
from pathlib import Path
from typing import Any, TypeAlias, cast

import numpy as np

from .._core import validation
from .._core.errors import FileError, InputError
from .._core.files import as_path
from .._core.keys import FREE_TEXT, PATH_KEYS, REQUIRED, Key, KindRegistry
from .._core.schema import LATER_KEYS, LATER_TABLES, OPTIONAL, TABLES, Config
from .._core.text import read_text
from .._core.types import PathLike
from .aart_params import NAMES, read_params
from .kinds import REGISTRIES, declared_keys, needs_field
from .quantities import has_unit, without_quantities

Settings: TypeAlias = dict[str, Any]  # as a user wrote them, so they may hold anything until `resolve` has seen them
Overrides: TypeAlias = Mapping[str, object] | Iterable[tuple[str, object]]

PRESETS = {path.stem: path for path in sorted((Path(__file__).parent / "presets").glob("*.toml"))}

PRIORS = "priors"  # the table of a fit whose keys are a model's parameters, such as T_e, and keep their spelling

_TOML_ERRORS = tomllib.TOMLDecodeError, RecursionError, ValueError
_NUMBER = re.compile(r"\s*[+-]?(\d+\.?\d*|\.\d+)([eE][+-]?\d+)?\s*")  # also .5, 5. and 007, which TOML refuses


# Reading settings


def normal_spelling(word: str) -> str:
    """Write a key or a word in lower case, with underscores for hyphens."""
    return word.strip().lower().replace("-", "_")


def _normalize_text(text: str, key: str, folder: Path) -> str:
    if key in (*PATH_KEYS, "i_fname"):  # the last is AART's name for source.path
        return str((folder / as_path(text)).resolve())
    is_word = text.strip()[:1].isalpha()
    if is_word and key not in FREE_TEXT:
        return normal_spelling(text)
    return text


def _normalize_key(key: object) -> str:
    """Give the normal spelling of a key, which may be dotted."""
    typed = validation.instance("a key", key, str)
    table, dot, name = typed.partition(".")
    if dot and normal_spelling(table) == PRIORS:
        return f"{PRIORS}.{name.strip()}"
    return normal_spelling(typed)


def refuse_repeated_keys(typed: Collection[str], spellings: Iterable[str]) -> None:
    """Refuse a table in which two of the `typed` keys come to the same spelling."""
    if len(set(spellings)) < len(typed):
        raise InputError(f"a key is given twice, in different spellings, among {', '.join(typed)}")


def _normalize_table(table: Mapping[Any, object], folder: Path) -> Settings:
    refuse_repeated_keys(table, [_normalize_key(name) for name in table])
    return dict(_normalize_pair(name, value, folder) for name, value in table.items())


def _normalize_value(value: object, key: str, folder: Path) -> object:
    """Put keys and words in lower case, make paths absolute from `folder`, and turn arrays and tuples into lists."""
    if has_unit(value):  # `resolve` converts it, once the mass and the distance are known
        quantity = cast(np.ndarray, value)
        if quantity.ndim == 0:
            return quantity
        return [_normalize_value(item, key, folder) for item in quantity]
    if isinstance(value, np.ndarray | np.generic):
        value = value.tolist()
    if isinstance(value, os.PathLike):
        value = os.fspath(value)
    if isinstance(value, Mapping):
        return _normalize_table(value, folder)
    if isinstance(value, list | tuple | range):
        return [_normalize_value(item, key, folder) for item in value]
    if isinstance(value, str):
        return _normalize_text(value, key, folder)
    if isinstance(value, datetime.date | datetime.time):
        raise InputError(f"{key} cannot be the date or time {value}")
    if not isinstance(value, int | float | None):
        raise InputError(f"{key} must be a number, a text, a list or a table, not {str(value)[:60]}")
    return value


def _normalize_pair(key: object, value: object, folder: Path) -> tuple[str, object]:
    """Normalize a key, which may be dotted, and its value."""
    name = _normalize_key(key)
    if name == PRIORS and isinstance(value, Mapping):
        for parameter in value:
            validation.instance("a key", parameter, str)
        return name, {parameter: _normalize_value(prior, parameter, folder) for parameter, prior in value.items()}
    last_part = name.rpartition(".")[2]
    return name, _normalize_value(value, last_part, folder)


def normalize_overrides(overrides: Overrides) -> list[tuple[str, object]]:
    """List overrides as normalized pairs of a dotted key and a value. Their paths count from the current folder."""
    items = overrides.items() if isinstance(overrides, Mapping) else overrides
    try:
        pairs = [(key, value) for key, value in items]
    except (TypeError, ValueError):
        raise InputError(f"overrides must be a mapping such as {{'view.spin': 0.5}}, not {overrides!r}") from None
    return [_normalize_pair(key, value, Path.cwd()) for key, value in pairs]


def parse_override(text: str) -> tuple[str, object]:
    """Parse the `table.key=value` of --set, where the value is TOML or else a bare word."""
    key, equals, written = text.partition("=")
    if not equals or not written.strip():
        raise InputError(f"--set needs table.key=value, not {text!r}")
    if written.lower() in ("true", "false"):
        written = written.lower()
    try:
        (value,) = tomllib.loads(f"value = {written}").values()
    except _TOML_ERRORS:
        value = float(written) if _NUMBER.fullmatch(written) else written.strip()
    return _normalize_pair(key, value, Path.cwd())


def _read_toml(path: Path) -> Settings:
    """Read a TOML file. An error quotes the line at fault."""
    text = read_text(path)
    try:
        return tomllib.loads(text)
    except _TOML_ERRORS as error:
        line_number = re.search(r"line (\d+)", str(error))
        last_line = text.rstrip().rpartition("\n")[2]
        line = text.split("\n")[int(line_number[1]) - 1] if line_number else last_line
        raise FileError(f"{path} is not valid TOML: {error}: {line.strip()[:80]!r}") from None


def is_preset(given: PathLike) -> bool:
    """Tell whether a name stands for a preset. A file of the same name goes first."""
    return os.fspath(given).lower() in PRESETS and not as_path(given).is_file()


def _path_of_settings(given: PathLike) -> Path:
    """Find the file that a path or the name of a preset stands for."""
    path = as_path(given)
    name = os.fspath(given)
    if is_preset(given):
        return PRESETS[name.lower()]
    if not path.exists() and not path.suffix:
        raise FileError(f"{name!r} is neither a file nor a preset: {validation.suggestion(name, PRESETS)}")
    return path


def read_settings(given: PathLike | Mapping[str, object], overrides: Overrides = ()) -> Settings:
    """Read a TOML file, AART's params.py, a preset or a mapping, and apply the overrides. No default is filled in."""
    overrides = normalize_overrides(overrides)
    if isinstance(given, Mapping):
        normalized = _normalize_table(given, Path.cwd())
        tables = {name: value for name, value in normalized.items() if "." not in name}
        dotted = [(name, value) for name, value in normalized.items() if "." in name]
        return overridden(tables, [*dotted, *overrides])

    path = _path_of_settings(given)
    if path.suffix.lower() == ".py":
        values = dict(overrides)
        settings = read_params(path, values)
        aart_names = {name.lower() for name in NAMES}  # `read_params` has applied these
        overrides = [(key, value) for key, value in values.items() if key not in aart_names]
    else:
        settings = _read_toml(path)
    if not settings:
        raise FileError(f"{path} holds no settings: `aartgpu init` writes a configuration to start from")
    return overridden(_normalize_table(settings, path.parent), overrides)


def existing_files(*given: object) -> list[Path]:
    """List those of a command's arguments that name files, which the command must then not replace."""
    paths = [as_path(argument) for argument in given if isinstance(argument, str | os.PathLike)]
    return [path for path in paths if path.is_file()]


# Overriding them


def _locate_key(settings: Settings, dotted: str) -> tuple[Settings, str]:
    """Find the table and the key that `table.key` or `table.N.key` names. A table that is absent or off is added."""
    name, *rest = dotted.split(".")
    if not isinstance(settings.get(name), dict | list):
        settings[name] = {}
    tables = settings[name] if isinstance(settings[name], list) else [settings[name]]
    index = None
    if len(rest) == 2 and rest[0].isdecimal():
        index = int(rest[0])
    elif len(rest) == 1 and len(tables) == 1:
        index = 0
    if index is None or index >= len(tables) or not isinstance(tables[index], dict):
        advice = "write table.key"
        if len(tables) > 1:
            advice += f", or {name}.N.key with N from 0 to {len(tables) - 1}"
        raise InputError(f"{dotted!r} names no setting: {advice}")
    return tables[index], rest[-1]


def _drop_keys_of_old_kind(table: Settings, registry: KindRegistry, new_kind: object) -> None:
    """Remove from a table the keys that belong to the kind which it names, and not to the new kind."""
    if not isinstance(new_kind, str) or new_kind not in registry:
        return  # `resolve` refuses it
    old_kind = table.get("kind") if registry.stores_default else registry.name_in(table)
    for name in registry.get(str(old_kind), {}):
        if name not in registry[new_kind]:
            table.pop(name, None)


def overridden(settings: Settings, overrides: Iterable[tuple[str, object]]) -> Settings:
    """Give a copy of the settings with the normalized overrides applied in turn.

    With several sources, a key names one by its number from 0, as in source.1.radius.
    """
    settings = copy.deepcopy(settings)
    for dotted, value in overrides:
        name, dot, _ = dotted.partition(".")
        if not dot:
            is_on_already = value is True and isinstance(settings.get(name), dict)
            if not is_on_already:
                settings[name] = value
            continue
        table, key = _locate_key(settings, dotted)
        if key == "kind" and name in REGISTRIES:
            _drop_keys_of_old_kind(table, REGISTRIES[name], value)
        table[key] = value
    return settings


# Filling in the defaults


def _tables_with_key(key: str) -> list[str]:
    """List the tables that have a key of this name, in any of their kinds."""
    tables = [name for name, keys in TABLES.items() if key in keys]
    for name, registry in REGISTRIES.items():
        if any(key in keys for keys in registry.values()):
            tables.append(name)
    return tables


def _unknown_key_error(name: str, known: Iterable[str], place: str) -> InputError:
    """Word the error for an unknown key. It suggests a known key that is spelled alike, or else the right table."""
    advice = validation.suggestion(name, known)
    tables = _tables_with_key(name)
    if tables and not advice.startswith("did") and f"[{tables[0]}]" not in place:
        advice = f"it belongs in [{tables[0]}]"
    return InputError(f"unknown key {name!r} {place}: {advice}")


def require_table(given: object, place: str) -> Settings:
    """Refuse anything but a table of keys. `place` names it in the message."""
    if not isinstance(given, dict):
        raise InputError(f"{place} must be a table of keys, not {given!r}")
    return given


def fill_table(given: object, keys: Mapping[str, Key], place: str) -> Settings:
    """Give a table with every declared key, at its default unless it is `given`. `place` names it in messages."""
    given = require_table(given, place)
    for name in given:
        if name not in keys:
            raise _unknown_key_error(name, keys, f"in {place}")
    table = {}
    for name, key in keys.items():
        if name not in given and key.default == REQUIRED:
            raise InputError(f"{place} needs {name} ({key.meaning})")
        value = copy.deepcopy(given.get(name, key.default))
        if value is False and key.default is None:  # TOML has no None, so false unsets a key
            value = None
        table[name] = value
    return table


def _fill_table_of_kind(name: str, given: object) -> Settings:
    """Fill a table [source] or [flow] with the keys of the kind that it names."""
    registry = REGISTRIES[name]
    given = require_table(given, f"[{name}]")
    kind = validation.choice(f"{name}.kind", given.get("kind", registry.default), registry)
    if kind == registry.default and not registry.stores_default:
        without_kind = {key: value for key, value in given.items() if key != "kind"}
        return fill_table(without_kind, registry[kind], f"[{name}]")
    return fill_table(given, {"kind": Key(kind, ""), **registry[kind]}, f"[{name}] of kind {kind!r}")


def _resolve_table(name: str, settings: Settings) -> Settings | bool:
    """Fill the table `name` of the settings, or give False if it is switched off."""
    given = settings.get(name, OPTIONAL.get(name, {}))
    if name in OPTIONAL and isinstance(given, bool):
        if not given:
            return False
        given = {}
    if name in REGISTRIES:
        return _fill_table_of_kind(name, given)
    return fill_table(given, TABLES[name], f"[{name}]")


def has_magnetic_field(source: Mapping[str, object]) -> bool:
    """Tell whether a table [source] is of a synchrotron source, which has a magnetic field of its own."""
    return "field" in source


def resolve(settings: Settings) -> Config:
    """Give every table with every key. A table that is switched off is False, and `source` is a list."""
    for name in settings:
        if name == "survey":
            raise InputError("this configuration has a [survey] table: use `aartgpu survey`, or aartgpu.survey")
        if name not in TABLES and name != "source":
            raise _unknown_key_error(name, [*TABLES, "source"], "at the top level")
    config: Settings = {name: _resolve_table(name, settings) for name in TABLES}

    sources = settings.get("source", {})
    if not isinstance(sources, list) or not sources:
        sources = [sources]
    config["source"] = [_fill_table_of_kind("source", table) for table in sources]

    polarization = settings.get("polarization")
    names_a_field = isinstance(polarization, dict) and "field" in polarization
    if config["polarization"] and not names_a_field and any(map(has_magnetic_field, config["source"])):
        config["polarization"]["field"] = "source"
    return cast(Config, without_quantities(config))


# Forms of a configuration that are compared or hashed


def without_unused_field(config: Config) -> Settings:
    """Leave out [field] if no source takes it. Defaults that had no effect on a result are not its settings."""
    fluctuates = any(map(needs_field, config["source"]))
    return {name: table for name, table in config.items() if name != "field" or fluctuates}


def flattened(settings: Mapping[str, object], prefix: str = "") -> Iterator[tuple[str, object]]:
    """Give the pairs of a dotted key and its value."""
    for name, value in settings.items():
        if isinstance(value, dict):
            yield from flattened(value, f"{prefix}{name}.")
        else:
            yield f"{prefix}{name}", value


def settings_to_resume_by(tables: Mapping[str, object], input_files: Mapping[str, object]) -> dict[str, object]:
    """Give dotted keys and their values. An input counts by its name, size and date, so that its folder may move."""
    sources = tables["source"]
    if isinstance(sources, list):
        sources = dict(enumerate(sources))
    settings = dict(flattened({**tables, "source": sources}))
    for key, value in list(settings.items()):
        if isinstance(value, str) and value in input_files:
            settings[key] = Path(value).name
            settings[f"the size and date of {key}"] = input_files[value]
    return settings


def _without_later_defaults(name: str, table: object) -> object:
    """Leave out of a table, or of each in a list, the keys of `LATER_KEYS` that are at their defaults."""
    if isinstance(table, list):
        return [_without_later_defaults(name, item) for item in table]
    if not isinstance(table, dict):
        return table
    keys = declared_keys(name, table)
    later_keys = LATER_KEYS.get(name, ())
    return {key: value for key, value in table.items() if key not in later_keys or value != keys[key].default}


def as_first_released(config: Config) -> Settings:
    """Leave out the later keys that are at their defaults, so that a survey finds the cases of an earlier release."""
    return {
        name: _without_later_defaults(name, table)
        for name, table in config.items()
        if table or name not in LATER_TABLES
    }


def _parse_whole_as_int(text: str) -> float:
    number = float(text)
    return int(number) if number.is_integer() else number


def canonical_json(value: object) -> str:
    """Write settings as JSON that is equal for equal settings, however a whole number was written."""
    plain = json.loads(json.dumps(value), parse_float=_parse_whole_as_int)
    return json.dumps(plain, sort_keys=True)

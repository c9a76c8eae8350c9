"""The declared keys, listed for users: the commented configuration of `aartgpu init`, and the manual's tables."""

import json
from collections.abc import Mapping

from .._core.keys import FLOWS, REQUIRED, SOURCES, Key
from .._core.schema import OPTIONAL, TABLES
from .._core.units import PURE_NUMBER, Unit
from . import kinds  # noqa: F401, since it is imported to fill the registries

_HEADER = """\
# Run this with: aartgpu run THIS_FILE -o out
# The values are the defaults. A line that starts with # shows a key or a table that is not set.
"""
OTHER_FLOWS_HEADING = "# Any one of these may take the place of the table [flow] above."


def _commented_table(opening_lines: list[str], keys: Mapping[str, Key], is_active: bool) -> str:
    """Write one table of the template. Its unset keys are commented out, and so is all of it unless it is active."""
    lines = [line if is_active else f"# {line}" for line in opening_lines]
    for name, key in keys.items():
        is_unset = key.default in (None, REQUIRED)
        setting = f"{name} = {json.dumps(key.example if is_unset else key.default)}"
        if is_unset or not is_active:
            setting = f"# {setting}"
        lines.append(f"{setting:<32} # {key.meaning}")
    return "\n".join(lines) + "\n"


def template() -> str:
    """Write the configuration of `aartgpu init`, which shows every key and gives the defaults."""
    parts = [_HEADER]
    for name, keys in TABLES.items():
        parts.append(_commented_table([f"[{name}]"], keys, OPTIONAL.get(name, True)))
    parts.append("# Sources add up: repeat [[source]] for each.")
    for kind, keys in SOURCES.items():
        parts.append(_commented_table(["[[source]]", f'kind = "{kind}"'], keys, kind == SOURCES.default))
    other_flows = [kind for kind in FLOWS if kind != FLOWS.default]
    if other_flows:
        parts.append(OTHER_FLOWS_HEADING)
    for kind in other_flows:
        parts.append(_commented_table(["[flow]", f'kind = "{kind}"'], FLOWS[kind], is_active=False))
    return "\n".join(parts)


def _default_text(key: Key) -> str:
    if key.default is None:
        return "unset"
    if key.default == REQUIRED:
        return "required"
    return f"`{json.dumps(key.default)}`"


def manual_table(keys: Mapping[str, Key]) -> str:
    """Write the Markdown table of some keys, as docs/configuration.md has it but for its links."""
    lines = ["| key | default | unit | meaning |", "|---|---|---|---|"]
    for name, key in keys.items():
        unit = key.unit.name if isinstance(key.unit, Unit) and key.unit is not PURE_NUMBER else ""
        lines.append(f"| `{name}` | {_default_text(key)} | {unit} | {key.meaning} |")
    return "\n".join(lines)

"""The commented configuration that `aartgpu init` writes."""

import json

from .._core.schema import OPTIONAL, REQUIRED, TABLES, Key
from .sources import SOURCES

_HEADER = """\
# Run this with: aartgpu run THIS_FILE -o out
# The values are the defaults. A line that starts with # shows a key or a table that is not set.
"""


def _lines(keys: dict[str, Key], active: bool) -> list[str]:
    lines = []
    for name, key in keys.items():
        unset = key.default in (None, REQUIRED)
        setting = f"{'' if active and not unset else '# '}{name} = {json.dumps(key.example if unset else key.default)}"
        lines.append(f"{setting:<32} # {key.meaning}")
    return lines


def template() -> str:
    parts = [_HEADER]
    for name, keys in TABLES.items():
        active = OPTIONAL.get(name, True)
        parts.append("\n".join([f"[{name}]" if active else f"# [{name}]", *_lines(keys, active), ""]))
    parts.append("# Sources add up: repeat [[source]] for each.")
    for kind, keys in SOURCES.items():
        mark = "" if kind == "johnson_su" else "# "
        parts.append("\n".join([f"{mark}[[source]]", f'{mark}kind = "{kind}"', *_lines(keys, not mark), ""]))
    return "\n".join(parts)

"""Find the declarations of all the kinds of source and flow, and look up the keys of any table.

Importing this module fills the registries `SOURCES` and `FLOWS` of `_core/keys.py`.
"""

import importlib
import pkgutil

from .._core.keys import FLOWS, SOURCES, Key, Table
from .._core.schema import TABLES
from . import flows, sources  # noqa: F401, since they are imported for their declarations

# The tables whose keys depend on their `kind`.
REGISTRIES = {"flow": FLOWS, "source": SOURCES}


def _import_declarations() -> None:
    """Import every module that may declare a kind beside its class. A run needs nearly all of them anyway."""
    for name in "_fluid", "_sources", "_transfer":
        package = importlib.import_module(f"..{name}", __package__)
        for module in pkgutil.iter_modules(package.__path__):
            importlib.import_module(f"{package.__name__}.{module.name}")


_import_declarations()


def declared_keys(name: str, table: Table) -> dict[str, Key]:
    """Give the declarations of the keys, apart from `kind`, of the loaded `table` that is called `name`."""
    if name in REGISTRIES:
        registry = REGISTRIES[name]
        return registry[registry.name_in(table)]
    return TABLES[name]


def needs_field(source: Table) -> bool:
    """Tell whether a table [source] takes the fluctuations of [field]."""
    return SOURCES.kind_of(source).needs_field(source)

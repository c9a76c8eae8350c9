"""How the keys of a configuration are declared, and the registries of the kinds of source and of flow.

A `Key` gives a key's default, meaning and unit. The loader, `aartgpu init` and the tables of docs/configuration.md are
all made from these declarations. The tables with fixed keys are in `schema`. The keys of [source] and [flow] depend on
the table's `kind`, and a kind may be declared beside its class, in any module of _fluid, _sources or _transfer::

    @SOURCES.declare("gaussian_ring", {"radius": Key(5.0, "of the ring, in M", unit=LENGTH_IN_M)})
    @dataclass(frozen=True)
    class GaussianRing(Source):
        radius: float
"""

import math
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import contextmanager
from typing import Any, NamedTuple, TypeAlias, TypeVar, get_type_hints

from .errors import InputError, RingFitError
from .units import PURE_NUMBER, Unit

Value: TypeAlias = bool | float | str | list[float] | list[int] | None
Table: TypeAlias = Mapping[str, Any]  # the values of a table's keys
Factory = TypeVar("Factory", bound=Callable[..., object])

REQUIRED = "<required>"  # the default of a key that must be given

# Text is read before its table's kind is known, so these go by the key's name, in whichever table it stands.
PATH_KEYS = ("path", "profile", "table", "stations")  # their values are made absolute
FREE_TEXT = (*PATH_KEYS, "name", "colormap", "without")  # every other word is read in any letter case

# The unit of a flux that is in janskys if the source is a plasma, and is otherwise a pure number.
SOURCE_FLUX = Unit("the source's flux units", {})


class Key(NamedTuple):
    """The declaration of one key of a configuration.

    `unit` is that of a bare number, to which Astropy's quantities are converted. The loader knows the black hole and
    the frequency, so it also converts to LENGTH_IN_M, TIME_IN_M, RADIANS_PER_M and GIGA_WAVELENGTHS. A key that holds
    tables of its own has a mapping, with the unit of each inner key that has one.
    """

    default: Value  # None where the key is unset, or REQUIRED
    meaning: str
    example: Value = None  # shown by `aartgpu init` in place of an unset or required default
    unit: Unit | Mapping[str, Unit] = PURE_NUMBER


def keys_of(table: type) -> dict[str, Key]:
    """Collect the declarations of a TypedDict whose fields are written as `Annotated[type, Key(...)]`."""
    hints = get_type_hints(table, include_extras=True)
    return {name: hint.__metadata__[0] for name, hint in hints.items()}


def defaults_of(keys: Mapping[str, Key]) -> dict[str, Value]:
    """Give the default of each key."""
    return {name: key.default for name, key in keys.items()}


@contextmanager
def in_table(name: str) -> Iterator[None]:
    """Put the name of a table before the message of any error of input that is raised within."""
    try:
        yield
    except (InputError, RingFitError) as error:
        raise InputError(f"[{name}] {error}") from None


class Unused(NamedTuple):
    """Keys that have no effect, with the reason, which ends the sentence "... has no effect, because"."""

    patterns: str  # names or patterns such as "field.*", parted by spaces; one that starts with ! is an exception
    because: str


class Kind(NamedTuple):
    """One kind of source or flow. `KindRegistry.declare` describes the fields."""

    make: Callable[..., Any]
    keys: Mapping[str, Key]
    needs_sky: bool
    needs_field: Callable[[Table], bool]
    unused: Callable[[Table], Iterable[Unused]]
    position: float


class KindRegistry(Mapping[str, dict[str, Key]]):
    """The kinds that the key `kind` of one table can name. As a mapping, it gives all the other keys of each.

    A table without `kind` is of the `default` kind. Unless `stores_default` is set, a loaded table of that kind has no
    `kind` either. `shared_keys` belong to every kind, and are not passed to its factory.
    """

    def __init__(self, default: str, stores_default: bool, shared_keys: Mapping[str, Key]) -> None:
        self.default = default
        self.stores_default = stores_default
        self._shared_keys = shared_keys
        self._kinds: dict[str, Kind] = {}

    def declare(
        self,
        name: str,
        keys: Mapping[str, Key],
        *,
        needs_sky: bool = False,
        needs_field: Callable[[Table], bool] = lambda table: False,
        unused: Callable[[Table], Iterable[Unused]] = lambda table: (),
        position: float = math.inf,
    ) -> Callable[[Factory], Factory]:
        """Give a decorator that registers a class or a function, which takes `keys` as keywords, as the kind `name`.

        With `needs_sky`, it takes the configuration's `Sky` as one more keyword. `needs_field` tells from a table's
        values whether the source takes the fluctuations of [field], and `unused` lists the keys that those values leave
        without effect. Kinds are listed by `position` and then by name, whatever the order of imports.
        """

        def register(make: Factory) -> Factory:
            if name in self._kinds:
                raise ValueError(f"the kind {name!r} is declared twice")
            self._kinds[name] = Kind(make, keys, needs_sky, needs_field, unused, position)
            return make

        return register

    def name_in(self, table: Table) -> str:
        """Give the name of a loaded table's kind."""
        return str(table.get("kind", self.default))

    def kind_of(self, table: Table) -> Kind:
        """Give the declaration of a loaded table's kind."""
        return self._kinds[self.name_in(table)]

    def make(self, table: Table, sky: object) -> Any:
        """Make the source or the flow that a loaded table describes."""
        kind = self.kind_of(table)
        keywords = {name: table[name] for name in kind.keys}
        if kind.needs_sky:
            keywords["sky"] = sky
        return kind.make(**keywords)

    def __getitem__(self, name: str) -> dict[str, Key]:
        return {**self._kinds[name].keys, **self._shared_keys}

    def __iter__(self) -> Iterator[str]:
        return iter(sorted(self._kinds, key=lambda name: (self._kinds[name].position, name)))

    def __len__(self) -> int:
        return len(self._kinds)


SOURCES = KindRegistry("johnson_su", stores_default=True, shared_keys={"scale": Key(1.0, "multiplies the intensity")})
# Stored configurations, and the names that are hashed from them, have no flow.kind for the standard flow.
FLOWS = KindRegistry("standard", stores_default=False, shared_keys={})

"""A standardised random field."""

from dataclasses import dataclass, field
from typing import Any

from .. import _checks
from .._emission.cube import Cube


@dataclass(frozen=True, eq=False)
class Field(Cube):
    """`values[t, x, y]` of zero mean and unit variance, periodic over `duration`, on a square of width `size`.

    `values` is sliceable, and may live on disk. Node i is at `centre` - `size` / 2 + i `size` / nx.
    `info` records how it was made, such as its seed, iterations and residual.
    """

    info: dict[str, Any] = field(default_factory=dict, kw_only=True, repr=False)

    def __post_init__(self) -> None:
        super().__post_init__()
        _checks.instance("info", self.info, dict)

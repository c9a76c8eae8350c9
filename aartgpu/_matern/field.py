"""A random field of zero mean and unit variance, over its whole grid or at every radius."""

import dataclasses
from dataclasses import dataclass, replace
from typing import TypedDict
from weakref import WeakKeyDictionary

import numpy as np

from .._core import validation
from .._core.types import Edges, Index, Sliceable
from .._sources.annuli import AnnulusStatistics, annulus_statistics, node_radii, sampled_annuli
from .._sources.grid import DeviceFrames, SpacetimeGrid, frames_of


class FieldInfo(TypedDict, total=False):
    """The record of how a field was made."""

    seed: int
    edges: Edges
    iterations: int  # the most that any frequency took
    residual: float
    raw_mean: float  # before it was standardised
    raw_std: float
    shortest_scales: dict[str, list[float]]  # the correlation "length" and "time" at the radii "r"


@dataclass(frozen=True)
class Standardised:
    """The array (`raw` - `mean`) / `std`, worked out as it is sliced.

    `mean` and `std` are numbers, or have the shape of a frame.
    """

    raw: Sliceable
    mean: float | np.ndarray
    std: float | np.ndarray

    @property
    def shape(self) -> tuple[int, ...]:
        return self.raw.shape

    dtype = np.dtype(np.float64)

    def __len__(self) -> int:
        return self.raw.shape[0]

    def __getitem__(self, index: Index) -> np.ndarray:
        mean = np.broadcast_to(self.mean, self.shape)[index]
        std = np.broadcast_to(self.std, self.shape)[index]
        return (self.raw[index].astype(np.float64) - mean) / std


@dataclass(frozen=True, eq=False)
class Field(SpacetimeGrid):
    """A field `values[t, x, y]` of zero mean and unit variance, periodic over `duration`, on a square `size` wide.

    `values` is sliceable, and may live on disk. A field made on a GPU stays there until `values` is read.
    Node i is at `centre` - `size` / 2 + i `size` / nx.
    `info` records how it was made, such as its seed, iterations and residual.
    """

    info: FieldInfo = dataclasses.field(default_factory=FieldInfo, kw_only=True, repr=False)

    def __post_init__(self) -> None:
        super().__post_init__()
        validation.instance("info", self.info, dict)


# Each of these takes a pass over the field, which many disks may share.
_statistics_by_field = WeakKeyDictionary[Field, AnnulusStatistics]()
_standardised_by_field = WeakKeyDictionary[Field, Field]()
_NO_FLOOR = -1e30  # the least value that the statistics accept, since a field may be negative


def annuli_of(field: Field) -> AnnulusStatistics:
    """Give the field's statistics in annuli, from a few of its frames."""
    if field not in _statistics_by_field:
        _statistics_by_field[field] = sampled_annuli(field, _NO_FLOOR, most_frames=4)
    return _statistics_by_field[field]


def _standardised(raw: Sliceable, mean: np.ndarray, std: np.ndarray) -> Sliceable:
    """Give (`raw` - `mean`) / `std`: at once if it is on a GPU that has room, and otherwise as it is read."""
    if not (isinstance(raw, DeviceFrames) and raw.backend.make_room(3 * raw.array.nbytes)):
        return Standardised(raw, mean, std)
    with raw.backend.active():
        values = raw.array - raw.backend.to_device(mean, np.float32)
        values *= raw.backend.to_device(1 / std, np.float32)
    return DeviceFrames(raw.backend, values)


def standardised_by_rings(field: Field) -> Field:
    """Give the field with zero mean and unit variance at every radius."""
    if field not in _standardised_by_field:
        frames = frames_of(field)
        annuli = annulus_statistics(field, range(frames.shape[0]), _NO_FLOOR, roughness=False)
        r = node_radii(field)
        mean = np.interp(r, annuli.r, annuli.mean)
        std = np.sqrt(np.interp(r, annuli.r, annuli.variance))
        _standardised_by_field[field] = replace(field, values=_standardised(frames, mean, np.where(std == 0, 1, std)))
    return _standardised_by_field[field]

"""A standardised random field."""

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
    seed: int
    edges: Edges
    iterations: int  # the most that any frequency took
    residual: float
    raw_mean: float  # before it was standardised
    raw_std: float
    shortest_scales: dict[str, list[float]]  # the correlation "length" and "time" at the radii "r"


@dataclass(frozen=True)
class Standardised:
    """(`raw` - `mean`) / `std`, worked out as it is sliced. The two are numbers, or have the shape of a frame."""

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
        mean, std = (np.broadcast_to(value, self.shape)[index] for value in (self.mean, self.std))
        return (self.raw[index].astype(np.float64) - mean) / std


@dataclass(frozen=True, eq=False)
class Field(SpacetimeGrid):
    """`values[t, x, y]` of zero mean and unit variance, periodic over `duration`, on a square of width `size`.

    `values` is sliceable, and may live on disk. A field made on a GPU stays there until `values` is read.
    Node i is at `centre` - `size` / 2 + i `size` / nx.
    `info` records how it was made, such as its seed, iterations and residual.
    """

    info: FieldInfo = dataclasses.field(default_factory=FieldInfo, kw_only=True, repr=False)

    def __post_init__(self) -> None:
        super().__post_init__()
        validation.instance("info", self.info, dict)


# Each takes a pass over the field, which many disks may share.
_sampled, _by_rings = WeakKeyDictionary[Field, AnnulusStatistics](), WeakKeyDictionary[Field, Field]()


def rings_of(field: Field) -> AnnulusStatistics:
    if field not in _sampled:
        _sampled[field] = sampled_annuli(field, -1e30, most_frames=4)
    return _sampled[field]


def _standardised(raw: Sliceable, mean: np.ndarray, std: np.ndarray) -> Sliceable:
    if not (isinstance(raw, DeviceFrames) and raw.backend.make_room(3 * raw.array.nbytes)):
        return Standardised(raw, mean, std)
    with raw.backend.active():
        values = raw.array - raw.backend.to_device(mean, np.float32)
        values *= raw.backend.to_device(1 / std, np.float32)
    return DeviceFrames(raw.backend, values)


def standardised_by_rings(field: Field) -> Field:
    """With zero mean and unit variance at every radius."""
    if field not in _by_rings:
        rings, r = (
            annulus_statistics(field, range(frames_of(field).shape[0]), -1e30, roughness=False),
            node_radii(field),
        )
        mean, std = np.interp(r, rings.r, rings.mean), np.sqrt(np.interp(r, rings.r, rings.variance))
        _by_rings[field] = replace(field, values=_standardised(frames_of(field), mean, std + (std == 0)))
    return _by_rings[field]

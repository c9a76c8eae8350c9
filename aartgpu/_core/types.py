"""The kinds of argument that many public functions share."""

import os
from collections.abc import Sequence
from types import EllipsisType
from typing import Literal, Protocol, TypeAlias

import numpy as np

PathLike: TypeAlias = str | os.PathLike[str]
BackendName: TypeAlias = Literal["auto", "cuda", "native", "numpy"] | str  # or "cuda:N"
Numbers: TypeAlias = Sequence[float] | np.ndarray  # a few, such as the two ends of a window
Pixels: TypeAlias = int | Sequence[int] | np.ndarray  # a count, or (width, height)

Tracer: TypeAlias = Literal["exact", "beloborodov"]
NamedField: TypeAlias = Literal["radial", "toroidal", "vertical"]
Motion: TypeAlias = Literal["circular", "flow"]
Interpolation: TypeAlias = Literal["linear", "cubic"]
Edges: TypeAlias = Literal["zero", "periodic"]
Standardisation: TypeAlias = Literal["grid", "rings"]
Light: TypeAlias = Literal["slow", "fast"]
Stokes: TypeAlias = Literal["I", "Q", "U"]
FitMethod: TypeAlias = Literal["least_squares", "mcmc"]
Coordinate: TypeAlias = Literal["r", "phi", "t"]
Units: TypeAlias = Literal["M", "uas"]
Stretch: TypeAlias = Literal["power", "log", "asinh"]
ColorBy: TypeAlias = Literal["intensity", "layer", "redshift"]
Overlay: TypeAlias = Literal["time", "scale", "colorbar", "ticks", "critical_curve"]
OverlayUnits: TypeAlias = Literal["M", "sky"]
Codec: TypeAlias = Literal["h264", "hevc"]
ArrayName: TypeAlias = Literal["eht2017", "eht", "bhex"]
ObservedStokes: TypeAlias = Literal["I", "Q", "U", "V"]

STOKES: tuple[Stokes, ...] = "I", "Q", "U"

Index: TypeAlias = int | slice | EllipsisType | tuple[int | slice | EllipsisType, ...]


class Sliceable(Protocol):
    """An array, or something that gives parts of one as they are asked for, such as an HDF5 dataset."""

    @property
    def shape(self) -> tuple[int, ...]: ...

    @property
    def dtype(self) -> np.dtype: ...

    def __len__(self) -> int: ...

    def __getitem__(self, index: Index, /) -> np.ndarray: ...

"""The result file of a run: its datasets with their units and axes, and the `Result` that reads it."""

import json
from collections.abc import Iterator, Mapping
from dataclasses import asdict, fields
from functools import reduce
from pathlib import Path
from typing import Literal, TypeAlias, get_args, overload

import h5py
import numpy as np

from .._core import validation
from .._core.errors import InputError
from .._core.files import as_path
from .._core.hdf5 import StoredArray, reading
from .._core.schema import Config
from .._core.types import PathLike
from .._geodesics.view import View
from .._ring.circlipse import Circlipse
from .._ring.fit import RingFit

FILE_NAME = "result.h5"

_FLUX = "intensity M^2"
_INTENSITY = "intensity"
# The units and the axes of each dataset. A name that ends in a Stokes parameter stands for all three.
DATASETS = {
    "times": ("M", "frame"),
    "centroid": ("M", "frame, (alpha, beta)"),
    "light_curve/I": (_FLUX, "frame, layer"),
    "light_curve/emitted": (_FLUX, "frame"),
    "image/alpha": ("M", "alpha"),
    "image/beta": ("M", "beta"),
    "image/frames/I": (_INTENSITY, "frame, beta, alpha"),
    "image/mean/I": (_INTENSITY, "layer, beta, alpha"),
    "image/snapshots": (_INTENSITY, "snapshot, layer, beta, alpha"),
    "image/snapshot_frames": ("1", "snapshot"),
    "visibility/baselines": ("Glambda", "baseline"),
    "visibility/angles": ("deg", "angle"),
    "visibility/I": (_FLUX, "frame, angle, baseline"),
    "visibility/layers": (_FLUX, "frame, layer, angle, baseline"),
    "visibility/noisy": (_FLUX, "frame, angle, baseline"),
    "visibility/incoherent_mean": (_FLUX, "angle, baseline"),
    "visibility/coherent_mean": (_FLUX, "angle, baseline"),
    "visibility/mean_disk": (_FLUX, "angle, baseline"),
    "radon/position": ("M", "position"),
    "radon/profiles": ("intensity M", "frame, angle, position"),
    "table/u": ("Glambda", "row"),
    "table/v": ("Glambda", "row"),
    "table/time": ("M", "row"),
    "table/I": (_FLUX, "row"),
    "convergence/window": ("Glambda", "(low, high)"),
    "convergence/change": ("1", "(resolution, fov)"),
    "observation/mjd": ("d", "row"),
    "observation/u": ("Glambda", "row"),
    "observation/v": ("Glambda", "row"),
    "observation/visibility": ("Jy", "row"),
    "observation/sigma": ("Jy", "row"),
    "observation/stokes": ("1", "(parameter)"),
    "observation/closure/triangle": ("1", "closure"),
    "observation/closure/mjd": ("d", "closure"),
    "observation/closure/phase": ("deg", "closure, (value, error)"),
    "observation/ring/mean": ("uas", "(measured, error, true, layer 1)"),
    "observation/ring/angles": ("deg", "angle"),
    "observation/ring/diameters": ("uas", "angle, (measured, error, true, layer 1)"),
    "observation/ring/circlipse": ("uas, deg", "(r0, r1, r2, phi0), (value, error)"),
    "observation/ring/model": ("Jy", "row"),
    "density_factor": ("1", "(factor)"),
    "spectrum/frequencies": ("GHz", "frequency"),
    "spectrum/light_curve/I": (_FLUX, "frame, frequency, layer"),
    "spectrum/image/frames/I": (_INTENSITY, "frame, frequency, beta, alpha"),
    "spectrum/image/mean/I": (_INTENSITY, "frequency, beta, alpha"),
    "spectrum/visibility/I": (_FLUX, "frame, frequency, angle, baseline"),
    "spectrum/visibility/incoherent_mean": (_FLUX, "frequency, angle, baseline"),
}
# The datasets that may be too large to load whole, and so are read only when sliced.
_LazyDatasetName: TypeAlias = Literal[
    "image/frames/I",
    "image/frames/Q",
    "image/frames/U",
    "visibility/I",
    "visibility/Q",
    "visibility/U",
    "visibility/layers",
    "visibility/noisy",
    "radon/profiles",
    "spectrum/image/frames/I",
    "spectrum/image/frames/Q",
    "spectrum/image/frames/U",
    "spectrum/visibility/I",
    "spectrum/visibility/Q",
    "spectrum/visibility/U",
]
_IN_JANSKYS = {_FLUX: "Jy", _INTENSITY: "Jy / M^2", "intensity M": "Jy / M"}
_RING_UNITS = {"angles": "deg", "diameters": "uas", "errors": "uas", "baselines": "Glambda"}


def label_dataset(dataset: h5py.Dataset) -> h5py.Dataset:
    """Give a dataset of a result the attributes "units" and "axes" that `DATASETS` lists, and return it."""
    name = dataset.name.lstrip("/")
    if name.endswith(("/Q", "/U")):
        name = name[:-1] + "I"
    dataset.attrs["units"], dataset.attrs["axes"] = DATASETS[name]
    return dataset


def relabel_in_janskys(item: h5py.Dataset | h5py.Group) -> None:
    """Change a unit of flux or intensity to janskys, for a run whose source has physical units."""
    if item.attrs.get("units") in _IN_JANSKYS:
        item.attrs["units"] = _IN_JANSKYS[item.attrs["units"]]


def write_ring(group: h5py.Group, fit: RingFit | None, note: str) -> None:
    """Store a ring's fit, if there is one, and the note on why it is missing or qualified."""
    group.attrs["note"] = note
    if fit is None:
        return
    for item in fields(RingFit):
        if item.name != "circlipse":
            dataset = group.create_dataset(item.name, data=getattr(fit, item.name))
            dataset.attrs["units"] = _RING_UNITS.get(item.name, _FLUX)
    if fit.circlipse:
        group.attrs["circlipse"] = json.dumps(asdict(fit.circlipse))


def _read_ring(group: h5py.Group) -> RingFit:
    stored = json.loads(group.attrs.get("circlipse", "null"))
    circlipse = Circlipse(**{**stored, "errors": tuple(stored["errors"])}) if stored else None
    return RingFit(circlipse=circlipse, **{name: dataset[()] for name, dataset in group.items()})


class Result(Mapping[str, np.ndarray | StoredArray]):
    """The datasets of a result by name, such as `result["visibility/I"]`. Those with a frame axis load when sliced.

    `config` is the full configuration, and `warnings` what the run warned of. `ring_fits` maps a number of frames,
    as text, or "mean_disk" to its `RingFit`, and `ring_notes` says why any of them is missing or qualified.
    """

    def __init__(self, path: Path) -> None:
        self.path = path
        self._arrays: dict[str, StoredArray] = {}
        with reading(path, "result") as file:
            self.config: Config = json.loads(file.attrs["config"])
            self.warnings: list[str] = json.loads(file.attrs["warnings"])
            self.view = View(**json.loads(file.attrs["view"]))
            self._version = str(file.attrs.get("aartgpu_version"))
            names: list[str] = []
            file.visit(names.append)
            for name in names:
                if isinstance(file[name], h5py.Dataset) and not name.startswith("ring/"):
                    self._arrays[name] = StoredArray.of(path, file[name])
            rings = sorted(file.get("ring", {}).items(), key=lambda item: (len(item[0]), item[0]))
            self.ring_fits = {name: _read_ring(group) for name, group in rings if len(group)}
            self.ring_notes: dict[str, str] = {
                name: group.attrs["note"] for name, group in rings if group.attrs["note"]
            }

    @overload
    def __getitem__(self, name: _LazyDatasetName) -> StoredArray: ...  # type: ignore[overload-overlap]

    @overload
    def __getitem__(self, name: str) -> np.ndarray: ...

    def __getitem__(self, name: str) -> np.ndarray | StoredArray:
        if name not in self._arrays:
            raise KeyError(f"{self.path} has no {name!r}: {validation.suggestion(str(name), self._arrays)}")
        return self._arrays[name] if name in get_args(_LazyDatasetName) else self._arrays[name][()]

    def __contains__(self, name: object) -> bool:
        return name in self._arrays

    def __iter__(self) -> Iterator[str]:
        return iter(self._arrays)

    def __len__(self) -> int:
        return len(self._arrays)

    def __repr__(self) -> str:
        return f"<Result {self.path}>"

    def mean_amplitudes(self, frames: int | None = None) -> np.ndarray:
        """Average the visibility amplitudes, with the run's noise, over the first `frames` or over all.

        This incoherent average is shaped (angle, baseline).
        """
        if "visibility/I" not in self:
            raise InputError(f"{self.path} holds no visibilities: its run had visibility = false")
        stack = self["visibility/noisy" if "visibility/noisy" in self else "visibility/I"]
        count = len(stack) if frames is None else validation.integer("frames", frames, 1, len(stack))
        return reduce(np.add, (abs(stack[index].astype(complex)) for index in range(count))) / count


def observed_stokes(arrays: Mapping[str, np.ndarray] | Result) -> str:
    """Give the Stokes parameter of a run's observation. One without a label is of Stokes I."""
    return str(arrays["observation/stokes"][0].decode()) if "observation/stokes" in arrays else "I"


def recorded_version(result: Result) -> str:
    """Give the version of aartgpu that wrote a result."""
    return result._version


def recorded_inputs(result: Result) -> dict[str, tuple[int, int]]:
    """Read the size and the date that each of a run's input files had, by its path."""
    with reading(result.path, "result") as file:
        return {path: (size, date) for path, (size, date) in json.loads(file.attrs["input_files"]).items()}


def read_result(path: PathLike) -> Result:
    """Read the result of `aartgpu run`, from its folder or its result.h5."""
    path = as_path(path)
    return Result(path / FILE_NAME if path.is_dir() else path)

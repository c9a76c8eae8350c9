"""Camera files, which hold a camera's traced null geodesics so that they need not be traced again."""

import json
from dataclasses import asdict

import h5py
import numpy as np

from .._core import validation
from .._core.errors import FileError, InputError
from .._core.files import as_path
from .._core.hdf5 import reading, writing
from .._core.resources import require_disk
from .._core.types import BackendName, PathLike
from .._geodesics.self_check import trusted_backend
from .._geodesics.view import View
from .._imaging.cache import CameraCache
from .._imaging.camera import Camera, camera_of
from .._imaging.gauss import LARGEST_RULE
from .._imaging.layout import CameraSettings
from .._imaging.nodes import COLUMNS, Nodes, require_room

_EMPTY_SHAPE = (4, 0)  # of the dataset "shape", for a camera whose nodes have none


def write_camera(camera: Camera, path: PathLike, *, overwrite: bool = False) -> None:
    """Save a camera with its traced rays, for `read_camera`."""
    cache = validation.instance("camera", camera, Camera)._cache
    nodes = cache.nodes
    view = View(nodes.view.spin, nodes.view.inclination, nodes.view.theta_g)
    if view.isco != nodes.view.isco:
        raise InputError(f"{type(nodes.view).__name__} overrides isco, which a camera's file cannot hold")
    require_disk(64 * nodes.count, as_path(path).parent, str(path), "write it elsewhere")
    with writing(path, "camera", overwrite) as file, nodes.backend.active():
        file.attrs.update(view=json.dumps(asdict(view)), layout=json.dumps(asdict(cache.layout)))
        file["offsets"] = nodes.bounds
        shape = nodes.shape[:, : nodes.count] if cache.layout.shape_rows else np.zeros(_EMPTY_SHAPE, np.float32)
        arrays = {**nodes.columns, "shape": shape}
        rules = cache.rules
        if rules:
            arrays.update(lines=rules.lines, arcs=rules.arcs)
        for name, array in arrays.items():
            file.create_dataset(name, data=nodes.backend.to_host(array), fletcher32=bool(array.size))


def read_camera(path: PathLike, backend: BackendName = "auto") -> Camera:
    """Read a camera that `write_camera` saved, onto any backend."""
    chosen = trusted_backend(backend)
    with reading(path, "camera") as file, chosen.active():
        try:
            view = View(**json.loads(file.attrs["view"]))
            layout = CameraSettings(**json.loads(file.attrs["layout"]))
        except (TypeError, ValueError) as error:
            raise FileError(f"{path} is damaged: {error}") from None
        offsets = tuple(int(offset) for offset in file["offsets"])
        count = offsets[-1]
        if not _arrays_match_layers(file, layout, offsets):
            raise FileError(f"{path} is damaged: its arrays do not match its layers")
        require_room(chosen, count)
        columns = {name: validation.reals(f"{name} in {path}", file[name][()]) for name in COLUMNS}
        rules = (file["lines"][()], file["arcs"][()]) if "lines" in file else None
        if rules and not _rules_match_nodes(*rules, count):
            raise FileError(f"{path} is damaged: its lines and arcs do not match its rays")
        nodes = Nodes.uploaded(chosen, view, layout.cones, offsets, columns, file["shape"][()], rules)
        return camera_of(CameraCache(nodes, layout))


def _arrays_match_layers(file: h5py.File, layout: CameraSettings, offsets: tuple[int, ...]) -> bool:
    """Tell whether the offsets divide the nodes among the subimages and cones, and every array covers those nodes."""
    if len(offsets) != layout.layers * len(layout.cones) + 1 or offsets[0] != 0 or sorted(offsets) != list(offsets):
        return False
    count = offsets[-1]
    expected: dict[str, tuple[int, ...]] = dict.fromkeys(COLUMNS, (count,))
    expected["shape"] = (layout.shape_rows, count) if layout.shape_rows else _EMPTY_SHAPE
    return all(file[name].shape == shape for name, shape in expected.items())


def _rules_match_nodes(lines: np.ndarray, arcs: np.ndarray, count: int) -> bool:
    """Check the tables of a camera's quadrature rules, since kernels index by them unchecked.

    A row of either begins with the size of its rule. Those of the lines must add up to the `count` of nodes, and a
    line's last column is its place among the angles of the arcs.
    """
    if (lines.shape[1:], arcs.shape[1:], lines.dtype.kind, arcs.dtype.kind) != ((3,), (2,), "i", "i"):
        return False
    sizes = np.concatenate([lines[:, :2], arcs])
    if (sizes < [1, 0]).any() or (sizes > [LARGEST_RULE, 2 * LARGEST_RULE]).any():
        return False
    if lines[:, 0].sum() != count:
        return False
    return bool(lines[:, 2].min() >= 0 and lines[:, 2].max() < arcs[:, 0].sum())

"""Camera files."""

import json
from dataclasses import asdict
from typing import Any

import numpy as np

from .. import _checks
from .._errors import FileError
from .._geometry.selfcheck import trusted_backend
from .._geometry.view import View
from .._imaging.camera import Camera, Layout
from .._imaging.nodes import COLUMNS, Nodes, require_room
from .._resources import require_disk
from .atomic import as_path
from .hdf5 import reading, writing


def write_camera(camera: Camera, path: Any, *, overwrite: bool = False) -> None:
    """Save a camera with its traced rays, for `read_camera`."""
    nodes = _checks.instance("camera", camera, Camera)._nodes
    require_disk(64 * nodes.count, as_path(path).parent, str(path), "write it elsewhere")
    with writing(path, "camera", overwrite) as file, nodes.backend.active():
        file.attrs.update(view=json.dumps(asdict(nodes.view)), layout=json.dumps(asdict(camera._layout)))
        file["offsets"] = nodes.offsets
        for name, array in {**nodes.columns, "shape": nodes.shape[:, : nodes.count]}.items():
            file.create_dataset(name, data=nodes.backend.to_host(array), fletcher32=bool(array.size))


def read_camera(path: Any, backend: str = "auto") -> Camera:
    """A saved camera, on any backend."""
    chosen = trusted_backend(backend)
    with reading(path, "camera") as file, chosen.active():
        try:
            view, layout = View(**json.loads(file.attrs["view"])), Layout(**json.loads(file.attrs["layout"]))
        except (TypeError, ValueError) as error:
            raise FileError(f"{path} is damaged: {error}") from None
        offsets = tuple(int(offset) for offset in file["offsets"])
        count = offsets[-1]
        expected = {**dict.fromkeys(COLUMNS, (count,)), "shape": (4, count if layout.spacing is None else 0)}
        in_order = len(offsets) == layout.layers + 1 and offsets[0] == 0 and sorted(offsets) == list(offsets)
        if not in_order or any(file[name].shape != shape for name, shape in expected.items()):
            raise FileError(f"{path} is damaged: its arrays do not match its layers")
        require_room(chosen, count)
        columns = {
            name: _checks.reals(f"{name} in {path}", file[name][()]).astype(dtype) for name, dtype in COLUMNS.items()
        }
        held = {name: chosen.to_device(array) for name, array in columns.items()}
        return Camera._with_nodes(
            layout, Nodes(chosen, view, offsets, held, chosen.to_device(file["shape"][()], np.float32))
        )

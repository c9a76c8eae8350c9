"""From a backend's name to a backend that runs."""

import os
import re
from functools import cache

from .. import _checks
from .._errors import BackendError, BackendWarning, InputError, warn
from .base import Backend
from .cuda import CudaBackend, NoGpuError
from .host import NativeBackend, NumpyBackend

NAMES = ("cuda", "native", "numpy")


def resolve_name(name: str) -> str:
    """Check a name, and let AARTGPU_BACKEND stand for `auto`."""
    origin = "backend"
    if name == "auto" and (setting := os.environ.get("AARTGPU_BACKEND", "").strip()):
        origin, name = "AARTGPU_BACKEND", setting
    if not isinstance(name, str):
        raise InputError(f"backend must be a name such as 'native', not {name!r}")
    return name if re.fullmatch(r"cuda:\d+", name) else _checks.choice(origin, name, ("auto", *NAMES))


def get_backend(name: str) -> Backend:
    return _named(resolve_name(name))


@cache
def _named(name: str) -> Backend:
    if name == "auto":
        return _first_that_works()
    try:
        if name.startswith("cuda"):
            return CudaBackend(int(name[5:]) if ":" in name else None)
        return NativeBackend() if name == "native" else NumpyBackend()
    except BackendError as error:
        raise type(error)(f"the {name} backend cannot run: {error}") from None


def _first_that_works() -> Backend:
    try:
        return _named("cuda")
    except NoGpuError:
        pass
    except BackendError as error:
        warn(f"using the CPU, because {error}", BackendWarning)
    try:
        return _named("native")
    except BackendError as error:
        warn(f"using the slower numpy backend, because {error}", BackendWarning)
    return _named("numpy")

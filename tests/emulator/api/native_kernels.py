"""Run aartgpu's kernels as their build for the CPU, for tests and benchmarks that need the host's side alone."""

import ctypes
import importlib
from functools import cache, partial

from .memory import untagged


@cache
def _modules_by_kernel():
    sources = importlib.import_module("aartgpu._backend.kernel_source")
    return {name: module for module in sources.modules() for name in sources.signatures(module)}


@cache
def _function(name):
    """The backend is our own, because tests make aartgpu forget its backends."""
    return _backend().function(_modules_by_kernel()[name], name)


@cache
def _backend():
    return importlib.import_module("aartgpu._backend.cpu").NativeBackend()


def has(name):
    return name in _modules_by_kernel()


def _on_host(c_type, value):
    """Take the device's tag off a pointer, or off the pointers within a struct."""
    if c_type is ctypes.c_void_p:
        return untagged(value or 0)
    if issubclass(c_type, ctypes.Structure):
        return c_type(*(_on_host(field_type, getattr(value, name)) for name, field_type in c_type._fields_))
    return value


def bind(name, arguments):
    """Return a function that runs the launch. `arguments` holds the bytes of each parameter of the GPU's build."""
    function = _function(name)
    values = []
    for c_type, data in zip(function.argtypes, arguments, strict=True):
        value = c_type.from_buffer_copy(data)
        values.append(_on_host(c_type, value if isinstance(value, ctypes.Structure) else value.value))
    return partial(function, *values)

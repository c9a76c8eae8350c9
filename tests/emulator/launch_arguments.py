"""Check the arguments of each launch against the kernel's C++ signature.

The driver gets only the bytes of each argument, and CuPy passes a scalar as the type that it has, whatever the kernel
expects. A GPU would compute on with the wrong bytes. The types are known only in Python, so this is the one place where
the emulator wraps a class of CuPy's.
"""

import ctypes
import importlib
import re
from dataclasses import dataclass
from functools import cache

import numpy as np

from .build import cached_file

_PROBES = """
template <class Function> __global__ void signature_of() {}
template <int Bytes> __global__ void size_of() {}
"""
_PROBE_OPTIONS = "-arch=compute_86", "--device-as-default-execution-space", "--fdevice-syntax-only"
_DTYPES = {
    "bool": np.bool_,
    "unsigned char": np.uint8,
    "int": np.int32,
    "unsigned int": np.uint32,
    "long long": np.int64,
    "unsigned long long": np.uint64,
    "float": np.float32,
    "double": np.float64,
    "complex64": np.complex64,
    "complex128": np.complex128,
}


class WrongArgument(AssertionError):
    """A launch would give a kernel bytes of another type than it reads."""


@dataclass(frozen=True)
class Parameter:
    dtype: np.dtype
    is_pointer: bool


def _demangle(name):
    demangle = ctypes.CDLL("libstdc++.so.6")["__cxa_demangle"]
    demangle.restype = ctypes.c_char_p
    return demangle(name.encode(), None, None, ctypes.byref(ctypes.c_int())).decode()


def _instance_name(source, options, template):
    """Have NVRTC name an instance of one of the templates in `_PROBES`, which spells out its argument."""

    def write_name(path):
        nvrtc = importlib.import_module("cupy_backends.cuda.libs.nvrtc")
        program = nvrtc.createProgram(source + _PROBES, "probe.cu", [], [])
        try:
            nvrtc.addNameExpression(program, template)
            nvrtc.compileProgram(program, [*options, *_PROBE_OPTIONS])
            path.write_text(_demangle(nvrtc.getLoweredName(program, template)))
        finally:
            nvrtc.destroyProgram(program)

    return cached_file((source, options, template), ".txt", write_name).read_text()


@cache
def signature_of(source, options, kernel):
    """List the parameters of a kernel as the compiler sees them, and not as aartgpu reads them from the text."""
    # It reads like "void signature_of<void (long long, double const*)>()".
    declared = re.search(r"<void \((.*)\)>", _instance_name(source, options, f"signature_of<decltype({kernel})>"))[1]
    parameters = []
    for text in filter(None, declared.split(", ")):
        kind = text.removesuffix("*").removesuffix(" const")
        if kind in _DTYPES:
            dtype = np.dtype(_DTYPES[kind])
        else:  # a struct, which must come as so many bytes
            size = re.search(r"<(\d+)>", _instance_name(source, options, f"size_of<int(sizeof({kind}))>"))[1]
            dtype = np.dtype([("bytes", np.uint8, int(size))])
        parameters.append(Parameter(dtype, text.endswith("*")))
    return parameters


def check_arguments(cupy, kernel, parameters, arguments):
    if len(arguments) != len(parameters):
        raise WrongArgument(f"{kernel} takes {len(parameters)} arguments, not {len(arguments)}")
    for position, (parameter, value) in enumerate(zip(parameters, arguments, strict=True)):
        is_array = isinstance(value, cupy.ndarray)
        # CuPy passes a Python int as int64 and a float as float64, as NumPy would hold them.
        dtype = value.dtype if is_array else np.asarray(value).dtype
        which = f"argument {position} of {kernel}"
        if parameter.is_pointer and isinstance(value, np.ndarray):
            raise WrongArgument(f"{which} is a host array")
        if is_array != parameter.is_pointer or dtype != parameter.dtype:
            wanted = f"{'an array' if parameter.is_pointer else 'a scalar'} of {parameter.dtype}"
            raise WrongArgument(f"{which} must be {wanted}, not {'an array' if is_array else 'a scalar'} of {dtype}")
        if is_array and not value.flags.c_contiguous:
            raise WrongArgument(f"{which} is not contiguous")


def check_launches_of(cupy):
    """Replace `cupy.RawModule` by a subclass whose kernels check their arguments, and then launch as ever."""

    class RawModule(cupy.RawModule):
        def get_function(self, name):
            kernel = super().get_function(name)
            parameters = signature_of(self.code, self.options, name)

            def launch(grid, block, args, **options):
                check_arguments(cupy, name, parameters, args)
                kernel(grid, block, args, **options)

            return launch

    cupy.RawModule = RawModule

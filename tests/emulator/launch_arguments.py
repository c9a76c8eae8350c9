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


def _mangled_type(source, options, kernel):
    """Have NVRTC name a template's instance for the kernel's type, since a C name says nothing of its parameters."""
    nvrtc = importlib.import_module("cupy_backends.cuda.libs.nvrtc")
    expression = f"signature_of<decltype({kernel})>"
    program = nvrtc.createProgram(source + "\ntemplate <class F> __global__ void signature_of() {}", "probe.cu", [], [])
    try:
        nvrtc.addNameExpression(program, expression)
        nvrtc.compileProgram(program, [*options, *_PROBE_OPTIONS])
        return nvrtc.getLoweredName(program, expression)
    finally:
        nvrtc.destroyProgram(program)


@cache
def signature_of(source, options, kernel):
    """List the parameters of a kernel as the compiler sees them, and not as aartgpu reads them from the text."""
    key = source, options, kernel
    path = cached_file(key, ".txt", lambda path: path.write_text(_demangle(_mangled_type(*key))))
    # It reads like "void signature_of<void (long long, double const*)>()".
    declared = re.search(r"<void \((.*)\)>", path.read_text())[1]
    parameters = []
    for text in filter(None, declared.split(", ")):
        kind = text.removesuffix("*").removesuffix(" const")
        parameters.append(Parameter(np.dtype(_DTYPES[kind]), text.endswith("*")))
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

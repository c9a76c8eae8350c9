"""Check a kernel's arguments against its C signature, and pack its structs.

Compiled code reads whatever bytes it gets, so a wrong argument must never reach it. In Python a struct is a NamedTuple
whose fields have the names and the order of those in C.
"""

import ctypes
from collections.abc import Callable
from functools import cache
from typing import TypeAlias

import numpy as np

from .arrays import Array
from .kernel_source import Number, Parameter, Pointer, Struct

Argument: TypeAlias = Array | float | tuple[object, ...]


@cache
def c_type_of(parameter: Parameter) -> type:
    """Give the ctypes type of a parameter. It lays a struct out as the compilers of the CPU and the GPU both do."""
    if isinstance(parameter, Number):
        return np.ctypeslib.as_ctypes_type(parameter.dtype)
    if isinstance(parameter, Pointer):
        return ctypes.c_void_p
    fields = [(field.name, c_type_of(field)) for field in parameter.fields]
    return type(parameter.type_name, (ctypes.Structure,), {"_fields_": fields})


class Packer:
    """Turn the arguments of one backend into C values. `address_of` gives the pointer to one of its arrays."""

    def __init__(self, array_type: type, address_of: Callable[[Array], int]) -> None:
        self._array_type = array_type
        self._address_of = address_of

    def checked_array(self, kernel: str, parameter: Pointer, value: Argument) -> Array:
        array: Array = value
        if not (isinstance(value, self._array_type) and array.dtype == parameter.dtype and array.flags.c_contiguous):
            raise TypeError(f"{kernel}: {parameter.name} must be a contiguous {parameter.dtype} array")
        return array

    def packed_struct(self, kernel: str, parameter: Struct, value: Argument) -> ctypes.Structure:
        names = tuple(field.name for field in parameter.fields)
        if not (isinstance(value, tuple) and getattr(value, "_fields", None) == names):
            raise TypeError(f"{kernel}: {parameter.name} must be a NamedTuple of {', '.join(names)}")
        fields = [self.c_value(kernel, field, part) for field, part in zip(parameter.fields, value, strict=True)]
        return c_type_of(parameter)(*fields)

    def c_value(self, kernel: str, parameter: Parameter, value: Argument) -> object:
        """Give a number as it is, an array as its address, and a struct as its bytes."""
        if isinstance(parameter, Pointer):
            return self._address_of(self.checked_array(kernel, parameter, value))
        if isinstance(parameter, Struct):
            return self.packed_struct(kernel, parameter, value)
        return value

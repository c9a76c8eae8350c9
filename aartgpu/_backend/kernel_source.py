"""The source of the kernels: one self-contained text for each module, and the signatures of its entry points.

A module is a .cu file, named by its path within cuda/ without the suffix, such as "geodesics/trace".
"""

import re
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cache
from pathlib import Path

import numpy as np

_PACKAGE = Path(__file__).parent.parent
FOLDER = _PACKAGE / "_cuda" if (_PACKAGE / "_cuda").is_dir() else _PACKAGE.parent / "cuda"

_INCLUDE = re.compile(r'^#include "(.+)"$', re.MULTILINE)
_ENTRY_POINT = re.compile(r"^AG_KERNEL\s+(\w+)\(\s*AG_RANGE,([^)]*)\)", re.MULTILINE)
_DECLARATION = re.compile(r"\s*(?:const\s+)?(?P<type>\w+)\s*(?P<pointer>\*?)\s*(?P<name>\w+)\s*")
_DTYPES = {
    "byte": np.uint8,
    "int": np.int32,
    "unsigned": np.uint32,
    "i64": np.int64,
    "float": np.float32,
    "double": np.float64,
    "complex64": np.complex64,
    "complex128": np.complex128,
}


@dataclass(frozen=True)
class Number:
    """A parameter, or a struct's field, that is one number."""

    name: str
    dtype: np.dtype


@dataclass(frozen=True)
class Pointer:
    """A parameter, or a struct's field, that points to a contiguous array."""

    name: str
    dtype: np.dtype


@dataclass(frozen=True)
class Struct:
    """A parameter, or a struct's field, that is a struct passed by value."""

    name: str
    type_name: str
    fields: tuple["Parameter", ...]


Parameter = Number | Pointer | Struct


def modules() -> list[str]:
    return sorted(path.relative_to(FOLDER).with_suffix("").as_posix() for path in FOLDER.glob("*/*.cu"))


@cache
def module_source(module: str) -> str:
    """Give a module's text with its headers pasted in, since CuPy's cache would miss a change in an included file."""
    seen: set[str] = set()

    def expand(name: str) -> str:
        if name in seen:
            return ""
        seen.add(name)
        text = (FOLDER / name).read_text(encoding="utf-8").replace("#pragma once\n", "")
        return _INCLUDE.sub(lambda match: expand(match[1]), text)

    return expand(f"{module}.cu")


def _field_declarations(struct: str, code: str) -> Iterator[str]:
    """List the data members of a struct, each of which must have a statement of its own."""
    body = re.search(rf"^struct {struct} \{{\n(.*?)^\}};", code, re.MULTILINE | re.DOTALL)
    if body is None:
        raise TypeError(f"a kernel cannot take a {struct}: it is not a number, an array of numbers or a struct")
    members = body[1]
    while "{" in members:  # the bodies of its functions, from the inside out
        members = re.sub(r"\{[^{}]*\}", ";", members)
    for member in members.split(";"):
        if member.strip() and "(" not in member and not member.lstrip().startswith("static "):
            yield member


def _parameter(declaration: str, code: str) -> Parameter:
    match = _DECLARATION.fullmatch(declaration)
    if match is None or (match["pointer"] and match["type"] not in _DTYPES):
        raise TypeError(f"a kernel cannot take `{declaration.strip()}`: declare one number, array of numbers or struct")
    if match["type"] in _DTYPES:
        kind = Pointer if match["pointer"] else Number
        return kind(match["name"], np.dtype(_DTYPES[match["type"]]))
    fields = tuple(_parameter(field, code) for field in _field_declarations(match["type"], code))
    return Struct(match["name"], match["type"], fields)


@cache
def signatures(module: str) -> dict[str, tuple[Parameter, ...]]:
    """Give the parameters of each entry point of a module, after its range of items."""
    code = re.sub(r"//.*", "", module_source(module))
    return {
        name: tuple(_parameter(declaration, code) for declaration in declarations.split(","))
        for name, declarations in _ENTRY_POINT.findall(code)
    }

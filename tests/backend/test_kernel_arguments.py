"""A kernel's arguments reach it as its C signature declares them, structs included."""

import ctypes
import subprocess
from typing import NamedTuple

import numpy as np
import pytest

import aartgpu as ag
from aartgpu._backend import kernel_source
from aartgpu._backend.arguments import c_type_of
from aartgpu._backend.kernel_source import Struct, module_source, modules, signatures
from aartgpu._backend.select import get_backend
from aartgpu._geodesics.crossing import trace_radii
from aartgpu._geodesics.view import Observer

MOST_ARGUMENTS = 16


class Reordered(NamedTuple):
    spin: float
    cos_theta_o: float
    sin_theta_o: float
    hemisphere: float


def structs_among(parameters):
    for parameter in parameters:
        if isinstance(parameter, Struct):
            yield parameter
            yield from structs_among(parameter.fields)


def test_no_kernel_has_more_than_sixteen_arguments():
    counts = {name: 2 + len(parameters) for module in modules() for name, parameters in signatures(module).items()}
    assert len(counts) > 70 and {name: count for name, count in counts.items() if count > MOST_ARGUMENTS} == {}


@pytest.mark.parametrize("module", modules())
def test_python_lays_out_each_struct_as_the_compiler_does(module):
    try:
        command = get_backend("native")._compiler.command
    except ag.BackendError as error:
        pytest.skip(str(error))
    checks = set()
    for struct in structs_among(parameter for kernel in signatures(module).values() for parameter in kernel):
        c_type = c_type_of(struct)
        checks.add(f"static_assert(sizeof({struct.type_name}) == {ctypes.sizeof(c_type)});")
        for field in struct.fields:
            offset = getattr(c_type, field.name).offset
            checks.add(f"static_assert(__builtin_offsetof({struct.type_name}, {field.name}) == {offset});")
    source = module_source(module) + "\n".join(checks)
    done = subprocess.run([*command, "-fsyntax-only", "-x", "c++", "-"], input=source, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr


@pytest.mark.parametrize("observer", [(0.5, 0.6, 0.8, 1.0), Reordered(0.5, 0.8, 0.6, 1.0), 0.5], ids=repr)
def test_a_struct_must_have_its_fields_by_name_and_in_order(compiled, observer):
    backend = get_backend(compiled)
    with backend.active():
        alpha, beta, r = (backend.to_device(np.full(1, 5.0)) for _ in range(3))
        with pytest.raises(TypeError, match="must be a NamedTuple of spin, sin_theta_o, cos_theta_o, hemisphere"):
            trace_radii(backend, 1, observer, 0, alpha, beta, r)
        trace_radii(backend, 1, Observer(0.5, 0.6, 0.8, 1.0), 0, alpha, beta, r)
        assert 5 < backend.to_host(r)[0] < 10


@pytest.mark.parametrize("members", ["double x, y;", "double x[2];", "bool flag;", "Other* pointer;"])
def test_a_struct_that_cannot_be_packed_is_refused(members):
    with pytest.raises(TypeError, match="a kernel cannot take"):
        kernel_source._parameter("Pair pair", f"struct Pair {{\n  {members}\n}};")

"""Other builds of the native backend, each compared with numpy on every stage."""

import platform
import shutil

import tracing
from measure import duration, isolated, row, table

from aartgpu._backend.kernel_source import modules
from aartgpu._backend.select import get_backend
from aartgpu._cli.verify import STAGES, difference

X86 = [("g++", "-march=haswell"), ("g++", "-march=x86-64"), ("clang++", "-march=haswell")]


def check():
    backend = get_backend("native")
    backend.prepare(modules())
    wrong = [name for name, (_, limit) in STAGES.items() if not difference(name, "native") <= limit]
    return {"build": backend.describe(), "wrong": wrong, **tracing.ours("native", 1_000_000)}


def main(_):
    table("Other builds", "build", "a ray", "stages that differ from numpy")
    for compiler, flags in [("g++", ""), ("clang++", ""), *(X86 if platform.machine() == "x86_64" else [])]:
        if shutil.which(compiler):
            found = isolated(check, AARTGPU_CXX=compiler, AARTGPU_CXXFLAGS=flags)
            row(found["build"], duration(found["seconds"]), ", ".join(found["wrong"]) or "none")
        else:
            row(f"{compiler} {flags}", "not installed", "")

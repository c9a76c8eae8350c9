"""What can be known about the GPU kernels without running them. These are estimates, and none is a timing."""

import re

from limits import BYTES, FIELD_BYTES, operations
from measure import isolated, row, table

from aartgpu._backend.nvrtc import compile_module
from aartgpu._backend.sources import modules


def main(_):
    usages, instructions, counted = {}, {}, isolated(operations, AARTGPU_THREADS="1")
    for module in modules():
        found, ptx = compile_module(module, "sm_89")
        usages.update({usage.kernel: usage for usage in found})
        for entry in ptx.split(".visible .entry ")[1:]:
            instructions[entry.partition("(")[0]] = len(
                re.findall(r"^\s*(?:add|sub|mul|fma|div|rcp|sqrt)\S*\.f64", entry, re.MULTILINE)
            )
    columns = "bytes an item", "float64 operations an item", "float64 instructions in the PTX", "registers", "occupancy"
    table("Estimates for sm_89", "kernel", *columns)
    for name, size in {**BYTES, **FIELD_BYTES}.items():
        usage = usages[name]
        row(
            f"`{name}`",
            size,
            round(sum(counted[name])) if name in counted else "",
            instructions[name],
            usage.registers,
            f"{usage.occupancy:.0%}",
        )

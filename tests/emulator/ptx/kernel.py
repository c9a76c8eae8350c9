"""Compile a translated kernel, run its grid, and count the instructions that it ran."""

import ctypes
from collections import Counter
from dataclasses import dataclass, field
from functools import cache, cached_property
from pathlib import Path

import numpy as np

from ..build import shared_library
from .translator import translate

_FOLDER = Path(__file__).parent
_WARP_OPERATIONS = "shfl.", "vote.", "match.", "redux.", "bar.warp."
_BARRIERS = "bar.", "barrier."
# -O1 compiles far sooner than -O2, but it fuses products and sums only with -fexpensive-optimizations.
_FLAGS = "-O1", "-fexpensive-optimizations", "-mavx2", "-mfma", "-fwrapv", "-fno-strict-aliasing", "-fno-math-errno"

# The instructions of a GPU's float64 unit that one of PTX becomes, on the usual path of ptxas's code for sm_86.
_FLOAT64_COSTS = {"div": 8, "sqrt": 8, "rcp": 5}
_FLOAT64_COSTS |= dict.fromkeys(["add", "sub", "mul", "fma", "setp", "min", "max", "cvt"], 1)


class KernelFault(Exception):
    """Work on the device did what would stop a GPU."""


@dataclass(frozen=True)
class Grid:
    """The shape of a launch."""

    blocks: tuple[int, int, int]
    threads: tuple[int, int, int]
    dynamic_shared_bytes: int


@dataclass(frozen=True)
class InstructionCounts:
    """What one launch ran. An instruction counts once for a warp, however few of its 32 lanes are active."""

    by_threads: Counter = field(repr=False)  # for each opcode
    by_warps: Counter = field(repr=False)
    float64_of_heaviest_block: float  # by its warps

    @property
    def float64_by_threads(self):
        return float64_cost(self.by_threads)

    @property
    def float64_by_warps(self):
        return float64_cost(self.by_warps)


@dataclass(frozen=True)
class Outcome:
    """The first race of a launch, or an empty text, and its instructions if they were counted."""

    race: str = ""
    instructions: InstructionCounts | None = None


def float64_cost(opcodes):
    """Count the instructions of the float64 unit, from the number of times that each opcode ran."""
    total = 0
    for opcode, count in opcodes.items():
        operation, *modifiers = opcode.split(".")
        if "f64" in modifiers and "approx" not in modifiers:
            total += count * _FLOAT64_COSTS.get(operation, 0)
    return total


class _Launch(ctypes.Structure):
    """`Launch` in scheduler.cpp has the same fields."""

    _fields_ = (
        ("entry", ctypes.c_void_p),
        ("arguments", ctypes.POINTER(ctypes.c_void_p)),
        ("grid", ctypes.c_uint32 * 3),
        ("block", ctypes.c_uint32 * 3),
        ("static_shared_bytes", ctypes.c_uint32),
        ("dynamic_shared_bytes", ctypes.c_uint32),
        ("device", ctypes.c_uint32),
        ("basic_blocks", ctypes.c_uint32),
        ("has_waits", ctypes.c_bool),
        ("backward", ctypes.c_bool),
        ("watch_races", ctypes.c_bool),
        ("rounding_seed", ctypes.c_uint32),
        ("costs", ctypes.c_void_p),
        ("visits_by_threads", ctypes.c_void_p),
        ("visits_by_warps", ctypes.c_void_p),
        ("heaviest_block", ctypes.c_double),
        ("fault", ctypes.c_char * 256),
        ("race", ctypes.c_char * 256),
    )


@cache
def _scheduler():
    """Load it globally, since every kernel links against it."""
    path = shared_library((_FOLDER / "scheduler.cpp").read_text(), "-O2", headers=_FOLDER)
    return ctypes.CDLL(path, ctypes.RTLD_GLOBAL)


@cache
def _entry_point(source, rounds_at_random):
    _scheduler()
    rounding = ["-ffp-contract=off", "-DROUND_AT_RANDOM"] if rounds_at_random else ["-ffp-contract=fast"]
    path = shared_library(source, *_FLAGS, *rounding, headers=_FOLDER)
    return ctypes.cast(ctypes.CDLL(path).entry, ctypes.c_void_p)


class Kernel:
    """One entry of a PTX module, which is translated and compiled when it is first run.

    With `needs_block_order`, its blocks wait for earlier ones, as those of CUB's scans do. They then always run
    forward, and are not watched for races.
    """

    def __init__(self, module, name, needs_block_order=False):
        self.name = name
        self.parameters = module.functions[name].parameters
        self._module = module
        self._needs_block_order = needs_block_order

    @cached_property
    def translation(self):
        return translate(self._module, self.name)

    @cached_property
    def _opcodes(self):
        return set().union(*self.translation.basic_blocks)

    @cached_property
    def _has_warp_operations(self):
        return any(opcode.startswith(_WARP_OPERATIONS) for opcode in self._opcodes)

    @cached_property
    def _has_waits(self):
        return self._has_warp_operations or any(opcode.startswith(_BARRIERS) for opcode in self._opcodes)

    @cached_property
    def _costs(self):
        return np.array([float64_cost(opcodes) for opcodes in self.translation.basic_blocks], float)

    def run(self, grid, arguments, device, settings):
        """Run a launch to its end, and return its `Outcome`. `arguments` holds the bytes of each parameter."""
        buffers = [ctypes.create_string_buffer(argument) for argument in arguments]
        # The detector does not know that a warp operation orders its lanes.
        watched = settings.watch_races and not (self._has_warp_operations or self._needs_block_order)
        launch = _Launch(
            entry=_entry_point(self.translation.source, settings.rounding_seed != 0),
            arguments=(ctypes.c_void_p * len(buffers))(*map(ctypes.addressof, buffers)),
            grid=grid.blocks,
            block=grid.threads,
            static_shared_bytes=self.translation.static_shared_bytes,
            dynamic_shared_bytes=grid.dynamic_shared_bytes,
            device=device,
            basic_blocks=len(self._costs),
            has_waits=self._has_waits,
            backward=settings.backward and not self._needs_block_order,
            watch_races=watched,
            rounding_seed=settings.rounding_seed,
        )
        if settings.count_instructions:
            by_threads, by_warps = np.zeros((2, len(self._costs)), np.uint64)
            launch.costs = self._costs.ctypes.data
            launch.visits_by_threads = by_threads.ctypes.data
            launch.visits_by_warps = by_warps.ctypes.data

        _scheduler().run_grid(ctypes.byref(launch))
        if launch.fault:
            raise KernelFault(f"{self.name}: {launch.fault.decode()}")
        race = launch.race.decode() if watched else ""
        if not settings.count_instructions:
            return Outcome(race)
        counts = InstructionCounts(self._opcodes_run(by_threads), self._opcodes_run(by_warps), launch.heaviest_block)
        return Outcome(race, counts)

    def _opcodes_run(self, visits):
        totals = Counter()
        for index in np.flatnonzero(visits):
            for opcode, count in self.translation.basic_blocks[index].items():
                totals[opcode] += count * int(visits[index])
        return totals

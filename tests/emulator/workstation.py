"""The emulated workstation as a test sees it: its settings, the faults to cause, and the record of what it did."""

import json
import os
from collections import Counter
from dataclasses import asdict, dataclass, replace
from pathlib import Path

from .build import CACHE_VARIABLE, cache_folder
from .ptx.kernel import InstructionCounts

_VARIABLE = "AARTGPU_EMULATOR"
_STARTUP = str(Path(__file__).with_name("startup"))


@dataclass(frozen=True)
class Settings:
    """What the workstation is like, and how closely it is watched.

    Attributes
    ----------
    gpus : int
        The number of GPUs. CuPy sizes its tables at its first use, so a process can later have fewer but not more.
    memory : int
        The bytes of each GPU.
    multiprocessors : int
        The number that each GPU says that it has.
    has_watchdog : bool
        Whether each GPU says that it drives a display, and so stops long launches. None is stopped here.
    busy : tuple of int
        The GPUs that another process holds, by their numbers before CUDA_VISIBLE_DEVICES hides any.
    missing_libraries : tuple of str
        Those of "cufft", "cublas", "cusparse" and "cusolver" that cannot be loaded. It is read at installation only.
    fft_work_area : float
        The size of a cuFFT plan's work area, over that of its complex data. The real one is not documented.
    late : bool
        Do the work of a stream only when the host waits for it. Otherwise it is done at once.
    poison : bool
        Fill new and reused memory with 0xff, which is NaN or -1.
    watch_races : bool
        Record conflicting accesses of two threads in `Workstation.races`.
    backward : bool
        Run blocks and threads in reverse order.
    rounding_seed : int
        With 0, products and sums are fused where the PTX allows it, and approximate instructions are exact. Any other
        seed gives both random errors, which are at least as large as another GPU's choices could make.
    count_instructions : bool
        Count each launch's instructions.
    native_kernels : bool
        Run aartgpu's kernels as their build for the CPU, which is about ten times as fast and watches nothing.
    """

    gpus: int = 2
    memory: int = 4 << 30
    multiprocessors: int = 4
    has_watchdog: bool = False
    busy: tuple[int, ...] = ()
    missing_libraries: tuple[str, ...] = ()
    fft_work_area: float = 1.0
    late: bool = True
    poison: bool = True
    watch_races: bool = False
    backward: bool = False
    rounding_seed: int = 0
    count_instructions: bool = False
    native_kernels: bool = False

    @classmethod
    def inherited(cls):
        """Read the settings that a parent process or the user put in the environment."""
        return cls(**json.loads(os.environ.get(_VARIABLE) or "{}"))

    def environment(self):
        """Return the variables that give a new Python process an emulator with these settings."""
        others = [path for path in os.environ.get("PYTHONPATH", "").split(os.pathsep) if path not in ("", _STARTUP)]
        return {
            _VARIABLE: json.dumps(asdict(self)),
            CACHE_VARIABLE: str(cache_folder()),
            "PYTHONPATH": os.pathsep.join([_STARTUP, *others]),
        }


@dataclass(frozen=True)
class Launch:
    """A kernel that has run. `instructions` is None unless they were counted."""

    name: str
    blocks: int
    stream: object
    instructions: InstructionCounts | None


class Workstation:
    """The one emulated machine of this process.

    Attributes
    ----------
    settings : Settings
    failures : dict
        For the name of an entry point, such as "cufftExecR2C", the status with which it is to fail.
    fault : str
        The first fault of a kernel or of the emulator. As on a GPU, every later wait then fails.
    opened : set of int
        The GPUs on which this process has made a context, by the numbers of `Settings.busy`.
    traffic : collections.Counter
        The "launches", "launches in graphs", "synchronisations", "uploads", "downloads", "bytes up", "bytes down",
        "allocations", "frees" and "FFT plans" that the host has asked for. A graph, a fill or a copy within the
        device is one launch.
    waiting_threads : list of str
        The name of the host's thread in each synchronisation.
    launches : list of Launch
    races : dict
        The first race of each kernel that had one.
    """

    def __init__(self):
        self.traffic = Counter()
        self.waiting_threads = []
        self.launches = []
        self.races = {}
        self.restart(Settings())

    def restart(self, settings):
        """Take new settings, and forget all faults and records."""
        self.settings = settings
        self.failures = {}
        self.fault = ""
        self.opened = set()
        self.clear_records()

    def change(self, **settings):
        """Change some of the settings."""
        self.settings = replace(self.settings, **settings)

    def clear_records(self):
        for record in self.traffic, self.waiting_threads, self.launches, self.races:
            record.clear()


workstation = Workstation()

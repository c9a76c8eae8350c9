"""What each stage of a run asks of the host and of the emulated GPU."""

import threading
import time
from collections import Counter, defaultdict
from contextlib import ExitStack, contextmanager, suppress
from importlib import import_module
from unittest import mock

import psutil
from emulator import workstation
from emulator.api import entry_points, memory

import aartgpu as ag
from aartgpu._film.colours import PixelFormat
from aartgpu._film.film import processor_of
from aartgpu._pipeline.job import Job

from .helpers import small_on_purpose

_run = import_module("aartgpu._pipeline.run")
STAGES = {
    "field": (Job, "source"),
    "camera": (Job, "camera"),
    "source and checks": (Job, "movie"),
    "Fourier plan": (_run, "mean_disk_visibilities"),
    "frames": (_run, "_render_blocks"),
    "result": (_run, "write_result"),
    "figures": (_run, "write_result_figures"),
}
REST = "start and end"


class Budget:
    """`rows[stage]` has the counts of `workstation.traffic`, the "peak" bytes on the device, and seconds.

    "critical" is the main thread's wall time outside the emulator, waits included. "beside" is the processor time of
    other threads outside it, and of helper processes. Both include CuPy's own time. They mean something only if the
    emulator does its work at once, and not on whichever thread waits for it.
    """

    def __init__(self):
        self.rows = defaultdict(Counter)
        self._stage = REST
        self._helpers = {}
        self._inside = Counter()  # seconds in the emulator, as "main" or "others"
        self._last = self._readings()

    def _readings(self):
        for child in psutil.Process().children():
            with suppress(psutil.Error):
                self._helpers[child.pid] = sum(child.cpu_times()[:2])
        beside = time.process_time() - time.thread_time() - self._inside["others"] + sum(self._helpers.values())
        return Counter(workstation.traffic, critical=time.perf_counter() - self._inside["main"], beside=beside)

    def enter(self, stage):
        """Charge all since the last change of stage to the one that now ends, and return that."""
        ending, now = self._stage, self._readings()
        row = self.rows[ending]
        row.update({name: value - self._last[name] for name, value in now.items()})
        row["peak"] = max(row["peak"], memory.peak_bytes[0])
        memory.peak_bytes[0] = memory.used_bytes[0]
        self._stage = stage
        self._last = now
        return ending

    def staged(self, stage, function):
        def wrapper(*arguments, **options):
            outer = self.enter(stage)
            try:
                return function(*arguments, **options)
            finally:
                self.enter(outer)

        return wrapper

    def not_charged(self, function):
        def wrapper(*arguments):
            is_main = threading.current_thread() is threading.main_thread()
            clock = time.perf_counter if is_main else time.thread_time
            start = clock()
            try:
                return function(*arguments)
            finally:
                self._inside["main" if is_main else "others"] += clock() - start

        return wrapper


@contextmanager
def budgeted():
    with ExitStack() as patches:
        budget = Budget()
        for stage, (owner, name) in STAGES.items():
            patches.enter_context(mock.patch.object(owner, name, budget.staged(stage, getattr(owner, name))))
        patches.enter_context(mock.patch.object(entry_points, "dispatch", budget.not_charged(entry_points.dispatch)))
        yield budget.rows
        budget.enter(REST)


def counts_of_a_frame(pixels, moving):
    """Count the traffic of a film's third frame, from its time to its bytes on the host."""
    view, flow = ag.View(0.94, 75), ag.Flow()
    field = ag.matern_field(view, flow, (8, 32, 32), 16, 30, backend="cuda")
    source = ag.FluctuatingDisk(ag.JohnsonSU(cutoff=6), field)
    keyframes = [ag.Keyframe(1, inclination=20, fov=9)] if moving else []
    with small_on_purpose():
        film = ag.Film(view, source, flow, range(4), pixels, 30, "cuda", keyframes=keyframes)
    frame = processor_of(film, ag.Look(overlays=["time", "scale", "colorbar"]), ag.Sky()).frames(PixelFormat.YUV8, 1.0)
    for index in range(3):
        workstation.clear_records()
        frame(index)()
    return Counter(workstation.traffic)

"""What a run does while its frames are rendered: averages, ring fits and figures, each begun as soon as it can be."""

import math
from collections.abc import Callable, Mapping, Sequence

import numpy as np

from .._config.build import Setup
from .._core.resources import free_memory, thread_count
from .figures import RESULT_FIGURES, FigureData, figure_as_png, load_matplotlib
from .measure import coordinate_arrays, snapshot_frames
from .process_pool import PoolTask, ProcessPool
from .run_blocks import RunningAverages
from .run_folder import RunFolder
from .run_rings import RingOutcome, fit_or_explain, load_scipy

_PROCESS_BYTES = 200e6  # with Matplotlib loaded
_DRAWING_BYTES_PER_PIXEL = 200  # of a result's image, while it is drawn
_MAX_PROCESSES = 4  # as many as there are figures that must wait for the last frame
_FIGURES_OF_MEAN_IMAGES = ("average", "polarization", "spectrum")


def _load_matplotlib_and_scipy() -> None:
    load_matplotlib()
    load_scipy()


def start_process_pool(figures: bool) -> ProcessPool:
    """Start a run's background processes, of which the first fits the rings.

    The pool is empty where there is one thread or little memory.
    """
    if thread_count() == 1:
        return ProcessPool()
    warm_ups: list[Callable[[], None]] = [load_scipy]
    if figures:
        warm_ups = [_load_matplotlib_and_scipy] + [load_matplotlib] * (_MAX_PROCESSES - 1)
    count = min(thread_count(), int(free_memory() / (8 * _PROCESS_BYTES)))
    return ProcessPool(warm_ups[:count])


def _ring_figure_as_png(data: FigureData, names: Sequence[str], *outcomes: RingOutcome) -> bytes | None:
    """Draw the ring's figure. Each outcome is an argument of its own, so that the pool waits for its task."""
    fits = {name: outcome.fit for name, outcome in zip(names, outcomes, strict=True) if outcome.fit}
    return figure_as_png("ring", data._replace(ring_fits=fits))


class BackgroundTasks:
    """A run's `averages`, and the tasks in `fits` and `figures`, which are started as blocks of frames are finished.

    `mean_disk` is the visibilities of the source without its fluctuations, if it has any. `observation` holds the
    result's datasets of any observation.
    """

    def __init__(
        self,
        setup: Setup,
        folder: RunFolder,
        pool: ProcessPool,
        figures: bool,
        mean_disk: np.ndarray | None,
        observation: dict[str, np.ndarray],
    ) -> None:
        self._setup = setup
        self._pool = pool
        self.mean_disk = mean_disk
        self.observation = observation
        self.fits: dict[str, PoolTask[RingOutcome]] = {}
        self.figures: dict[str, PoolTask[bytes | None]] = {}
        self.averages = RunningAverages(setup, folder, self._start_fit)

        # An empty pool draws large images one at a time, at the end.
        drawing_bytes = _MAX_PROCESSES * _DRAWING_BYTES_PER_PIXEL * math.prod(setup.pictures.pixels)
        self._figure_pool = pool if 2 * drawing_bytes < free_memory() else ProcessPool()

        # The frames that each figure waits for. The ring's figure comes last, since it also waits for its fits.
        self._frames_needed: dict[str, int] = {}
        if figures:
            frame_count = len(setup.times)
            early = {"observation": 1, "image": 1, "snapshots": snapshot_frames(frame_count)[-1] + 1}
            self._frames_needed = {name: early.get(name, frame_count) for name in RESULT_FIGURES}

        if mean_disk is not None and setup.ring_counts:
            self._start_fit("mean_disk", abs(mean_disk))

    def _start_fit(self, name: int | str, amplitudes: np.ndarray) -> None:
        cuts = self._setup.cuts
        keys = self._setup.config["ring"]
        assert cuts and keys
        self.fits[str(name)] = self._pool.submit(
            fit_or_explain, cuts.baselines, cuts.angles, amplitudes, keys, self.fits.get("mean_disk"), on_first=True
        )

    def _start_figure(self, name: str, arrays: Mapping[str, object]) -> None:
        if name == "observation":
            arrays = self.observation
        elif name not in _FIGURES_OF_MEAN_IMAGES:  # those may be large, so they are sent only where they are shown
            arrays = {key: values for key, values in arrays.items() if "/mean/" not in key}
        data = FigureData(arrays, self._setup.pictures.fov, {})
        if name == "ring":
            task = self._figure_pool.submit(_ring_figure_as_png, data, list(self.fits), *self.fits.values())
        else:
            task = self._figure_pool.submit(figure_as_png, name, data)
        self.figures[name] = task

    def block_finished(self, block: range) -> None:
        """Add a saved block to the averages, and start whatever waited for it. One thread at a time may call this."""
        averages = self.averages
        averages.block_finished(block)
        arrays: dict[str, object] = {**coordinate_arrays(self._setup), **averages.lazy_datasets()}
        if averages.frames_added == len(self._setup.times):
            arrays |= {**averages.means(), **averages.curves()}
        ready = [name for name, needed in self._frames_needed.items() if needed <= averages.frames_added]
        for name in ready:
            del self._frames_needed[name]
            self._start_figure(name, arrays)

"""What is done beside the frames: sums, ring fits and figures, each begun as soon as its frames are there."""

import math
from collections.abc import Sequence

import numpy as np

from .._config.build import Setup
from .._core.resources import free_memory, thread_count
from . import result_figures, run_rings
from .background_processes import Helpers, Task
from .measure import axes, snapshot_frames
from .result_figures import Shown, as_png
from .run_averages import Tally
from .run_folder import Folder

_HELPER_BYTES, _BYTES_A_PIXEL = 200e6, 200  # with Matplotlib loaded; and of a result's picture, as it is drawn
_MOST_HELPERS = 4  # as many as there are figures that must wait for the last frame


def _load_all() -> None:
    result_figures.warm_up()
    run_rings.warm_up()


def started_helpers(figures: bool) -> Helpers:
    """None where there is one thread or little memory."""
    count = min(thread_count(), _MOST_HELPERS if figures else 1, int(free_memory() / (8 * _HELPER_BYTES)))
    warm_ups = [_load_all if figures else run_rings.warm_up, *[result_figures.warm_up] * count]
    return Helpers(warm_ups[:count] if thread_count() > 1 else ())


def _ring_png(shown: Shown, names: Sequence[str], *fits: run_rings.Outcome) -> bytes | None:
    return as_png(
        "ring", shown._replace(ring_fits={name: fit for name, (fit, _) in zip(names, fits, strict=True) if fit})
    )


class Beside:
    """`mean_disk` is the visibilities of the source without its fluctuations, if it has any; `observed` is datasets."""

    def __init__(
        self,
        setup: Setup,
        folder: Folder,
        helpers: Helpers,
        figures: bool,
        mean_disk: np.ndarray | None,
        observed: dict[str, np.ndarray],
    ) -> None:
        self._setup, self._helpers, self.mean_disk, self.observed = setup, helpers, mean_disk, observed
        roomy = 2 * _MOST_HELPERS * _BYTES_A_PIXEL * math.prod(setup.pictures.pixels) < free_memory()
        self._painters = helpers if roomy else Helpers()  # large pictures are drawn one at a time, at the end
        self.fits, self.figures = dict[str, Task[run_rings.Outcome]](), dict[str, Task[bytes | None]]()
        self.tally, frames = Tally(setup, folder, self._fit), len(setup.times)
        early = {"observation": 1, "image": 1, "snapshots": snapshot_frames(frames)[-1] + 1}
        # By the frames that each needs. The ring's comes last, since it waits for its fits.
        self._undrawn = {name: early.get(name, frames) for name in result_figures.RESULT_FIGURES if figures}
        if mean_disk is not None and setup.ring_counts:
            self._fit("mean_disk", abs(mean_disk))

    def _fit(self, name: int | str, amplitudes: np.ndarray) -> None:
        cuts, keys = self._setup.cuts, self._setup.config["ring"]
        assert cuts and keys
        given = cuts.baselines, cuts.angles, amplitudes, keys, self.fits.get("mean_disk")
        self.fits[str(name)] = self._helpers.begin(run_rings.fit_or_explain, *given, on_first=True)

    def finished(self, block: range) -> None:
        """From one thread at a time."""
        self.tally.finished(block)
        arrays: dict[str, object] = {**axes(self._setup), **self.tally.stacks()}
        if self.tally.frames == len(self._setup.times):
            arrays |= {**self.tally.means(), **self.tally.curves()}
        for name in [name for name, needed in self._undrawn.items() if needed <= self.tally.frames]:
            del self._undrawn[name]
            # Only three of them show the mean images, which may be large.
            sent = {
                key: each
                for key, each in arrays.items()
                if name in ("average", "polarization", "spectrum") or "/mean/" not in key
            }
            shown, begin = (
                Shown(self.observed if name == "observation" else sent, self._setup.pictures.fov, {}),
                self._painters.begin,
            )
            is_ring = name == "ring"
            self.figures[name] = (
                begin(_ring_png, shown, [*self.fits], *self.fits.values()) if is_ring else begin(as_png, name, shown)
            )

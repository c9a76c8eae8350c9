"""Nautilus's importance nested sampling (Lange 2023, MNRAS 525, 3181), of the whole prior or of one guide."""

import io
from collections.abc import Callable, Sequence
from pathlib import Path
from types import FunctionType, SimpleNamespace
from typing import NamedTuple

import h5py
import numpy as np
import scipy

from .._core import validation
from .._core.errors import FileError
from .._core.signals import defer_signals
from .proposals import Guide
from .unit_cube import Cube

_SAVED_EVERY = 5  # times the live points, in models
# A model costs far less than nautilus expects, and its bounds are most of the time. So each is made of one small
# network that trains briefly, and serves for more models: `bench/run.py samplers`.
_NETWORK = {"hidden_layer_sizes": (64, 32, 16), "max_iter": 80, "tol": 1e-5, "batch_size": 256}
_RENEWED, _MOST_A_BOUND = 3, 20  # times the live points: better models, and all models, after which a bound is redrawn
_LEFT_LIVE = 0.01, 0.2  # of the evidence, when the last bound is drawn: nautilus's own, and where no peak can hide


class Saving(NamedTuple):
    folder: Path  # whose files a fit goes on from
    renew: Callable[[Path, Callable[[Path], object]], None]  # replaces one, given a way to write it


def damaged(path: Path | None, error: Exception) -> FileError:
    return FileError(
        f"{path} is damaged, so the sampler cannot resume: remove that file to sample its part again ({error})"
    )


class Nested:
    """The sampler of guide `k`, if there are any."""

    def __init__(
        self,
        log_likelihood: Callable[[np.ndarray], np.ndarray],
        cube: Cube,
        guides: Sequence[Guide],
        k: int,
        live: int,
        seed: int,
        batch: int,
        saving: Saving | None,
    ) -> None:
        nautilus = validation.optional_module("nautilus", "infer", "sampling a posterior")
        self._guides, self._place, self._live, self._saving = (
            guides,
            guides[k].placed if guides else np.asarray,
            live,
            saving,
        )
        self._path = saving.folder / f"sampler{k}.h5" if saving else None
        try:
            self._sampler = nautilus.Sampler(
                np.asarray,
                lambda shares: log_likelihood(points := self._place(shares)) - self._log_density(points),
                cube.size,
                live,
                periodic=np.flatnonzero(cube.periodic) if cube.periodic.any() and not guides else None,
                filepath=self._path,
                n_networks=1,
                n_update=_RENEWED * live,
                n_like_new_bound=_MOST_A_BOUND * live,
                neural_network_kwargs=_NETWORK,
                n_batch=batch,
                vectorized=True,
                seed=seed + k,
            )
        except (OSError, KeyError) as error:
            raise damaged(self._path, error) from None
        self._sampler.filepath = None  # it would update the file in place, which a kill could tear

    def _log_density(self, points: np.ndarray) -> np.ndarray:
        each = [guide.log_density(points) for guide in self._guides] or [np.zeros(len(points))]
        return np.asarray(scipy.special.logsumexp(each, axis=0))

    @property
    def models(self) -> int:
        return int(self._sampler.n_like)

    @property
    def ready(self) -> bool:
        """Whether its bounds are drawn, and fresh samples cover them all."""
        return bool(self._sampler.explored and self._sampler.shell_n.all())

    @property
    def log_evidence(self) -> float:
        return float(self._sampler.log_z)

    @property
    def effective_samples(self) -> float:
        return float(self._sampler.n_eff)

    def advance(self) -> None:
        sampler, limit = self._sampler, self.models + _SAVED_EVERY * self._live
        sampler.run(_LEFT_LIVE[bool(self._guides)], n_eff=np.inf, n_like_max=limit, discard_exploration=True)
        if self._saving and self._path:
            self._saving.renew(self._path, lambda path: path.write_bytes(self._state()))

    def _state(self) -> bytes:
        """Give the bytes of the sampler's file.

        Nautilus writes only to a path, and HDF5 crashes if that disk fills. So we call a copy of its function in which
        `h5py.File` opens a buffer in memory, whatever the path.
        """
        buffer = io.BytesIO()
        write = type(self._sampler).write
        in_memory = SimpleNamespace(File=lambda *_: h5py.File(buffer, "w"))
        redirected = FunctionType(write.__code__, {**write.__globals__, "h5py": in_memory})
        assert self._path
        with defer_signals():
            redirected(self._sampler, self._path.with_suffix(".next.h5"), True)
        return buffer.getvalue()

    def samples(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Points of the cube, the logarithms of their parts of the evidence, and their log likelihoods."""
        if self._sampler.explored and not self.ready:
            self._sampler.discard_exploration = False
        shares, log_weights, seen = self._sampler.posterior()
        return (points := self._place(shares)), log_weights + self.log_evidence, seen + self._log_density(points)

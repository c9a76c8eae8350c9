"""Nautilus's importance nested sampling (Lange 2023, MNRAS 525, 3181), of the whole prior or of one proposal."""

import io
from collections.abc import Sequence
from pathlib import Path
from types import FunctionType, SimpleNamespace

import h5py
import numpy as np
import scipy

from .._core import validation
from .._core.errors import FileError
from .._core.files import atomic_write
from .._core.signals import defer_signals
from .priors import UnitCubeTransform
from .proposals import ImportanceProposal, LogLikelihood

# A model costs far less than nautilus expects, and its bounds are most of the time. So each is made of one small
# network that trains briefly, and serves for more models: `bench/run.py samplers`.
_NETWORK = {"hidden_layer_sizes": (64, 32, 16), "max_iter": 80, "tol": 1e-5, "batch_size": 256}
# These three count models, in units of the number of live points.
_BETTER_MODELS_PER_BOUND = 3  # after which a bound is redrawn
_MOST_MODELS_PER_BOUND = 20
_MODELS_PER_SAVE = 5
# The share of the evidence that the live points hold when the last bound is drawn.
_LIVE_EVIDENCE_IN_PRIOR = 0.01  # which is nautilus's own
_LIVE_EVIDENCE_IN_PROPOSAL = 0.2  # where no peak can hide


def damaged_file_error(path: Path | None, error: Exception) -> FileError:
    return FileError(
        f"{path} is damaged, so the sampler cannot resume: remove that file to sample its part again ({error})"
    )


class NestedSampler:
    """The sampler of the proposal with this `number`, or of the whole prior if there are no proposals.

    If it has a `folder`, it saves its state there as it advances, and resumes from any state that it finds.
    """

    def __init__(
        self,
        log_likelihood: LogLikelihood,
        transform: UnitCubeTransform,
        proposals: Sequence[ImportanceProposal],
        number: int,
        live_points: int,
        seed: int,
        batch: int,
        folder: Path | None,
    ) -> None:
        nautilus = validation.optional_module("nautilus", "infer", "sampling a posterior")
        self._proposals = proposals
        self._from_uniform = proposals[number].from_uniform if proposals else np.asarray
        self._live_points = live_points
        self._path = folder / f"sampler{number}.h5" if folder else None

        def log_likelihood_over_proposals(uniform: np.ndarray) -> np.ndarray:
            points = self._from_uniform(uniform)
            return np.asarray(log_likelihood(points) - self._log_density(points))

        wraps_round = transform.periodic.any() and not proposals
        try:
            self._sampler = nautilus.Sampler(
                np.asarray,
                log_likelihood_over_proposals,
                transform.dimensions,
                live_points,
                periodic=np.flatnonzero(transform.periodic) if wraps_round else None,
                filepath=self._path,
                n_networks=1,
                n_update=_BETTER_MODELS_PER_BOUND * live_points,
                n_like_new_bound=_MOST_MODELS_PER_BOUND * live_points,
                neural_network_kwargs=_NETWORK,
                n_batch=batch,
                vectorized=True,
                seed=seed + number,
            )
        except (OSError, KeyError) as error:
            raise damaged_file_error(self._path, error) from None
        self._sampler.filepath = None  # it would update the file in place, which a kill could tear

    def _log_density(self, points: np.ndarray) -> np.ndarray:
        """Give the logarithm of the sum of all the proposals, or of the even prior if there are none."""
        if not self._proposals:
            return np.zeros(len(points))
        log_densities = [proposal.log_density(points) for proposal in self._proposals]
        return np.asarray(scipy.special.logsumexp(log_densities, axis=0))

    @property
    def models(self) -> int:
        return int(self._sampler.n_like)

    @property
    def has_explored(self) -> bool:
        """Whether its bounds are drawn, and fresh samples cover them all."""
        return bool(self._sampler.explored and self._sampler.shell_n.all())

    @property
    def log_evidence(self) -> float:
        return float(self._sampler.log_z)

    @property
    def effective_samples(self) -> float:
        return float(self._sampler.n_eff)

    def advance(self) -> None:
        """Compute some more models, and save the state."""
        live_evidence = _LIVE_EVIDENCE_IN_PROPOSAL if self._proposals else _LIVE_EVIDENCE_IN_PRIOR
        limit = self.models + _MODELS_PER_SAVE * self._live_points
        self._sampler.run(live_evidence, n_eff=np.inf, n_like_max=limit, discard_exploration=True)
        if self._path:
            with atomic_write(self._path) as draft:
                draft.write_bytes(self._state())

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
        """Give points of the cube, the logarithms of their parts of the evidence, and their log likelihoods."""
        if self._sampler.explored and not self.has_explored:
            self._sampler.discard_exploration = False
        uniform, log_weights, log_ratios = self._sampler.posterior()
        points = self._from_uniform(uniform)
        return points, log_weights + self.log_evidence, log_ratios + self._log_density(points)

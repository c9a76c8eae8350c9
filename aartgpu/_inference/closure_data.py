"""The observations of a fit, prepared once so that many models can be compared with their closure quantities."""

import math
from collections.abc import Sequence
from dataclasses import replace
from functools import lru_cache, partial
from typing import NamedTuple

import numpy as np
import scipy
from numpy.typing import ArrayLike

from .._backend.arrays import Array
from .._backend.unpickling import rebuilt_by
from .._core.errors import InputError
from .._core.numerics import wrap_angle
from .._geodesics.self_check import trusted_backend
from .._geodesics.view import View
from .._imaging.camera import Camera
from .._sources.base import Source
from .._vlbi.agreement import warn_of_other_band
from .._vlbi.gains import projections_of
from .._vlbi.observation import Observation
from .._vlbi.scattering import scattering_kernel

FAINTEST_AMPLITUDE = 1e-150  # which keeps the logarithm of a dark model finite
# For smooth rings down to 0.3 M in width, cameras with this tolerance gave visibilities within 1e-7 of the flux.
_CAMERA_TOLERANCE = 1e-3
_CAMERAS_KEPT = 4  # enough that differences in spin, inclination and cone do not displace the camera they start from


class SparseMatrix(NamedTuple):
    """A matrix in compressed sparse rows, as the kernels take it."""

    row_starts: Array
    columns: Array
    values: Array


class ClosureArrays(NamedTuple):
    """The data on a backend, as the kernels take them. See cuda/inference/kernel_common.cuh."""

    rows: int
    longest_baseline: float
    east: Array
    north: Array
    phase: Array
    log_amplitude: Array
    phase_terms: int
    amplitude_terms: int
    projections: SparseMatrix


def _unscattered(data: Observation, scattering: bool) -> np.ndarray:
    """Divide any scattering out of the data once, in place of blurring every model."""
    blurring = scattering_kernel(data.u, data.v, data.frequency) if scattering else 1
    return np.asarray(data.visibility / blurring)


def _new_camera(
    max_baseline: float,
    layers: int,
    backend: str,
    view: View,
    cones: tuple[float, ...],
    fov: float,
    source: Source | None = None,
) -> Camera:
    return Camera.for_baselines(
        view, max_baseline, layers, fov, backend, tolerance=_CAMERA_TOLERANCE, source=source, cones=cones
    )


class ClosureData:
    """The rows of some observations, and the settings with which models are compared with them.

    A user's `Model.residuals` receives one. Only the attributes that its docstring lists are public.
    """

    def __init__(
        self,
        observations: Sequence[Observation],
        layers: int,
        use: Sequence[str],
        backend: str,
        scattering: bool,
        quality: float,
    ) -> None:
        self._observations = observations
        self._use = use
        self._scattering = scattering
        self._backend = trusted_backend(backend)
        self.layers = layers
        self.quality = quality
        self.backend = self._backend.request

        matrices = zip(*map(projections_of, observations), strict=True)
        closure_phases, whitening, amplitudes = (scipy.sparse.block_diag(blocks, "csr") for blocks in matrices)
        phase_terms = closure_phases.shape[0] if "phases" in use else 0
        amplitude_terms = amplitudes.shape[0] if "amplitudes" in use else 0
        self.terms: int = phase_terms + amplitude_terms
        if not self.terms:
            raise InputError(f"the observation has no closure {' or '.join(use)}")
        whitening.resize(closure_phases.shape)  # so that the three can be stacked
        self._closure_phase_matrix = closure_phases[:phase_terms]
        self._whitening = whitening[:phase_terms, :phase_terms]
        self._amplitude_matrix = amplitudes[:amplitude_terms]
        stacked = scipy.sparse.vstack(
            [self._closure_phase_matrix, whitening[:phase_terms], self._amplitude_matrix], "csr"
        )

        self.u = np.concatenate([data.u for data in observations])
        self.v = np.concatenate([data.v for data in observations])
        visibility = np.concatenate([_unscattered(data, scattering) for data in observations])
        self._phase = np.angle(visibility)
        self._log_amplitude = np.log(abs(visibility))
        longest_baseline = max(float(np.hypot(self.u, self.v).max()), 1e-6)

        to_device = self._backend.to_device
        with self._backend.active():
            self._arrays = ClosureArrays(
                len(self.u),
                longest_baseline,
                to_device(self.u.copy()),
                to_device(self.v.copy()),
                to_device(self._phase),
                to_device(self._log_amplitude),
                phase_terms,
                amplitude_terms,
                SparseMatrix(
                    to_device(stacked.indptr, np.int32), to_device(stacked.indices, np.int32), to_device(stacked.data)
                ),
            )
        self.u.flags.writeable = False
        self.v.flags.writeable = False
        self._new_camera = partial(_new_camera, quality * longest_baseline, layers, self.backend)
        self._cached_camera = lru_cache(_CAMERAS_KEPT)(self._new_camera)

    def __reduce__(self) -> tuple[object, ...]:
        return rebuilt_by(
            ClosureData, self._observations, self.layers, self._use, self.backend, self._scattering, self.quality
        )

    def _refined(self) -> "ClosureData":
        """Give the same data, for models with twice the nodes in each direction."""
        return ClosureData(self._observations, self.layers, self._use, self.backend, self._scattering, 2 * self.quality)

    def _check_frequency(self, frequency: float | None) -> None:
        """Warn if a model that has a frequency, in GHz, is held against data of another band."""
        for data in self._observations:
            warn_of_other_band(frequency, data)

    def _camera_for(self, view: View, cones: tuple[float, ...], fov: float, edged_source: Source | None) -> Camera:
        """Give a camera for these baselines, whose `theta_g` is the view's rounded up to a power of √2.

        Its rays depend neither on the source nor on the exact angular scale. So models that share a spin and an
        inclination share a camera, and χ² is smooth in the other parameters. The exception is a source with edges,
        which needs nodes of its own: others would cross each edge one by one, and make χ² a staircase.
        """
        rounded_scale = 2 ** (math.ceil(2 * math.log2(view.theta_g)) / 2)
        rounded_view = replace(view, theta_g=rounded_scale)
        if edged_source is not None:
            return self._new_camera(rounded_view, cones, fov, edged_source)
        return self._cached_camera(rounded_view, cones, fov)

    def residuals(self, visibilities: ArrayLike) -> np.ndarray:
        """Turn visibilities shaped (model, row) into independent residuals of unit variance, shaped (model, term)."""
        model = np.asarray(visibilities)
        if model.ndim != 2 or model.shape[1] != len(self.u):
            raise InputError(f"visibilities must be shaped (model, {len(self.u)}), not {model.shape}")
        phase = self._phase - np.angle(model)
        log_amplitude = self._log_amplitude - np.log(np.maximum(abs(model), FAINTEST_AMPLITUDE, dtype=float))
        closure_phases = wrap_angle(self._closure_phase_matrix @ phase.T)
        return np.vstack([self._whitening @ closure_phases, self._amplitude_matrix @ log_amplitude.T]).T

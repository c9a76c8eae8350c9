"""χ² of many models at once, against the closure quantities of some observations."""

from collections.abc import Mapping, Sequence
from typing import Literal

import numpy as np
import scipy
from numpy.typing import ArrayLike

from .._backend.base import chunks
from .._backend.results import DeviceResult, gather
from .._backend.threads import parallel_map
from .._backend.unpickling import rebuilt_by
from .._backend.watchdog import INSTRUCTIONS_OF_A_RAY
from .._core import validation
from .._core.errors import InputError, warn
from .._core.types import BackendName
from .._geodesics.cone import EQUATOR, opening_of
from .._geodesics.self_check import trusted_backend
from .._vlbi.combining import counted_once, different_sources
from .._vlbi.gains import has_closures, projections_of
from .._vlbi.observation import Observation
from .._vlbi.scattering import scattering_kernel
from .cone_kernel import cone_chi_squares, cone_tables_for
from .equator_kernel import chi_squares, laid_out, sizes_for, tables_for
from .parameters import PARAMETERS, unit_of_parameter

_KINDS = "phases", "amplitudes"
_FOR_A_THREAD = 8  # models at a time, whose scratch stays in a core's cache
_SCRATCH = 1 << 29  # bytes a launch, which is enough models to fill a GPU
_WORTH_ASKING = 1 << 25  # bytes. Finding the free memory takes as long as a model
_MOST_NODES = 1 << 24
_COST_OF_A_NODE = 3  # rays, with its share of the bisections for the bands' edges. Counted on the emulator
_INSTRUCTIONS_OF_A_PHASE = 50  # a node's sine and cosine, for one term of the series
_INSTRUCTIONS_OF_A_TERM = 4  # a step of Clenshaw's recurrence, for one row and one line


class Engine:
    """What a `Likelihood` holds."""

    def __init__(
        self,
        data: Sequence[Observation],
        layers: int,
        use: Sequence[str],
        backend: str,
        scattering: bool,
        quality: float,
    ) -> None:
        self.data, self.layers, self.use, self.scattering, self.quality = data, layers, use, scattering, quality
        self.backend = chosen = trusted_backend(backend)
        cycles, whitening, amplitudes = (
            scipy.sparse.block_diag(some, "csr") for some in zip(*map(projections_of, data), strict=True)
        )
        self.phases, self.amplitudes = (
            matrix.shape[0] * (name in use) for name, matrix in zip(_KINDS, (cycles, amplitudes), strict=True)
        )
        if not self.phases + self.amplitudes:
            raise InputError(f"the observation has no closure {' or '.join(use)}")
        whitening.resize(cycles.shape)
        stacked = scipy.sparse.vstack(
            [cycles[: self.phases], whitening[: self.phases], amplitudes[: self.amplitudes]], "csr"
        )
        u, v = (np.concatenate([getattr(each, name) for each in data]) for name in "uv")
        values = np.concatenate(
            [
                each.visibility / (scattering_kernel(each.u, each.v, each.frequency) if scattering else 1)
                for each in data
            ]
        )
        self._rows, self._longest = len(u), max(float(np.hypot(u, v).max()), 1e-6)
        with chosen.active():
            self._data = [chosen.to_device(each) for each in (u, v, np.angle(values), np.log(abs(values)))]
            self._sparse = [
                *(chosen.to_device(each, np.int32) for each in (stacked.indptr, stacked.indices)),
                chosen.to_device(stacked.data),
            ]

    def __reduce__(self) -> tuple[object, ...]:
        return rebuilt_by(Engine, self.data, self.layers, self.use, self.backend.request, self.scattering, self.quality)

    def refined(self) -> "Engine":
        return Engine(self.data, self.layers, self.use, self.backend.request, self.scattering, 2 * self.quality)

    def _launched(self, models: np.ndarray, sizes: Sequence[int], whole: bool) -> DeviceResult[np.ndarray]:
        backend, xp, count = self.backend, self.backend.xp, self.phases + self.amplitudes
        lines, direct, ring, terms, on_cones, opening = sizes
        rule = self.layers, direct, ring, terms
        tables, halves = (cone_tables_for(opening, *rule), 1) if on_cones else (tables_for(*rule), 2)
        if (rays := halves * lines * len(tables.rules)) > _MOST_NODES:
            raise InputError(f"a model would need {rays:.2g} rays at {self._longest:.3g} Gλ: lower theta_g or cutoff")
        room = 2 * rays + lines * (6 + 2 * halves * len(tables.pieces) + 4 * terms) + 2 * self._rows + self.phases
        batch = min(max(_SCRATCH // (8 * room), 1), len(models))
        if (needed := 8 * (batch * room + len(models) * count * whole)) > _WORTH_ASKING:
            backend.require_memory(needed, f"{batch} models at once", "average the data first")
        pieces, rules, waves = map(backend.to_device, tables)
        nodes, launch = (len(pieces), lines, pieces, rules, terms, waves), cone_chi_squares if on_cones else chi_squares
        scratch, sums = (
            xp.empty(batch * room * (backend.name != "numpy"), dtype=np.float64),
            xp.zeros(len(models), dtype=np.float64),
        )
        held, residuals = (
            backend.to_device(models),
            xp.empty((len(models) if whole else batch, count), dtype=np.float64),
        )
        series = terms * (rays * _INSTRUCTIONS_OF_A_PHASE + self._rows * lines * _INSTRUCTIONS_OF_A_TERM)
        cost = rays * _COST_OF_A_NODE + series / INSTRUCTIONS_OF_A_RAY
        data = self._rows, self._longest, *self._data, self.phases, self.amplitudes, *self._sparse
        for part in chunks(len(models), batch):
            out = room, scratch, residuals[part] if whole else residuals, sums[part]
            launch.costing(cost)(backend, part.stop - part.start, held[part], *nodes, *data, *out)
        return DeviceResult((residuals if whole else sums,), np.asarray)

    def evaluated(self, values: Mapping[str, np.ndarray], residuals: bool = False) -> np.ndarray:
        """χ² of flat arrays of checked parameters, or else all the `residuals`, shaped (model, term)."""
        models, on_cones = laid_out(values), values["cone"] < EQUATOR
        ways = on_cones, on_cones * np.sign(opening_of(values["cone"], values["inclination"])).astype(int)
        needs = np.column_stack([sizes_for(values, self._longest, self.quality), *ways])
        sizes, kind = np.unique(needs, axis=0, return_inverse=True)
        alike = [np.flatnonzero(kind.ravel() == k) for k in range(len(sizes))]
        most = len(models) if self.backend.on_device else _FOR_A_THREAD

        def launched(some: np.ndarray) -> DeviceResult[np.ndarray]:
            return self._launched(models[some], sizes[kind.flat[some[0]]].tolist(), residuals)

        parts = [some[part] for some in alike for part in chunks(len(some), most)]
        with self.backend.active():
            found = np.concatenate(
                self.backend.fetch(gather(parallel_map(launched, parts, 1 if self.backend.on_device else None)))
            )
        return found[np.argsort(np.concatenate(alike))]


def require_intensity(observations: Sequence[Observation]) -> None:
    for data in observations:
        if data.stokes_parameter != "I":
            raise InputError(
                f"the observation is of Stokes {data.stokes_parameter}, but the model that is fitted has only Stokes "
                "I: fit that, or compare a polarized image with these data by aartgpu.chi_square"
            )


def _those_that_close(observations: list[Observation]) -> list[Observation]:
    """Leave out observations that have no closure quantity, unless none has one, which is an error later."""
    closing = [data for data in observations if has_closures(data)]
    if not closing:
        return observations
    for data in observations:
        if data not in closing:
            warn(f"no three stations of {data} close a triangle, so it adds nothing to χ²", UserWarning)
    return closing


class Likelihood:
    """The likelihood of a `PowerLawSynchrotron` of a `DoublePowerLaw` in a `BoostedFlow`, with free station gains.

    Parameters
    ----------
    observation : Observation or list of Observation
        Of Stokes I, and of one source. The χ² of several add, but rows that are given more than once count once, and
        parts of the same integrations in one band are joined, so that they close.
    layers : int, optional
        From 1 to 3.
    use : sequence of {"phases", "amplitudes"}, optional
        The closure quantities that count.
    backend : str, optional
        Where the models are computed.
    scattering : bool, optional
        Whether to blur the model as Sgr A* is.
    quality : float, optional
        It multiplies the nodes in each direction.

    Attributes
    ----------
    terms : int
        The number of independent closure quantities.
    """

    def __init__(
        self,
        observation: Observation | Sequence[Observation],
        layers: int = 2,
        use: Sequence[Literal["phases", "amplitudes"]] = ("phases", "amplitudes"),
        backend: BackendName = "auto",
        *,
        scattering: bool = False,
        quality: float = 1.0,
    ) -> None:
        given = observation if isinstance(observation, list | tuple) and observation else [observation]
        kinds = [
            validation.choice("use", each, _KINDS)
            for each in (use if isinstance(use, list | tuple | set) and use else [use])
        ]
        observations = [validation.instance("observation", each, Observation) for each in given]
        require_intensity(observations)
        sources = different_sources(observations)
        if sources:
            warn(
                f"the observations are of different sources ({sources}), but one model is held against them all, so "
                "χ² describes neither: give `observation` the data of one source"
            )
        self._engine = Engine(
            _those_that_close(counted_once(observations)),
            validation.integer("layers", layers, 1, 3),
            sorted(set(kinds)),
            backend,
            validation.flag("scattering", scattering),
            validation.real("quality", quality, 0.5, 8),
        )
        self.terms = self._engine.phases + self._engine.amplitudes

    def chi_square(
        self,
        spin: ArrayLike,
        inclination: ArrayLike,
        theta_g: ArrayLike,
        position_angle: ArrayLike,
        peak: ArrayLike,
        rise: ArrayLike,
        fall: ArrayLike,
        speed: ArrayLike,
        direction: ArrayLike,
        field_tilt: ArrayLike,
        field_azimuth: ArrayLike,
        index: ArrayLike,
        cone: ArrayLike = 90,
        cutoff: ArrayLike = 15,
    ) -> np.ndarray:
        """For numbers, or for arrays of models, in the shape to which they broadcast. The log-likelihood is -χ²/2.

        The field is (sin tilt cos azimuth, sin tilt sin azimuth, cos tilt) in the fluid's frame, `position_angle` is
        that of `Sky`, and angles are in degrees. A `cone` below 90 shines together with its mirror image.
        """
        given = (
            spin,
            inclination,
            theta_g,
            position_angle,
            peak,
            rise,
            fall,
            speed,
            direction,
            field_tilt,
            field_azimuth,
            index,
            cone,
            cutoff,
        )
        values = {
            name: validation.reals(name, each, unit=unit_of_parameter(name))
            for name, each in zip(PARAMETERS, given, strict=True)
        }
        if not all(shape := validation.broadcast_shape(**values)):
            return np.zeros(shape)
        for name, each in values.items():
            for extreme in each.min(), each.max():
                validation.real(name, extreme, *PARAMETERS[name].limits)
        return self._engine.evaluated(
            {name: np.broadcast_to(each, shape).ravel() for name, each in values.items()}
        ).reshape(shape)[()]


def engine_of(likelihood: Likelihood) -> Engine:
    return validation.instance("likelihood", likelihood, Likelihood)._engine

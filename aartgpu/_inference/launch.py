"""Run the kernels of `DualConeModel`: pack the models, choose the nodes of each, and launch those that are alike."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from .._backend.base import chunks
from .._backend.results import DeviceResult, gather
from .._backend.threads import parallel_map
from .._backend.watchdog import INSTRUCTIONS_OF_A_RAY
from .._core.constants import RADIANS_PER_MICROARCSECOND
from .._core.errors import InputError
from .._geodesics.cone import EQUATOR, Cone, opening_of
from .._geodesics.view import Observer
from .closure_data import ClosureData
from .cone_kernel import cone_chi_squares, cone_tables
from .equator_kernel import chi_squares, equator_tables
from .kernel_common import LONGEST_PATH, PackedModel, ScreenRule

_BEYOND_CUTOFF = 6.0  # M, where the profile's window is 6e-6
_FLATTEST = 0.02  # the cosine beyond which lines crowd no further toward the disk's plane
_MOST_LANES = 16  # of a CPU. The number of lines is a multiple of it

_MODELS_PER_THREAD = 8  # at a time, whose scratch stays in a core's cache
_SCRATCH_BYTES = 1 << 29  # of a launch, which is enough models to fill a GPU
_UNCHECKED_BYTES = 1 << 25  # below which free memory is not checked, since that takes as long as a model
_MOST_NODES = 1 << 24
_COST_OF_A_NODE = 3  # rays, with its share of the bisections for the bands' edges. Counted on the emulator
_INSTRUCTIONS_OF_A_PHASE = 50  # a node's sine and cosine, for one term of the series
_INSTRUCTIONS_OF_A_TERM = 4  # a step of Clenshaw's recurrence, for one row and one line


class RuleSize(NamedTuple):
    """What models must have in common to share a launch."""

    lines: int
    direct_nodes: int  # on each half of a line, in the direct image
    ring_nodes: int  # the same, in each photon ring
    terms: int  # of the Chebyshev series
    is_on_cones: int
    opening_sign: int


def _foreshortening(values: Mapping[str, np.ndarray]) -> np.ndarray:
    """Give the cosine of the inclination, or what takes its place for a cone."""
    opening = opening_of(values["cone"], values["inclination"])
    return np.asarray(np.clip(np.sqrt(abs(opening)) / np.sin(np.radians(values["cone"])), _FLATTEST, 1))


def _packed_models(values: Mapping[str, np.ndarray]) -> np.ndarray:
    """Give one row of `PackedModel` for each model."""

    def phasor(name: str) -> np.ndarray:
        return np.asarray(np.exp(1j * np.radians(values[name])))

    from_pole = np.radians(np.minimum(values["inclination"], 180 - values["inclination"]))
    hemisphere = np.where(values["inclination"] > 90, -1.0, 1.0)
    observer = Observer._make([values["spin"], np.sin(from_pole), np.maximum(np.cos(from_pole), 1e-30), hemisphere])
    rotation = phasor("position_angle") * 2e9 * np.pi * RADIANS_PER_MICROARCSECOND * values["theta_g"]
    lorentz_factor = (1 - values["speed"] ** 2) ** -0.5
    proper_velocity = lorentz_factor * values["speed"] * phasor("direction")
    tilt = phasor("field_tilt")
    azimuth = phasor("field_azimuth")
    cone_sine = np.sin(np.radians(values["cone"]))
    cone_cosine = np.sin(np.radians(EQUATOR - values["cone"]))
    opening = opening_of(values["cone"], values["inclination"])
    return PackedModel(
        observer=observer,
        rotation_cosine=rotation.real,
        rotation_sine=rotation.imag,
        peak=values["peak"],
        rise=values["rise"],
        fall=values["fall"],
        cutoff=values["cutoff"],
        lorentz_factor=lorentz_factor,
        radial_velocity=proper_velocity.real,
        azimuthal_velocity=proper_velocity.imag,
        field_radial=tilt.imag * azimuth.real,
        field_azimuthal=tilt.imag * azimuth.imag,
        field_vertical=tilt.real,
        spectral_index=values["index"],
        longest_path=np.full(len(from_pole), LONGEST_PATH),
        outer_radius=values["cutoff"] + _BEYOND_CUTOFF,
        squeeze=np.sqrt(_foreshortening(values)),
        northern_cone=Cone._make([cone_sine, cone_cosine, opening]),
        asymptote=np.arctan2(cone_sine, np.sqrt(abs(opening))),
    ).rows()


def _rule_sizes(values: Mapping[str, np.ndarray], longest_baseline: float, quality: float) -> np.ndarray:
    """Give one row of `RuleSize` for each model.

    The sizes rise in wide steps, at each of which χ² moves by no more than its error. The formulas are empirical, and
    `bench/run.py likelihood` measures them.
    """
    cutoff = values["cutoff"]
    wavenumber = 2e9 * np.pi * RADIANS_PER_MICROARCSECOND * values["theta_g"] * longest_baseline  # radians per M
    bright_phase = wavenumber * (cutoff + 3)  # from the centre to the edge of the bright part
    whole_phase = wavenumber * (cutoff + _BEYOND_CUTOFF + 3)
    foreshortening = _foreshortening(values)
    # Seen along its wall, a cone has little of its light in the foreshortened part.
    slant = 1 - 0.6 * np.log(np.maximum(foreshortening, 0.8 * np.cos(np.radians(values["cone"]))))
    profile_slope = np.maximum(abs(values["rise"] + values["fall"]), cutoff * 0.7)
    # In a photon ring the cutoff is thin, which matters if there is still light there.
    light_at_cutoff = np.minimum(10 * (values["peak"] / cutoff) ** (values["fall"] - 2), 1)
    beaming = np.maximum((1 + values["speed"]) / (1 - values["speed"]) / 5, 1) ** 0.3
    opening = opening_of(values["cone"], values["inclination"])

    lines = (bright_phase / 2 + 18) / np.sqrt(foreshortening) * beaming
    direct_nodes = np.hypot(0.8 * bright_phase + 10, 2.6 * profile_slope) * slant
    ring_nodes = np.hypot(0.1 * bright_phase * slant**2, (2 + light_at_cutoff) * profile_slope) * slant
    terms_for_hyperbolas = np.where(opening < 0, 8 * quality, 0)
    terms = whole_phase / 2 + 2.2 * np.cbrt(whole_phase) + 1 + terms_for_hyperbolas

    def rounded_up(wanted: np.ndarray, step: int) -> np.ndarray:
        return np.asarray(step * np.ceil(wanted / step))

    is_on_cones = values["cone"] < EQUATOR
    columns = [
        rounded_up(quality * lines, _MOST_LANES),
        rounded_up(quality * direct_nodes, 8),
        rounded_up(quality * ring_nodes, 8),
        rounded_up(terms, 4),
        is_on_cones,
        np.where(is_on_cones, np.sign(opening), 0),
    ]
    return np.column_stack(columns).astype(np.int64)


def _launch(models: np.ndarray, size: RuleSize, data: ClosureData, keep_residuals: bool) -> DeviceResult[np.ndarray]:
    """Start the kernel on models of one size. The result is their residuals, or else their χ²."""
    backend = data._backend
    arrays = data._arrays
    if size.is_on_cones:
        kernel = cone_chi_squares
        tables = cone_tables(size.opening_sign, data.layers, size.direct_nodes, size.ring_nodes, size.terms)
        halves = 1
    else:
        kernel = chi_squares
        tables = equator_tables(data.layers, size.direct_nodes, size.ring_nodes, size.terms)
        halves = 2  # each piece lies on both sides of the origin
    nodes = halves * size.lines * len(tables.gauss_rules)
    if nodes > _MOST_NODES:
        raise InputError(
            f"a model would need {nodes:.2g} rays at {arrays.longest_baseline:.3g} Gλ: lower theta_g or cutoff"
        )

    # The kernels divide each model's scratch in this way: its nodes, its lines, and its comparison with the data.
    numbers_per_line = 6 + 2 * halves * len(tables.pieces) + 4 * size.terms
    scratch_size = 2 * nodes + size.lines * numbers_per_line + 2 * arrays.rows + arrays.phase_terms
    batch = min(max(_SCRATCH_BYTES // (8 * scratch_size), 1), len(models))
    kept_numbers = len(models) * data.terms if keep_residuals else 0
    needed_bytes = 8 * (batch * scratch_size + kept_numbers)
    if needed_bytes > _UNCHECKED_BYTES:
        backend.require_memory(needed_bytes, f"{batch} models at once", "average the data first")

    pieces, gauss_rules, chebyshev = map(backend.to_device, tables)
    rule = ScreenRule(size.lines, len(pieces), pieces, gauss_rules, size.terms, chebyshev)
    xp = backend.xp
    scratch = xp.empty(0 if backend.name == "numpy" else batch * scratch_size, dtype=np.float64)
    sums = xp.zeros(len(models), dtype=np.float64)
    device_models = backend.to_device(models)
    residuals = xp.empty((len(models) if keep_residuals else batch, data.terms), dtype=np.float64)

    instructions_per_term = nodes * _INSTRUCTIONS_OF_A_PHASE + arrays.rows * size.lines * _INSTRUCTIONS_OF_A_TERM
    kernel = kernel.costing(nodes * _COST_OF_A_NODE + size.terms * instructions_per_term / INSTRUCTIONS_OF_A_RAY)
    for part in chunks(len(models), batch):
        count = part.stop - part.start
        part_residuals = residuals[part] if keep_residuals else residuals
        kernel(backend, count, device_models[part], rule, arrays, scratch_size, scratch, part_residuals, sums[part])
    return DeviceResult((residuals if keep_residuals else sums,), np.asarray)


def _evaluate(values: Mapping[str, np.ndarray], data: ClosureData, keep_residuals: bool) -> np.ndarray:
    """Group the models by the size of their rule, launch each group, and put the results back in order."""
    backend = data._backend
    models = _packed_models(values)
    size_of_model = _rule_sizes(values, data._arrays.longest_baseline, data.quality)
    sizes, group_of_model = np.unique(size_of_model, axis=0, return_inverse=True)
    groups = [np.flatnonzero(group_of_model.ravel() == k) for k in range(len(sizes))]
    most_at_once = len(models) if backend.on_device else _MODELS_PER_THREAD
    batches = [group[part] for group in groups for part in chunks(len(group), most_at_once)]

    def launch(members: np.ndarray) -> DeviceResult[np.ndarray]:
        return _launch(models[members], RuleSize(*size_of_model[members[0]].tolist()), data, keep_residuals)

    with backend.active():
        launched = parallel_map(launch, batches, 1 if backend.on_device else None)
        results = np.concatenate(backend.fetch(gather(launched)))
    return results[np.argsort(np.concatenate(groups))]


def fused_residuals(values: Mapping[str, np.ndarray], data: ClosureData) -> np.ndarray:
    """Give the residuals, shaped (model, term), for flat arrays of checked parameters."""
    return _evaluate(values, data, keep_residuals=True)


def fused_chi_square(values: Mapping[str, np.ndarray], data: ClosureData) -> np.ndarray:
    """Give χ² for flat arrays of checked parameters, without keeping or fetching the residuals."""
    return _evaluate(values, data, keep_residuals=False)

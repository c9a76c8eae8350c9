"""What the two kernels of `DualConeModel` share: the reference implementation of cuda/inference/kernel_common.cuh.

Each kernel lays quadrature nodes along lines of the screen, finds the flux at each, and compares their Fourier sum with
the closure quantities. docs/methods.md describes the steps. A point of the screen is the complex number α + iβ.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
import scipy

from .._backend.arrays import Array
from .._backend.base import chunks
from .._core.numerics import wrap_angle
from .._fluid.frames import FluidFrame, Zamo, field_on_cone, sine_squared_between
from .._fluid.momentum import photon_momentum
from .._geodesics.cone import Cone
from .._geodesics.radial import RadialMotion
from .._geodesics.view import Observer
from .._sources.profiles import power_law
from .closure_data import FAINTEST_AMPLITUDE, ClosureArrays

LONGEST_PATH = 100.0  # through the emitting surface, in units of its thickness, as in `PowerLawSynchrotron`
_MOST_PHASES_AT_ONCE = 1 << 21  # baselines times nodes, which bounds the memory of the Fourier sum


class PackedModel(NamedTuple):
    """One model as the kernels read it, from a row of float64. Before packing, each field is an array of models."""

    observer: Observer
    rotation_cosine: Array  # of the position angle, times the radians per M of a baseline of 1 Gλ
    rotation_sine: Array
    peak: Array
    rise: Array
    fall: Array
    cutoff: Array
    lorentz_factor: Array  # of the fluid, past the ZAMO
    radial_velocity: Array  # the proper velocity past the ZAMO
    azimuthal_velocity: Array
    field_radial: Array  # the direction of the magnetic field in the fluid's frame
    field_azimuthal: Array
    field_vertical: Array
    spectral_index: Array
    longest_path: Array
    outer_radius: Array  # beyond which nothing is emitted
    squeeze: Array  # by which radial lines crowd toward the α axis
    northern_cone: Cone
    asymptote: Array  # the angle of the asymptotes of the hyperbolas that stand in for lines

    def rows(self) -> np.ndarray:
        """Pack the arrays into one row for each model."""
        return np.column_stack([*self.observer, *self[1:-2], *self.northern_cone, self.asymptote])

    @classmethod
    def from_row(cls, row: np.ndarray) -> "PackedModel":
        return cls._make([Observer(*row[:4]), *row[4:-4], Cone(*row[-4:-1]), row[-1]])


class ScreenRule(NamedTuple):
    """The quadrature that the models of one launch share. A piece is the part of every line within one lensing band."""

    lines: int
    piece_count: int
    pieces: Array  # a row of integers for each, which ends with its number of nodes
    gauss_rules: Array  # the node in (0, 1) and the weight, for every node of one piece after another
    terms: int  # of the Chebyshev series of a line's Fourier transform
    chebyshev: Array  # the points at which that is sampled, and below them the matrix from samples to coefficients

    def rule_of_each_piece(self) -> list[np.ndarray]:
        return np.split(self.gauss_rules, np.cumsum(self.pieces[:-1, -1]))


class RuleTables(NamedTuple):
    """The arrays of a `ScreenRule`, on the host."""

    pieces: np.ndarray
    gauss_rules: np.ndarray
    chebyshev: np.ndarray


def rule_tables(pieces: Sequence[Sequence[int]], terms: int) -> RuleTables:
    """Work out the Gauss-Legendre rule of each piece, and the tables of a Chebyshev series with this many terms.

    The series is in 2x² - 1, so its points cos(θ) lie at x = cos(θ/2).
    """
    gauss_rules = np.vstack([np.transpose(scipy.special.roots_sh_legendre(piece[-1])) for piece in pieces])
    degrees = np.arange(terms)
    angles = np.pi * (degrees + 0.5) / terms
    to_coefficients = np.cos(np.outer(degrees, angles)) * np.where(degrees, 2, 1)[:, None] / terms
    chebyshev = np.vstack([np.cos(angles / 2), to_coefficients])
    return RuleTables(np.array(pieces, np.int32), np.ascontiguousarray(gauss_rules), chebyshev)


def bisection_steps(order: int) -> int:
    """Give the steps that find the edges of a lensing band. Each order is thinner than the last, and needs more."""
    return 18 + 4 * order


def observed_intensity(
    model: PackedModel, cone: Cone, passes: Array, point: np.ndarray, crossing: RadialMotion
) -> tuple[np.ndarray, np.ndarray]:
    """Give the intensity of each crossing for a path of unit length, and the cosine of its angle of emission.

        I = J(r) g^(3 + index) |sin θ|^(1 + index) = J(r) g² (g² sin² θ)^((1 + index) / 2)

    J is the double power law, g the redshift, and θ the angle between the photon and the magnetic field in the fluid's
    frame (Palumbo et al. 2022, ApJ 939, 107). The cosine is |k_vertical|, whose inverse is the length of the path.
    """
    observer = model.observer
    proper_velocity = np.array([model.radial_velocity, model.azimuthal_velocity, 0])[:, None]
    fluid = FluidFrame(Zamo.at(observer.spin, cone, crossing.r), model.lorentz_factor, proper_velocity)
    g, direction = fluid.light(
        photon_momentum(observer, cone, passes, point.real, point.imag, crossing.r, crossing.sign)
    )
    field = field_on_cone(cone, np.array([model.field_radial, model.field_azimuthal, model.field_vertical]))
    g2_sine2 = np.maximum(g * g * sine_squared_between(direction, field), 1e-300)
    profile = power_law(crossing.r, model.peak, model.rise, model.fall, 1, model.cutoff)
    intensity = profile * g * g * g2_sine2 ** ((1 + model.spectral_index) / 2)
    is_crossed = ~(crossing.captured | crossing.escaped)
    return is_crossed * intensity, abs(direction[2])


def squeezed_directions(squeeze: float, angle: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Crowd even angles toward the α axis. Give the unit vector of each radial line, and its weight in angle."""
    direction = np.cos(angle) + 1j * squeeze * np.sin(angle)
    return direction / abs(direction), abs(direction) ** -2


def closure_residuals(model: PackedModel, points: np.ndarray, flux: np.ndarray, data: ClosureArrays) -> np.ndarray:
    """Give the independent residuals of one model, from the flux at its nodes.

    The visibility V = Σ flux exp(-i k·x) is summed term by term, where the kernel interpolates each line's transform.
    """
    wavevectors = (model.rotation_cosine + 1j * model.rotation_sine) * (data.east + 1j * data.north)
    parts = chunks(data.rows, max(_MOST_PHASES_AT_ONCE // len(points), 1))
    visibility = np.concatenate(
        [np.einsum("rn,n->r", np.exp(-1j * np.outer(wavevectors[part], points).real), flux) for part in parts]
    )
    row_starts, columns, values = data.projections
    phases = data.phase_terms
    stacked = scipy.sparse.csr_array((values, columns, row_starts), (len(row_starts) - 1, max(data.rows, phases)))
    closure_phases = wrap_angle(stacked[:phases] @ (data.phase - np.angle(visibility)))
    log_amplitudes = data.log_amplitude - np.log(np.maximum(abs(visibility), FAINTEST_AMPLITUDE))
    of_phases = stacked[phases : 2 * phases, :phases] @ closure_phases
    of_amplitudes = stacked[2 * phases :] @ log_amplitudes
    return np.concatenate([of_phases, of_amplitudes])


def write_chi_squares(
    nodes_of: Callable[[PackedModel, ScreenRule], tuple[np.ndarray, np.ndarray]],
    part: slice,
    models: Array,
    rule: ScreenRule,
    data: ClosureArrays,
    residuals: Array,
    sums: Array,
) -> None:
    """Write the residuals of each model and the sum of their squares, from the points and fluxes of `nodes_of`."""
    for item in range(part.start, part.stop):
        model = PackedModel.from_row(models[item])
        points, flux = nodes_of(model, rule)
        residuals[item] = closure_residuals(model, points, flux, data)
        sums[item] = residuals[item] @ residuals[item]

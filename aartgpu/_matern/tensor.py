"""The tensor Λ of the Matérn field's equation, which sets the field's correlations and makes it move with the flow.

See Cárdenas-Avendaño, Lupsasca & Zhu (2023), Secs. III E and III H, and docs/methods.md for where the paper is silent.
The kernel is in cuda/matern/operator.cu, and its reference implementation is here.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple, TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from .._backend.arrays import Array
from .._backend.base import Backend, kernel
from .._backend.user_code import call_users
from .._core import validation
from .._core.errors import InputError
from .._core.units import DEGREES, LENGTH_IN_M, TIME_IN_M
from .._fluid.base_flow import BaseFlow, four_velocity_of, velocity_of
from .._geodesics.view import View

CorrelationSetting: TypeAlias = float | Callable[[np.ndarray, np.ndarray], ArrayLike]
# The settings in the order of the first four fields of `Tensor`, with the unit of each if it is a function.
_RESULT_UNITS = {"lambda0": TIME_IN_M, "lambda1": LENGTH_IN_M, "lambda2": LENGTH_IN_M, "opening_angle": DEGREES}


@dataclass(frozen=True)
class Correlations:
    """The shape of the fluctuations. The defaults are the paper's.

    `lambda0` is the correlation time in orbital periods, `lambda1` the length along the spirals in units of r,
    `lambda2` the length across them in units of λ₁, and `opening_angle` that of the spirals in degrees.
    Each may instead be a function of the arrays (x, y) that returns M, or degrees for the angle.
    """

    lambda0: CorrelationSetting = 1.0
    lambda1: CorrelationSetting = 5.0
    lambda2: CorrelationSetting = 0.1
    opening_angle: CorrelationSetting = 20.0

    def __post_init__(self) -> None:
        for name in _RESULT_UNITS:
            value = getattr(self, name)
            if callable(value):
                continue
            if name == "opening_angle":
                validation.store(self, opening_angle=validation.real(name, value, -90, 90, unit=DEGREES))
            else:
                validation.store(self, **{name: validation.real(name, value, 1e-6, 1e3)})


def _call_setting(name: str, setting: Callable[..., ArrayLike], x: np.ndarray, y: np.ndarray) -> np.ndarray:
    """Call a user's function for one of the `Correlations`, and check what it returns."""
    values = validation.returned(name, call_users(setting, x.copy(), y.copy()), x.shape, _RESULT_UNITS[name])
    if name != "opening_angle" and not (values.min() >= 0 and values.max() < 1e8):
        worst = np.argmax((values < 0) | (values >= 1e8))
        where = f"{values.flat[worst]:g} at (x, y) = ({x.flat[worst]:g}, {y.flat[worst]:g})"
        raise InputError(f"{name} must return a length from 0 to 1e8 M, not {where}")
    return np.array(values, np.float64)


class Tensor(NamedTuple):
    """The tensor Λ = λ₀² u₀u₀ᵀ + λ₁² u₁u₁ᵀ + λ₂² u₂u₂ᵀ at some points (eq:Metric).

    In (t, x, y), u₀ = (1, vx, vy) follows the flow, u₁ lies along the spirals at `angle` from +x, and u₂ across them.
    """

    lambda0: Array
    lambda1: Array
    lambda2: Array
    angle: Array
    vx: Array
    vy: Array
    shortest: Array  # the least correlation length at fixed time

    def components(self) -> dict[str, np.ndarray]:
        """Give the six components in (t, x, y), for a tensor of NumPy's arrays."""
        tt = self.lambda0**2
        major = self.lambda1**2
        minor = self.lambda2**2
        cosine = np.cos(self.angle)
        sine = np.sin(self.angle)
        return {
            "tt": tt,
            "tx": tt * self.vx,
            "ty": tt * self.vy,
            "xx": tt * self.vx**2 + major * cosine**2 + minor * sine**2,
            "xy": tt * self.vx * self.vy + (major - minor) * cosine * sine,
            "yy": tt * self.vy**2 + major * sine**2 + minor * cosine**2,
        }


class TensorSettings(NamedTuple):
    """The numbers from which `tensor_at` builds Λ."""

    edge: float  # a radius just outside the horizon, within which the flow is continued
    omega_slope: float  # dΩ/dr there
    iota_slope: float  # dι/dr there, for the speed of infall ι = -u^r / u^t
    given: int  # Bit k says that field k of the `Tensor` holds a user's values already, in place of the next four.
    periods: float  # λ₀ over the orbital period
    along: float  # λ₁ / r
    across: float  # λ₂ / λ₁
    opening: float  # the opening angle of the spirals, in degrees


@kernel("matern/operator")
def tensor_at(
    part: slice, settings: TensorSettings, xs: Array, ys: Array, u_t: Array, u_r: Array, omegas: Array, out: Tensor
) -> None:
    """Build Λ at the points (x, y), from the flow's u^t, u^r and Ω at the greater of r and `settings.edge`.

    Outside the horizon, with Ω_K = 1 / (r^1.5 + 1) and the paper's defaults:

        λ₀ = 2π / (Ω⁸ + (ι/r)⁸ + (Ω_K/4)⁸)^⅛,    λ₁ = 5 r,    λ₂ = 0.1 λ₁,
        angle = φ - 90° + 20°,    (vx, vy) = Ω (-y, x) - ι (x, y) / r.
    """
    x = xs[part]
    y = ys[part]
    edge = settings.edge

    def given_or(k: int, default: Array) -> Array:
        return out[k][part] if settings.given >> k & 1 else default

    r = np.hypot(x, y)
    s2 = np.minimum(r / edge, 1) ** 2
    radius = np.where(r < edge, edge * (3 + s2 * (6 - s2)) / 8, r)  # It matches r, to two derivatives, at the horizon.
    fade = s2 * (2 - s2)  # Directions mean nothing at the centre, so whatever depends on one dies out there.

    def continued_inward(outside: np.ndarray, slope: float) -> np.ndarray:
        """Continue Ω or ι inside the edge with the same value and slope, to a flat centre."""
        return outside + slope * np.minimum(r - edge, 0) * (r / edge) ** 4

    omega = continued_inward(omegas[part], settings.omega_slope)
    iota = continued_inward(-u_r[part] / u_t[part], settings.iota_slope)
    infall_rate = iota * fade / radius
    # A smooth maximum: Ω for any orbiting disk, and the rate of infall or a quarter of Kepler's where Ω vanishes.
    rate = (omega**8 + infall_rate**8 + (0.25 / (radius**1.5 + 1)) ** 8) ** (1 / 8)
    lambda1 = given_or(1, settings.along * radius)
    lambda2 = given_or(2, settings.across * lambda1)
    tensor = Tensor(
        lambda0=given_or(0, settings.periods * (2 * np.pi / rate)),
        lambda1=np.sqrt(fade * lambda1**2 + (1 - fade) * lambda2**2),
        lambda2=lambda2,
        angle=np.arctan2(y, x) + np.radians(given_or(3, settings.opening) - 90),
        vx=-x * infall_rate - y * omega,
        vy=-y * infall_rate + x * omega,
        shortest=np.minimum(lambda1, lambda2),
    )
    for array, values in zip(out, tensor, strict=True):
        array[part] = values


def disk_tensor(
    backend: Backend, view: View, flow: BaseFlow, correlations: Correlations, x: np.ndarray, y: np.ndarray
) -> Tensor:
    """Give Λ on the backend, at two-dimensional arrays of positions in the disk."""
    edge = view.outer_horizon + 1e-4
    step = 1e-5
    omega_slope, iota_slope = (np.diff(velocity_of(flow, view, [edge, edge + step]))[:, 0] / step).tolist()
    u_t, u_r, omega = four_velocity_of(flow, backend, view, backend.to_device(np.maximum(np.hypot(x, y), edge).ravel()))

    arrays = [backend.xp.empty(x.size, dtype=np.float64) for _ in Tensor._fields]
    numbers = []
    given = 0
    for k, name in enumerate(_RESULT_UNITS):
        setting = getattr(correlations, name)
        if callable(setting):
            arrays[k] = backend.to_device(_call_setting(name, setting, x, y).ravel())
            given |= 1 << k
            numbers.append(0.0)
        else:
            numbers.append(setting)
    settings = TensorSettings(edge, omega_slope, iota_slope, given, *numbers)
    xs = backend.to_device(x.ravel(), np.float64)
    ys = backend.to_device(y.ravel(), np.float64)
    tensor_at(backend, x.size, settings, xs, ys, u_t, u_r, omega, Tensor(*arrays))
    return Tensor(*(array.reshape(x.shape) for array in arrays))

"""The tensor Λ of eq:inoisy, built from the flow."""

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

Setting: TypeAlias = float | Callable[[np.ndarray, np.ndarray], ArrayLike]
# The settings in the order in which `tensor_at` takes them, with the unit of each if it is a function.
_RESULT_UNITS = {"lambda0": TIME_IN_M, "lambda1": LENGTH_IN_M, "lambda2": LENGTH_IN_M, "opening_angle": DEGREES}


@dataclass(frozen=True)
class Correlations:
    """The shape of the fluctuations. The defaults are the paper's.

    `lambda0` is the correlation time in orbital periods, `lambda1` the length along the spirals in units of r,
    `lambda2` the length across them in units of λ₁, and `opening_angle` that of the spirals in degrees.
    Each may instead be a function of the arrays (x, y) that returns M, or degrees for the angle.
    """

    lambda0: Setting = 1.0
    lambda1: Setting = 5.0
    lambda2: Setting = 0.1
    opening_angle: Setting = 20.0

    def __post_init__(self) -> None:
        for name in _RESULT_UNITS:
            value = getattr(self, name)
            if callable(value):
                continue
            if name == "opening_angle":
                validation.store(self, opening_angle=validation.real(name, value, -90, 90, unit=DEGREES))
            else:
                validation.store(self, **{name: validation.real(name, value, 1e-6, 1e3)})


def _users_values(name: str, setting: Callable[..., ArrayLike], x: np.ndarray, y: np.ndarray) -> np.ndarray:
    values = validation.returned(name, call_users(setting, x.copy(), y.copy()), x.shape, _RESULT_UNITS[name])
    if name != "opening_angle" and not (values.min() >= 0 and values.max() < 1e8):
        worst = np.argmax((values < 0) | (values >= 1e8))
        where = f"{values.flat[worst]:g} at (x, y) = ({x.flat[worst]:g}, {y.flat[worst]:g})"
        raise InputError(f"{name} must return a length from 0 to 1e8 M, not {where}")
    return np.array(values, np.float64)


class Tensor(NamedTuple):
    """Λ = λ₀² u₀u₀ᵀ + λ₁² u₁u₁ᵀ + λ₂² u₂u₂ᵀ, with u₀ = (1, vx, vy) and u₁ at `angle` from +x."""

    lambda0: Array
    lambda1: Array
    lambda2: Array
    angle: Array
    vx: Array
    vy: Array
    shortest: Array  # the least correlation length at fixed time

    def components(self) -> dict[str, np.ndarray]:
        """Of NumPy's arrays."""
        tt, major, minor = self.lambda0**2, self.lambda1**2, self.lambda2**2
        cosine, sine = np.cos(self.angle), np.sin(self.angle)
        return {
            "tt": tt,
            "tx": tt * self.vx,
            "ty": tt * self.vy,
            "xx": tt * self.vx**2 + major * cosine**2 + minor * sine**2,
            "xy": tt * self.vx * self.vy + (major - minor) * cosine * sine,
            "yy": tt * self.vy**2 + major * sine**2 + minor * cosine**2,
        }


@kernel("matern/operator")
def tensor_at(part: slice, edge: float, omega_slope: float, iota_slope: float, given: int, *rest: Array) -> None:
    settings, (x, y, u_t, u_r, omega, *out) = rest[:4], (array[part] for array in rest[4:])

    def setting(k: int, unit: Array) -> Array:
        return out[k] if given >> k & 1 else settings[k] * unit

    r = np.hypot(x, y)
    s2 = np.minimum(r / edge, 1) ** 2
    radius = np.where(r < edge, edge * (3 + s2 * (6 - s2)) / 8, r)  # matches r, to two derivatives, at the horizon
    fade = s2 * (2 - s2)  # directions mean nothing at the centre, so whatever depends on one dies out there
    # Inside the edge, Ω and ι go on with the same value and slope, to a flat centre.
    omega, iota = (
        outside + slope * np.minimum(r - edge, 0) * (r / edge) ** 4
        for outside, slope in ((omega, omega_slope), (-u_r / u_t, iota_slope))
    )
    inward = iota * fade / radius
    # A smooth maximum: Ω for any orbiting disk, and the rate of infall or a quarter of Kepler's where Ω vanishes.
    rate = (omega**8 + inward**8 + (0.25 / (radius**1.5 + 1)) ** 8) ** (1 / 8)
    lambda1 = setting(1, radius)
    lambda2 = setting(2, lambda1)
    tensor = Tensor(
        lambda0=setting(0, 2 * np.pi / rate),
        lambda1=np.sqrt(fade * lambda1**2 + (1 - fade) * lambda2**2),
        lambda2=lambda2,
        angle=np.arctan2(y, x) + np.radians(setting(3, 1.0) - 90),
        vx=-x * inward - y * omega,
        vy=-y * inward + x * omega,
        shortest=np.minimum(lambda1, lambda2),
    )
    for array, values in zip(out, tensor, strict=True):
        array[:] = values


def disk_tensor(
    backend: Backend, view: View, flow: BaseFlow, correlations: Correlations, x: np.ndarray, y: np.ndarray
) -> Tensor:
    """On two-dimensional arrays of positions."""
    edge, step = view.outer_horizon + 1e-4, 1e-5
    slopes = np.diff(velocity_of(flow, view, [edge, edge + step]))[:, 0] / step
    velocity = four_velocity_of(flow, backend, view, backend.to_device(np.maximum(np.hypot(x, y), edge).ravel()))
    out, settings, given = [backend.xp.empty(x.size, dtype=np.float64) for _ in Tensor._fields], [], 0
    for k, name in enumerate(_RESULT_UNITS):
        setting = getattr(correlations, name)
        settings.append(0.0 if callable(setting) else setting)
        if callable(setting):
            out[k], given = backend.to_device(_users_values(name, setting, x, y).ravel()), given | 1 << k
    positions = (backend.to_device(array.ravel(), np.float64) for array in (x, y))
    tensor_at(backend, x.size, edge, *slopes.tolist(), given, *settings, *positions, *velocity, *out)
    return Tensor(*(array.reshape(x.shape) for array in out))

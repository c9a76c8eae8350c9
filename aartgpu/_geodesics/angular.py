"""The constants of motion and the angular integrals of App. A in NumPy. The twin of cuda/geodesics/angular.cuh."""

import numpy as np
import scipy

from .view import Observer


def conserved_quantities(o: Observer, alpha: np.ndarray, beta: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """λ and η of the ray at (α, β), eq:BardeenCoordinates."""
    return -o.sin_theta_o * alpha, (alpha - o.spin) * (alpha + o.spin) * o.cos_theta_o**2 + beta * beta


class Oscillation:
    """With cos θ = √u sin ψ, Mino time runs as dψ / √(c² + a²u sin²ψ). u is the paper's u₊, and c² = -a²u₋."""

    def __init__(self, a: float, lam: np.ndarray, eta: np.ndarray) -> None:
        eta = np.maximum(eta, 1e-100)
        q = eta + lam**2 - a * a
        larger = (abs(q) + np.sqrt(q * q + 4 * a * a * eta)) / 2
        self.a, self.lam = a, lam
        self.c2 = np.where(q >= 0, larger, a * a * eta / larger)
        self.u, self.nu = eta / self.c2, a * a / self.c2

    def mino_time(self, sin2: np.ndarray | float = 1.0, cos2: np.ndarray | float = 0.0) -> np.ndarray:
        """From the equator to the phase ψ; by default, to the turning point."""
        return np.sqrt(sin2 / self.c2) * scipy.special.elliprf(cos2, 1 + self.nu * self.u * sin2, 1.0)

    def drift_and_delay(self, sin2: np.ndarray | float = 1.0, cos2: np.ndarray | float = 0.0) -> np.ndarray:
        """λG_φ less the flat-space azimuth, and a²G_t, over the same stretch."""
        y, scale = 1 + self.nu * self.u * sin2, sin2 * np.sqrt(sin2 / self.c2) / 3
        drift = self.lam * self.nu * scipy.special.elliprj(cos2, y, 1.0, 1 + self.nu * sin2)
        return scale * np.array([drift, self.a**2 * self.u * scipy.special.elliprd(cos2, y, 1.0)])


class PolarMotion:
    """From the observer back to equatorial crossing n, whose Mino time is eq:CrossingMinoTimes."""

    def __init__(self, o: Observer, alpha: np.ndarray, beta: np.ndarray, n: int) -> None:
        self.lam, self.eta = conserved_quantities(o, alpha, beta)
        self._swing = swing = Oscillation(o.spin, self.lam, self.eta)
        beta = o.hemisphere * beta
        # β gives cos ψ directly; 1 - sin² would lose half the digits near the line β = 0.
        self._phase = (
            o.cos_theta_o**2 / swing.u,
            (beta * o.sin_theta_o) ** 2 / (swing.u * (swing.c2 + (o.spin * o.cos_theta_o) ** 2)),
        )
        self._quarters, self._sign = 2 * n + 2 * (beta > 0), np.where(beta > 0, -1.0, 1.0)
        self._flat = np.where(alpha < 0, 1, -1) * (n * np.pi + np.arctan2(abs(alpha) * o.cos_theta_o, -beta))

    def mino_time(self) -> np.ndarray:
        """G_θ of eq:Gtheta, or a harmless small time for rays that never reach the equator."""
        time = self._quarters * self._swing.mino_time() + self._sign * self._swing.mino_time(*self._phase)
        return np.where(self.eta > 0, time, 1e-6)

    def azimuth_and_delay(self) -> tuple[np.ndarray, np.ndarray]:
        """λG_φ and a²G_t, eq:Gphi and eq:Gt."""
        whole, part = self._swing.drift_and_delay(), self._swing.drift_and_delay(*self._phase)
        drift, delay = self._quarters * whole + self._sign * part
        return self._flat + drift, delay

"""The conserved quantities of a null geodesic, and its motion in θ from the observer back to the equator.

The integrals are those of Cárdenas-Avendaño, Lupsasca & Zhu (2023), App. A 1, in Carlson's forms, which stay regular at
a = 0, at λ = 0 and for an observer on the axis. This is the reference implementation of cuda/geodesics/angular.cuh.
"""

import numpy as np
import scipy

from .view import Observer

_HARMLESS_MINO_TIME = 1e-6  # for a ray that never reaches the equator


def conserved_quantities(observer: Observer, alpha: np.ndarray, beta: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Compute the angular momentum λ and the Carter constant η, for unit energy, of the ray at (α, β) on the screen.

        λ = -α sin θ_o,    η = (α² - a²) cos²θ_o + β².

    See Cárdenas-Avendaño, Lupsasca & Zhu (2023), Sec. II A, eq:BardeenCoordinates.
    """
    lam = -observer.sin_theta_o * alpha
    eta = (alpha - observer.spin) * (alpha + observer.spin) * observer.cos_theta_o**2 + beta * beta
    return lam, eta


class PolarOscillation:
    """The oscillation in θ of rays that cross the equator, which have η > 0.

    With cos θ = √u sin ψ, Mino time runs as dτ = dψ / √(c² + a²u sin²ψ). Here u is the paper's u₊, and c² = -a²u₋ = η/u
    is the positive root of c⁴ - (η + λ² - a²) c² - a²η. The methods integrate from the equator to the phase ψ with the
    given sin² and cos², and by default to the turning point.
    """

    def __init__(self, a: float, lam: np.ndarray, eta: np.ndarray) -> None:
        eta = np.maximum(eta, 1e-100)
        q = eta + lam**2 - a * a
        larger_root = (abs(q) + np.sqrt(q * q + 4 * a * a * eta)) / 2  # in size; the other would cancel
        self.a = a
        self.lam = lam
        self.c2 = np.where(q >= 0, larger_root, a * a * eta / larger_root)
        self.u = eta / self.c2
        self.nu = a * a / self.c2

    def mino_time(self, sin2: np.ndarray | float = 1.0, cos2: np.ndarray | float = 0.0) -> np.ndarray:
        """Compute G_θ = (sin ψ / c) R_F(cos²ψ, y, 1), where y = 1 + νu sin²ψ and ν = a²/c²."""
        return np.sqrt(sin2 / self.c2) * scipy.special.elliprf(cos2, 1 + self.nu * self.u * sin2, 1.0)

    def phi_and_t_integrals(self, sin2: np.ndarray | float = 1.0, cos2: np.ndarray | float = 0.0) -> np.ndarray:
        """Compute λG_φ, less the azimuth that the ray would sweep in flat space, and a²G_t.

        λG_φ - flat = λν (sin³ψ / 3c) R_J(cos²ψ, y, 1, 1 + ν sin²ψ),    a²G_t = a²u (sin³ψ / 3c) R_D(cos²ψ, y, 1).
        """
        y = 1 + self.nu * self.u * sin2
        prefactor = sin2 * np.sqrt(sin2 / self.c2) / 3
        phi_term = self.lam * self.nu * scipy.special.elliprj(cos2, y, 1.0, 1 + self.nu * sin2)
        t_term = self.a**2 * self.u * scipy.special.elliprd(cos2, y, 1.0)
        return prefactor * np.array([phi_term, t_term])


class PolarMotion:
    """The motion in θ from the observer back to crossing n of the equator.

    It consists of whole quarters of an oscillation, plus or minus the stretch from the equator to the observer.
    """

    def __init__(self, observer: Observer, alpha: np.ndarray, beta: np.ndarray, n: int) -> None:
        self.lam, self.eta = conserved_quantities(observer, alpha, beta)
        a, sin_theta_o, cos_theta_o, hemisphere = observer
        oscillation = PolarOscillation(a, self.lam, self.eta)
        self._oscillation = oscillation
        beta = hemisphere * beta

        # The observer's phase. β gives cos ψ directly; 1 - sin² would lose half the digits near the line β = 0.
        self._sin2 = cos_theta_o**2 / oscillation.u
        self._cos2 = (beta * sin_theta_o) ** 2 / (oscillation.u * (oscillation.c2 + (a * cos_theta_o) ** 2))

        turns_first = beta > 0
        self._quarters = np.where(turns_first, 2 * n + 2, 2 * n)
        self._sign = np.where(turns_first, -1.0, 1.0)
        # This holds the jump of φ across the pole.
        self._flat_azimuth = np.where(alpha < 0, 1, -1) * (n * np.pi + np.arctan2(abs(alpha) * cos_theta_o, -beta))

    def mino_time(self) -> np.ndarray:
        """Compute the Mino time of the crossing, τ = G_θ = ∫ dθ / √Θ(θ), with Θ = η + a² cos²θ - λ² cot²θ.

        See Cárdenas-Avendaño, Lupsasca & Zhu (2023), Sec. II C, eq:CrossingMinoTimes, and App. A 1, eq:Gtheta.
        """
        quarter = self._oscillation.mino_time()
        to_observer = self._oscillation.mino_time(self._sin2, self._cos2)
        return np.where(self.eta > 0, self._quarters * quarter + self._sign * to_observer, _HARMLESS_MINO_TIME)

    def phi_and_t_integrals(self) -> tuple[np.ndarray, np.ndarray]:
        """Compute λG_φ = λ ∫ dτ / sin²θ and a²G_t = a² ∫ cos²θ dτ.

        See Cárdenas-Avendaño, Lupsasca & Zhu (2023), App. A 1, eq:Gphi and eq:Gt.
        """
        quarter = self._oscillation.phi_and_t_integrals()
        to_observer = self._oscillation.phi_and_t_integrals(self._sin2, self._cos2)
        beyond_flat, a2_G_t = self._quarters * quarter + self._sign * to_observer
        return self._flat_azimuth + beyond_flat, a2_G_t

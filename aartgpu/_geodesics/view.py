"""The black hole and where it is seen from."""

import math
from dataclasses import dataclass
from typing import NamedTuple

from .._core import validation
from .._core.constants import RADIANS_PER_MICROARCSECOND
from .._core.errors import InputError
from .._core.units import DEGREES, MICROARCSECONDS
from . import kerr


class Observer(NamedTuple):
    """A view as the kernels take it. Below the equator the image is the mirror of the one above."""

    spin: float
    sin_theta_o: float
    cos_theta_o: float  # never negative
    hemisphere: float  # the true sign of cos θ_o


@dataclass(frozen=True)
class View:
    """A black hole of `spin` (-1 to 1) seen at `inclination` (0 to 180 degrees), with `theta_g` μas per M."""

    spin: float
    inclination: float
    theta_g: float = 3.889

    def __post_init__(self) -> None:
        validation.store(
            self,
            spin=validation.real("spin", self.spin, -1, 1),
            inclination=validation.real("inclination", self.inclination, 0, 180, unit=DEGREES),
            theta_g=validation.positive("theta_g", self.theta_g, unit=MICROARCSECONDS),
        )

    @property
    def outer_horizon(self) -> float:
        """The radius of the event horizon, in M."""
        return 1 + kerr.horizon_gap(self.spin)

    @property
    def inner_horizon(self) -> float:
        """The radius of the Cauchy horizon, in M."""
        return self.spin**2 / self.outer_horizon

    @property
    def isco(self) -> float:
        """The radius of the innermost stable circular orbit of the disk, in M."""
        return kerr.isco(self.spin)


def cycles_per_m(view: View) -> float:
    """Give the fringes per M of the screen that a baseline of one giga-wavelength makes."""
    return view.theta_g * RADIANS_PER_MICROARCSECOND * 1e9


def _refuse_other_horizons(view: View) -> None:
    """Refuse a subclass that has moved a horizon, since the tracer works both out from the spin."""
    kerr_view = View(view.spin, view.inclination)
    for name in "outer_horizon", "inner_horizon":
        given = getattr(view, name)
        true = getattr(kerr_view, name)
        if not math.isclose(given, true, rel_tol=1e-9, abs_tol=1e-12):
            raise InputError(
                f"{type(view).__name__} overrides {name} with {given:g}, but rays are traced in the Kerr metric, where "
                f"a spin of {view.spin:g} puts it at {true:g}. To move the disk's inner edge, change the source"
            )


def observer_of(view: View) -> Observer:
    """Give a view as the kernels take it."""
    if type(view) is not View:
        _refuse_other_horizons(view)
    from_pole = min(view.inclination, 180 - view.inclination)
    sin_theta_o = math.sin(math.radians(from_pole))
    cos_theta_o = max(math.sin(math.radians(90 - from_pole)), 1e-30)  # 90° is the limit from above
    hemisphere = -1.0 if view.inclination > 90 else 1.0
    return Observer(view.spin, sin_theta_o, cos_theta_o, hemisphere)

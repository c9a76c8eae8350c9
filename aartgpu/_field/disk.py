"""The paper's fluctuating disk."""

from dataclasses import KW_ONLY, dataclass, replace

import numpy as np

from .. import _checks
from .._backend.choose import get_backend
from .._emission.cube_sampler import TAPS, CubeSampler, check_interpolation
from .._emission.flows import AnyFlow
from .._emission.profiles import FAINT
from .._emission.source import Points, Sampler, Source, intensity_at
from .._errors import InputError
from .._geometry.view import View
from .field import Field


@dataclass(frozen=True, eq=False)
class FluctuatingDisk(Source):
    """J exp(σF - σ²/2) of eq:VariableSource, for a stationary `profile` J and a standardised `field` F.

    J is taken exactly at each ray, and only F is interpolated, "linear" or "cubic". Beyond the field's grid it is J.
    """

    profile: Source
    field: Field
    sigma: float = 0.4
    _: KW_ONLY
    interpolation: str = "linear"

    def __post_init__(self) -> None:
        if not _checks.instance("profile", self.profile, Source)._stationary:
            raise InputError(
                f"the profile of a fluctuating disk must be stationary, which this {type(self.profile).__name__} is not"
            )
        _checks.store(self, sigma=_checks.real("sigma", self.sigma, 0, 5))
        check_interpolation(
            _checks.instance("field", self.field, Field), _checks.choice("interpolation", self.interpolation, TAPS)
        )

    def _sampler(self, points: Points) -> Sampler:
        envelope = points.blank()
        self.profile._sampler(points)(0.0, envelope, False)
        return CubeSampler(
            self.field, replace(points, weight=envelope), self.interpolation, (self.sigma, -(self.sigma**2) / 2)
        )

    def _mean(self) -> Source:
        return self.profile

    def _doubts(self, view: View, flow: AnyFlow) -> list[str]:
        doubts, (dt, dx, dy) = self.profile._doubts(view, flow), self.field._steps
        if not self.sigma:
            return doubts
        reach = min(width / 2 - abs(middle) for width, middle in zip(self.field.size, self.field.centre, strict=True))
        r, phi = view.outer_horizon * np.geomspace(1, 1e3, 400), np.arange(16) * np.pi / 8
        profile = (
            intensity_at(get_backend("numpy"), self.profile, view, flow, r[:, None], phi)(0.0)
            .reshape(len(r), -1)
            .max(axis=1)
        )
        if (beyond := profile[r > reach].max(initial=0)) > FAINT * profile.max():
            doubts.append(
                f"the disk is still {beyond / profile.max():.1g} of its peak at the edge of its field, r = {reach:g}, "
                "where the fluctuations stop: use a wider field, or a cutoff"
            )
        if (scales := self.field.info.get("shortest_scales")) and scales["r"]:
            bright = r[profile >= 0.1 * profile.max()]
            for name, step in ("length", max(dx, dy)), ("time", dt):
                shortest = np.interp(bright, scales["r"], scales[name]).min()
                if shortest < 2 * step and (name == "length" or len(self.field.values) > 1):
                    doubts.append(
                        f"the field's step of {step:.3g} M does not resolve its correlation {name}, which falls to "
                        f"{shortest:.3g} M where the disk is bright: use more cells"
                    )
        return doubts

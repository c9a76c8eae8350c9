"""Descriptions of a source: where it shines, how fine its features are there, and where it has edges.

Nodes h apart mistake a wave of 2π/h radians per M for a constant. So a sum over them is as wrong as the source is
strong at the wavenumber that is left of 2π/h once the baseline's own wave has taken its part. Cameras use these
descriptions both ways: to place their nodes, and to estimate the error of the nodes that they have.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import NamedTuple, TypeAlias

import numpy as np

from .._fluid.base_flow import BaseFlow
from .._fluid.flows import BoostedFlow, Flow
from .._geodesics.view import View, observer_of

GAUSSIAN_REACH = 6.1  # standard deviations, at which exp(-x²/2) is 1e-8, the finest tolerance


class RenderContext(NamedTuple):
    """How a source will be seen. A camera that is still to be built may not know the flow or the times."""

    view: View
    flow: BaseFlow | None = None
    times: tuple[float, float] | None = None  # the earliest and latest at which the source is sampled
    redshift_power: float = 3.0
    slow_light: bool = True
    farthest: float = 1e3  # the largest radius whose direct image can be seen
    measured: bool = True  # whether errors will be estimated from the frames' values, as in a camera but not in a film

    @property
    def flow_or_default(self) -> BaseFlow:
        """Its own flow, or else a typical one."""
        if self.flow:
            return self.flow
        return Flow() if abs(self.view.spin) < 1 else BoostedFlow(0.5, 90)

    @property
    def beaming(self) -> float:
        """The factor by which Doppler beaming may favour one image of a spot over another.

        Seen at a slant, a spot's echo may come toward us while its direct image is dim: `bench/run.py sources`.
        """
        return 1 + 10 * observer_of(self.view).sin_theta_o ** 4

    def approximate_redshift_factor(self, r: np.ndarray | float) -> np.ndarray:
        """Estimate g^power without a flow. The estimate follows a face-on Keplerian disk to a factor of 2.

        Seen at a slant, a fast-spinning hole stays bright much closer in, on the scale of the gap between its horizons.
        """
        view = self.view
        r = np.maximum(r, view.outer_horizon)
        g = (r - view.outer_horizon) / (r - 0.999 * view.inner_horizon * observer_of(view).sin_theta_o ** 4)
        return np.maximum(g, 1e-9) ** min(max(self.redshift_power, 0), 3)


class LensingJacobian(NamedTuple):
    """Points of the disk, and how the map from the screen to the disk stretches one subimage there."""

    r: np.ndarray
    along: np.ndarray  # the rates of (r, φ, t) per M of screen, along a line of nodes
    across: np.ndarray  # the same, at right angles to it
    disk_area: np.ndarray  # for each unit of area on the screen
    relative_magnification: np.ndarray  # the flux from a piece of the disk here, over that of a typical direct image

    def only(self, kept: np.ndarray) -> "LensingJacobian":
        """Select some of the points."""
        return LensingJacobian(*(array[..., kept] for array in self))


@dataclass(frozen=True)
class Profile:
    """Structure in r alone, which is found by sampling it.

    `intensity(r)` is shaped (azimuth, r). It may be rough at the radii `marks`, and jumps at `edges`. A peak could fall
    between any samples, so a profile that may have one also gives its `integral` from 0 to r.
    """

    intensity: Callable[[np.ndarray], np.ndarray]
    marks: tuple[float, ...] = ()
    edges: tuple[float, ...] = ()
    integral: Callable[[np.ndarray], np.ndarray] | None = None

    def hidden(self, low: np.ndarray, high: np.ndarray) -> np.ndarray:
        """Give the part of the integral over each interval of r that lies in a peak which neither end sees."""
        if self.integral is None:
            return np.zeros(low.shape)
        seen = np.maximum(self.intensity(low)[0], self.intensity(high)[0]) * (high - low)
        return np.maximum(self.integral(high) - self.integral(low) - 2 * seen, 0)


class UnknownStructure(NamedTuple):
    """A user's function of (r, φ, t), whose structure shows only in its values. `probe_structures` samples it."""

    intensity: Callable[[np.ndarray, np.ndarray, np.ndarray], np.ndarray]
    is_stationary: bool
    edges: tuple[float, ...] = ()
    has_stated_scale: bool = False  # whether the user gave its finest scale, which then need not be searched for


class Pattern(ABC):
    """Structure that also varies with φ or t. It shines between the radii `inner` and `outer`.

    In its methods, `wave` is the wavenumber of the longest baseline, in radians per M of the screen.
    """

    inner: float
    outer: float

    @abstractmethod
    def describe(self) -> str:
        """Name it, for a warning."""

    @abstractmethod
    def displacement(self, r: np.ndarray, rates: np.ndarray) -> np.ndarray:
        """Compute how far these rates of (r, φ, t) carry a ray through the pattern, as a vector in M."""

    @abstractmethod
    def error(self, jacobian: LensingJacobian, wavenumber: np.ndarray) -> np.ndarray:
        """Estimate the error of a visibility, over the flux, where the nodes resolve the disk up to `wavenumber`."""

    @abstractmethod
    def wavenumber(self, jacobian: LensingJacobian, tolerance: float, wave: float) -> np.ndarray:
        """Invert `error`: give the wavenumber that must be resolved, as far as that is worth its cost."""

    def reachable(self, tolerance: float, wave: float) -> float:
        """Give the tolerance that holds for this pattern, in a camera that was asked for `tolerance`."""
        return tolerance

    def _directions(self, jacobian: LensingJacobian) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """Yield the speeds through the pattern and over the screen, along the lines of nodes and then across them.

        Once each line is summed well, any direction that leads from one to the next will do, so several are tried.
        The last is that in which the pattern changes least: along a thin arc.
        """
        along = self.displacement(jacobian.r, jacobian.along)
        across = self.displacement(jacobian.r, jacobian.across)
        speed_squared = np.maximum((along * along).sum(axis=0), 1e-60)
        yield np.sqrt(speed_squared), np.ones(len(speed_squared))
        best_slant = -(along * across).sum(axis=0) / speed_squared
        for slant in 0 * best_slant, 0.7 * best_slant, best_slant:
            yield np.maximum(np.linalg.norm(across + slant * along, axis=0), 1e-30), np.hypot(1, slant)

    def demand(self, jacobian: LensingJacobian, tolerance: float, wave: float) -> tuple[np.ndarray, np.ndarray]:
        """Give the least 2π/h along and across the lines of nodes, or 0 where the pattern needs no nodes."""
        needed = self.wavenumber(jacobian, tolerance, wave)
        along, *across = (
            np.where(needed > 0, wave * screen_speed + needed * disk_speed, 0)
            for disk_speed, screen_speed in self._directions(jacobian)
        )
        return along, np.min(across, axis=0)

    def resolved(self, jacobian: LensingJacobian, steps: np.ndarray, wave: float) -> np.ndarray:
        """Give the wavenumber in the disk that is resolved by nodes which lie `steps` (along, across) apart."""
        along, *across = (
            (2 * np.pi / steps[min(k, 1)] - wave * screen_speed) / disk_speed
            for k, (disk_speed, screen_speed) in enumerate(self._directions(jacobian))
        )
        return np.maximum(np.minimum(along, np.max(across, axis=0)), 0)


@dataclass(frozen=True)
class GaussianStructure(Pattern):
    """Gaussians of standard deviation `width`, whose centres lie between the radii `track[0]` and `track[-1]`.

    At the radii of `track` they turn at `omega` and fall at `infall`. They come and go over `lifetime`.
    Errors count against the flux of one at the radius `home`, or against 1 / `share` times that. With a share below 1
    they may not be there at all, so they get nodes, but their error is estimated only from the nodes' values.
    """

    context: RenderContext
    name: str
    width: float
    track: tuple[float, ...]
    omega: tuple[float, ...]
    infall: tuple[float, ...]
    home: float
    lifetime: float = math.inf
    share: float = 1.0

    def __post_init__(self) -> None:
        reach = GAUSSIAN_REACH * self.width
        context = self.context._replace(flow=None, times=None)  # so that equal spots share one estimate of their error
        vars(self).update(context=context, inner=self.track[0] - reach, outer=self.track[-1] + reach)

    def describe(self) -> str:
        return self.name

    def displacement(self, r: np.ndarray, rates: np.ndarray) -> np.ndarray:
        omega = np.interp(r, self.track, self.omega)
        infall = np.interp(r, self.track, self.infall)
        lever_arm = np.sqrt(r * np.clip(r, self.track[0], self.track[-1]))
        dr, dphi, dt = rates
        return np.array([dr + infall * dt, lever_arm * (dphi - omega * dt), self.width / self.lifetime * dt])

    def _log_flux_share(self, jacobian: LensingJacobian) -> np.ndarray:
        """Give the logarithm of the largest share of a frame's flux that can come from each point."""
        context = self.context
        r = jacobian.r
        widths_from_track = (r - np.clip(r, self.track[0], self.track[-1])) / self.width
        at_home = context.approximate_redshift_factor(self.home + self.width)
        redshift_ratio = context.approximate_redshift_factor(r) / at_home
        outside_horizon = np.minimum((r - context.view.outer_horizon) / self.width, 1)  # a Gaussian's share there
        share = jacobian.relative_magnification * redshift_ratio * context.beaming * outside_horizon
        return np.log(np.clip(share, 1e-200, 1) * self.share) - widths_from_track**2 / 2

    def error(self, jacobian: LensingJacobian, wavenumber: np.ndarray) -> np.ndarray:
        # A Gaussian's Fourier transform is exp(-k² width² / 2).
        return np.exp(np.maximum(self._log_flux_share(jacobian) - (wavenumber * self.width) ** 2 / 2, -700))

    def wavenumber(self, jacobian: LensingJacobian, tolerance: float, wave: float) -> np.ndarray:
        # Each alias gets a quarter of the tolerance, since they come in pairs, both along and across.
        return np.sqrt(2 * np.maximum(self._log_flux_share(jacobian) - math.log(tolerance / 4), 0)) / self.width


def orbiting_gaussians(
    context: RenderContext,
    name: str,
    width: float,
    extent: tuple[float, float],
    home: float,
    falls: bool,
    lifetime: float = math.inf,
    angular_velocity: float | None = None,
) -> list[GaussianStructure]:
    """Describe Gaussians between the radii `extent`, with the extreme velocities that an unknown flow can give them.

    They are at rest, or they turn at `angular_velocity`, whose default is the Keplerian 1 / (r^1.5 + |a|). If `falls`,
    each kind may also fall freely.
    """
    view = context.view
    inner, outer = np.maximum(np.minimum(extent, max(context.farthest, extent[0])), view.outer_horizon)
    r = np.geomspace(inner, outer, 32 if outer > inner else 1)
    at_rest = np.zeros(r.size)
    turning = 1 / (r**1.5 + abs(view.spin)) if angular_velocity is None else angular_velocity + at_rest
    infalls = [at_rest]
    if falls:
        infalls.append((1 - view.outer_horizon / r) * np.sqrt(2 / r))
    return [
        GaussianStructure(context, name, width, tuple(r), tuple(omega), tuple(infall), min(home, outer), lifetime)
        for omega in (at_rest, turning)
        for infall in infalls
    ]


# A Matérn field's spectrum falls as k^-1.5, and so does that of the kinks of linear interpolation. Cubic interpolation
# falls as k^-2.5 from this multiple of the grid's Nyquist wavenumber. Measured: `bench/run.py accuracy`.
_SLOPE = 1.5
_CUBIC_KNEE = 0.55
_FULL_WAVE = 47.0  # radians per M: 400 Gλ for M87*
_LOOSEST_TOLERANCE = 3e-5
# The photon rings hold little of the flux but all of the signal on long baselines, and their nodes are few. So they get
# a smaller share of the error: a third for n = 1, and a tenth beyond. Measured: `bench/run.py accuracy`.
_RING_FAVOUR = 0.4
_LEAST_FAVOURED = 3e-3
# Refinement stops at six nodes a cell, at 0.05 M, or where the grid takes three times as many nodes as the baseline
# does, whichever is finest. What is then left counts as a miss only beyond `KINK_TOLERANCE`.
_MOST_NYQUISTS = 12
_MOST_WAVENUMBER = 125.0
_MOST_WAVES = 3
KINK_TOLERANCE = 1e-4


@dataclass(frozen=True, eq=False)
class GridStructure(Pattern):
    """Values interpolated from a grid of `cell` M, which are rough at every scale. Its errors add in quadrature."""

    radii: np.ndarray
    # What one e-fold of radius round each of `radii` adds to a visibility at the Nyquist wavenumber, over the flux.
    noise: np.ndarray
    cell: float
    speed: float  # a cell per frame, in M per M
    cubic: bool
    spotty: bool  # whether its flux can come from one small place, so that errors do not average
    brightness: np.ndarray  # the most that the intensity may be at each of `radii`
    roughness: np.ndarray  # on the same scale

    def __post_init__(self) -> None:
        vars(self).update(inner=0.0, outer=float(self.radii[self.noise > 1e-12].max(initial=0)))

    def describe(self) -> str:
        return f"a source on a grid of {self.cell:.2g} M"

    def displacement(self, r: np.ndarray, rates: np.ndarray) -> np.ndarray:
        dr, dphi, dt = rates
        return np.array([dr, r * dphi, self.speed * dt])

    def _lensed_noise(self, jacobian: LensingJacobian) -> np.ndarray:
        return jacobian.relative_magnification * np.interp(jacobian.r, self.radii, self.noise, right=0)

    def reachable(self, tolerance: float, wave: float) -> float:
        """Loosen the tolerance on short baselines, up to a cap that keeps light curves exact.

        The ring's amplitude falls with the baseline about as this error does. So the error stays a thousandth of that
        amplitude, and the camera a few times its usual size.
        """
        return max(tolerance, min(1e-6 * (_FULL_WAVE / max(wave, 1e-9)) ** _SLOPE, _LOOSEST_TOLERANCE))

    def finest(self, wave: float) -> float:
        """Give the wavenumber beyond which more nodes are not worth their cost."""
        return max(_MOST_NYQUISTS * np.pi / self.cell, _MOST_WAVENUMBER, _MOST_WAVES * wave)

    def error(self, jacobian: LensingJacobian, wavenumber: np.ndarray) -> np.ndarray:
        nyquists = np.maximum(wavenumber, 1 / jacobian.r) * self.cell / np.pi
        error = self._lensed_noise(jacobian) * nyquists**-_SLOPE
        if self.cubic:
            error = error * np.minimum(_CUBIC_KNEE / nyquists, 1)
        return np.asarray(error)

    def wavenumber(self, jacobian: LensingJacobian, tolerance: float, wave: float) -> np.ndarray:
        favour = np.clip(jacobian.relative_magnification, _LEAST_FAVOURED, 1) ** -_RING_FAVOUR
        excess = self._lensed_noise(jacobian) * favour / self.reachable(tolerance, wave)
        nyquists = excess ** (1 / _SLOPE)
        if self.cubic:
            nyquists = np.minimum(nyquists, (excess * _CUBIC_KNEE) ** (1 / (_SLOPE + 1)))
        wavenumber = np.minimum(nyquists * np.pi / self.cell, self.finest(wave))
        return np.where(wavenumber * jacobian.r > 1, wavenumber, 0)


Structure: TypeAlias = Profile | Pattern | UnknownStructure

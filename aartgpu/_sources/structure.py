"""What a source says of itself: where it shines, how fine it is there, and where it has edges.

Nodes h apart mistake a wave of 2π/h radians per M for a constant. So a sum over them is as wrong as the source is
strong at the wavenumber that is left of 2π/h once the baseline's own wave has taken its part. Cameras use these
descriptions both ways: to place their nodes, and to judge the nodes that they have.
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


class RenderContext(NamedTuple):
    """How a source will be seen. A camera that is still to be built may not know the flow or the times."""

    view: View
    flow: BaseFlow | None = None
    times: tuple[float, float] | None = None  # the earliest and latest at which the source is sampled
    redshift_power: float = 3.0
    slow_light: bool = True
    farthest: float = 1e3  # the largest radius whose direct image can be seen
    measured: bool = True  # whether the frames' values will be judged, as a camera's are and a film's are not

    @property
    def flow_or_default(self) -> BaseFlow:
        """Its own, or else a typical one."""
        return self.flow or (Flow() if abs(self.view.spin) < 1 else BoostedFlow(0.5, 90))

    @property
    def beaming(self) -> float:
        """Seen at a slant, a spot's echo may come toward us while its direct image is dim: `bench/run.py sources`."""
        return 1 + 10 * observer_of(self.view).sin_theta_o ** 4

    def approximate_redshift_factor(self, r: np.ndarray | float) -> np.ndarray:
        """A stand-in for g^power that needs no flow. It follows a face-on Keplerian disk to a factor of 2.

        Seen at a slant, a fast-spinning hole stays bright much closer in, on the scale of the gap between its horizons.
        """
        view, r = self.view, np.maximum(r, self.view.outer_horizon)
        nearness = (r - view.outer_horizon) / (r - 0.999 * view.inner_horizon * observer_of(view).sin_theta_o ** 4)
        return np.maximum(nearness, 1e-9) ** min(max(self.redshift_power, 0), 3)


class LensingJacobian(NamedTuple):
    """Points of the disk as one layer shows them."""

    r: np.ndarray
    along: np.ndarray  # the rates of (r, φ, t) per M of screen, along a line of nodes
    across: np.ndarray  # the same, at right angles to it
    disk_area: np.ndarray  # for each unit of area on the screen
    gain: np.ndarray  # the flux from a piece of the disk here, over that of a typical direct image of it

    def only(self, kept: np.ndarray) -> "LensingJacobian":
        return LensingJacobian(*(array[..., kept] for array in self))


@dataclass(frozen=True)
class Profile:
    """Structure in r alone, which is found by sampling it.

    `intensity(r)` is shaped (azimuth, r). It may be rough at `marks`, and jumps at `edges`. A peak could fall between
    any samples, so a profile that may have one also gives its `integral` from 0 to r.
    """

    intensity: Callable[[np.ndarray], np.ndarray]
    marks: tuple[float, ...] = ()
    edges: tuple[float, ...] = ()
    integral: Callable[[np.ndarray], np.ndarray] | None = None

    def hidden(self, low: np.ndarray, high: np.ndarray) -> np.ndarray:
        """The part of the integral over each interval that lies in a peak which neither end sees."""
        if self.integral is None:
            return np.zeros(low.shape)
        seen = np.maximum(self.intensity(low)[0], self.intensity(high)[0]) * (high - low)
        return np.maximum(self.integral(high) - self.integral(low) - 2 * seen, 0)


class UnknownStructure(NamedTuple):
    """A user's function of (r, φ, t), whose detail shows only in its values."""

    intensity: Callable[[np.ndarray, np.ndarray, np.ndarray], np.ndarray]
    steady: bool
    edges: tuple[float, ...]
    stated_scale: bool


class Pattern(ABC):
    """Structure that also varies with φ or t. It shines from `inner` to `outer`."""

    inner: float
    outer: float

    @abstractmethod
    def describe(self) -> str: ...

    @abstractmethod
    def displacement(self, r: np.ndarray, rates: np.ndarray) -> np.ndarray:
        """How far these rates of (r, φ, t) carry a ray through the pattern, as a vector in M."""

    @abstractmethod
    def error(self, places: LensingJacobian, wavenumber: np.ndarray) -> np.ndarray:
        """Over the flux, where the nodes resolve the disk up to this `wavenumber`."""

    @abstractmethod
    def wavenumber(self, places: LensingJacobian, tolerance: float, wave: float) -> np.ndarray:
        """The inverse of `error`, as far as it is worth going beside a baseline's `wave` in radians per M."""

    def reachable(self, tolerance: float, wave: float) -> float:
        """The tolerance that holds for it, in a camera that was asked for this one."""
        return tolerance

    def _directions(self, places: LensingJacobian) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """The speed through the pattern and over the screen, along the lines of nodes and then across them.

        Once each line is summed well, any direction that leads from one to the next will do, so several are tried.
        The last is that in which the pattern changes least: along a thin arc.
        """
        along, across = (self.displacement(places.r, rates) for rates in (places.along, places.across))
        speed = np.maximum((along * along).sum(axis=0), 1e-60)
        yield np.sqrt(speed), np.ones(len(speed))
        best = -(along * across).sum(axis=0) / speed
        for slant in 0 * best, 0.7 * best, best:
            yield np.maximum(np.linalg.norm(across + slant * along, axis=0), 1e-30), np.hypot(1, slant)

    def demand(self, places: LensingJacobian, tolerance: float, wave: float) -> tuple[np.ndarray, np.ndarray]:
        """The least 2π/h along and across the lines of nodes; 0 where the pattern asks for nothing."""
        needed = self.wavenumber(places, tolerance, wave)
        along, *across = (
            np.where(needed > 0, wave * screen + needed * disk, 0) for disk, screen in self._directions(places)
        )
        return along, np.min(across, axis=0)

    def resolved(self, places: LensingJacobian, steps: np.ndarray, wave: float) -> np.ndarray:
        """The wavenumber in the disk up to which nodes resolve it that lie `steps` (along, across) apart."""
        along, *across = (
            (2 * np.pi / steps[min(k, 1)] - wave * screen) / disk
            for k, (disk, screen) in enumerate(self._directions(places))
        )
        return np.maximum(np.minimum(along, np.max(across, axis=0)), 0)


# exp(-x²/2) is 1e-8 here, the finest tolerance.
GAUSSIAN_REACH = 6.1


@dataclass(frozen=True)
class GaussianStructure(Pattern):
    """Gaussians of standard deviation `width`, whose centres lie between the radii `track[0]` and `track[-1]`.

    At the radii of `track` they turn at `omega` and fall at `infall`. They come and go over `lifetime`.
    Errors count against the flux of one at the radius `home`, or against 1 / `share` times that.
    With a share below 1 they may not be there at all, so they get nodes, but only the nodes' values judge them.
    """

    scene: RenderContext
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
        scene = self.scene._replace(flow=None, times=None)  # so that equal spots are judged once
        vars(self).update(scene=scene, inner=self.track[0] - reach, outer=self.track[-1] + reach)

    def describe(self) -> str:
        return self.name

    def displacement(self, r: np.ndarray, rates: np.ndarray) -> np.ndarray:
        omega, infall = (np.interp(r, self.track, values) for values in (self.omega, self.infall))
        lever = np.sqrt(r * np.clip(r, self.track[0], self.track[-1]))
        dr, dphi, dt = rates
        return np.array([dr + infall * dt, lever * (dphi - omega * dt), self.width / self.lifetime * dt])

    def _strength(self, places: LensingJacobian) -> np.ndarray:
        """The logarithm of the largest share of a frame's flux that can come from each place."""
        away = (places.r - np.clip(places.r, self.track[0], self.track[-1])) / self.width
        approximate_redshift_factor = self.scene.approximate_redshift_factor(
            places.r
        ) / self.scene.approximate_redshift_factor(self.home + self.width)
        strip = np.minimum((places.r - self.scene.view.outer_horizon) / self.width, 1)  # its share beside the horizon
        return (
            np.log(
                np.clip(places.gain * approximate_redshift_factor * self.scene.beaming * strip, 1e-200, 1) * self.share
            )
            - away**2 / 2
        )

    def error(self, places: LensingJacobian, wavenumber: np.ndarray) -> np.ndarray:
        return np.exp(np.maximum(self._strength(places) - (wavenumber * self.width) ** 2 / 2, -700))

    def wavenumber(self, places: LensingJacobian, tolerance: float, wave: float) -> np.ndarray:
        # A quarter of it, since aliases come in pairs, both along and across.
        return np.sqrt(2 * np.maximum(self._strength(places) - math.log(tolerance / 4), 0)) / self.width


def orbiting_gaussians(
    scene: RenderContext,
    name: str,
    width: float,
    extent: tuple[float, float],
    home: float,
    falls: bool,
    lifetime: float = math.inf,
    turning: float | None = None,
) -> list[GaussianStructure]:
    """Blobs with the extreme velocities that a flow can give them: at rest or Keplerian, and falling freely or not."""
    view = scene.view
    inner, outer = np.maximum(np.minimum(extent, max(scene.farthest, extent[0])), view.outer_horizon)
    r = np.geomspace(inner, outer, 32 if outer > inner else 1)
    kepler, free_fall = 1 / (r**1.5 + abs(view.spin)), (1 - view.outer_horizon / r) * np.sqrt(2 / r)
    return [
        GaussianStructure(scene, name, width, tuple(r), tuple(omega), tuple(infall), min(home, outer), lifetime)
        for omega in (0 * r, kepler if turning is None else turning + 0 * r)
        for infall in (0 * r, free_fall)[: 1 + falls]
    ]


# A Matérn field's spectrum falls as k^-1.5, and so does that of the kinks of linear interpolation. Cubic interpolation
# falls as k^-2.5 from this multiple of the grid's Nyquist wavenumber. Measured: `bench/run.py accuracy`.
_SLOPE, _CUBIC_KNEE = 1.5, 0.55
_FULL_WAVE, _LOOSEST = 47.0, 3e-5  # radians per M: 400 Gλ for M87*
# The rings hold little of the flux but all of the signal on long baselines, and their nodes are few. So they get a
# smaller share of the error: a third for n = 1, and a tenth beyond. Measured: `bench/run.py accuracy`.
_RING_FAVOUR, _LEAST_FAVOURED = 0.4, 3e-3
# Refinement stops at six nodes a cell, at 0.05 M, or where the grid takes three times as many nodes as the baseline
# does, whichever is finest. What is then left counts as a miss only beyond `KINK_TOLERANCE`.
_MOST_NYQUISTS, _MOST_WAVENUMBER, _MOST_WAVES, KINK_TOLERANCE = 12, 125.0, 3, 1e-4


@dataclass(frozen=True, eq=False)
class GridStructure(Pattern):
    """Values interpolated from a grid of `cell` M, which is rough at every scale. Its errors add in quadrature.

    `noise` is what one e-fold of radius round `rings` adds to a visibility at the grid's Nyquist wavenumber, over the
    flux. `speed` is a cell per frame.
    """

    rings: np.ndarray
    noise: np.ndarray
    cell: float
    speed: float
    cubic: bool
    spotty: bool  # whether its flux can come from one small place, so that errors do not average
    brightness: np.ndarray  # the most that the intensity at each ring may be, and its roughness, on one scale
    roughness: np.ndarray

    def __post_init__(self) -> None:
        vars(self).update(inner=0.0, outer=float(self.rings[self.noise > 1e-12].max(initial=0)))

    def describe(self) -> str:
        return f"a source on a grid of {self.cell:.2g} M"

    def displacement(self, r: np.ndarray, rates: np.ndarray) -> np.ndarray:
        return np.array([rates[0], r * rates[1], self.speed * rates[2]])

    def _noise(self, places: LensingJacobian) -> np.ndarray:
        return places.gain * np.interp(places.r, self.rings, self.noise, right=0)

    def reachable(self, tolerance: float, wave: float) -> float:
        """The ring's amplitude falls with the baseline about as this error does, so it stays a thousandth of it, and
        the camera a few times its usual size. The cap keeps light curves exact."""
        return max(tolerance, min(1e-6 * (_FULL_WAVE / max(wave, 1e-9)) ** _SLOPE, _LOOSEST))

    def finest(self, wave: float) -> float:
        """The wavenumber beyond which more nodes are not worth their cost."""
        return max(_MOST_NYQUISTS * np.pi / self.cell, _MOST_WAVENUMBER, _MOST_WAVES * wave)

    def error(self, places: LensingJacobian, wavenumber: np.ndarray) -> np.ndarray:
        nyquists = np.maximum(wavenumber, 1 / places.r) * self.cell / np.pi
        return self._noise(places) * nyquists**-_SLOPE * (np.minimum(_CUBIC_KNEE / nyquists, 1) if self.cubic else 1)

    def wavenumber(self, places: LensingJacobian, tolerance: float, wave: float) -> np.ndarray:
        favour = np.clip(places.gain, _LEAST_FAVOURED, 1) ** -_RING_FAVOUR
        excess = self._noise(places) * favour / self.reachable(tolerance, wave)
        nyquists = excess ** (1 / _SLOPE)
        if self.cubic:
            nyquists = np.minimum(nyquists, (excess * _CUBIC_KNEE) ** (1 / (_SLOPE + 1)))
        wavenumber = np.minimum(nyquists * np.pi / self.cell, self.finest(wave))
        return np.where(wavenumber * places.r > 1, wavenumber, 0)


Structure: TypeAlias = Profile | Pattern | UnknownStructure

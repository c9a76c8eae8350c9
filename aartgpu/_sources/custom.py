"""A user's function as a source."""

from collections.abc import Callable, Sequence
from dataclasses import KW_ONLY, dataclass
from typing import TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from .._backend.arrays import Array
from .._backend.base import chunks
from .._backend.user_code import call_users
from .._core import validation
from .._core.errors import InputError
from .._core.units import LENGTH_IN_M, Unit, unit_of_source
from .._fluid.photons import Photon, photons_of
from .base import Nature, Points, Sampler, Source, SourceFunction, SourceLike, write
from .monitor import Surround
from .structure import Detail, Opaque, Scene, orbiting

PhotonFunction: TypeAlias = Callable[[np.ndarray, np.ndarray, np.ndarray, Photon], ArrayLike]

_EVERYWHERE = 0.0, np.inf
# Where there are no rays, a function gets a photon that is not shifted, and lies along none of the axes.
_AT_REST = np.array([[1.0], [0.36], [0.48], [0.8]])
_USUAL_POWER = 2.0  # g³, and a path through the disk that grows as 1 / g


@dataclass(frozen=True)
class CustomSource(Source):
    """A source of one's own: `function(r, phi, t)` takes NumPy arrays, with φ from -π to π, and returns the intensity.

    It runs on the CPU whatever the backend. If it ignores t, say `stationary=True` and it is sampled only once.
    `Camera.for_baselines` looks for its detail at t = 0. To spare it the search, or for detail that comes later, give
    `finest_scale` (the standard deviation of its smallest feature, in M), the `extent` (inner, outer) of the radii at
    which such features lie, and the radii of any `edges`.

    `with_photon=True` gives the function a `Photon` as its fourth argument. It then returns the observed intensity, so
    `zeta` and `redshift_power` do not apply.
    """

    function: SourceFunction | PhotonFunction
    stationary: bool = False
    _: KW_ONLY
    finest_scale: float | None = None
    extent: tuple[float, float] | None = None
    edges: Sequence[float] = ()
    with_photon: bool = False

    def __post_init__(self) -> None:
        if not callable(self.function):
            raise InputError(f"a source must be a Source or a function of (r, phi, t), not {str(self.function)[:60]}")
        validation.flag("stationary", self.stationary)
        validation.flag("with_photon", self.with_photon)
        scale = self.finest_scale
        if scale is not None:
            scale = validation.real("finest_scale", scale, 1e-6, 1e6, unit=LENGTH_IN_M)
        edges = validation.vector("edges", self.edges, unit=LENGTH_IN_M).tolist()
        validation.store(
            self,
            finest_scale=scale,
            edges=tuple(sorted(validation.positive("the radius of an edge", edge) for edge in edges)),
        )
        if self.extent is not None:
            inner, outer = validation.vector("extent", self.extent, 2, unit=LENGTH_IN_M).tolist()
            if not 0 <= inner <= outer <= 1e6:
                raise InputError(f"extent must be two rising radii from 0 to 1e6 M, not {self.extent}")
            if scale is None:
                raise InputError(f"extent={self.extent} says where features of finest_scale lie, so give that too")
            validation.store(self, extent=(inner, outer))

    @property
    def is_stationary(self) -> bool:
        return self.stationary

    @property
    def radiative_properties(self) -> Nature:
        return Nature(False, _USUAL_POWER) if self.with_photon else Nature()

    def _intensity(
        self, r: np.ndarray, phi: np.ndarray, t: np.ndarray, photon: np.ndarray = _AT_REST, unit: Unit | None = None
    ) -> np.ndarray:
        more = [Photon(*(photon + 0 * r))] if self.with_photon else []
        given = call_users(self.function, r.copy(), phi.copy(), t, *more)
        intensity = validation.returned("the source function", given, r.shape, unit or unit_of_source(given))
        if intensity.min() < 0 or intensity.max() > 1e30:
            worst = intensity.argmin() if intensity.min() < 0 else intensity.argmax()
            where = f"{intensity[worst]:g} at r = {r[worst]:g}"
            raise InputError(f"the source function must return intensities from 0 to 1e30, not {where}")
        return intensity

    def structure(self, scene: Scene) -> list[Detail]:
        details: list[Detail] = [Opaque(self._intensity, self.stationary, tuple(self.edges), bool(self.finest_scale))]
        if self.finest_scale:
            name, extent = f"a source with features of {self.finest_scale:g} M", self.extent or _EVERYWHERE
            details += orbiting(scene, name, self.finest_scale, extent, extent[1], falls=False)
        return details

    def _brightest_beyond(self, surround: Surround, time: float) -> float:
        r, phi, t = (array.ravel() for array in surround)
        try:
            with np.errstate(all="ignore"):
                return float(self._intensity(r, _wrapped(phi), t + time).max())
        except (ArithmeticError, LookupError, ValueError):  # it need only be defined where the camera's rays meet it
            return 0.0

    def prepare(self, points: Points) -> Sampler:
        backend, highest = points.backend, [1e-300]
        r, phi, t, weight = (backend.to_host(array) for array in (points.r, points.phi, points.t, points.weight))
        phi, seen = _wrapped(phi), None
        if self.with_photon and (photons := points.photons):
            weight, seen = photons.scale * backend.to_host(photons.area), np.empty((4, r.size))
            for part, rays in photons.pieces():
                seen[:, part] = photons_of(rays, points.flow)
            seen = np.where(weight > 0, seen, _AT_REST)

        def weighted(time: float) -> Array:
            values = np.empty(r.size, weight.dtype)
            for part in chunks(r.size, 1 << 16):
                intensity = self._intensity(
                    r[part], phi[part], t[part] + time, _AT_REST if seen is None else seen[:, part], points.unit
                )
                values[part], highest[0] = intensity * weight[part], max(highest[0], float(intensity.max()))
            points.watch.outside(lambda surround: self._brightest_beyond(surround, time) / highest[0])
            points.watch.summed(flux := backend.to_device(values), self.stationary)
            return flux

        if self.stationary:
            values = weighted(0.0)
            return lambda time, out, add: write(values, out, add)
        return lambda time, out, add: write(weighted(time), out, add)


def _wrapped(phi: np.ndarray) -> np.ndarray:
    return (phi + np.pi) % (2 * np.pi) - np.pi


def as_source(source: SourceLike) -> Source:
    return source if isinstance(source, Source) else CustomSource(source)

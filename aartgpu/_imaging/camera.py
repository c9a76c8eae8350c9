"""The camera, whose nodes in every lensing band are traced once for all flows, sources and frames, and its test."""

import copy
import warnings
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple, TypedDict, Unpack

import numpy as np
from numpy.typing import ArrayLike

from .._backend.base import Backend
from .._core import validation
from .._core.errors import AccuracyWarning, InputError
from .._core.types import BackendName, Light, Numbers, Tracer
from .._core.units import DEGREES, giga_wavelengths_at, screen_length
from .._fluid.flows import FlowLike
from .._geodesics.cone import EQUATOR, checked_cone, checked_cones
from .._geodesics.self_check import trusted_backend
from .._geodesics.trace import Rays
from .._geodesics.view import View
from .._sources.base import Source, SourceLike, as_source, time_unit_of
from .._sources.structure import RenderContext
from .._transfer.polarization import Polarization
from .cache import CameraCache
from .image import Image
from .layout import CameraSettings
from .movie import Movie
from .nodes import Layer, Nodes
from .quadrature import QuadratureLayer
from .renderer import Rendering


def trace_layers(backend: Backend, layout: CameraSettings, layers: Sequence[Layer]) -> CameraCache:
    """Trace the layers that were planned for a camera with these settings."""
    with backend.active():
        nodes = Nodes.trace(backend, layout.cones, layers, layout.tracer, layout.shape_rows)
    if not nodes.count:
        raise InputError(f"fov={layout.fov:g} M shows nothing but the shadow of the black hole")
    refinable = [layer for layer in layers if isinstance(layer, QuadratureLayer) and layer.is_for_sources]
    # Beloborodov's rays do not follow the exact bands, so more of them would not converge.
    refines = bool(refinable) and layout.tracer == "exact"
    return CameraCache(nodes, replace(layout, refines=refines), refinable)


def plan_and_trace(view: View, layout: CameraSettings, backend: str, sources: Sequence[Source] = ()) -> CameraCache:
    """Plan and trace the nodes of a camera. Those of a quadrature camera also resolve `sources`."""
    context = RenderContext(validation.instance("view", view, View))
    chosen = trusted_backend(backend)
    return trace_layers(chosen, layout, layout.planned(chosen, context, sources))


class Camera:
    """One Cartesian grid for each lensing band, with `spacing[n]` M between the pixels of layer n.

    `fov` is the full width of the square field of view in M. `tracer="beloborodov"` approximates layer 0.
    The source shines on each of `cones`, which are polar angles in degrees. Layer n holds crossing n of them all.
    """

    def __init__(
        self,
        view: View,
        fov: float,
        spacing: ArrayLike,
        backend: BackendName = "auto",
        *,
        tracer: Tracer = "exact",
        cones: ArrayLike = EQUATOR,
    ) -> None:
        on_screen = screen_length(validation.instance("view", view, View).theta_g)
        fov = validation.real("fov", fov, unit=on_screen)
        spacing = validation.vector("spacing", spacing, unit=on_screen)
        self._cache = plan_and_trace(view, CameraSettings.cartesian(fov, spacing, tracer, cones), backend)

    @classmethod
    def for_baselines(
        cls,
        view: View,
        max_baseline: float,
        layers: int = 3,
        fov: float = 50.0,
        backend: BackendName = "auto",
        *,
        tolerance: float = 1e-6,
        tracer: Tracer = "exact",
        source: SourceLike | Sequence[SourceLike] | None = None,
        cones: ArrayLike = EQUATOR,
    ) -> "Camera":
        """Make a quadrature camera, whose nodes fit the edges of each band, for baselines up to `max_baseline` Gλ.

        Its visibilities are within `tolerance` times the flux of the exact integral, for smooth sources and for
        `source`, whose edges and fine detail get nodes of their own. It warns of any source that it cannot resolve.
        `source` may be a list, such as one plasma at several frequencies.

        Some detail depends on the flow, such as beaming and the kinks of synchrotron light. So a camera that was given
        a `source` checks a rough image against finer nodes, and renders it with those if it must. It warns if even they
        may miss by 1.5 times the tolerance. A tolerance under 1e-7 is checked only to 1e-7.
        """
        sources = []
        if isinstance(source, Sequence):
            sources = [as_source(member) for member in source]
        elif source is not None:
            sources = [as_source(source)]
        # A baseline in metres has the most wavelengths at the highest frequency.
        frequency = max((member.radiative_properties.frequency or 0 for member in sources), default=0) or None
        max_baseline = validation.positive("max_baseline", max_baseline, unit=giga_wavelengths_at(frequency))
        fov = validation.real("fov", fov, unit=screen_length(validation.instance("view", view, View).theta_g))
        layout = CameraSettings(fov, layers, tracer, None, max_baseline, tolerance, checked_cones(cones))
        return camera_of(plan_and_trace(view, layout, backend, sources), cls)

    @property
    def _layout(self) -> CameraSettings:
        return self._cache.layout

    @property
    def _nodes(self) -> Nodes:
        return self._cache.nodes

    def __repr__(self) -> str:
        cones = "" if self._layout.is_equatorial else f", cones {self.cones}"
        return f"<Camera of {self.view}{cones}, fov {self.fov:g} M, rays {self.ray_counts}, on {self.backend}>"

    @property
    def view(self) -> View:
        """The black hole and where it is seen from."""
        return self._nodes.view

    @property
    def fov(self) -> float:
        """The full width of the field of view, in M."""
        return self._layout.fov

    @property
    def cones(self) -> tuple[float, ...]:
        """The polar angles of the surfaces that shine, in degrees; 90 is the equator."""
        return self._layout.cones

    @property
    def backend(self) -> str:
        """The name of the backend that holds it."""
        return self._nodes.backend.name

    @property
    def ray_counts(self) -> tuple[int, ...]:
        """The number of rays in each layer."""
        offsets = self._nodes.offsets
        return tuple(offsets[n + 1] - offsets[n] for n in range(self._layout.layers))

    @property
    def max_baseline(self) -> float:
        """The longest baseline that every layer resolves, in Gλ."""
        return min(self._cache.resolved)

    def rays(self, n: int, cone: float | None = None) -> Rays:
        """Give a copy of the rays of layer `n`, as flat NumPy arrays. `cone` picks one of several."""
        n = validation.integer("layer", n, 0, self._layout.layers - 1)
        if cone is not None:
            cone = checked_cone(cone)
        elif len(self.cones) == 1:
            cone = self.cones[0]
        if cone is None or cone not in self.cones:
            raise InputError(f"cone must be one of the camera's, {list(self.cones)}, not {cone}")
        rays = self._nodes.rays(n, cone, self._nodes.parts[n, cone])
        backend = self._nodes.backend
        with backend.active():
            alpha, beta, r, phi, t, sign_r = (
                backend.to_host(array).copy()
                for array in (rays.alpha, rays.beta, rays.r, rays.phi, rays.t, rays.sign_r)
            )
        return Rays(self.view, n, alpha, beta, r, phi, t, sign_r, backend, cone)

    def movie(
        self,
        source: SourceLike,
        flow: FlowLike,
        times: ArrayLike,
        zeta: float = 1.5,
        *,
        redshift_power: float = 3.0,
        light: Light = "slow",
        polarization: Polarization | None = None,
    ) -> Movie:
        """Render the frames of `source`, moving with `flow`, at `times` in M.

        The intensity is ζ g^`redshift_power` times the source's, where ζ is `zeta` for light that has made
        half an orbit, and otherwise 1. On the equator that is every layer but the first.
        In "slow" `light` a ray samples the source at time + t; in "fast" light, at the frame's time.

        Frames are rendered on demand. A `Source` of your own keeps the attributes that it has now, but a function, or
        an array that is changed in place, is read anew for each frame. So bind a loop's variable, as in
        `lambda r, phi, t, radius=radius: ...`.
        """
        times = validation.vector("times", times, unit=time_unit_of(as_source(source)))
        return Movie(self._cache, source, flow, times, Rendering(zeta, redshift_power, light, polarization))

    def render(
        self,
        source: SourceLike,
        flow: FlowLike,
        time: float = 0.0,
        zeta: float = 1.5,
        *,
        redshift_power: float = 3.0,
        light: Light = "slow",
        polarization: Polarization | None = None,
    ) -> Image:
        """Render one frame. For several, `movie` prepares the source only once."""
        times = [validation.real("time", time, unit=time_unit_of(as_source(source)))]
        return Movie(self._cache, source, flow, times, Rendering(zeta, redshift_power, light, polarization))[0]


def with_cache(camera: Camera, cache: CameraCache) -> Camera:
    """Give a copy of a camera that has other nodes. It keeps the methods of a user's subclass."""
    other = copy.copy(camera)
    other._cache = cache
    return other


def camera_of(cache: CameraCache, kind: type[Camera] = Camera) -> Camera:
    """Make a camera from nodes that are traced already."""
    camera = kind.__new__(kind)
    camera._cache = cache
    return camera


class Convergence(NamedTuple):
    """The relative root-mean-square change in |V| at twice the resolution, and with 1.5 times the field of view."""

    resolution: float
    fov: float


class _RenderSettings(TypedDict, total=False):
    """The optional arguments of `Camera.render`."""

    time: float
    zeta: float
    redshift_power: float
    light: Light
    polarization: Polarization | None


def check_convergence(
    camera: Camera,
    source: SourceLike,
    flow: FlowLike,
    window: Numbers,
    angles: ArrayLike = (0, 45, 90, 135),
    **settings: Unpack[_RenderSettings],
) -> Convergence:
    """Find how much the amplitudes between the baselines `window` (Gλ) change on finer and on wider grids.

    This is the test of Cárdenas-Avendaño, Lupsasca & Zhu (2023), Sec. V. `settings` go to `Camera.render`.
    It tests the camera: a gridded source stays as it is.
    """
    cache = validation.instance("camera", camera, Camera)._cache
    layout = cache.layout
    frequency = as_source(source).radiative_properties.frequency
    baselines = np.linspace(*validation.window(window, giga_wavelengths_at(frequency)), 101)
    angles = validation.vector("angles", angles, unit=DEGREES)

    def amplitudes_of(tested: Camera) -> np.ndarray:
        return abs(tested.render(source, flow, **settings).visibility(baselines, angles))

    def amplitudes_with(other_layout: CameraSettings) -> np.ndarray:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", AccuracyWarning)  # The camera itself has given them.
            other = plan_and_trace(camera.view, other_layout, cache.nodes.backend.request, [as_source(source)])
            return amplitudes_of(with_cache(camera, other))

    def relative_change(amplitudes: np.ndarray, better: np.ndarray) -> float:
        return float(np.linalg.norm(amplitudes - better) / (np.linalg.norm(better) or np.nan))

    own = amplitudes_of(camera)
    # A quadrature camera may have been made for another source, and that must not count as the effect of its width.
    narrow = own if layout.spacing else amplitudes_with(layout)
    wide = amplitudes_with(replace(layout, fov=1.5 * layout.fov))
    fine = amplitudes_with(layout.refined())
    return Convergence(resolution=relative_change(own, fine), fov=relative_change(narrow, wide))

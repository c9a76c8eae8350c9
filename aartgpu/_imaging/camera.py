"""A camera: nodes in every lensing band, traced once for all flows, sources and frames."""

from dataclasses import dataclass, replace
from typing import Any

from .. import _checks
from .._backend.base import Backend
from .._emission.polarization import Polarization
from .._errors import InputError, warn
from .._geometry.kernels import TRACERS
from .._geometry.rays import LAST_LAYER, Rays
from .._geometry.selfcheck import trusted_backend
from .._geometry.view import View
from .cartesian import CartesianLayer
from .fitted import FittedLayer
from .image import Image
from .movie import Movie, Rendering
from .nodes import Nodes, require_room
from .plans import Plans


@dataclass(frozen=True)
class Layout:
    """The checked settings of a camera. It has `spacing` if it is Cartesian, and `max_baseline` if it is fitted."""

    fov: float
    layers: int
    tracer: str
    spacing: tuple[float, ...] | None = None
    max_baseline: float | None = None
    tolerance: float | None = None

    def __post_init__(self) -> None:
        _checks.store(
            self,
            fov=_checks.real("fov", self.fov, 1e-3, 1e5),
            layers=_checks.integer("the number of layers", self.layers, 1, LAST_LAYER + 1),
            tracer=_checks.choice("tracer", self.tracer, TRACERS),
        )
        if self.spacing is None:
            baseline = _checks.positive("max_baseline", self.max_baseline, 1e12)
            _checks.store(self, max_baseline=baseline, tolerance=_checks.real("tolerance", self.tolerance, 1e-8, 0.1))
        else:
            _checks.store(
                self, spacing=tuple(_checks.real("spacing", step, 1e-12, self.fov / 2) for step in self.spacing)
            )

    @classmethod
    def cartesian(cls, fov: Any, spacing: Any, tracer: str) -> "Layout":
        steps = tuple(_checks.vector("spacing", spacing).tolist())
        return cls(fov, len(steps), tracer, steps)

    def refined(self) -> "Layout":
        """At twice the resolution."""
        if self.spacing is not None:
            return replace(self, spacing=tuple(step / 2 for step in self.spacing))
        assert self.max_baseline and self.tolerance
        return replace(self, max_baseline=2 * self.max_baseline, tolerance=max(self.tolerance / 100, 1e-8))

    def resolved(self, view: View) -> tuple[float, ...]:
        """The longest baseline of each layer, in Gλ: for a Cartesian grid, its Nyquist limit."""
        if self.spacing is None:
            assert self.max_baseline
            return (self.max_baseline,) * self.layers
        return tuple(0.5 / (step * view._cycles_per_m) for step in self.spacing)

    def require_room(self, backend: Backend, view: View) -> None:
        """A lower bound from the direct image alone, which refuses the hopeless at once."""
        step = self.spacing[0] if self.spacing else 1 / (self.resolved(view)[0] * view._cycles_per_m)
        require_room(backend, max(self.fov**2 / 2 - 100, 0) / step**2)

    def trace(self, backend: Backend, view: View) -> Nodes:
        self.require_room(backend, view)
        if self.spacing is None:
            assert self.max_baseline and self.tolerance
            reach = self.max_baseline * view._cycles_per_m
            fitted = [FittedLayer(backend, view, n, self.fov, reach, self.tolerance) for n in range(self.layers)]
            return Nodes.trace(backend, view, fitted, self.tracer, sectors=True)
        grids = [CartesianLayer(backend, view, n, self.fov, step) for n, step in enumerate(self.spacing)]
        for n, grid in enumerate(grids):
            if grid.narrowest < grid.spacing:
                warn(
                    f"band {n} is only {grid.narrowest:.2g} M wide in places, which a spacing of {grid.spacing:g} "
                    "cannot resolve: refine it, or use Camera.for_baselines"
                )
        return Nodes.trace(backend, view, grids, self.tracer, sectors=False)


class Camera:
    """One Cartesian grid for each lensing band, with `spacing[n]` M between the pixels of layer n.

    `fov` is the full width of the square field of view in M. `tracer="beloborodov"` approximates layer 0.
    """

    def __init__(self, view: View, fov: float, spacing: Any, backend: str = "auto", *, tracer: str = "exact") -> None:
        self._build(view, Layout.cartesian(fov, spacing, tracer), backend)

    @classmethod
    def for_baselines(
        cls, view: View, max_baseline: float, layers: int = 3, fov: float = 50.0, backend: str = "auto", *,
        tolerance: float = 1e-6, tracer: str = "exact",
    ) -> "Camera":  # fmt: skip
        """A camera whose nodes are fitted to the edges of each band, for baselines up to `max_baseline` Gλ.

        For a smooth source, its visibilities are within `tolerance` times the flux of the exact integral.
        """
        return cls._with_layout(view, Layout(fov, layers, tracer, None, max_baseline, tolerance), backend)

    @classmethod
    def _with_layout(cls, view: View, layout: Layout, backend: str) -> "Camera":
        camera = cls.__new__(cls)
        camera._build(view, layout, backend)
        return camera

    @classmethod
    def _with_nodes(cls, layout: Layout, nodes: Nodes) -> "Camera":
        camera = cls.__new__(cls)
        camera._adopt(layout, nodes)
        return camera

    def _build(self, view: View, layout: Layout, backend: str) -> None:
        _checks.instance("view", view, View)
        chosen = trusted_backend(backend)
        with chosen.active():
            nodes = layout.trace(chosen, view)
        if not nodes.count:
            raise InputError(f"fov={layout.fov:g} M shows nothing but the shadow of the black hole")
        self._adopt(layout, nodes)

    def _adopt(self, layout: Layout, nodes: Nodes) -> None:
        self._layout, self._nodes = layout, nodes
        self._plans = Plans(nodes, layout.fov, layout.resolved(nodes.view))

    def __repr__(self) -> str:
        return f"<Camera of {self.view}, fov {self.fov:g} M, rays {self.ray_counts}, on {self.backend}>"

    @property
    def view(self) -> View:
        """The black hole and where it is seen from."""
        return self._nodes.view

    @property
    def fov(self) -> float:
        """The full width of the field of view, in M."""
        return self._layout.fov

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
        return min(self._plans.resolved)

    def rays(self, n: int) -> Rays:
        """A copy of the rays of layer `n`, as flat NumPy arrays."""
        n = _checks.integer("layer", n, 0, self._layout.layers - 1)
        rays = self._nodes.rays(n, self._nodes.span(range(n, n + 1)))
        with rays._backend.active():
            names = ("alpha", "beta", "r", "phi", "t", "sign_r")
            copies: dict[str, Any] = {name: rays._backend.to_host(getattr(rays, name)).copy() for name in names}
        return replace(rays, **copies)

    def movie(
        self,
        source: Any,
        flow: Any,
        times: Any,
        zeta: float = 1.5,
        *,
        redshift_power: float = 3.0,
        light: str = "slow",
        polarization: Polarization | None = None,
    ) -> Movie:
        """The frames of `source`, moving with `flow`, at `times` in M.

        The intensity is ζ g^`redshift_power` times the source's, where ζ is 1 for layer 0 and `zeta` beyond.
        In "slow" `light` a ray samples the source at time + t; in "fast" light, at the frame's time.
        """
        return Movie(self._plans, source, flow, times, Rendering(zeta, redshift_power, light, polarization))

    def render(
        self, source: Any, flow: Any, time: float = 0.0, zeta: float = 1.5, *, redshift_power: float = 3.0,
        light: str = "slow", polarization: Polarization | None = None,
    ) -> Image:  # fmt: skip
        """One frame. For several, `movie` prepares the source only once."""
        times = [_checks.real("time", time)]
        return Movie(self._plans, source, flow, times, Rendering(zeta, redshift_power, light, polarization))[0]

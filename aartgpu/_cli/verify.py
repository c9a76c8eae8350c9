"""Every stage on a small problem, so that a backend can be compared with numpy."""

import warnings
from collections.abc import Callable, Iterable
from functools import cache
from typing import get_args

import numpy as np
from numpy.typing import ArrayLike

from .._core.errors import AccuracyWarning
from .._core.types import STOKES, Overlay, Tracer
from .._film.colours import PixelFormat
from .._film.film import Film, processor_of
from .._film.look import Look
from .._fluid.flows import BoostedFlow, Flow
from .._fluid.magnetic import FluidField
from .._geodesics import elliptic
from .._geodesics.lensing_bands import band_edges
from .._geodesics.self_check import trusted_backend
from .._geodesics.trace import Rays, count_crossings, trace
from .._geodesics.view import View
from .._imaging.camera import Camera
from .._imaging.image import Image
from .._inference.likelihood import Likelihood
from .._matern.disk import FluctuatingDisk
from .._matern.equation import EDGES
from .._matern.field import Field
from .._matern.generate import matern_field
from .._sources.base import CustomSource
from .._sources.gridded import GriddedSource
from .._sources.hot_spot import HotSpot
from .._sources.profiles import DoublePowerLaw, JohnsonSU, PowerLaw
from .._transfer.polarization import Polarization, polarize_rays
from .._transfer.power_law import PowerLawSynchrotron
from .._transfer.thermal import ThermalSynchrotron
from .._vlbi.observation import Observation
from .._vlbi.sky import Sky

_VIEW, _FLOW = View(0.8, 50), Flow(0.95, 0.9, 0.85)


def _special_functions(name: str) -> list[ArrayLike]:
    backend, x, results = trusted_backend(name), np.linspace(0, 0.99, 300), list[ArrayLike]()
    calls = {elliptic.incomplete_integrals: (x, 1 + x, 1 + 3 * x), elliptic.complete_integrals: (1 + x, 1 + 3 * x)}
    with backend.active():
        for kernel, arguments in {**calls, elliptic.jacobi_functions: (0.1 + 2 * x, x)}.items():
            out = [backend.xp.empty(x.size, dtype=np.float64) for _ in range(3)]
            kernel(backend, x.size, *map(backend.to_device, arguments), *out)
            results += map(backend.to_host, out)
    return results


def _rays(backend: str, view: View = _VIEW, n: int = 0, tracer: Tracer = "exact") -> Rays:
    radius, angle = np.linspace(1, 8, 500), 2.4 * np.arange(500)
    return trace(view, radius * np.cos(angle), radius * np.sin(angle), n, backend, tracer=tracer)


def _crossings(backend: str) -> list[ArrayLike]:
    traced = [_rays(backend, view, n) for view in (_VIEW, View(1, 120)) for n in range(3)] + [
        _rays(backend, tracer="beloborodov")
    ]
    counts = count_crossings(_VIEW, traced[0].alpha, traced[0].beta, backend)
    return [counts, *(array for rays in traced for array in (rays.r, rays.phi, rays.t, rays.sign_r))]


@cache
def _camera(backend: str, fitted: bool = False) -> Camera:
    if fitted:
        return Camera.for_baselines(_VIEW, 20, 2, 20, backend, tolerance=1e-2)
    return Camera(_VIEW, 20, [0.2, 0.1], backend)


def _disk(backend: str, fitted: bool = False) -> Image:
    return _camera(backend, fitted).render(
        JohnsonSU(), _FLOW, polarization=Polarization((0.7, 0.3, 0.2), synchrotron=True)
    )


def _moving_sources(backend: str) -> list[ArrayLike]:
    values = np.random.default_rng(0).random((6, 12, 10))
    sources = [
        GriddedSource(values, 40, 16),
        FluctuatingDisk(JohnsonSU(), Field(values, 40, 16), interpolation="cubic"),
    ]
    frames = [
        _camera(backend).render(source, _FLOW, 7.0) for source in (*sources, HotSpot(5) + 2 * HotSpot(3, motion="flow"))
    ]
    return [result for frame in frames for result in (frame.to_grid(40), frame.centroid, frame.flux)]


def _synchrotron(backend: str) -> list[ArrayLike]:
    field, profile = Field(np.random.default_rng(0).random((6, 12, 10)), 40, 16), DoublePowerLaw(4, 1, 3, 8)
    density, kelvin = FluctuatingDisk(3e4 * profile, field), FluctuatingDisk(4e11 * PowerLaw(-1), field, 0.1)
    sources = [
        PowerLawSynchrotron(profile, FluidField(0.5, -0.6, 0.6), 0.6),
        ThermalSynchrotron(density, kelvin, 8, (0.3, 0.1, 0.2)),
        CustomSource(lambda r, phi, t, photon: np.exp(sum(photon) - r), with_photon=True),
    ]
    camera, flow = Camera(_VIEW, 20, [0.4, 0.2, 0.2], backend), BoostedFlow(0.4, 130)
    images = [camera.render(source, flow, 7.0, polarization=Polarization(FluidField(1, 2, 3))) for source in sources]
    return [*(image.to_grid(25) for image in images), images[0].stokes("Q").to_grid(25)]


def _visibilities(backend: str) -> list[ArrayLike]:
    return [_disk(backend).visibility(np.arange(100), [0, 50, 130], tolerance=tolerance) for tolerance in (1e-6, 1e-7)]


def _sums(backend: str) -> list[ArrayLike]:
    frame = _disk(backend, True)._frame
    rules = frame.plans.rules
    assert rules
    with (chosen := frame.backend).active():
        # Rough on purpose: the error of a smooth image is only rounding, which differs between backends.
        rough = chosen.to_device(np.random.default_rng(0).random(frame.flux.size), np.float32)
        error = rules.estimate(rough)
    sums = [frame.direct_sums(np.linspace(-9, 9, 5), np.linspace(0, 14, 5), each) for each in (1e-6, 1e-7)]
    return [*map(chosen.fetch, sums), *error]


def _field(backend: str) -> list[ArrayLike]:
    """The second has two batches of frequencies, which a GPU solves together."""
    shapes = (6, 19, 14), (17, 9, 10)
    return [
        matern_field(_VIEW, _FLOW, shape, 60, 30, backend=backend, edges=edges).values[...]
        for shape, edges in zip(shapes, EDGES, strict=True)
    ]


def _likelihood(backend: str) -> list[ArrayLike]:
    """Of a made-up observation on every baseline of five stations."""
    random, (first, second) = np.random.default_rng(0), np.triu_indices(5, 1)
    (u, v), values = random.uniform(-3, 3, (2, 10)), np.exp(random.normal(size=(10, 2)) @ [0.3, 0.3j])
    data = Observation(np.full(10, 57849), first.astype(str), second.astype(str), u, v, values, np.full(10, 0.1), 230)
    model = [0.7, -1], [40, 130], 3, 20, 4, 1, 3, 0.4, 130, 50, 20, 1
    return [Likelihood(data, backend=backend, quality=0.5).chi_square(*model, cone=[[90], [45]], cutoff=6)]


def _film(backend: str, times: ArrayLike) -> Film:
    values = np.random.default_rng(0).random((6, 12, 10))
    source = FluctuatingDisk(JohnsonSU(cutoff=6), Field(values, 40, 16)) + HotSpot(5, 1)
    field = Polarization("radial")
    return Film(
        _VIEW,
        source,
        _FLOW,
        times,
        (31, 14),
        4,
        backend,
        centre=(-3, 2),
        roll=20,
        azimuth=30,
        layers=3,
        quality=0.25,
        polarization=field,
    )


def _films(backend: str) -> list[ArrayLike]:
    """One frame is traced and shaded in one kernel, and several share stored rays."""
    return [_film(backend, 7.0)[0], _film(backend, [0, 7, 9])[1]]


def _cone_rays(backend: str) -> list[ArrayLike]:
    radius, angle = np.geomspace(0.1, 8, 300), 2.4 * np.arange(300)
    screen, flow = (radius * np.cos(angle), radius * np.sin(angle)), BoostedFlow(0.4, 130)
    traced = [trace(_VIEW, *screen, n, backend, cone=cone) for n in range(2) for cone in (40, 50, 115)]
    light = polarize_rays(traced[2], flow, FluidField(1, 2, 3))
    return [*light, *(array for rays in traced for array in (rays.r, rays.phi, rays.t, rays.sign_theta))]


def _cone_pictures(backend: str) -> list[ArrayLike]:
    source, flow = PowerLawSynchrotron(DoublePowerLaw(4, 1, 3, 6), FluidField(1, 2, 3), 1), BoostedFlow(0.4, 130)
    film = Film(_VIEW, source, flow, 0, (9, 7), 1, backend, centre=(3, 4), layers=1, quality=0.25, cones=40)
    return [film[0], Camera(_VIEW, 20, [0.4, 0.4], backend, cones=[40, 115]).render(source, flow).to_grid(25)]


def _film_frames(backend: str) -> list[ArrayLike]:
    finisher = processor_of(_film(backend, [0, 7, 9]), Look(color_by="redshift", overlays=get_args(Overlay)), Sky())
    return [finisher.frames(PixelFormat.YUV8, finisher.probed_peak())(1)().astype(float)]


# A GPU rounds differently from NumPy, and a right one must never be rejected. So each limit is at least 100 times the
# largest difference that random rounding of the real PTX gives: `bench/run.py gpu_limits`. Tests hold a tenth of it.
STAGES: dict[str, tuple[Callable[[str], Iterable[ArrayLike]], float]] = {
    "elliptic functions": (_special_functions, 1e-11),
    "rays": (_crossings, 1e-8),
    "band edges": (lambda backend: band_edges(_VIEW, 2, np.arange(0, 360, 10), backend), 1e-11),
    "redshift": (lambda backend: [_FLOW.redshift(_rays(backend))], 1e-10),
    "polarization": (lambda backend: polarize_rays(_rays(backend, n=1), _FLOW, (0.7, 0.3, 0.2)), 1e-9),
    "images": (lambda backend: [_disk(backend).stokes(name).to_grid(37, rotation=20) for name in STOKES], 1e-5),
    "fitted camera": (lambda backend: [_disk(backend, True).to_grid(37), _disk(backend, True).radon(30, 50)[1]], 1e-5),
    "moving sources": (_moving_sources, 1e-5),
    "synchrotron light": (_synchrotron, 1e-4),
    "visibilities": (_visibilities, 1e-5),
    "direct sums": (_sums, 1e-5),
    "Matérn field": (_field, 1e-3),
    "rays to cones": (_cone_rays, 1e-9),
    "pictures of cones": (_cone_pictures, 1e-4),
    "likelihood": (_likelihood, 1e-7),
    "films": (_films, 1e-4),
    "colours and overlays": (_film_frames, 0.009),  # two steps of a byte, of which rounding can change only one
}


@cache
def _results(stage: str, backend: str) -> list[np.ndarray]:
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", AccuracyWarning)  # these problems are small on purpose
        return [np.asarray(array) for array in STAGES[stage][0](backend)]


@cache
def _expected(stage: str, reference: str) -> list[np.ndarray]:
    return _results(stage, reference)


def difference(stage: str, backend: str, reference: str = "numpy") -> float:
    """Give the largest difference over the largest value, or infinity if the two disagree on what is NaN."""
    worst = 0.0
    for got, want in zip(_results(stage, backend), _expected(stage, reference), strict=True):
        if got.shape != want.shape or (np.isnan(got) != np.isnan(want)).any():
            return np.inf
        worst = max(worst, abs(np.nan_to_num(got - want)).max() / (abs(np.nan_to_num(want)).max() or 1))
    return float(worst)

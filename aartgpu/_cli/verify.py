"""Run every stage on a small problem, so that a backend can be compared with the reference implementations in numpy.

A stage is a function of a backend's name that returns arrays. Between them, the stages must launch every kernel.
"""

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

_VIEW = View(0.8, 50)
_FLOW = Flow(0.95, 0.9, 0.85)


def _elliptic_functions(backend_name: str) -> list[ArrayLike]:
    backend = trusted_backend(backend_name)
    x = np.linspace(0, 0.99, 300)
    arguments_by_kernel = {
        elliptic.incomplete_integrals: (x, 1 + x, 1 + 3 * x),
        elliptic.complete_integrals: (1 + x, 1 + 3 * x),
        elliptic.jacobi_functions: (0.1 + 2 * x, x),
    }
    results: list[ArrayLike] = []
    with backend.active():
        for kernel, arguments in arguments_by_kernel.items():
            outputs = [backend.xp.empty(x.size, dtype=np.float64) for _ in range(3)]
            kernel(backend, x.size, *map(backend.to_device, arguments), *outputs)
            results.extend(map(backend.to_host, outputs))
    return results


def _spiral(radii: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Spread points (α, β) over the screen at these radii, turning by about the golden angle from each to the next."""
    angles = 2.4 * np.arange(len(radii))
    return radii * np.cos(angles), radii * np.sin(angles)


def _rays(backend: str, view: View = _VIEW, n: int = 0, tracer: Tracer = "exact") -> Rays:
    alpha, beta = _spiral(np.linspace(1, 8, 500))
    return trace(view, alpha, beta, n, backend, tracer=tracer)


def _crossings(backend: str) -> list[ArrayLike]:
    """Trace three orders of crossing, also for an extremal hole seen from below, and Beloborodov's approximation."""
    traced = [_rays(backend, view, n) for view in (_VIEW, View(1, 120)) for n in range(3)]
    traced.append(_rays(backend, tracer="beloborodov"))
    results: list[ArrayLike] = [count_crossings(_VIEW, traced[0].alpha, traced[0].beta, backend)]
    for rays in traced:
        results += [rays.r, rays.phi, rays.t, rays.sign_r]
    return results


def _band_edges(backend: str) -> Iterable[ArrayLike]:
    return band_edges(_VIEW, 2, np.arange(0, 360, 10), backend)


def _redshift(backend: str) -> list[ArrayLike]:
    return [_FLOW.redshift(_rays(backend))]


def _polarization(backend: str) -> Iterable[ArrayLike]:
    return polarize_rays(_rays(backend, n=1), _FLOW, (0.7, 0.3, 0.2))


@cache
def _camera(backend: str, quadrature: bool = False) -> Camera:
    if quadrature:
        return Camera.for_baselines(_VIEW, 20, 2, 20, backend, tolerance=1e-2)
    return Camera(_VIEW, 20, [0.2, 0.1], backend)


def _disk_image(backend: str, quadrature: bool = False) -> Image:
    polarization = Polarization((0.7, 0.3, 0.2), synchrotron=True)
    return _camera(backend, quadrature).render(JohnsonSU(), _FLOW, polarization=polarization)


def _images(backend: str) -> list[ArrayLike]:
    return [_disk_image(backend).stokes(name).to_grid(37, rotation=20) for name in STOKES]


def _quadrature_camera(backend: str) -> list[ArrayLike]:
    picture = _disk_image(backend, quadrature=True).to_grid(37)
    _, radon_profile = _disk_image(backend, quadrature=True).radon(30, 50)
    return [picture, radon_profile]


def _random_values() -> np.ndarray:
    """Give the same small grid of values in (t, x, y) at every call."""
    return np.random.default_rng(0).random((6, 12, 10))


def _moving_sources(backend: str) -> list[ArrayLike]:
    values = _random_values()
    sources = [
        GriddedSource(values, 40, 16),
        FluctuatingDisk(JohnsonSU(), Field(values, 40, 16), interpolation="cubic"),
        HotSpot(5) + 2 * HotSpot(3, motion="flow"),
    ]
    images = [_camera(backend).render(source, _FLOW, 7.0) for source in sources]
    results: list[ArrayLike] = []
    for image in images:
        results += [image.to_grid(40), image.centroid, image.flux]
    return results


def _synchrotron(backend: str) -> list[ArrayLike]:
    """Render the sources whose light depends on the photon's direction in the fluid."""
    field = Field(_random_values(), 40, 16)
    profile = DoublePowerLaw(4, 1, 3, 8)
    density = FluctuatingDisk(3e4 * profile, field)
    temperature = FluctuatingDisk(4e11 * PowerLaw(-1), field, 0.1)
    sources = [
        PowerLawSynchrotron(profile, FluidField(0.5, -0.6, 0.6), 0.6),
        ThermalSynchrotron(density, temperature, 8, (0.3, 0.1, 0.2)),
        CustomSource(lambda r, phi, t, photon: np.exp(sum(photon) - r), with_photon=True),
    ]
    camera = Camera(_VIEW, 20, [0.4, 0.2, 0.2], backend)
    flow = BoostedFlow(0.4, 130)
    images = [camera.render(source, flow, 7.0, polarization=Polarization(FluidField(1, 2, 3))) for source in sources]
    return [*(image.to_grid(25) for image in images), images[0].stokes("Q").to_grid(25)]


def _visibilities(backend: str) -> list[ArrayLike]:
    baselines = np.arange(100)
    angles = [0, 50, 130]
    return [_disk_image(backend).visibility(baselines, angles, tolerance=tolerance) for tolerance in (1e-6, 1e-7)]


def _direct_sums(backend_name: str) -> list[ArrayLike]:
    """Sum visibilities without a NUFFT, and estimate the error of a quadrature camera."""
    frame = _disk_image(backend_name, quadrature=True)._frame
    backend = frame.backend
    rules = frame.cache.rules
    assert rules
    with backend.active():
        # Rough on purpose: the error of a smooth image is only rounding, which differs between backends.
        rough = backend.to_device(np.random.default_rng(0).random(frame.flux.size), np.float32)
        error_estimates = rules.estimate(rough)
    u = np.linspace(-9, 9, 5)
    v = np.linspace(0, 14, 5)
    sums = [frame.direct_sums(u, v, tolerance) for tolerance in (1e-6, 1e-7)]
    return [*map(backend.fetch, sums), *error_estimates]


def _matern_fields(backend: str) -> list[ArrayLike]:
    """Solve a field with each kind of edge. The second has two batches of frequencies, which a GPU solves together."""
    shapes = (6, 19, 14), (17, 9, 10)
    return [
        matern_field(_VIEW, _FLOW, shape, 60, 30, backend=backend, edges=edges).values[...]
        for shape, edges in zip(shapes, EDGES, strict=True)
    ]


def _likelihood(backend: str) -> list[ArrayLike]:
    """Compute χ² of a few models against a made-up observation on every baseline of five stations."""
    random = np.random.default_rng(0)
    first, second = np.triu_indices(5, 1)
    u, v = random.uniform(-3, 3, (2, 10))
    visibilities = np.exp(random.normal(size=(10, 2)) @ [0.3, 0.3j])
    dates = np.full(10, 57849)
    errors = np.full(10, 0.1)
    data = Observation(dates, first.astype(str), second.astype(str), u, v, visibilities, errors, 230)
    parameters = [0.7, -1], [40, 130], 3, 20, 4, 1, 3, 0.4, 130, 50, 20, 1
    return [Likelihood(data, backend=backend, quality=0.5).chi_square(*parameters, cone=[[90], [45]], cutoff=6)]


def _film(backend: str, times: ArrayLike) -> Film:
    source = FluctuatingDisk(JohnsonSU(cutoff=6), Field(_random_values(), 40, 16)) + HotSpot(5, 1)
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
        polarization=Polarization("radial"),
    )


def _films(backend: str) -> list[ArrayLike]:
    """Render a single frame, which is traced and shaded in one kernel, and one of several that share stored rays."""
    return [_film(backend, 7.0)[0], _film(backend, [0, 7, 9])[1]]


def _cone_rays(backend: str) -> list[ArrayLike]:
    """Trace to cones above, at and below the observer's inclination, and polarize the light of one."""
    alpha, beta = _spiral(np.geomspace(0.1, 8, 300))
    traced = [trace(_VIEW, alpha, beta, n, backend, cone=cone) for n in range(2) for cone in (40, 50, 115)]
    results: list[ArrayLike] = list(polarize_rays(traced[2], BoostedFlow(0.4, 130), FluidField(1, 2, 3)))
    for rays in traced:
        results += [rays.r, rays.phi, rays.t, rays.sign_theta]
    return results


def _cone_pictures(backend: str) -> list[ArrayLike]:
    """Render cones in a film and in a camera."""
    source = PowerLawSynchrotron(DoublePowerLaw(4, 1, 3, 6), FluidField(1, 2, 3), 1)
    flow = BoostedFlow(0.4, 130)
    film = Film(_VIEW, source, flow, 0, (9, 7), 1, backend, centre=(3, 4), layers=1, quality=0.25, cones=40)
    frame = film[0]
    camera = Camera(_VIEW, 20, [0.4, 0.4], backend, cones=[40, 115])
    return [frame, camera.render(source, flow).to_grid(25)]


def _coloured_frames(backend: str) -> list[ArrayLike]:
    """Colour a film's frame by redshift, with every overlay, into the bytes that a video encoder takes."""
    look = Look(color_by="redshift", overlays=get_args(Overlay))
    processor = processor_of(_film(backend, [0, 7, 9]), look, Sky())
    start_frame = processor.frames(PixelFormat.YUV8, processor.probed_peak())
    fetch_frame = start_frame(1)
    return [fetch_frame().astype(float)]


# Each stage's function, and the limit of its `difference` from numpy.
# A GPU rounds differently from NumPy, and a right one must never be rejected. So each limit is at least 100 times the
# largest difference that random rounding of the real PTX gives: `bench/run.py gpu_limits`. Tests hold a tenth of it.
STAGES: dict[str, tuple[Callable[[str], Iterable[ArrayLike]], float]] = {
    "elliptic functions": (_elliptic_functions, 1e-11),
    "rays": (_crossings, 1e-8),
    "band edges": (_band_edges, 1e-11),
    "redshift": (_redshift, 1e-10),
    "polarization": (_polarization, 1e-9),
    "images": (_images, 1e-5),
    "fitted camera": (_quadrature_camera, 1e-5),
    "moving sources": (_moving_sources, 1e-5),
    "synchrotron light": (_synchrotron, 1e-4),
    "visibilities": (_visibilities, 1e-5),
    "direct sums": (_direct_sums, 1e-5),
    "Matérn field": (_matern_fields, 1e-3),
    "rays to cones": (_cone_rays, 1e-9),
    "pictures of cones": (_cone_pictures, 1e-4),
    "likelihood": (_likelihood, 1e-7),
    "films": (_films, 1e-4),
    "colours and overlays": (_coloured_frames, 0.009),  # two steps of a byte, of which rounding can change only one
}


@cache
def _results(stage: str, backend: str) -> list[np.ndarray]:
    run_stage, _ = STAGES[stage]
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", AccuracyWarning)  # these problems are small on purpose
        return [np.asarray(array) for array in run_stage(backend)]


@cache
def _expected(stage: str, reference: str) -> list[np.ndarray]:
    """Keep the reference's results in a cache of their own, which lasts when the tests clear that of `_results`."""
    return _results(stage, reference)


def difference(stage: str, backend: str, reference: str = "numpy") -> float:
    """Give the largest difference over the largest value, or infinity if the two disagree on what is NaN."""
    worst = 0.0
    for actual, expected in zip(_results(stage, backend), _expected(stage, reference), strict=True):
        if actual.shape != expected.shape or (np.isnan(actual) != np.isnan(expected)).any():
            return np.inf
        largest_difference = abs(np.nan_to_num(actual - expected)).max()
        largest_value = abs(np.nan_to_num(expected)).max() or 1
        worst = max(worst, largest_difference / largest_value)
    return float(worst)

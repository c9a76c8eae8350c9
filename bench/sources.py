"""Sources of many sizes, radii and inclinations against a much finer camera: which miss, and which draw a warning."""

import warnings
from collections import defaultdict
from itertools import product
from typing import NamedTuple

import numpy as np
from measure import row, table

import aartgpu as ag

FLOW, FOV, ANGLES = ag.Flow(0.95, 0.95, 0.95), 40, np.arange(0, 180, 22.5)
BASELINES = np.r_[0:10:1.0, 10:60:2.5, 60:151:3.0]
VIEWS = [ag.View(0, 0), ag.View(0.94, 17), ag.View(-0.5, 130), ag.View(0.5, 70), ag.View(0.998, 85)]
# Each camera, with the error over the flux that it promises.
CAMERAS = {
    "fitted, 10 Gλ": (10, 1e-6),
    "fitted, 60 Gλ, tolerance 1e-4": (60, 1e-4),
    "fitted, 150 Gλ": (150, 1e-6),
    "Cartesian": ([0.05, 0.025, 0.0125], 1e-3),
}


def spot_function(radius, width):
    def spot(r, phi, t):
        return np.exp(-(abs(r * np.exp(1j * phi) - radius * np.exp(1j * t / radius**1.5)) ** 2) / (2 * width**2))

    return spot


def sources(view, backend):
    """By kind. Each comes with its name, and with the same source as one that describes itself."""
    for cutoff in 8, 12:
        yield "smooth", f"the paper's disk to {cutoff}", *[ag.JohnsonSU(cutoff=cutoff)] * 2
    yield "smooth", "a wide ring", *[ag.JohnsonSU(4, 2, 0, 10)] * 2
    yield "smooth", "a function", *[lambda r, phi, t: np.exp(-r * r / 18) * (2 + np.cos(2 * phi - t / 20))] * 2
    for radius, width in (4, 1.5), (8, 1), (8, 0.5), (3, 0.25), (12, 0.25), (6, 0.08):
        yield "hot spot", f"r {radius}, width {width}", *[ag.HotSpot(radius, width)] * 2
    yield "hot spot", "falling", *[ag.HotSpot(7, 0.5, motion="flow")] * 2
    for mu, width in (6, 0.5), (11, 0.2), (6, 0.1), (3, 0.02), (9, 0.002):
        yield "profile", f"ring at {mu}, width {width}", *[ag.JohnsonSU(mu, width, 0, 12)] * 2
    yield "profile", "steep cutoff", *[ag.JohnsonSU(cutoff=9, steepness=30)] * 2
    yield "profile", "inner edge", *[ag.TabulatedProfile([1, 5.99, 6, 8, 12, 14], [0, 0, 1, 0.5, 0.01, 0])] * 2
    yield "profile", "spike", *[ag.TabulatedProfile([1, 4, 7, 7.001, 7.002, 12], [0, 1, 0.3, 300, 0.3, 0])] * 2
    r = np.linspace(1, 15, 200)
    yield "profile", "200 rows", *[ag.TabulatedProfile(r, np.exp(-((r - 4) ** 2) / 7))] * 2
    for radius, width in (8, 1), (8, 0.25):
        stated = ag.CustomSource(spot := spot_function(radius, width), finest_scale=width, extent=(radius, radius))
        yield "function", f"spot at {radius}, width {width}", spot, stated
    for name, ring in {
        "ring of width 0.3": lambda r, phi, t: np.exp(-(((r - 7) / 0.3) ** 2) / 2),
        "ring of width 0.05": lambda r, phi, t: np.exp(-(((r - 7) / 0.05) ** 2) / 2) + 0.1 * np.exp(-r * r / 18),
        "annulus": lambda r, phi, t: (r > 5) & (r < 8.5),
    }.items():
        yield "function", name, ring, ag.CustomSource(ring, stationary=True)
    field = ag.matern_field(view, FLOW, (16, 200, 200), 32, FOV, backend=backend)
    for interpolation in "linear", "cubic":
        disk = ag.FluctuatingDisk(ag.JohnsonSU(cutoff=10), field, interpolation=interpolation)
        yield "grid", f"Matérn, {interpolation}", disk, disk
    x, centres = np.arange(-16, 16, 0.25), 8 * np.exp(2j * np.pi * np.arange(64) / 64)
    frames = np.exp(-(abs(x[:, None] + 1j * x - centres[:, None, None]) ** 2) / (2 * 0.7**2))
    yield "coarse grid", "a spot", *[ag.GriddedSource(frames, 140, 32)] * 2


class Case(NamedTuple):
    kind: str
    name: str
    view: ag.View
    camera: str
    given: bool  # whether the camera was given the source
    error: float  # over what the camera promises
    warnings: list[str]
    rays: int


def measured(camera, source, longest):
    """Visibilities shaped (frame, angle, baseline), and the warnings that they drew."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        movie = camera.movie(source, FLOW, [0] if getattr(source, "_stationary", False) else 29.0 * np.arange(4))
        values = [frame.visibility(BASELINES[longest >= BASELINES], ANGLES, tolerance=1e-7) for frame in movie]
    return np.array(values), [str(warning.message) for warning in caught]


def promised(kind, size, tolerance):
    """An interpolated grid has a tolerance of its own, which docs/accuracy.md gives."""
    if isinstance(size, list) or "grid" not in kind:
        return tolerance
    return max(tolerance, 1e-4 if kind == "coarse grid" else min(1e-6 * (400 / size) ** 1.5, 3e-5))


def cases(backend, views=VIEWS, kinds=None):
    for view in views:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", ag.AccuracyWarning)
            plain = {
                name: ag.Camera(view, FOV, size, backend)
                if isinstance(size, list)
                else ag.Camera.for_baselines(view, size, 3, FOV, backend, tolerance=promise)
                for name, (size, promise) in CAMERAS.items()
            }
        for kind, name, source, stated in sources(view, backend):
            if kinds and kind not in kinds:
                continue
            finer = ag.Camera.for_baselines(view, 230, 3, FOV, backend, tolerance=3e-8, source=stated)
            exact = measured(finer, source, 150)[0]
            for label, (size, promise) in CAMERAS.items():
                cameras, longest = {False: plain[label]}, 150 if isinstance(size, list) else size
                if not isinstance(size, list):
                    cameras[True] = ag.Camera.for_baselines(
                        view, size, 3, FOV, backend, tolerance=promise, source=source
                    )
                want = exact[..., longest >= BASELINES]
                for given, camera in cameras.items():
                    got, said = measured(camera, source, longest)
                    flux = abs(want[:, :1, :1])
                    error = (abs(got - want) / np.maximum(flux, 1e-3 * flux.max())).max() / promised(
                        kind, size, promise
                    )
                    yield Case(kind, name, view, label, given, error, said, sum(camera.ray_counts))


def pictures(backend):
    """Of 300 pixels or bins, against those of a camera whose nodes are a quarter of a pixel apart."""
    misses = defaultdict(list)
    for view, source in product(VIEWS[1::2], (ag.JohnsonSU(cutoff=8), ag.HotSpot(7, 0.5), ag.JohnsonSU(6, 0.1, 0, 9))):
        fine, *images = (
            ag.Camera.for_baselines(view, longest, 3, 32, backend, source=source).render(source, FLOW)
            for longest in (1500, 5, 30, 100, 300)
        )
        for name, draw in {
            "picture": lambda image: image.to_grid(300, 24),
            "Radon profile": lambda image: image.radon(30, 300, 24)[1],
        }.items():
            want = draw(fine)
            for image in images:
                with warnings.catch_warnings(record=True) as caught:
                    warnings.simplefilter("always")
                    misses[name].append((abs(draw(image) - want).max() / want.max(), bool(caught)))
    table("The worst pixel, over the peak", "of a", "cases", "warn", "worst without a warning", "least with one")
    for name, found in misses.items():
        row(name, len(found), sum(said for _, said in found), *extremes(found))


def extremes(found):
    """Of pairs of an error and whether it drew a warning."""
    silent, warned = ([error for error, said in found if bool(said) == wanted] for wanted in (False, True))
    return (f"{pick(errors):.2g}" if errors else "" for pick, errors in ((max, silent), (min, warned)))


class Trial(NamedTuple):
    """A random source, and the settings of a camera that is given it."""

    kind: str
    view: ag.View
    source: ag.Source
    flow: ag.FlowLike
    cones: list[float]
    longest: float
    tolerance: float


KINDS = (
    "power law",
    "power law, short path",
    "power law, hot spot",
    "power law, cones",
    "thermal",
    "profile",
    "hot spot",
    "cones",
)


def _random_flow(random, boosted):
    if boosted or random.random() < 0.4:
        return ag.BoostedFlow(random.uniform(0, 0.8), random.uniform(0, 360))
    return ag.Flow() if random.random() < 0.3 else ag.Flow(*random.uniform(0.7, 1, 3))


def _random_profile(random):
    cutoff = random.uniform(7, 10)
    if random.random() < 0.5:
        return ag.DoublePowerLaw(random.uniform(2, 7), random.uniform(0, 5), random.uniform(1, 6), cutoff)
    return ag.JohnsonSU(random.uniform(0.5, 6), 10 ** random.uniform(-1, 0.3), random.uniform(-2, 0), cutoff)


def _random_source(kind, random):
    if random.random() < 0.6:
        field = ag.FluidField(*random.normal(size=3))
    else:
        field = str(random.choice(["vertical", "toroidal", "radial"]))
    if kind == "thermal":
        density = 10 ** random.uniform(3, 6.5) * ag.PowerLaw(-0.7, 5, cutoff=8)
        temperature = 10 ** random.uniform(10.5, 11.3) * ag.PowerLaw(-1, 5)
        frequency = float(random.choice([86, 230, 345, 690]))
        return ag.ThermalSynchrotron(density, temperature, 8 * ag.PowerLaw(-1.5, 5), field, frequency=frequency)
    if "hot spot" in kind:
        profile = ag.HotSpot(random.uniform(4, 10), random.uniform(0.3, 1.2), random.uniform(0, 360))
    else:
        profile = _random_profile(random)
    if "power law" not in kind:
        return profile
    index = float(random.choice([-0.9, -0.5, -0.2, 0, 0.3, 0.7, 1, 1.5, 3]))
    longest_path = 10 ** random.uniform(0.2, 1.3) if "short path" in kind else 100
    return ag.PowerLawSynchrotron(profile, field, index, longest_path)


def trial(seed):
    random = np.random.default_rng(seed)
    kind = KINDS[seed % len(KINDS)]
    spin = float(random.choice([0, 0.5, -0.7, 0.9, 0.94, 0.99]))
    view = ag.View(spin, random.uniform(0, 180))
    cones = [90.0]
    if "cones" in kind:
        cone = random.uniform(20, 85)
        cones = [cone, 180 - cone][: random.integers(1, 3)]
    source = _random_source(kind, random)
    flow = _random_flow(random, boosted="cones" in kind)
    longest = float(random.choice([3, 10, 30, 80]))
    tolerance = float(random.choice([1e-3, 1e-4, 1e-5, 1e-6, 1e-6]))
    return Trial(kind, view, source, flow, cones, longest, tolerance)


def seen_by(case, longest, tolerance, backend):
    """Give the visibilities of a camera made for the source, whether it warned of its resolution, and the
    factor by which it multiplied its rays.
    """
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        camera = ag.Camera.for_baselines(
            case.view, longest, 3, FOV, backend, tolerance=tolerance, source=case.source, cones=case.cones
        )
        movie = camera.movie(case.source, case.flow, 11.0 * np.arange(16 if "hot spot" in case.kind else 1))
        values = [frame.visibility(np.linspace(0, case.longest, 24), ANGLES, tolerance=1e-7) for frame in movie]
    warned = any("resolve" in str(warning.message) for warning in caught)
    return np.array(values), warned, movie._renderer.cache.nodes.count / sum(camera.ray_counts)


def tolerances(backend, seeds=range(400, 720)):
    """Hold cameras that were given a random source against cameras for 400 Gλ at a tolerance of 1e-8.

    Seeds 0 to 399 set the roughness at which a camera checks itself, so they are left out.
    """
    groups = defaultdict(list)
    for case in map(trial, seeds):
        got, warned, growth = seen_by(case, case.longest, case.tolerance, backend)
        want = seen_by(case, 400, 1e-8, backend)[0]
        error = abs(got - want).max() / abs(want[:, 0, 0]).max() / case.tolerance
        groups[case.kind].append((error, warned, growth))
    columns = "cases", "refine", "miss", "warn", "warn needlessly", "worst without a warning"
    table("Errors of cameras that were given the source, over their tolerance", "source", *columns)
    for kind, found in groups.items():
        error, warned, growth = np.transpose(found)
        warned = warned > 0
        counts = len(found), (growth > 1).sum(), (error > 1).sum(), warned.sum(), (warned & (error < 1)).sum()
        row(kind, *counts, f"{error[~warned].max(initial=0):.2g}")


def main(backend):
    groups = defaultdict(list)
    for case in cases(backend):
        groups[case.kind, "Cartesian" if case.camera == "Cartesian" else "source=" if case.given else "fitted"] += [
            case
        ]
    columns = "cases", "miss", "warn", "worst without a warning", "least with one"
    table("Errors over the camera's tolerance", "sources", "camera", *columns)
    for key, group in groups.items():
        found = [(case.error, case.warnings) for case in group]
        counts = len(group), sum(case.error > 1 for case in group), sum(bool(case.warnings) for case in group)
        row(*key, *counts, *extremes(found))
    pictures(backend)

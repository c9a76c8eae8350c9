"""An Astropy quantity in another unit gives what the bare number gives, or is refused by name."""

import numpy as np
import pytest
from support.helpers import coarse_on_purpose

import aartgpu as ag

u = pytest.importorskip("astropy.units")
constants = pytest.importorskip("astropy.constants")
pytestmark = [coarse_on_purpose, pytest.mark.filterwarnings("ignore:the source is still")]

VIEW, FLOW, DISK = ag.View(0.6, 60, theta_g=4), ag.BoostedFlow(0.4, 120), ag.JohnsonSU(cutoff=6)
SHAPE = ag.PowerLaw(-1, 5, cutoff=5)
RINGING = np.arange(20, 60, 0.25)


class Bare:
    """Gives each kind of number as it is."""

    def __getattr__(self, kind):
        return lambda value: value


class Dressed:
    """Gives each kind of number as a quantity, in a unit other than the package's."""

    def __getattr__(self, kind):
        own, other = {
            "degrees": (u.deg, u.rad),
            "radians": (u.rad, u.deg),
            "screen": (4 * u.uas, u.mas),
            "uas": (u.uas, u.rad),
            "baseline": (1e9 / u.rad, 1 / u.uas),
            "at_230": (1e9 * constants.c / (230 * u.GHz), u.km),
            "speed": (constants.c, u.km / u.s),
            "density": (u.cm**-3, u.m**-3),
            "kelvins": (u.K, u.MK),
            "gauss": (u.G, u.T),
            "suns": (u.solMass, u.kg),
            "gigahertz": (u.GHz, u.Hz),
            "janskys": (u.Jy, u.mJy),
            "m87_time": (constants.G * 6.5e9 * u.solMass / constants.c**3, u.day),
            "pure": (u.one, u.percent),
        }[kind]
        return lambda value: (np.asarray(value) * own).to(other)


def flux(source, flow=FLOW, **options):
    return ag.Camera(VIEW, 24, [1]).render(source, flow, **options).flux


def plasma(density=1e5 * SHAPE, temperature=1e11, strength=8, **options):
    return ag.ThermalSynchrotron(density, temperature, strength, "toroidal", **options)


def film(q):
    keys = [
        ag.Keyframe(0.5, inclination=q.degrees(40), azimuth=q.degrees(30), centre=q.screen([1, 2])),
        ag.Keyframe(1, roll=q.degrees(20), fov=q.screen(12), on_ring=q.degrees(70)),
    ]
    shot = {"centre": q.screen([2, 1]), "roll": q.degrees(10), "azimuth": q.degrees(50), "keyframes": keys}
    return list(ag.Film(VIEW, ag.HotSpot(5, 2), FLOW, [0, 1, 2], 8, q.screen(20), layers=1, **shot))


def ring(q):
    amplitudes = [2 + np.cos(2 * np.pi * 40 * RINGING * np.pi / 648)] * 2
    options = {"diameter_hint": q.uas(40), "max_diameter": q.uas(80)}
    fit = ag.fit_ring(q.baseline(RINGING), q.degrees([0, 90]), q.janskys(amplitudes), q.baseline([19, 61]), **options)
    return [*fit.angles, *fit.diameters, fit.amplitudes.max()]


def field(q):
    shape = ag.Correlations(q.pure(0.5), opening_angle=q.degrees(30))
    varied = ag.Correlations(opening_angle=lambda x, y: q.degrees(20 + x))
    return [
        ag.matern_field(VIEW, FLOW, (2, 8, 8), 4, q.screen(12), correlations=each).values for each in (shape, varied)
    ]


def fluctuating(profile):
    return ag.FluctuatingDisk(profile, ag.Field(np.random.default_rng(0).normal(size=(1, 16, 16)), 1, 40), 0.1)


def fitted(q):
    camera = ag.Camera.for_baselines(VIEW, q.baseline(2), 1, q.screen(24), tolerance=0.1, cones=q.degrees([50, 70]))
    return [camera.max_baseline, camera.fov, *camera.cones, camera.rays(0, q.degrees(50)).cone]


def flare(q):
    source = plasma(1e5 * ag.HotSpot(5, 1, lifetime=20))
    camera = ag.Camera(VIEW, 24, [1])
    scaled = ag.scale_to_flux(source, camera, FLOW, q.janskys(0.1), q.m87_time([5, 9]))
    return [*camera.movie(scaled, FLOW, q.m87_time([3, 7])).light_curve()[:, 0], flux(scaled, time=q.m87_time(11))]


CALLS = {
    "View": lambda q: list(vars(ag.View(q.pure(0.5), q.degrees(60), q.uas(4))).values()),
    "trace": lambda q: ag.trace(VIEW, q.screen([5, 6]), [q.screen(3), q.screen(4)], cone=q.degrees(70)).r,
    "count_crossings": lambda q: ag.count_crossings(VIEW, q.screen([0.5, 6, 9]), q.screen(1)),
    "critical_curve": lambda q: ag.critical_curve(VIEW, q.degrees([10, 100])),
    "critical_exponents": lambda q: ag.critical_exponents(VIEW, q.degrees([10, 100])),
    "band_edges": lambda q: ag.band_edges(VIEW, 1, q.degrees([10, 100])),
    "apparent_horizon": lambda q: ag.apparent_horizon(VIEW, q.degrees(10)),
    "Camera": lambda q: ag.Camera(VIEW, q.screen(24), q.screen([0.9]), cones=q.degrees(70)).rays(0).r,
    "for_baselines": fitted,
    "a baseline in km": lambda q: ag.Camera.for_baselines(VIEW, q.at_230(2), 1, source=plasma()).max_baseline,
    "check_convergence": lambda q: ag.check_convergence(
        ag.Camera(VIEW, 24, [1]), DISK, FLOW, q.baseline([1, 2]), q.degrees([30])
    )[0],
    "BoostedFlow": lambda q: flux(DISK, ag.BoostedFlow(q.speed(0.3), q.degrees(100))),
    "CustomFlow": lambda q: flux(DISK, lambda r: map_flow(q, r)),
    "HotSpot": lambda q: flux(ag.HotSpot(5, 1, q.degrees(70), angular_velocity=q.radians(0.05)), time=9),
    "FluidField": lambda q: flux(ag.PowerLawSynchrotron(DISK, ag.FluidField(q.gauss(1), 2, q.gauss(3)), 1)),
    "a field": lambda q: ag.evpa(ag.trace(VIEW, 5, 4), FLOW, [q.gauss(1), 2, 3]),
    "a field's function": lambda q: ag.evpa(ag.trace(VIEW, 5, 4), FLOW, lambda r, phi: (q.gauss(r), 2, 3)),
    "a plasma's numbers": lambda q: flux(
        plasma(temperature=q.kelvins(1e11), strength=q.gauss(8), mass=q.suns(4e9)).at(q.gigahertz(345))
    ),
    "a plasma's factors": lambda q: flux(plasma(q.density(1e5) * SHAPE + SHAPE * q.density(2e4))),
    "a fluctuating factor": lambda q: flux(plasma(fluctuating(q.density(1e5) * SHAPE))),
    "a plasma's functions": lambda q: flux(
        plasma(lambda r, phi, t: q.density(1e6 * np.exp(-r * r / 8)), 2 * ag.CustomSource(lambda *_: q.kelvins(5e10)))
    ),
    "a table": lambda q: flux(plasma(ag.TabulatedProfile([1, 4, 8], q.density([0, 1e5, 0])))),
    "a grid": lambda q: flux(plasma(ag.GriddedSource(q.density(1e5 * np.pad(np.ones((1, 4, 4)), 2)[2:3]), 1, 16))),
    "a plasma's clock and flux": flare,
    "Film": film,
    "matern_field": field,
    "add_noise": lambda q: ag.add_noise(q.janskys([1 + 1j, 2]), q.janskys(0.1)),
    "fit_ring": ring,
    "Circlipse": lambda q: ag.Circlipse(q.uas(30), q.uas(9), q.uas(8), q.degrees(5), 0, ()).diameter(q.degrees([40])),
}


def map_flow(q, r):
    omega, infall = FLOW.velocity(VIEW, r)
    return q.radians(omega), q.speed(infall)


@pytest.mark.parametrize("call", CALLS.values(), ids=CALLS)
def test_a_quantity_gives_what_the_bare_number_does(call):
    want = np.asarray(call(Bare()))
    assert np.abs(want).min() > 0 or np.ptp(want) > 0
    np.testing.assert_allclose(call(Dressed()), want, rtol=1e-5, atol=1e-7 * np.abs(want).max())


def test_a_source_times_a_unit_is_in_that_unit():
    assert flux(plasma(SHAPE * u.mm**-3)) == pytest.approx(flux(plasma(1e3 * SHAPE)), rel=1e-6)


@pytest.mark.parametrize(
    ("attempt", "message"),
    [
        (lambda: ag.HotSpot(5 * u.km), "radius is in M.*GM/c²"),
        (lambda: ag.HotSpot(5, lifetime=u.Quantity(3, "h")), "lifetime is in M.*GM/c³"),
        (lambda: ag.JohnsonSU(cutoff=5 * u.au), "cutoff is in M"),
        (lambda: ag.DoublePowerLaw(5 * u.uas, 1, 2), "peak is in M"),
        (lambda: FLOW.velocity(VIEW, [5, 6] * u.km), "r is in M"),
        (lambda: ag.Field(np.ones((2, 4, 4)) * u.K, 1, 1), "values is in pure numbers"),
        (lambda: ag.GriddedSource(np.ones((2, 4, 4)), 1, [1 * u.pc, 2 * u.pc]), "size is in M"),
        (lambda: ag.GriddedSource(np.ones((2, 4, 4)) * u.Jy, 1, 1), "values is in arbitrary units"),
        (lambda: ag.trace(VIEW, [5] * u.km, 4), "alpha is in M"),
        (lambda: ag.Keyframe(1, fov=5 * u.km), "fov is in M"),
        (lambda: ag.Camera.for_baselines(VIEW, 9000 * u.km), "max_baseline is in Gλ"),
        (lambda: flux(DISK, time=1 * u.hour), "time is in M"),
        (lambda: 2 * u.Jy * DISK, "factor of a source"),
        (lambda: 2 * u.K * (3 * u.G * DISK), "a source in G cannot be multiplied"),
        (lambda: 2 * u.K * DISK + 3 * u.G * DISK, "units differ"),
        (lambda: plasma(temperature=10 * u.keV), "temperature is in K.*temperature_energy"),
        (lambda: plasma(1e5 * u.K * SHAPE), "density is in cm⁻³.* K"),
        (lambda: flux(plasma(lambda r, phi, t: np.exp(-r) * u.K)), "is in cm⁻³.*'K'"),
    ],
)
def test_a_quantity_that_cannot_be_converted_is_refused(attempt, message):
    with pytest.raises(ag.InputError, match=message):
        attempt()

"""Sources that see the photon, against closed forms, their limits, and plain formulas on single rays."""

import pickle
from dataclasses import replace

import numpy as np
import pytest
from scipy import constants as si
from support.helpers import M87, PAPER_FLOW, small_on_purpose

import aartgpu as ag

PROFILE, FIELD = ag.DoublePowerLaw(4.6, 1.5, 3.7, cutoff=4), ag.FluidField(0.48, -0.6, 0.64)


def plasma(density=5e3, frequency=230, field=(0.3, 0, 0.2), cutoff=4):
    parts = density * ag.PowerLaw(-0.7, 5, cutoff), 8e10 * ag.PowerLaw(-1, 5), 8 * ag.PowerLaw(-1.5, 5)
    return ag.ThermalSynchrotron(*parts, field, frequency=frequency)


def intensities(camera, source, flow, n, **options):
    with small_on_purpose():
        frame = camera.render(source, flow, **options).layer(n)._frame
    return frame.backend.to_host(frame.flux).astype(float) / camera._layout.spacing[n] ** 2


def photons(camera, flow, n):
    def part(k):
        return (
            intensities(camera, ag.CustomSource(lambda r, phi, t, photon: 2 + photon[k], with_photon=True), flow, n) - 2
        )

    return ag.Photon(*map(part, range(4)))


def test_a_photon_has_the_flows_redshift_and_in_flat_space_the_plain_aberration(backend):
    camera = ag.Camera(ag.View(0.7, 120), 16, [0.4, 0.2], backend)
    for flow in PAPER_FLOW, ag.BoostedFlow(0.6, -50):
        photon = photons(camera, flow, 1)
        assert photon.redshift == pytest.approx(flow.redshift(camera.rays(1)), abs=1e-6)
        assert np.linalg.norm(photon[1:], axis=0) == pytest.approx(1, abs=1e-6) and (photon.vertical > -1e-6).all()
    camera = ag.Camera(ag.View(0.7, 40), 1e5, [2e4], backend)
    phi, (sine, cosine) = camera.rays(0).phi, (np.sin(np.radians(40)), np.cos(np.radians(40)))
    along = -sine * np.sin(phi)  # the observer lies toward φ = 0
    g = 0.8 / (1 - 0.6 * along)
    want = g, g * sine * np.cos(phi), (along - 0.6) / (1 - 0.6 * along), g * cosine
    assert np.array(photons(camera, ag.BoostedFlow(0.6, 90), 0)) == pytest.approx(np.array(want), abs=5e-4)


@pytest.mark.parametrize("n", [0, 1])
def test_a_power_law_is_its_formula_and_takes_no_zeta(camera, n):
    flow, r = ag.BoostedFlow(0.35, 130), camera.rays(n).r
    g, *k = photons(camera, flow, n)
    sine = np.linalg.norm(np.cross(k, [0.48, -0.6, 0.64], axis=0), axis=0)
    profile = (r / 4.6) ** 1.5 / (1 + (r / 4.6) ** 5.2) * (1 - np.tanh(r - 4)) / 2
    want = 3 * profile * abs(g) ** 3.6 * sine**1.6 / np.maximum(abs(k[2]), 1 / 2.5)
    got = intensities(camera, 3 * ag.PowerLawSynchrotron(PROFILE, FIELD, 0.6, 2.5), flow, n, zeta=7, redshift_power=1)
    assert got == pytest.approx(want, abs=1e-5 * want.max())
    mixed = ag.PowerLawSynchrotron(3 * PROFILE, FIELD, 0.6, 2.5) + PROFILE
    assert intensities(camera, mixed, flow, n) == pytest.approx(want + 1.5**n * g**3 * profile, abs=1e-5 * want.max())


@pytest.mark.parametrize("seed", range(3))
def test_at_one_radius_a_keplerian_flow_shines_as_the_boost_of_its_speed(backend, seed):
    random = np.random.default_rng(seed)
    camera = ag.Camera(view := ag.View(a := random.uniform(-0.9, 0.99), random.uniform(0, 180)), 24, [0.5], backend)
    radii = camera.rays(0).r
    r = radii[node := random.choice(np.flatnonzero(radii > view.isco))]
    speed = (r * r - 2 * a * r**0.5 + a * a) / ((r * r - 2 * r + a * a) ** 0.5 * (r**1.5 + a))  # Bardeen et al. 1972
    for source in ag.PowerLawSynchrotron(PROFILE, FIELD, 1.3), plasma(cutoff=20):
        one, other = (intensities(camera, source, flow, 0)[node] for flow in (ag.Flow(), ag.BoostedFlow(speed, 90)))
        assert one == pytest.approx(other, rel=1e-5) and one > 0


def planck(kelvin, hertz):
    """In Jy per M² of the screen."""
    return 2e26 * si.h * hertz**3 / si.c**2 / np.expm1(si.h * hertz / (si.k * kelvin)) * (3.889e-6 * si.arcsec) ** 2


def slab(rays, flow, density):
    """Its light and its depth, in SI units. A vertical field makes the pitch angle that from the vertical."""
    g, r, pitch = flow.redshift(rays), rays.r, ag.polarize_rays(rays, flow, "vertical").pitch_angle
    nu, kelvin, tesla = 230e9 / g, 4e11 / r, 8e-4 * (r / 5) ** -1.5
    theta = si.k * kelvin / (si.m_e * si.c**2)
    x = 4 * np.pi * si.m_e * nu / (3 * si.e * tesla * theta**2 * np.sin(pitch))
    fit = 2.5651 * (1 + 1.92 * x ** (-1 / 3) + 0.9977 * x ** (-2 / 3)) * np.exp(-1.8899 * x ** (1 / 3))
    j = (
        1e6
        * density(r, rays.phi, rays.t)
        * si.e**2
        / (4 * np.pi * si.epsilon_0)
        * nu
        / (12**0.5 * si.c * theta**2)
        * fit
    )
    depth = (
        1e26 * (3.889e-6 * si.arcsec) ** 2 * j / planck(kelvin, nu) * 0.5 * r * 6.5e9 * 1476.625 / abs(np.cos(pitch))
    )
    return g**3 * planck(kelvin, nu) * -np.expm1(-depth), depth


def test_a_layer_is_dimmed_by_the_earlier_crossings_of_its_own_rays_at_their_own_times(backend):
    def density(r, phi, t):
        return 4e4 * np.exp(-r / 4) * (1.1 + np.cos(phi - 0.3 * t))

    with small_on_purpose():
        camera = ag.Camera(view := ag.View(0.8, 60), 16, [0.5, 0.2, 0.1], backend)
    rays = camera.rays(2)
    (_, first), (_, second), (light, _) = (
        slab(ag.trace(view, rays.alpha, rays.beta, n, backend), PAPER_FLOW, density) for n in range(3)
    )
    got = intensities(camera, replace(plasma(field="vertical"), density=density), PAPER_FLOW, 2)
    assert got == pytest.approx(light * np.exp(-first - second), abs=1e-5 * got.max()) and first.max() > 1


def test_thin_plasma_is_linear_in_density_and_thick_is_a_black_body_without_rings(camera):
    one, ten = (intensities(camera, plasma(density), PAPER_FLOW, 1) for density in (1e-4, 1e-3))
    assert ten == pytest.approx(10 * one, rel=1e-5, abs=1e-20) and one.any()
    rays, thick = camera.rays(0), plasma(1e16, field="toroidal", cutoff=None)
    g = PAPER_FLOW.redshift(rays)
    seen = (g > 0.1) & (rays.r < 8)
    assert intensities(camera, thick, PAPER_FLOW, 0)[seen] == pytest.approx(
        (g**3 * planck(4e11 / rays.r, 230e9 / g))[seen], 1e-5
    )
    assert not intensities(camera, thick, PAPER_FLOW, 1).any()


@pytest.mark.parametrize(
    ("view", "density"), [(ag.View(0, 0), 3e4), (ag.View(0.5, 80), 3e4), (M87, 4e5), (ag.View(1, 30), 3e4)]
)
def test_fitted_cameras_keep_their_tolerance_with_absorption(view, density):
    def visibilities(longest, tolerance):
        camera = ag.Camera.for_baselines(view, longest, 3, 32, tolerance=tolerance, source=[source, source.at(345)])
        return camera.render(source, flow).visibility(np.arange(11), [0, 70], tolerance=1e-7)

    source, flow = plasma(density), ag.Flow(0.7, 1, 1) if view.spin < 1 else ag.BoostedFlow(0.5, 120)
    want = visibilities(120, 1e-8)
    assert abs(visibilities(10, 1e-6) - want).max() < 1e-6 * abs(want).max()


def test_parts_that_share_a_field_are_as_if_each_had_its_own(camera):
    values = np.random.default_rng(0).normal(size=(6, 12, 12))

    def fluctuating(fields):
        parts = {
            name: ag.FluctuatingDisk(getattr(plasma(), name), field, sigma)
            for name, field, sigma in zip(("density", "temperature", "strength"), fields, (0.5, 0.1, 0.3), strict=True)
        }
        return replace(plasma(), **parts | {"density": 3 * parts["density"]})

    shared, apart = fluctuating([ag.Field(values, 40, 10)] * 3), fluctuating([ag.Field(values, 40, 10) for _ in "abc"])
    want = intensities(camera, apart, PAPER_FLOW, 1, time=3)
    assert intensities(camera, shared, PAPER_FLOW, 1, time=3) == pytest.approx(want, abs=1e-5 * want.max())
    assert abs(intensities(camera, shared, PAPER_FLOW, 1, time=9) - want).max() > 0.1 * want.max()


@pytest.mark.parametrize("kind", ["power law", "thermal"])
def test_a_film_shows_what_a_fine_camera_sees(backend, kind):
    def source(turn):
        lit = PROFILE + ag.HotSpot(4, 1.2, phase=200 + turn)
        return ag.PowerLawSynchrotron(lit, FIELD, 0.6) if kind == "power law" else replace(plasma(), density=3e4 * lit)

    view, flow = ag.View(0.9, 60), ag.BoostedFlow(0.4, 100)
    camera = ag.Camera.for_baselines(view, 120, 3, 34, tolerance=1e-3, source=source(0))
    want = camera.render(source(0), flow, 5).to_grid((20, 12), 8)
    got = ag.Film(view, source(40), flow, 5, (20, 12), 8, backend, azimuth=40, layers=3, quality=0.5)[0]
    assert abs(got - want).max() < 0.01 * want.max()


def test_light_is_polarized_across_its_own_field(camera):
    """The pitch angle comes from the Penrose-Walker constant's route, and the intensity from the fluid frame's."""
    rays, flow = camera.rays(0), ag.BoostedFlow(0.5, 120)
    light, source = ag.polarize_rays(rays, flow, FIELD), ag.PowerLawSynchrotron(PROFILE, FIELD, 0)
    cosine = np.dot([0.48, -0.6, 0.64], photons(camera, flow, 0)[1:])
    assert np.cos(light.pitch_angle) == pytest.approx(cosine, abs=1e-5)
    with small_on_purpose():
        image = camera.render(source, flow, polarization=ag.Polarization(fraction=0.5)).layer(0)
    weights = intensities(camera, source, flow, 0) * 0.2**2
    assert image.stokes("Q").flux == pytest.approx(0.5 * weights @ np.cos(2 * light.evpa), abs=1e-5 * image.flux)
    with pytest.raises(ag.AccuracyWarning, match="another field"):
        camera.render(source, flow, polarization=ag.Polarization("toroidal"))
    with pytest.raises(ag.InputError, match="needs a field"):
        camera.render(PROFILE, flow, polarization=ag.Polarization())


def test_a_density_is_scaled_to_a_flux_which_fits_files_keep(tmp_path):
    from astropy.io import fits

    camera = ag.Camera.for_baselines(M87, 40, 2, 28, tolerance=1e-4)
    flaring = replace(plasma(), density=1e7 * (PROFILE + ag.HotSpot(4, 1.2)))
    source = ag.scale_to_flux(flaring, camera, PAPER_FLOW, 0.4, times := np.arange(0, 50, 5))
    assert camera.movie(source, PAPER_FLOW, times).light_curve().sum(axis=1).mean() == pytest.approx(0.4, rel=2e-5)
    image = pickle.loads(pickle.dumps(camera.render(source.at(345), PAPER_FLOW)))
    ag.write_fits(image, tmp_path / "image.fits", ag.Sky(flux=5), 32)
    data, header = fits.getdata(tmp_path / "image.fits", header=True)
    assert (data.sum(), header["FREQ"], image.frequency) == (pytest.approx(image.flux, 1e-5), 345e9, 345)
    with pytest.raises(ag.InputError, match="turns opaque"):
        ag.scale_to_flux(plasma(), camera, PAPER_FLOW, 1000)


def test_cold_plasma_and_plasmas_that_are_added_draw_a_warning():
    camera = ag.Camera.for_baselines(M87, 10, 1, 28, tolerance=1e-3)
    with pytest.warns(ag.AccuracyWarning, match=r"100% of the light .*Θ < 1"):
        camera.render(replace(plasma(), temperature=5e9, strength=3000 * ag.PowerLaw(-1)), PAPER_FLOW)
    with pytest.warns(ag.AccuracyWarning, match="do not absorb each other"):
        camera.render(plasma() + plasma(), PAPER_FLOW)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: plasma() + PROFILE, "units differ.*janskys at 230 GHz, and arbitrary"),
        (lambda: 2 * plasma() + plasma(frequency=86), "230 GHz, and janskys at 86"),
        (lambda: ag.PowerLawSynchrotron(plasma(), FIELD, 1), "profile must be a function of place"),
        (lambda: ag.PowerLawSynchrotron(PROFILE, FIELD, -2), "index"),
        (lambda: replace(plasma(), temperature=-1), "temperature must be a positive"),
        (lambda: plasma(frequency=230e9), "frequency must be .* to 1e"),
        (lambda: ag.BoostedFlow(1, 0), "below 1"),
        (lambda: ag.FluidField(0, 0, 0), "no direction"),
        (lambda: ag.DoublePowerLaw(0, 1, 1), "peak"),
    ],
)
def test_bad_sources_are_refused(make, message):
    with pytest.raises(ag.InputError, match=message):
        make()

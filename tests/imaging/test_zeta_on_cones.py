"""ζ applies to light that has made half an orbit, so the flux is continuous as the observer passes through a cone."""

import numpy as np
import pytest
import scipy
from support.helpers import coarse_on_purpose

import aartgpu as ag

pytestmark = [coarse_on_purpose, pytest.mark.filterwarnings("ignore:band . is only")]

FLOW, DISK = ag.BoostedFlow(0.4, 120), ag.JohnsonSU(cutoff=6)


def fitted(view, cones):
    return ag.Camera.for_baselines(view, 1, 4, 28, tolerance=1e-2, cones=cones).render(DISK, FLOW).flux


def cartesian(view, cones):
    return ag.Camera(view, 28, [0.35] * 4, cones=cones).render(DISK, FLOW).flux


def film(view, cones):
    return ag.Film(view, DISK, FLOW, 0, 12, 24, layers=4, cones=cones)[0].sum()


def assert_continuous(flux_of, inclination, cones):
    fluxes = [flux_of(ag.View(0.6, inclination + step), cones) for step in (-1e-6, 0, 1e-6)]
    assert np.ptp(fluxes) < 2e-3 * max(fluxes)  # the last layer holds different faint images on the two sides


@pytest.mark.parametrize("flux_of", [fitted, cartesian])
@pytest.mark.parametrize(("inclination", "cones"), [(60, [60]), (120, [60]), (90, [60]), (145, [35, 145])])
def test_the_flux_is_continuous_at_a_cone_at_its_mirror_image_and_edge_on(flux_of, inclination, cones):
    assert_continuous(flux_of, inclination, cones)


def test_the_flux_of_a_film_is_continuous():
    assert_continuous(film, 60, [60])


def just_outside(backend):
    return ag.Camera(ag.View(0.6, 61), 28, [1], backend, cones=[60, 120]).render(DISK, FLOW, zeta=100).flux


def test_the_kernels_give_zeta_to_the_same_rays_as_numpy(compiled):
    assert just_outside(compiled) == pytest.approx(just_outside("numpy"), rel=1e-5)


def test_the_cuda_path_gives_zeta_to_the_same_rays_as_numpy(emulated):
    assert just_outside("cuda") == pytest.approx(just_outside("numpy"), rel=1e-5)


def half_orbits_before_crossings(view, alpha, beta, cone):
    """Integrate u = cos θ back from the observer, and give the Mino times of the crossings over half its period."""
    a, theta = view.spin, np.radians(view.inclination)
    lam2 = (alpha * np.sin(theta)) ** 2
    eta = (alpha**2 - a * a) * np.cos(theta) ** 2 + beta**2

    def rates(_, state):
        """This follows from u'² = η - (η + λ² - a²) u² - a² u⁴."""
        return state[1], -(eta + lam2 - a * a) * state[0] - 2 * a * a * state[0] ** 3

    events = [lambda _, state: state[0] - np.cos(np.radians(cone)), lambda _, state: state[1]]
    start = np.cos(theta), beta * np.sin(theta)
    crossings, turns = scipy.integrate.solve_ivp(
        rates, (0, 8 / np.sqrt(eta + lam2)), start, events=events, rtol=1e-8
    ).t_events
    return crossings / (turns[1] - turns[0])


@pytest.mark.parametrize(("inclination", "cone"), [(20, 60), (75, 40), (105, 40), (160, 60), (130, 150), (70, 90)])
def test_zeta_weighs_the_rays_that_have_made_half_an_orbit(inclination, cone):
    view = ag.View(0.6, inclination)
    camera = ag.Camera(view, 28, [2] * 2, cones=cone)
    source = ag.CustomSource(lambda r, phi, t: np.exp(-r * r / 8), stationary=True)
    image = camera.render(source, FLOW, zeta=3)
    for n in range(2):
        rays = camera.rays(n)
        light = 2**2 * FLOW.redshift(rays) ** 3 * np.exp(-(rays.r**2) / 8)
        bright = np.flatnonzero(light > 1e-5 * light.max(initial=0))
        halves = [half_orbits_before_crossings(view, rays.alpha[k], rays.beta[k], cone)[n] for k in bright]
        want = light[bright] @ np.where(np.greater(halves, 1), 3, 1)
        assert image.layer(n).flux == pytest.approx(want, rel=1e-3)

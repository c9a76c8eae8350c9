import numpy as np
import pytest
from support.helpers import M87, PAPER_FLOW, turn

import aartgpu as ag

DISK = ag.JohnsonSU(cutoff=3)


def test_far_from_the_hole_light_is_polarized_across_the_projected_field(backend):
    angle = np.linspace(0.1, 6, 9)
    rays = ag.trace(ag.View(0.5, 0), 1e5 * np.cos(angle), 1e5 * np.sin(angle), backend=backend)
    # A tick at EVPA χ points along the screen angle χ + 90°.
    assert turn(ag.evpa(rays, ag.Flow(), "radial") - angle, np.pi).max() < 1e-4
    assert turn(ag.evpa(rays, ag.Flow(), "toroidal") - angle - np.pi / 2, np.pi).max() < 1e-4
    tilted = ag.trace(ag.View(0.5, 35), 1e5 * np.cos(angle), 1e5 * np.sin(angle), backend=backend)
    np.testing.assert_allclose(ag.polarize_rays(tilted, ag.Flow(), "vertical").pitch_angle, np.radians(35), atol=5e-3)


def test_kappa_has_the_norm_of_a_unit_vector(backend):
    rays = ag.trace(M87, *ag.critical_curve(M87, np.arange(0, 360, 20)) * 1.001, 1, backend)
    nu = rays.alpha + 0.94 * np.sin(np.radians(17))
    np.testing.assert_allclose(abs(ag.polarize_rays(rays, PAPER_FLOW, (1, 2, 3)).kappa), np.hypot(nu, rays.beta))


@pytest.mark.parametrize("synchrotron", [False, True])
def test_stokes_images_sum_the_rays_of_every_layer(camera, synchrotron):
    def field(r, phi):
        return np.cos(phi), 0.3, 1 / r

    image, want = camera.render(DISK, PAPER_FLOW, polarization=ag.Polarization(field, 0.4, synchrotron)), 0
    for n in 0, 1:
        light = ag.polarize_rays(camera.rays(n), PAPER_FLOW, field)
        flux = camera._nodes.backend.to_host(image.layer(n)._frame.flux)
        want += (0.4 * flux * np.sin(light.pitch_angle) ** (2 * synchrotron) * np.exp(2j * light.evpa)).sum()
    got = [image.stokes(name).visibility(0, 0)[0, 0].real for name in "QU"]
    assert complex(*got) == pytest.approx(want, abs=1e-6 * image.flux)


def test_a_hot_spot_in_a_toroidal_field_draws_two_qu_loops_an_orbit():
    view, period = ag.View(0, 10), 2 * np.pi * 8**1.5
    movie = ag.Camera(view, 30, [0.2]).movie(
        ag.HotSpot(8), ag.Flow(), np.linspace(0, period, 25), polarization=ag.Polarization("toroidal")
    )
    loop = movie.light_curve("Q")[:, 0] + 1j * movie.light_curve("U")[:, 0]
    assert np.diff(np.unwrap(np.angle(loop))).sum() == pytest.approx(4 * np.pi, abs=1e-3)


def test_misuse_is_named(camera):
    with pytest.raises(ag.InputError, match="polarization="):
        camera.render(DISK, PAPER_FLOW).stokes("Q")
    with pytest.raises(ag.InputError, match="no direction"):
        ag.Polarization((0, 0, 0))
    with pytest.raises(ag.InputError, match="did you mean 'toroidal'"):
        ag.Polarization("toroid")

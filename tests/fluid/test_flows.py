import numpy as np
import pytest
from support.helpers import M87, PAPER_FLOW

import aartgpu as ag


@pytest.mark.parametrize("a", [-0.9, 0, 0.7])
def test_keplerian_orbits_and_free_fall_have_their_closed_forms(a):
    view = ag.View(a, 30)
    r = np.geomspace(view.isco, 1e3, 30)
    np.testing.assert_allclose(ag.Flow().velocity(view, r), [1 / (r**1.5 + a), 0 * r], rtol=1e-12)
    r = view.outer_horizon + np.geomspace(1e-3, 1e3, 30)
    delta = r * r - 2 * r + a * a
    pi = (r * r + a * a) ** 2 - a * a * delta
    np.testing.assert_allclose(
        ag.Flow(0.5, 0, 0).velocity(view, r),
        [2 * a * r / pi, delta / pi * np.sqrt(2 * r * (r * r + a * a))],
        rtol=1e-11,
    )


def test_the_plunge_starts_without_cancellation():
    view = ag.View(0, 30)
    r = 6 - np.geomspace(1e-9, 3, 12)
    u_r, u_t = ((6 - r) / r) ** 1.5 / 3, np.sqrt(8 / 9) / (1 - 2 / r)
    np.testing.assert_allclose(ag.Flow().velocity(view, r)[1], u_r / u_t, rtol=1e-10)


def test_the_whole_family_is_timelike_with_a_positive_redshift(backend):
    generator = np.random.default_rng(0)
    for spin in (*generator.uniform(-1, 1, 25), 0.999999, -0.999999):
        view, flow = (
            ag.View(spin, generator.uniform(0, 180)),
            ag.Flow(*generator.choice([0, 1, *generator.random(3)], 3)),
        )
        rays = ag.trace(view, *generator.uniform(-8, 8, (2, 300)), backend=backend)
        g = flow.redshift(rays)
        assert (np.isnan(g) == np.isnan(rays.r)).all() and np.nanmin(g) > 0


def test_beloborodovs_rays_have_a_bounded_redshift_even_where_no_such_photon_exists(backend):
    view, screen = ag.View(0.94, 80), np.random.default_rng(0).uniform(-8, 8, (2, 20_000))
    exact, rough = (ag.trace(view, *screen, backend=backend, tracer=tracer) for tracer in ("exact", "beloborodov"))
    g = PAPER_FLOW.redshift(rough)
    assert np.nanmin(g) > 0 and np.nanmax(g) < 1.2 * np.nanmax(PAPER_FLOW.redshift(exact))
    assert (np.isnan(ag.evpa(rough, PAPER_FLOW, "radial")) == np.isnan(rough.r)).all()


def test_a_users_flow_gives_the_same_redshift(backend):
    rays = ag.trace(M87, *np.random.default_rng(1).uniform(-6, 6, (2, 300)), backend=backend)
    own = ag.CustomFlow(lambda r: PAPER_FLOW.velocity(M87, r))
    np.testing.assert_allclose(own.redshift(rays), PAPER_FLOW.redshift(rays), rtol=1e-8)


def test_a_flow_that_is_not_timelike_says_where(camera):
    with pytest.raises(ag.InputError, match=r"not timelike between r = 1\.3\d* and 1\.99"):
        camera.render(ag.JohnsonSU(), lambda r: (0, 0))  # nothing stands still inside the ergosphere


def test_bad_flows_are_named():
    with pytest.raises(ag.InputError, match=r"xi .* from 0 to 1, not 1\.1"):
        ag.Flow(xi=1.1)
    with pytest.raises(ag.InputError, match="spin"):
        ag.Flow().velocity(ag.View(1, 10), 3)
    with pytest.raises(ag.InputError, match="pair"):
        ag.CustomFlow(lambda r: r).velocity(M87, [3, 4])

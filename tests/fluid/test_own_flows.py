"""A flow that a user derives from `BaseFlow` works wherever a built-in one does, and what it returns is checked."""

from dataclasses import dataclass

import numpy as np
import pytest
from support.helpers import coarse_on_purpose

import aartgpu as ag

pytestmark = [coarse_on_purpose, pytest.mark.filterwarnings("ignore:the source is still", "ignore:band . is only")]

VIEW = ag.View(0.6, 60)
DISK = ag.JohnsonSU(cutoff=6)
POWER_LAW = ag.PowerLawSynchrotron(DISK, ag.FluidField(1, 2, 3), 1)
FREE_FALL = ag.Flow(beta_r=0, beta_phi=0)


@dataclass(frozen=True)
class SpiralInfall(ag.BaseFlow):
    """Equatorial geodesics with u_t = -1 and u_φ = `ell`."""

    ell: float

    def four_velocity(self, view, r, cone=90.0):
        assert isinstance(r, np.ndarray) and r.ndim == 1 and (r > view.outer_horizon).all() and cone == 90
        a = view.spin
        delta = r**2 - 2 * r + a**2
        u_t = (r**2 + a**2 + 2 * a * (a - self.ell) / r) / delta
        u_r = -np.sqrt(2 / r - self.ell**2 / r**2 + 2 * (self.ell - a) ** 2 / r**3)
        return u_t, u_r, (self.ell + 2 * (a - self.ell) / r) / delta / u_t


@dataclass(frozen=True)
class Dragged(ag.BaseFlow):
    """The observers without angular momentum, from the textbook's metric. They are `BoostedFlow(0, 0)`."""

    equatorial_only = False
    cacheable = True

    def four_velocity(self, view, r, cone=90.0):
        a = view.spin
        delta = r**2 - 2 * r + a**2
        sigma = r**2 + (a * np.cos(np.radians(cone))) ** 2
        pi = (r**2 + a**2) ** 2 - delta * (a * np.sin(np.radians(cone))) ** 2
        return np.sqrt(pi / (sigma * delta)), 0, 2 * a * r / pi


class FallingInstead(ag.Flow):
    """It claims that it may be cached, which must not send it to the kernel that knows only its three numbers."""

    cacheable = True

    def four_velocity(self, view, r, cone=90.0):
        return FREE_FALL.four_velocity(view, r, cone)


def everything_seen(flow, backend, cones=90):
    """Give what cameras, polarization, hot spots and films make of a flow."""
    camera = ag.Camera(VIEW, 28, [0.7, 0.35], backend, cones=cones)
    return [
        camera.render(DISK, flow).to_grid(10),
        camera.render(POWER_LAW, flow, polarization=ag.Polarization()).stokes("Q").to_grid(10),
        camera.render(ag.HotSpot(6, 1.2, motion="flow"), flow, 5).to_grid(10),
        ag.Film(VIEW, DISK, flow, 0, 12, 20, backend, layers=1, cones=cones)[0],
    ]


def assert_seen_alike(flow, other, backend, cones=90):
    *images, film = everything_seen(flow, backend, cones)
    *other_images, other_film = everything_seen(other, backend, cones)
    for got, want in zip(images, other_images, strict=True):
        np.testing.assert_allclose(got, want, atol=1e-5 * abs(want).max())
    np.testing.assert_allclose(film, other_film, atol=0.02 * other_film.max())  # a film plans its rays by the flow


def assert_redshift_is_that_of_the_geodesics(backend):
    """Geodesics of unit energy have -r² p·u = (P P' + sign_r √(R R')) / Δ - (λ - a)(ℓ - a), with P = r² + a² - aλ."""
    a = VIEW.spin
    ell = 2.5
    rays = ag.trace(VIEW, *np.random.default_rng(0).uniform(-8, 8, (2, 300)), backend=backend)
    r = rays.r
    lam = -rays.alpha * np.sin(np.radians(VIEW.inclination))
    eta = (rays.alpha**2 - a**2) * np.cos(np.radians(VIEW.inclination)) ** 2 + rays.beta**2
    delta = r**2 - 2 * r + a**2
    photon = r**2 + a**2 - a * lam
    gas = r**2 + a**2 - a * ell
    potentials = (photon**2 - delta * (eta + (lam - a) ** 2)) * (gas**2 - delta * (r**2 + (ell - a) ** 2))
    want = r**2 / ((photon * gas + rays.sign_r * np.sqrt(potentials)) / delta - (lam - a) * (ell - a))
    assert 0 < np.isnan(want).sum() < 100
    np.testing.assert_allclose(SpiralInfall(ell).redshift(rays), want, rtol=1e-9)


def test_the_redshift_of_a_new_flow_has_its_closed_form(backend):
    assert_redshift_is_that_of_the_geodesics(backend)


def test_a_new_flow_gets_numpy_arrays_on_the_cuda_path(emulated):
    assert_redshift_is_that_of_the_geodesics("cuda")


def test_infall_without_angular_momentum_looks_as_the_built_in_free_fall_does(backend):
    assert_seen_alike(SpiralInfall(0), FREE_FALL, backend)


def test_an_overridden_four_velocity_takes_effect_everywhere(backend):
    assert_seen_alike(FallingInstead(), FREE_FALL, backend)


def test_a_new_flow_holds_on_cones(backend):
    assert_seen_alike(Dragged(), ag.BoostedFlow(0, 0), backend, [50, 130])


@pytest.mark.parametrize("flow", [SpiralInfall(0), FallingInstead()])
def test_a_new_flow_shears_a_field(backend, flow):
    got, want, keplerian = (
        ag.matern_field(VIEW, each, (4, 12, 12), 8, 12, backend=backend).values for each in (flow, FREE_FALL, ag.Flow())
    )
    assert abs(got - want).max() < 1e-4 < 1e-2 < abs(got - keplerian).max()


def test_what_is_kept_for_one_cone_is_not_used_for_another():
    spot = ag.HotSpot(2.5, 0.8, motion="flow")
    for cone in 20, 90:
        camera = ag.Camera(VIEW, 28, [0.35], cones=cone)
        got = camera.render(spot, Dragged(), 60).centroid
        np.testing.assert_allclose(got, camera.render(spot, ag.BoostedFlow(0, 0), 60).centroid, atol=1e-4)


@pytest.mark.parametrize("base", [ag.BaseFlow, ag.Flow])
@pytest.mark.parametrize("promise", [False, True])
def test_a_flow_is_cached_only_if_it_says_that_it_may_be(base, promise):
    calls = []

    class Counted(base):
        def four_velocity(self, view, r, cone=90.0):
            calls.append(len(r))
            return FREE_FALL.four_velocity(view, r)

    if promise:
        Counted.cacheable = True
    camera = ag.Camera(VIEW, 28, [1])
    flow = Counted()
    camera.render(DISK, flow)
    calls.clear()
    camera.render(DISK, flow)
    assert bool(calls) != promise


@pytest.mark.parametrize("flow", [ag.Flow(0.9, 0.8, 0.7), ag.BoostedFlow(0.6, 130), ag.CustomFlow(lambda r: (0, 0.1))])
def test_the_built_in_flows_have_normalized_four_velocities(flow):
    a = VIEW.spin
    r = np.array([[3.0, 4.0], [9.0, 50.0]])
    u_t, u_r, omega = flow.four_velocity(VIEW, r)
    norm = u_t**2 * ((r**2 + a**2) * omega**2 + 2 / r * (1 - a * omega) ** 2 - 1) + (r * u_r) ** 2 / (
        r**2 - 2 * r + a**2
    )
    np.testing.assert_allclose(norm, -1, rtol=1e-12)
    np.testing.assert_array_equal(flow.velocity(VIEW, r), [omega, -u_r / u_t])


@pytest.mark.parametrize("spin", [-0.999999, 0, 0.6, 0.999999])
def test_a_right_flow_is_accepted_from_next_to_the_horizon_to_far_away(spin):
    view = ag.View(spin, 60)
    r = view.outer_horizon + np.geomspace(1e-11, 1e11, 200)
    for flow in SpiralInfall(1), Dragged(), FallingInstead():
        assert np.isfinite(flow.velocity(view, r)).all()


@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        (lambda t, r, w: None, r"Spoilt\.four_velocity must return the triple .* not NoneType"),
        (lambda t, r, w: t, "must return the triple .* not ndarray"),
        (lambda t, r, w: (t, r, 0, w), "must return the triple .* not 4 values"),
        (lambda t, r, w: (t, r[:2], w), r"returned u_r of shape \(2,\) for radii of shape \(3,\)"),
        (lambda t, r, w: (t, r, 1j * w), r"the omega of Spoilt\.four_velocity must hold real numbers"),
        (lambda t, r, w: (t, np.nan, w), "must return a finite u_r, not nan at r = 3"),
        (lambda t, r, w: (np.inf, r, w), "must return a finite u_t"),
        (lambda t, r, w: (-t, r, w), "must return a positive u_t"),
        (lambda t, r, w: (t, r, w * t), "is not normalized"),
        (lambda t, r, w: (1.001 * t, r, w), "is not normalized"),
        (lambda t, r, w: (t * [np.nan, np.nan, 1], r, w), "is not timelike between r = 3 and 4"),
    ],
)
def test_a_bad_four_velocity_is_refused_by_name(spoil, message):
    class Spoilt(ag.BaseFlow):
        def four_velocity(self, view, r, cone=90.0):
            return spoil(*SpiralInfall(2).four_velocity(view, r))

    with pytest.raises(ag.InputError, match=message):
        Spoilt().velocity(VIEW, [3, 4, 5])


def test_a_flow_that_cannot_serve_is_refused():
    @dataclass
    class Unhashable(ag.BaseFlow):
        cacheable = True
        four_velocity = Dragged.four_velocity

    class Everywhere(ag.Flow):
        equatorial_only = False

    camera = ag.Camera(VIEW, 28, [1])
    with pytest.raises(TypeError, match="four_velocity"):
        ag.BaseFlow()
    with pytest.raises(ag.InputError, match="not the class itself"):
        camera.render(DISK, Dragged)
    with pytest.raises(ag.InputError, match="Unhashable is cacheable but cannot be hashed"):
        camera.render(DISK, Unhashable())
    for flow in SpiralInfall(0), Everywhere():
        with pytest.raises(ag.InputError, match="is defined only on the equator, not on a cone of 50"):
            flow.redshift(ag.trace(VIEW, 5, 4, cone=50))


@dataclass(frozen=True)
class SlowerInTheSouth(ag.BaseFlow):
    equatorial_only = False

    def four_velocity(self, view, r, cone=90.0):
        return ag.BoostedFlow(0.4 if cone < 90 else 0.2, 90).four_velocity(view, r, cone)


def test_a_spot_cannot_follow_a_flow_that_differs_between_mirrored_cones():
    camera = ag.Camera(VIEW, 28, [1], cones=[70, 110])
    with pytest.raises(ag.InputError, match=r"different rates on the cones \[70.0, 110.0\]"):
        camera.render(ag.HotSpot(5, 1), SlowerInTheSouth())
    assert camera.render(ag.HotSpot(5, 1, angular_velocity=0.05), SlowerInTheSouth()).flux > 0


def test_an_attribute_that_equality_leaves_out_is_never_lost_to_a_cache():
    class Orbiting(Dragged):
        def __init__(self, speed):
            object.__setattr__(self, "speed", speed)

        def four_velocity(self, view, r, cone=90.0):
            return ag.BoostedFlow(self.speed, 90).four_velocity(view, r, cone)

    class Mutable(ag.BaseFlow):
        cacheable = True
        four_velocity = Orbiting.four_velocity

    camera = ag.Camera(VIEW, 28, [1])
    mutable = Mutable()
    for speed in 0.1, 0.6:
        mutable.speed = speed
        expected = camera.render(DISK, ag.BoostedFlow(speed, 90)).flux
        assert camera.render(DISK, Orbiting(speed)).flux == pytest.approx(expected, rel=1e-6)
        assert camera.render(DISK, mutable).flux == pytest.approx(expected, rel=1e-6)

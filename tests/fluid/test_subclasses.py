"""A subclass's own methods take effect wherever a kernel would otherwise stand in for them."""

from dataclasses import dataclass

import numpy as np
import pytest
from support.helpers import coarse_on_purpose

import aartgpu as ag

pytestmark = [coarse_on_purpose, pytest.mark.filterwarnings("ignore:the source is still", "ignore:band . is only")]

VIEW, DISK, FIELD = ag.View(0.6, 60), ag.JohnsonSU(cutoff=6), ag.FluidField(1, 2, 3)
POWER_LAW = ag.PowerLawSynchrotron(DISK, FIELD, 1)


@dataclass(frozen=True)
class Slowed(ag.Flow):
    slowing: float = 2.0

    def velocity(self, view, r):
        omega, infall = super().velocity(view, r)
        return omega * (1 - 0.1 * (1 - 2 / r).clip(0)), infall / self.slowing


class Reversed(ag.BoostedFlow):
    """It moves as the plain flow with the opposite radial velocity does."""

    def velocity(self, view, r):
        omega, infall = super().velocity(view, r)
        return omega, -infall


def halved(base):
    class Halved(base):
        def redshift(self, rays):
            assert isinstance(rays.r, np.ndarray)
            return super().redshift(rays) / 2

    return Halved


def slowed(r):
    omega, infall = ag.Flow(0.8, 0.9).velocity(VIEW, r)
    return omega * (1 - 0.1 * (1 - 2 / r).clip(0)), infall / 2


def everything_seen(flow, backend, cones=90, motion="circular"):
    """Give what cameras, films, hot spots and polarization make of a flow."""
    camera = ag.Camera(VIEW, 28, [0.7, 0.35], backend, cones=cones)
    spot = ag.HotSpot(6, 1.2, motion=motion)
    return [
        camera.render(DISK, flow).centroid,
        camera.render(POWER_LAW, flow, polarization=ag.Polarization()).stokes("Q").flux,
        camera.render(spot, flow, 10).centroid,
        ag.Film(VIEW, DISK, flow, 0, 12, 20, backend, layers=1, cones=cones)[0],
    ]


def assert_all_close(got, want):
    for first, second in zip(got, want, strict=True):
        np.testing.assert_allclose(first, second, atol=1e-4 * np.abs(second).max())


def test_an_overridden_velocity_is_that_of_a_custom_flow(backend):
    assert_all_close(everything_seen(Slowed(0.8, 0.9), backend), everything_seen(ag.CustomFlow(slowed), backend))


def test_an_overridden_velocity_holds_on_cones():
    got = everything_seen(Reversed(0.4, 80), "auto", [50, 130], "flow")
    assert_all_close(got, everything_seen(ag.BoostedFlow(0.4, 100), "auto", [50, 130], "flow"))


def test_an_overridden_velocity_shears_a_field(backend):
    got, want, plain = (
        ag.matern_field(VIEW, flow, (4, 12, 12), 8, 12, backend=backend).values
        for flow in (Slowed(0.8, 0.9), slowed, ag.Flow(0.8, 0.9))
    )
    assert abs(got - want).max() < 1e-4 < 1e-2 < abs(got - plain).max()


def test_an_overridden_redshift_scales_every_source_by_its_power(backend):
    assert_halving_scales_by_powers(backend, ag.Flow, (), 90)


@pytest.mark.parametrize(
    ("base", "arguments", "cone"), [(ag.BoostedFlow, (0.4, 120), 70), (ag.CustomFlow, (slowed,), 90)]
)
def test_an_overridden_redshift_holds_for_the_other_flows(base, arguments, cone):
    assert_halving_scales_by_powers("auto", base, arguments, cone)


def test_an_overridden_redshift_gets_numpy_arrays_on_the_cuda_path(emulated):
    assert_halving_scales_by_powers("cuda", ag.Flow, (), 90)


def assert_halving_scales_by_powers(backend, base, arguments, cone):
    camera = ag.Camera(VIEW, 28, [1], backend, cones=cone)
    with_photon = ag.CustomSource(lambda r, phi, t, photon: np.exp(-r) * photon.redshift**2, with_photon=True)

    def fluxes(flow):
        films = [ag.Film(VIEW, each, flow, 0, 8, 20, backend, layers=1, cones=cone) for each in (DISK, POWER_LAW)]
        images = [camera.render(each, flow) for each in (DISK, POWER_LAW, with_photon)]
        return np.array([*(film[0].sum() for film in films), *(image.flux for image in images)])

    ratio = fluxes(base(*arguments)) / fluxes(halved(base)(*arguments))
    np.testing.assert_allclose(ratio, 2.0 ** np.array([3, 4, 3, 4, 2]), rtol=3e-3)  # a film plans its rays by the flow


def test_a_subclass_that_changes_is_not_served_from_what_a_camera_keeps():
    class Dimmed(ag.Flow):
        factor = 1

        def redshift(self, rays):
            return self.factor * super().redshift(rays)

    camera, flow = ag.Camera(VIEW, 28, [1]), Dimmed()
    before = camera.render(DISK, flow).flux
    flow.factor = 0.5
    assert camera.render(DISK, flow).flux == pytest.approx(before / 8, rel=1e-6)


def test_a_bad_result_of_a_subclass_is_refused_by_name():
    class TooFast(ag.Flow):
        def velocity(self, view, r):
            return 1.0, 0.0

    class Negative(ag.Flow):
        def redshift(self, rays):
            return -super().redshift(rays)

    camera = ag.Camera(VIEW, 28, [1])
    with pytest.raises(ag.InputError, match=r"TooFast.* is not timelike"):
        camera.render(DISK, TooFast())
    with pytest.raises(ag.InputError, match=r"Negative\.redshift must not be negative"):
        camera.render(DISK, Negative())


def test_a_view_may_move_the_isco_but_not_a_horizon():
    class WideGap(ag.View):
        isco = 7.0

    class Swollen(ag.View):
        outer_horizon = 3.0

    view = WideGap(0.6, 60)
    assert ag.Flow().velocity(view, 6.0)[1] > 0 == ag.Flow().velocity(VIEW, 6.0)[1]
    got = ag.Film(view, DISK, ag.Flow(), 0, 12, 20, layers=1)[0]
    want = ag.Film(VIEW, DISK, lambda r: ag.Flow().velocity(view, r), 0, 12, 20, layers=1, quality=2)[0]
    assert abs(got - want).max() < 0.01 * want.max()
    with pytest.raises(ag.InputError, match="Swollen overrides outer_horizon"):
        ag.trace(Swollen(0.6, 60), 3, 4)


def test_a_camera_of_ones_own_is_the_one_that_is_scaled_and_checked():
    class Doubling(ag.Camera):
        def movie(self, source, *arguments, **options):
            return super().movie(2 * source, *arguments, **options)

        def render(self, source, *arguments, **options):
            return super().render(2 * source, *arguments, **options)

    plasma = ag.ThermalSynchrotron(1e5 * DISK, 1e11, 8, "toroidal")
    camera = Doubling.for_baselines(VIEW, 1, 1, 28, tolerance=1e-2, source=plasma)
    scaled = ag.scale_to_flux(plasma, camera, ag.Flow(), 0.5)
    assert camera.render(scaled, ag.Flow()).flux == pytest.approx(0.5, rel=2e-5)
    assert ag.check_convergence(camera, DISK, ag.Flow(), (0, 1)).resolution < 1e-2


def test_subclasses_may_add_fields():
    @dataclass(frozen=True)
    class NamedField(ag.FluidField):
        name: str = "helix"

    @dataclass(frozen=True)
    class NamedCorrelations(ag.Correlations):
        name: str = "paper"

    rays = ag.trace(VIEW, 5, 4)
    assert ag.evpa(rays, ag.Flow(), NamedField(1, 2, 3)) == ag.evpa(rays, ag.Flow(), FIELD)
    got, want = (ag.matern_field(VIEW, ag.Flow(), (2, 8, 8), correlations=each) for each in (NamedCorrelations(), None))
    np.testing.assert_array_equal(got.values, want.values)

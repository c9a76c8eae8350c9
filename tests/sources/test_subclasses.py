"""`Source` as an interface: a user's subclass works wherever a source does, and built-in sources answer `evaluate`."""

import pickle
from dataclasses import dataclass

import numpy as np
import pytest
from support.helpers import M87, PAPER_FLOW, small_on_purpose

import aartgpu as ag
from aartgpu._backend.select import get_backend
from aartgpu._backend.user_code import is_users
from aartgpu._sources.base import intensity_at


def two_arms(r, phi, t):
    return np.exp(-((r / 4) ** 2)) * (1 + np.cos(2 * (phi - 0.04 * t)))


@dataclass  # which leaves it without a hash
class TwoArms(ag.Source):
    def evaluate(self, r, phi, t):
        return two_arms(r, phi, t)


class PreparedArms(ag.Source):
    def prepare(self, points):
        def sample(time, out, add):
            flux = points.weight * two_arms(*map(points.backend.to_host, (points.r, points.phi, points.t + time)))
            out[:] = out + flux if add else flux

        return sample


def small_camera(backend):
    return ag.Camera(M87, 24, [0.4, 0.2], backend)


def picture(backend, source):
    with small_on_purpose():
        return small_camera(backend).render(source, PAPER_FLOW).to_grid(32)


def first_frame(backend, source, times=0):
    with small_on_purpose():
        return ag.Film(M87, source, PAPER_FLOW, times, 16, 20, backend, layers=2, quality=0.25)[0]


def assert_close(got, want, tolerance=1e-5):
    assert want.max() > 0
    np.testing.assert_allclose(got, want, rtol=0, atol=tolerance * want.max())


def test_evaluate_is_enough_for_a_movie_and_for_sums_and_multiples(backend):
    def frames(source):
        with small_on_purpose():
            movie = small_camera(backend).movie(ag.JohnsonSU() + 2 * source, PAPER_FLOW, [0, 20])
            return np.array([frame.to_grid(32) for frame in movie])

    got = frames(TwoArms())
    assert_close(got, frames(ag.CustomSource(two_arms)))
    assert abs(got[1] - got[0]).max() > 0.01 * got.max()


def test_evaluate_is_enough_for_a_fitted_camera(backend):
    def image(source):
        return ag.Camera.for_baselines(M87, 10, layers=2, source=source, backend=backend).render(source, PAPER_FLOW)

    assert_close(image(TwoArms()).to_grid(32), image(two_arms).to_grid(32))


@pytest.mark.parametrize("times", [0, [0, 1, 2]], ids=["one frame", "kept rays"])
def test_evaluate_is_enough_for_a_film(backend, times):
    assert_close(first_frame(backend, TwoArms(), times), first_frame(backend, two_arms, times))


@pytest.mark.parametrize("name", ["numpy", "native"])
def test_prepare_is_enough_too(name):
    assert_close(picture(name, PreparedArms()), picture(name, two_arms))
    assert_close(first_frame(name, PreparedArms()), first_frame(name, two_arms))
    with pytest.raises(ag.InputError, match="PreparedArms cannot be evaluated from r, phi and t alone"):
        PreparedArms().evaluate(5, 0, 0)


def test_a_subclass_can_be_built_on_a_built_in_source(backend):
    class Halved(ag.Source):
        is_stationary = True

        def evaluate(self, r, phi, t):
            return ag.JohnsonSU(mu=M87.inner_horizon).evaluate(r, phi, t) / 2

    assert_close(picture(backend, Halved()), picture(backend, 0.5 * ag.JohnsonSU()))
    assert first_frame(backend, Halved()).max() > 0


def test_evaluate_gets_flat_numpy_arrays_and_is_called_once_if_stationary(backend):
    class Counted(ag.Source):
        def __init__(self):
            self.is_stationary = True
            self.calls = []

        def evaluate(self, r, phi, t):
            assert type(r) is np.ndarray and r.shape == phi.shape == t.shape == (3,)
            assert abs(phi).max() <= np.pi
            self.calls.append(t)
            return 2.0

    source = Counted()
    chosen = get_backend(backend)
    with chosen.active():
        at_time = intensity_at(chosen, source, M87, PAPER_FLOW, np.array([3.0, 4, 5]), np.array([0.0, 7, -40]))
        for time in 0, 10:
            np.testing.assert_array_equal(chosen.to_host(at_time(time)), [2, 2, 2])
    assert len(source.calls) == 1


@pytest.mark.parametrize(
    ("result", "message"),
    [
        (lambda r: -r, "Faulty.evaluate must return intensities from 0 to 1e30"),
        (lambda r: r * np.nan, "the result of Faulty.evaluate must be finite"),
        (lambda r: np.ones((2, 2)), r"Faulty.evaluate returned shape \(2, 2\)"),
        (lambda r: None, "the result of Faulty.evaluate must hold real numbers"),
    ],
)
def test_the_result_of_evaluate_is_checked(backend, result, message):
    class Faulty(ag.Source):
        def evaluate(self, r, phi, t):
            return result(r)

    with pytest.raises(ag.InputError, match=message):
        picture(backend, Faulty())


def test_on_an_emulated_gpu_evaluate_runs_as_the_users_own_code(emulated):
    class Broken(ag.Source):
        def evaluate(self, r, phi, t):
            raise KeyError("mine")

    assert_close(picture("cuda", TwoArms()), picture("native", two_arms))
    assert_close(first_frame("cuda", TwoArms()), first_frame("native", two_arms), 1e-4)
    with pytest.raises(KeyError, match="mine") as caught:
        picture("cuda", Broken())
    assert is_users(caught.value)


def test_a_subclass_can_state_its_structure_and_its_warnings():
    class Stated(TwoArms):
        def structure(self, context):
            return ag.CustomSource(self.evaluate, finest_scale=0.01, extent=(5, 7)).structure(context)

    class Doubtful(TwoArms):
        def accuracy_warnings(self, context):
            return [f"made for spin 0, not {context.view.spin}"]

    with pytest.warns(ag.AccuracyWarning, match=r"smallest feature \(0.01 M\)"):
        ag.Film(M87, Stated(), PAPER_FLOW, 0, 16, 20, "numpy")
    with pytest.warns(ag.AccuracyWarning, match="made for spin 0, not"):
        ag.Camera.for_baselines(M87, 10, layers=1, backend="numpy").render(Doubtful(), PAPER_FLOW)


def test_a_subclass_that_defines_neither_method_is_refused():
    class Misspelt(ag.Source):
        def intensity(self, r, phi, t):
            return 1.0

    for use in (
        lambda source: picture("numpy", source),
        lambda source: first_frame("numpy", source),
        lambda source: source + ag.JohnsonSU(),
        lambda source: 2 * source,
        lambda source: source.evaluate(5, 0, 0),
    ):
        with pytest.raises(ag.InputError, match="Misspelt does not say what it emits"):
            use(Misspelt())


def test_a_method_in_place_of_is_stationary_and_a_class_in_place_of_a_source_are_refused():
    class WithMethod(TwoArms):
        def is_stationary(self):
            return False

    with pytest.raises(ag.InputError, match=r"WithMethod\.is_stationary must be true or false"):
        picture("numpy", WithMethod())
    with pytest.raises(ag.InputError, match="an instance, not the class itself"):
        picture("numpy", TwoArms)


WITH_KERNELS = [
    ag.JohnsonSU,
    ag.PowerLaw,
    ag.DoublePowerLaw,
    ag.TabulatedProfile,
    ag.HotSpot,
    ag.GriddedSource,
    ag.FluctuatingDisk,
    ag.PowerLawSynchrotron,
    ag.ThermalSynchrotron,
]


@pytest.mark.parametrize("parent", WITH_KERNELS)
def test_an_evaluate_that_kernels_would_ignore_is_refused(parent):
    class Mixin:
        evaluate = TwoArms.evaluate

    message = f"Mine overrides `evaluate`, but a {parent.__name__} is rendered by kernels"
    with pytest.raises(ag.InputError, match=message):
        type("Mine", (parent,), {"evaluate": TwoArms.evaluate})
    with pytest.raises(ag.InputError, match=message):
        type("Mine", (Mixin, parent), {})
    assert issubclass(type("Mine", (parent,), {}), ag.Source)


def test_an_evaluate_over_a_custom_source_takes_effect(backend):
    class Doubled(ag.CustomSource):
        def evaluate(self, r, phi, t):
            return 2 * super().evaluate(r, phi, t)

    assert_close(picture(backend, Doubled(two_arms)), 2 * picture(backend, two_arms))
    with pytest.raises(ag.InputError, match="takes no photon and would be ignored"):
        Doubled(two_arms, with_photon=True)


def test_a_prepare_over_a_built_in_source_takes_effect_in_a_film(backend):
    class Doubled(ag.JohnsonSU):
        def prepare(self, points):
            return super().prepare(points.scaled(2))

    assert_close(first_frame(backend, Doubled()), 2 * first_frame(backend, ag.JohnsonSU()), 1e-4)


def grid_values():
    return np.random.default_rng(1).uniform(0, 1, (4, 16, 16)).astype(np.float32)


EVALUABLE = {
    "Johnson": lambda: ag.JohnsonSU(mu=1, cutoff=6),
    "power law": lambda: ag.PowerLaw(-2, 3),
    "double power law": lambda: ag.DoublePowerLaw(4, 2, 3),
    "table": lambda: ag.TabulatedProfile([3, 5, 7], [0, 1, 0]),
    "spot": lambda: ag.HotSpot(5, 2, phase=30, time=4, angular_velocity=0.1, lifetime=20),
    "grid": lambda: ag.GriddedSource(grid_values(), 20, 14, interpolation="cubic"),
    "disk": lambda: ag.FluctuatingDisk(ag.JohnsonSU(mu=1), ag.Field(grid_values(), 20, 14)),
    "function": lambda: ag.CustomSource(lambda r, phi, t: r * (4 + phi) + t),
    "sum": lambda: 3 * ag.PowerLaw(-1) + TwoArms() + two_arms,
}


@pytest.mark.parametrize("name", EVALUABLE)
def test_a_built_in_source_evaluates_to_what_is_rendered(backend, name):
    source = EVALUABLE[name]()
    r = np.linspace(2, 9, 12)[:, None]
    phi = np.linspace(-7, 7, 9)
    chosen = get_backend(backend)
    with small_on_purpose(), chosen.active():
        rendered = chosen.to_host(intensity_at(chosen, source, M87, PAPER_FLOW, r, phi)(7.0))
    got = source.evaluate(r, phi, 7)
    assert_close(got, rendered.reshape(12, 9))
    assert source.evaluate(r[3, 0], phi[2], 7) == pytest.approx(got[3, 2])
    assert source.evaluate([], 0, 0).shape == (0,)


@pytest.mark.parametrize(
    ("source", "message"),
    [
        (ag.JohnsonSU(), "give mu=view.inner_horizon"),
        (2 * ag.JohnsonSU() + two_arms, "give mu=view.inner_horizon"),
        (ag.HotSpot(6), "the flow sets its motion"),
        (ag.CustomSource(lambda r, phi, t, photon: r, with_photon=True), "the photon depends on the view"),
        (ag.PowerLawSynchrotron(ag.PowerLaw(-2), ag.FluidField(0, 0, 1), 1), "its light depends on the view"),
    ],
)
def test_a_source_that_needs_a_view_or_a_flow_says_so(source, message):
    with pytest.raises(ag.InputError, match=message):
        source.evaluate(5, 0, 0)


@pytest.mark.parametrize(
    ("events", "message"),
    [((0, 0, 0), "r must be positive"), ((5, np.nan, 0), "phi must be finite"), (([4, 5], 0, [1, 2, 3]), "broadcast")],
)
def test_bad_events_are_refused(events, message):
    with pytest.raises(ag.InputError, match=message):
        ag.PowerLaw(-2).evaluate(*events)


def test_a_sum_with_a_subclass_can_be_pickled():
    source = TwoArms() + 2 * ag.PowerLaw(-2)
    assert pickle.loads(pickle.dumps(source)) == source


def test_a_movie_keeps_the_attributes_that_its_source_had():
    class Steady(ag.Source):
        brightness = 1.0

        def evaluate(self, r, phi, t):
            return self.brightness * np.exp(-((r / 4) ** 2))

    camera = ag.Camera(ag.View(0.5, 40), 40, [0.3])
    source = Steady()
    movie = camera.movie(2 * source, ag.Flow(), [0, 10])
    source.brightness = 5.0
    first, second = movie.light_curve()
    assert second == pytest.approx(first)


def test_masked_intensities_are_refused():
    class Masked(ag.Source):
        def evaluate(self, r, phi, t):
            return np.ma.masked_where(r > 6, np.exp(-r))

    with pytest.raises(ag.InputError, match=r"Masked\.evaluate returned masked values"):
        ag.Camera(ag.View(0.5, 40), 40, [1]).render(Masked(), ag.Flow())

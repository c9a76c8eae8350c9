"""Rows, and what is made of them, against closed forms and plain minimisation."""

import itertools
from dataclasses import replace

import numpy as np
import pytest
import scipy
from astropy import units
from astropy.coordinates import AltAz, EarthLocation, SkyCoord
from astropy.time import Time
from astropy.utils import iers
from support.helpers import M87, PAPER_FLOW, small_on_purpose

import aartgpu as ag

SKY = ag.Sky(0.7, 288, mjd=57849)
DISK = ag.JohnsonSU(cutoff=5, steepness=2)
ROWS = ag.coverage("eht2017", ag.Schedule(8, 1800, 600, days=[0.05]), SKY)


@pytest.fixture(scope="module")
def image():
    return ag.Camera.for_baselines(ag.View(0.9, 50), 36, 2, 24, tolerance=1e-4).render(DISK, PAPER_FLOW)


def test_baselines_and_elevations_are_astropys():
    rows = ag.coverage("eht", ag.Schedule(24, 7200, elevations=(20, 70), precession=True), SKY)
    with iers.conf.set_temp("auto_download", False):
        times, source = Time(57849 + np.arange(12) / 12, format="mjd"), SkyCoord(SKY.ra, SKY.dec, unit="deg")
        sites = {each.name: EarthLocation.from_geocentric(*each.place, unit="m") for each in rows.stations}
        places = {name: site.get_gcrs_posvel(times)[0].xyz.to_value("m") for name, site in sites.items()}
        heights = {
            name: source.transform_to(AltAz(obstime=times, location=site)).alt.deg for name, site in sites.items()
        }
    want = [
        (k, *pair)
        for k in range(12)
        for pair in itertools.combinations(sites, 2)
        if all(20 < heights[name][k] < 70 for name in pair)
    ]
    assert want == list(zip(np.rint(12 * (rows.mjd - 57849)), rows.first, rows.second, strict=True))
    axes = [source.directional_offset_by(angle * units.deg, 90 * units.deg).cartesian.xyz.value for angle in (90, 0)]
    u, v = np.dot(axes, np.transpose([places[a][:, k] - places[b][:, k] for k, a, b in want])) * 230 / 299792458
    assert (np.hypot(rows.u - u, rows.v - v) < 1e-4 * rows.baseline).all()
    assert rows.sigma[(rows.first == "AA") & (rows.second == "LM")] == pytest.approx(
        (90 * 600 / (2 * 2e9 * 60)) ** 0.5 / 0.88 / 2**0.5
    )


def test_an_orbit_keeps_keplers_laws_and_hides_behind_the_earth():
    high = ag.Station("HIGH", ag.Orbit(1e6, node=0, anomaly=90, mjd=57849), 1)
    low = ag.Station("LOW", ag.Orbit(26564, eccentricity=0.5, inclination=0, periapsis=180, mjd=57849), 1)
    rows = ag.coverage([low, high], ag.Schedule(12, 30, 30), replace(SKY, ra=0, dec=0, frequency=0.299792458))
    seconds, east = 86400 * (rows.mjd - 57849), 1e6 * rows.u  # in km

    def gravity(_, state):
        return [*state[2:], *(-398600.4418 * state[:2] / np.hypot(*state[:2]) ** 3)]

    start = [-13282, 0, 0, -((398600.4418 * 1.5 / 13282) ** 0.5)]
    x, y = scipy.integrate.solve_ivp(
        gravity, (0, 43200), start, t_eval=np.arange(0, 43200, 30), rtol=1e-10, atol=1e-8
    ).y[:2]
    seen = ~((x < 0) & (abs(y) < 6378.137))
    assert seconds == pytest.approx(30 * np.flatnonzero(seen), abs=1e-3) and not seen.all()
    assert east == pytest.approx(y[seen], abs=0.01)


def test_the_scattering_kernel_is_the_published_one():
    assert ag.scattering_kernel([8, 0, 3], [0, 8, -4]) == pytest.approx([0.212224, 0.597974, 0.702626], abs=1e-6)
    half = 2 * np.log(2) / np.pi / (1.38e-3 * 100**2 * np.pi / 648000) / 1e9  # at 1 m it is the Gaussian of its width
    assert ag.scattering_kernel(half * np.sin(1.4294), half * np.cos(1.4294), 0.299792458) == pytest.approx(
        0.5, rel=1e-4
    )


def test_a_movie_is_seen_at_each_rows_own_time(backend):
    sky, source = replace(SKY, mass=4e6), DISK + ag.HotSpot(5, 1)
    with small_on_purpose():
        camera = ag.Camera(M87, 24, [0.3, 0.1], backend)
        movie = camera.movie(source, PAPER_FLOW, [0, 30])
        seen = ag.observe(movie, rows := ROWS.select(mjd=(0, 57849.1)), sky, noise=False, scattering=True)
        times = (rows.mjd - 57849) * 86400 / (4e6 * 4.925490947e-6)
        mean_flux = camera.movie(source, PAPER_FLOW, np.unique(times)).light_curve().sum(axis=1).mean()
        for k in 0, len(rows) - 1:
            frame = camera.render(source, PAPER_FLOW, times[k])
            want = frame.visibility_at(*sky.screen_baselines(rows.u[k], rows.v[k])) * ag.scattering_kernel(
                rows.u[k], rows.v[k]
            )
            assert seen.visibility[k] == pytest.approx(want * 0.7 / mean_flux, abs=1e-5)


def test_noise_and_gains_have_their_stated_size_and_follow_the_seed(image):
    clean = ag.observe(image, ROWS, SKY, noise=False)
    noise = np.array(
        [(ag.observe(image, ROWS, SKY, seed=seed).visibility - clean.visibility) / ROWS.sigma for seed in range(60)]
    )
    assert (noise.real.std(), noise.imag.std(), abs(noise.mean())) == pytest.approx((1, 1, 0), abs=0.025)
    seen = [ag.observe(image, ROWS, SKY, noise=False, gain_error=0.2, phase_error=10, seed=seed) for seed in range(60)]
    factors = np.log([each.visibility / clean.visibility for each in seen])
    assert (factors.real.std(), np.degrees(factors.imag.std())) == pytest.approx((0.2 * 2**0.5, 10 * 2**0.5), rel=0.04)
    assert seen[0].closure_phases().values == pytest.approx(clean.closure_phases().values, abs=1e-9)
    assert seen[0].closure_amplitudes().values == pytest.approx(clean.closure_amplitudes().values)
    assert np.array_equal(*(ag.observe(image, ROWS, SKY, seed=5, gain_error=1).visibility for _ in "ab"))


@pytest.mark.parametrize("seed", range(3))
def test_chi_square_is_the_least_over_the_stations_gains(image, seed):
    rows = ROWS.select(mjd=(57849.14, 57849.22), baselines=(0.1, np.inf))
    model = ag.observe(image, rows, SKY, noise=False).visibility
    data = ag.observe(image, rows, replace(SKY, position_angle=291), seed=seed).add_error(0.02)
    ends = np.unique(
        [[f"{name}{mjd}" for name, mjd in zip(each, rows.mjd, strict=True)] for each in (rows.first, rows.second)],
        return_inverse=True,
    )[1].reshape(2, -1)
    first, second, weight = *np.eye(ends.max() + 1)[ends], abs(data.visibility) / data.sigma
    want, terms = [], 0
    for gains, values in (
        (first - second, np.angle(data.visibility / model)),
        (first + second, np.log(abs(data.visibility / model))),
    ):
        best, _, rank, _ = np.linalg.lstsq(gains * weight[:, None], values * weight)
        want, terms = [*want, ((weight * (values - gains @ best)) ** 2).sum()], terms + len(rows) - rank
    gains = np.exp(np.random.default_rng(seed).normal(size=(ends.max() + 1, 2)) @ [0.5, 9j])[ends]
    factor = gains[0] * gains[1].conj()
    found = ag.chi_square(
        image, replace(data, visibility=data.visibility * factor, sigma=data.sigma * abs(factor)), SKY
    )
    assert found == pytest.approx((sum(want), terms, *want))
    factor = np.where(rows.first == "LM", 2j, np.where(rows.second == "LM", -2j, 1))
    known = ag.chi_square(image, replace(data, visibility=data.visibility * factor), SKY, gains={"LM": 2j})
    assert known.total == pytest.approx((abs(factor * (data.visibility - model) / data.sigma) ** 2).sum())


def small(**changes):
    columns = {
        "mjd": 57849 + np.array([0, 10, 20, 0, 0, 200]) / 86400,
        "first": [*"AABBAA"],
        "second": [*"BBACCB"],
        "u": [3.01, 3.02, -3.03, 4, 5, 6],
        "v": 0,
        "visibility": [1j, 2j, -4j, 1 + 1j, -1, 3],
        "sigma": [1, 1, 0.5, 0.1, 0.1, 1],
        "frequency": 230,
        "polarized": {"Q": ([1, np.nan, 2j, np.nan, 1, 1], 1)},
    }
    return ag.Observation(**columns | changes)


def test_averages_selections_and_closures_mind_which_way_a_baseline_runs():
    mean = small().average()
    assert (mean.visibility[0], mean.sigma[0], mean.u[0]) == pytest.approx((19j / 6, 6**-0.5, 3.025))
    assert 86400 * (mean.mjd - 57849) == pytest.approx([10, 10, 10, 200], abs=1e-3)
    assert mean.stokes("Q").visibility.tolist() == [0.5 - 1j, 1, 1]
    assert len(small().average(20)) == 5 and len(small().select(pairs=[("B", "A")], baselines=(3.015, np.inf))) == 3
    assert len(small().select(without="C")) == len(small().select(stations=["A", "B"])) == 4
    (phase,), (error,) = small().closure_phases()[2:]
    assert (phase, error) == pytest.approx((90 + 45 - 180, np.degrees((1 + 0.005 + 0.01) ** 0.5)))
    assert small().add_error(0.5).sigma[2] == pytest.approx(4.25**0.5)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: small(sigma=0), "sigma must be positive"),
        (lambda: small(u=[1, 2]), "one value for each of the 6 rows"),
        (lambda: small(frequency=230e9), "frequency in GHz"),
        (lambda: small().select(without=["D"]), "cannot be 'D'"),
        (lambda: small().select(baselines=(7, 9)), "leaves none"),
        (lambda: small().average("scans"), "seconds"),
        (lambda: small().stokes("U"), "no Stokes U"),
        (lambda: ag.Station("X", (6000, 0, 0)), "geocentric metres"),
        (lambda: ag.Orbit(400), "meets the ground"),
        (lambda: ag.Schedule(24, days=[0, 0.5]), "24 hours apart"),
        (lambda: ag.Schedule(interval=10), "fit in the interval"),
        (lambda: ag.coverage("eht2018"), "did you mean 'eht2017'"),
        (lambda: ag.coverage(ag.named_array("eht")[7:9]), "no two stations see M87"),
    ],
)
def test_bad_requests_are_refused(make, message):
    with pytest.raises(ag.InputError, match=message):
        make()


BHEX = ag.coverage(
    "bhex", ag.Schedule(24, 2500, 150, days=range(0, 80, 20), bandwidth=8), replace(SKY, frequency=320)
).select(baselines=(20, 40))


def thin_ring(seed, rows=BHEX, scatter=0.0, swing=0.6):
    """An oval of 40 ± 0.6 μas that is brighter on one side, and points' own complex noise."""
    random, angle = np.random.default_rng(seed), np.arctan2(rows.u, rows.v)
    turn = np.pi * (40 + swing * np.cos(2 * angle - 1)) * rows.baseline * np.pi / 648e9 * 1e9 - np.pi / 4
    ring = 0.1 * rows.baseline**-0.5 * (np.exp(1j * turn) + (0.5 + 0.1 * np.cos(2 * angle)) * np.exp(-1j * turn))
    # A varying disk adds waves that change from day to day, and are much the same at neighbouring baselines.
    day = np.unique(np.floor(rows.mjd), return_inverse=True)[1]
    places = random.normal(size=(day.max() + 1, 2, 20))[day] * 0.05
    disk = np.exp(2j * np.pi * (places[:, 0] * rows.u[:, None] + places[:, 1] * rows.v[:, None])).mean(axis=1)
    return replace(rows, visibility=ring + scatter * disk + rows.sigma * (random.normal(size=(len(rows), 2)) @ [1, 1j]))


@pytest.mark.parametrize(("scatter", "seeds"), [(0, 40), (0.03, 16)])
def test_a_rings_errors_have_their_stated_size(scatter, seeds, monkeypatch):
    monkeypatch.setattr("aartgpu._ring.observed._circlipse", lambda *_: None)  # for speed
    fits = [ag.fit_observed_ring(thin_ring(seed, scatter=scatter), (21, 36)) for seed in range(seeds)]
    pulls = np.array([(fit.diameter - 40) / fit.error for fit in fits])
    assert (
        np.sqrt((pulls**2).mean()) == pytest.approx(1, abs=2.5 / (2 * seeds) ** 0.5)
        and max(fit.error for fit in fits) < 0.4
    )


def test_a_rings_shape_is_found_and_what_cannot_be_is_said():
    fit = ag.fit_observed_ring(thin_ring(0), (21, 36))
    assert (
        abs(fit.circlipse.diameter(fit.angles) - 40 - 0.6 * np.cos(np.radians(2 * fit.angles) - 1)) < 3 * fit.errors
    ).all()
    assert abs(fit.circlipse.phi0 - np.degrees(0.5) + 90) < 3 * fit.circlipse.errors[3] < 30
    with pytest.raises(ag.RingFitError, match="ringing"):
        ag.fit_observed_ring(
            replace(BHEX, visibility=0.02 + BHEX.sigma * np.random.default_rng(0).normal(size=len(BHEX))), (21, 36)
        )
    with pytest.raises(ag.RingFitError, match="widen it"):
        ag.fit_observed_ring(thin_ring(0), (26, 30))
    far = replace(
        BHEX, u=BHEX.u * (1 + 300 / BHEX.baseline), v=BHEX.v * (1 + 300 / BHEX.baseline), sigma=BHEX.sigma / 30
    )
    with pytest.raises((ag.RingFitError, ag.AccuracyWarning), match="alias"):
        ag.fit_observed_ring(thin_ring(0, far), (300, 340))
    assert ag.fit_observed_ring(thin_ring(0, far), (300, 340), diameter_hint=40.2).diameter == pytest.approx(
        40, abs=0.002
    )

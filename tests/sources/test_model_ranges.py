import numpy as np
import pytest
from support.helpers import M87, PAPER_FLOW, small_on_purpose

import aartgpu as ag
from aartgpu._config.load import PRESETS, read_settings, resolve
from aartgpu._matern.disk import fluctuations_of
from aartgpu._pipeline.job import Job
from aartgpu._sources.structure import RenderContext

FALLING = ag.Flow(0.9, 0.9, 0.9)


@pytest.mark.parametrize(("spin", "width"), [(0.5, 0.5), (0.5, 1.5), (0.94, 1), (-0.7, 1)])
def test_a_spot_that_has_fallen_in_goes_dark(backend, spin, width):
    view, spot = ag.View(spin, 60), ag.HotSpot(10, width, motion="flow")
    with small_on_purpose():
        camera = ag.Camera(view, 30, [0.25], backend)
        flux = camera.movie(spot, FALLING, np.r_[0:400:10, 1200, 1e6]).light_curve()[:, 0]
        emitted = camera.movie(spot, FALLING, [0]).emitted_light_curve()
    assert emitted[0] == pytest.approx(2 * np.pi * width**2, rel=1e-5)
    last_bright = np.flatnonzero(flux > 0.01 * flux.max())[-1]
    assert flux[last_bright + 8 :].max() < 1e-4 * flux.max() and flux[-2:].tolist() == [0, 0]


def test_a_spot_that_stays_beside_the_horizon_keeps_its_peak():
    view = ag.View(0.99, 17)
    with small_on_purpose():
        camera = ag.Camera(view, 20, [0.2])
        still, carried = (camera.render(ag.HotSpot(2, 1, motion=m), ag.Flow(), 50).flux for m in ("circular", "flow"))
    assert carried == pytest.approx(still, rel=1e-5)


def test_spots_beyond_their_range_are_warned_of():
    camera = ag.Camera(M87, 30, [0.1])
    with pytest.warns(ag.AccuracyWarning, match="1.9. times light's speed"):
        camera.render(ag.HotSpot(8, 1, angular_velocity=0.21), PAPER_FLOW)
    with pytest.warns(ag.AccuracyWarning, match="followed only to"):
        camera.movie(ag.HotSpot(8, 1, motion="flow"), ag.Flow(1, 0.9999, 1), [0, 3e5])


def test_beloborodovs_approximation_is_warned_of_at_a_steep_slant():
    with pytest.warns(ag.AccuracyWarning, match="over 5% off"):
        ag.Camera(ag.View(0.5, 110), 20, [0.5], tracer="beloborodov")


def test_a_coarse_time_step_is_warned_of_with_the_cells_that_mend_it():
    def warnings_of(cells, profile):
        field = ag.Field(np.broadcast_to(0.0, (cells, 4, 4)), 512, 400)
        return ag.FluctuatingDisk(profile, field).accuracy_warnings(RenderContext(M87, PAPER_FLOW))

    (doubt,) = warnings_of(64, ag.JohnsonSU())
    assert "turns too slowly: use 256 cells in t, not 64" in doubt and warnings_of(256, ag.JohnsonSU()) == []
    assert warnings_of(64, ag.JohnsonSU(30, 0.5, 0, 40)) == []  # far out, the flow is slow


@pytest.mark.parametrize("preset", [*PRESETS, None])
def test_the_presets_and_the_default_shape_resolve_their_patterns(preset):
    job = Job(resolve(read_settings(preset) if preset else {"source": {"kind": "matern"}}), "numpy")
    field = ag.Field(np.broadcast_to(0.0, job.problem.shape), job.problem.duration, job.problem.size)
    assert job.setup.source(field).accuracy_warnings(RenderContext(job.setup.view, job.setup.flow)) == []


def test_standardising_by_rings_gives_sigma_its_meaning_at_every_radius():
    field = ag.matern_field(M87, PAPER_FLOW, (64, 96, 96), 128, 48)
    before, x = field.values.copy(), np.arange(-24, 24, 0.5)
    by_rings, r = (
        fluctuations_of(ag.FluctuatingDisk(ag.JohnsonSU(), field, standardise="rings")),
        np.hypot(x[:, None], x),
    )
    for ring in (abs(r - radius) < 1 for radius in (3, 8, 20)):
        values = by_rings.values[:][:, ring]
        assert (values.mean(), values.var()) == pytest.approx((0, 1), abs=0.05)
    assert field.values[:, r < 12].var() > 1.2 * field.values[:, r > 22].var() and (field.values == before).all()
    with small_on_purpose():
        camera, smooth = ag.Camera(M87, 24, [0.2]), ag.JohnsonSU(cutoff=6)
        disk = ag.FluctuatingDisk(smooth, field, interpolation="cubic", standardise="rings")
        mean = camera.movie(disk, PAPER_FLOW, np.arange(0, 128, 2)).light_curve().mean()
        assert mean == pytest.approx(camera.render(smooth, PAPER_FLOW).flux, rel=0.03)

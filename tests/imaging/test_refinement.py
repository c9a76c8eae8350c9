"""A camera that was given its source meets its tolerance, with finer nodes if it must, or says that it does not."""

import pickle
from dataclasses import replace

import numpy as np
import pytest
from support.helpers import small_on_purpose

import aartgpu as ag
from aartgpu._imaging import cache
from aartgpu._imaging.camera import camera_of

BASELINES, ANGLES = np.linspace(0, 3, 7), [0, 50, 110]
RING = ag.DoublePowerLaw(4, 1, 3, 6)
# Each has the view, the source, the flow and the tolerance.
CASES = {
    "a cusp along the field": (
        ag.View(0, 60),
        ag.PowerLawSynchrotron(RING, ag.FluidField(0.1, 1.2, -1.1), -0.5),
        ag.BoostedFlow(0.1, 120),
        7e-7,
    ),
    "a kink at the longest path": (
        ag.View(0.5, 80),
        ag.PowerLawSynchrotron(RING, "toroidal", 1, longest_path=3),
        ag.Flow(),
        1e-5,
    ),
    "beamed thermal light": (
        ag.View(0.5, 75),
        ag.ThermalSynchrotron(
            2e6 * ag.PowerLaw(-0.7, 5, 6), 4e10 * ag.PowerLaw(-1, 5), 8 * ag.PowerLaw(-1.5, 5), "radial", frequency=345
        ),
        ag.BoostedFlow(0.3, 35),
        1e-5,
    ),
}


def camera_for(view, source, tolerance, backend="auto"):
    return ag.Camera.for_baselines(view, 3, 1, 30, backend, tolerance=tolerance, source=source)


def seen(image):
    return image.visibility(BASELINES, ANGLES, tolerance=1e-7)


def exact(view, source, flow, times=(0,)):
    """Use far more nodes, which were laid out for other baselines and are not refined."""
    with small_on_purpose():
        camera = ag.Camera.for_baselines(view, 330, 1, 30, tolerance=1e-8)
        return np.array([seen(frame) for frame in camera.movie(source, flow, times)])


def miss(got, want):
    return abs(got - want).max() / abs(want[:, 0, 0]).max()


@pytest.mark.parametrize(("view", "source", "flow", "tolerance"), CASES.values(), ids=CASES)
def test_detail_that_depends_on_the_flow_is_resolved(view, source, flow, tolerance):
    want = exact(view, source, flow)
    camera = camera_for(view, source, tolerance)
    assert miss(seen(camera.render(source, flow)), want) < tolerance
    own = camera._cache
    with small_on_purpose():
        unrefined = camera_of(cache.CameraCache(own.nodes, replace(own.layout, refines=False))).render(source, flow)
    assert miss(seen(unrefined), want) > 1.5 * tolerance


def test_the_kink_beside_the_horizon_has_nodes_of_its_own():
    view, flow = ag.View(0, 7), ag.Flow(0.97, 0.87, 0.93)
    source = ag.PowerLawSynchrotron(ag.JohnsonSU(1.4, 0.2, 0, 6), "vertical", 0)
    finer = ag.Camera.for_baselines(view, 100, 1, 30, tolerance=1e-8, source=ag.HotSpot(2.1, 0.1))  # for other detail
    with small_on_purpose():
        want = finer.render(source, flow).flux
    assert camera_for(view, source, 1e-6).render(source, flow).flux == pytest.approx(want, rel=5e-7)


def test_a_stored_or_pickled_camera_refines_as_the_first_did(tmp_path):
    view, source, flow, tolerance = CASES["a kink at the longest path"]
    camera = camera_for(view, source, tolerance)
    ag.write_camera(camera, tmp_path / "camera.h5")
    copies = ag.read_camera(tmp_path / "camera.h5"), pickle.loads(pickle.dumps(camera))
    first = camera.movie(source, flow, [0])
    assert first._renderer.cache.nodes.count > sum(camera.ray_counts)
    for again in copies:
        assert again.render(source, flow).flux == pytest.approx(first[0].flux, rel=1e-9)


def test_a_camera_that_cannot_refine_enough_warns_with_the_error(monkeypatch):
    view, source, flow, _ = CASES["a kink at the longest path"]
    monkeypatch.setattr(cache, "_MOST_REFINED_NODES", 1e5)
    with pytest.warns(ag.AccuracyWarning, match=r"does not resolve .* may reach \de-05 of the flux.*tolerance"):
        camera_for(view, source, 1e-6).render(source, flow)


def test_without_memory_for_finer_nodes_a_camera_warns_by_its_estimate(monkeypatch):
    def no_room(*_):
        raise ag.ResourceError("no room")

    view, source, flow, tolerance = CASES["beamed thermal light"]
    camera = camera_for(view, source, tolerance)
    monkeypatch.setattr(cache, "require_room", no_room)
    with pytest.warns(ag.AccuracyWarning, match="does not resolve the source's synchrotron light"):
        assert camera.movie(source, flow, [0])._renderer.cache is camera._cache


def test_a_smooth_source_keeps_the_nodes_of_the_camera_and_traces_no_more(monkeypatch):
    monkeypatch.setattr(cache.CameraCache, "finer", None)
    disk = ag.JohnsonSU()
    camera = ag.Camera.for_baselines(ag.View(0.94, 17), 30, source=disk)
    assert camera.movie(disk, ag.Flow(), [0])._renderer.cache.nodes.count == sum(camera.ray_counts)


def test_a_spot_is_resolved_as_it_passes_over_a_kink():
    view, flow, times = ag.View(0.5, 70), ag.Flow(), 12.0 * np.arange(8)
    source = ag.PowerLawSynchrotron(ag.HotSpot(6, 1), "toroidal", 1, longest_path=2.5)
    got = [seen(frame) for frame in camera_for(view, source, 1e-4).movie(source, flow, times)]
    assert miss(got, exact(view, source, flow, times)) < 1e-4


def test_every_backend_refines_alike(backend):
    assert_refines_as_the_default_does(backend)


def test_the_cuda_path_refines_alike(emulated):
    assert_refines_as_the_default_does("cuda")


def assert_refines_as_the_default_does(backend):
    view, source, flow, _ = CASES["a kink at the longest path"]

    def rendered(name):
        camera = camera_for(view, source, 1e-4, name)
        movie = camera.movie(source, flow, [0], polarization=ag.Polarization())
        assert movie._renderer.cache.nodes.count > sum(camera.ray_counts)
        return movie[0].flux, movie[0].stokes("Q").flux

    np.testing.assert_allclose(rendered(backend), rendered("native" if backend == "cuda" else "auto"), rtol=1e-5)


def test_a_jump_of_the_polarization_is_warned_of_and_the_advice_mends_it():
    view, flow = ag.View(0.94, 60), ag.Flow()
    camera = camera_for(view, RING, 1e-6)
    with pytest.warns(ag.AccuracyWarning, match="Stokes Q and U.*synchrotron=True"):
        camera.render(RING, flow, polarization=ag.Polarization("vertical"))
    smooth = ag.Polarization("vertical", synchrotron=True)
    got = camera.render(RING, flow, polarization=smooth)
    want = ag.Camera.for_baselines(view, 100, 1, 30, tolerance=1e-8).render(RING, flow, polarization=smooth)
    assert abs(seen(got.stokes("Q")) - seen(want.stokes("Q"))).max() < 1e-6 * want.flux


def test_a_flux_is_scaled_on_the_nodes_that_render_it():
    view, source, flow, tolerance = CASES["beamed thermal light"]
    camera = camera_for(view, source, tolerance)
    flux = 1.2 * camera.render(source, flow).flux
    assert camera.render(ag.scale_to_flux(source, camera, flow, flux), flow).flux == pytest.approx(flux, rel=1.1e-5)

"""A film's frames, against cameras that share none of its sampling, and against itself with far more rays."""

import numpy as np
import pytest
from support.helpers import M87, PAPER_FLOW, blob, small_on_purpose

import aartgpu as ag
from aartgpu._film import shading, stored
from aartgpu._film.camera_path import CameraPath, checked_pose
from aartgpu._film.render import FrameRenderer
from aartgpu._sources import grid_sampling

DISK = ag.JohnsonSU(cutoff=6, steepness=2)


def assert_close(got, want, pixel=0.01, flux=1e-3):
    assert abs(got - want).max() <= pixel * want.max()
    assert got.sum(dtype=float) == pytest.approx(want.sum(dtype=float), rel=flux)


def finer(view, source, pixels, *arguments, **options):
    fine = ag.Film(view, source, PAPER_FLOW, 0, 2 * np.array(pixels), *arguments, quality=1.5, **options)[0]
    return fine.reshape(pixels[1], 2, pixels[0], 2).mean(axis=(1, 3))


@pytest.mark.parametrize(("view", "roll"), [(M87, 0), (ag.View(-0.5, 110), 35)])
def test_a_frame_is_what_a_fine_camera_sees(view, roll):
    source = DISK + 0.2 * ag.HotSpot(4, 0.7, phase=60)
    image = ag.Camera.for_baselines(view, 150, 4, 24, tolerance=1e-3, source=source).render(source, PAPER_FLOW, 11.0)
    got = ag.Film(view, source, PAPER_FLOW, 11.0, (45, 37), 24, roll=roll, layers=4)[0]
    assert_close(got, image.to_grid((45, 37), 24, rotation=roll))


@pytest.mark.parametrize("seed", range(6))
def test_any_shot_is_within_a_hundredth_of_a_much_finer_picture(seed):
    random = np.random.default_rng(seed)
    view = ag.View(random.uniform(-0.99, 0.999), random.choice([random.uniform(0, 180), 89, 90]))
    source = [DISK, ag.TabulatedProfile([5, 7], [1, 0.5]), ag.HotSpot(6, 0.8, motion="flow")][seed % 3]
    shot = ag.Keyframe(
        0, on_ring=random.uniform(0, 360), fov=10 ** random.uniform(-2, 1.3), roll=random.uniform(0, 360)
    )
    pixels = tuple(random.integers(10, 30, 2))
    with small_on_purpose():
        got = ag.Film(view, source, PAPER_FLOW, 0, pixels, keyframes=[shot])[0]
        assert_close(got, finer(view, source, pixels, keyframes=[shot]))


def test_the_smooth_part_of_a_picture_takes_one_ray_a_pixel():
    sequence = ag.Film(M87, ag.JohnsonSU(), PAPER_FLOW, 0, (400, 300), 4, centre=(9, 1))._sequence
    assert (
        stored.StoredRays(
            sequence.scene, sequence.scene.plan(sequence.pose_and_time(0)[0], sequence.pixels, 1), "intensity"
        ).count
        == 400 * 300
    )


def test_a_zoom_brings_in_layer_after_layer_as_the_critical_exponent_says():
    """A thin ring of light appears once in each layer, exp(-γ) times as far from the critical curve as in the last."""
    view, ring, places = ag.View(0, 0), ag.TabulatedProfile([7.9, 8, 8.1], [0, 1, 0]), []
    for fov in 1e-3, 1e-3 * np.exp(-np.pi):
        row = ag.Film(view, ring, ag.Flow(), 0, (600, 2), fov, centre=(27**0.5 + fov / 2, 0))[0][0, 60:]
        places.append(np.average(np.arange(60, 600) + 0.5, weights=row))
    assert places[0] == pytest.approx(places[1], rel=1e-3)
    assert not ag.Film(view, ring, ag.Flow(), 0, (600, 2), fov, centre=(27**0.5 + fov / 2, 0), layers=4)[0].any()


def test_the_azimuth_takes_the_observer_round_with_the_flow():
    def frame(phase, azimuth):
        return ag.Film(ag.View(0.5, 40), ag.HotSpot(6, 1, phase), PAPER_FLOW, 0, 20, 20, azimuth=azimuth, layers=1)[0]

    assert_close(frame(100, 70), frame(30, 0), 1e-5, 1e-5)


@pytest.mark.parametrize("color_by", ["layer", "redshift"])
def test_stored_rays_in_many_groups_give_what_the_one_kernel_does(compiled, monkeypatch, color_by):
    monkeypatch.setattr(shading, "_CPU_GROUP", 3000)
    monkeypatch.setattr(shading, "_GPU_GROUP", 3000)
    source = 2 * ag.GriddedSource(blob(), 60, 20, interpolation="cubic", start=7) + ag.HotSpot(5, 1) + DISK
    sequence = ag.Film(
        ag.View(0.999, 60), source, PAPER_FLOW, -130, (30, 21), 18, compiled, quality=0.25, light="fast"
    )._sequence
    planes = []
    for still in False, True:
        renderer = FrameRenderer(sequence.scene, sequence.pixels, color_by, sequence.quality, still)
        planes.append(sequence.scene.backend.to_host(renderer.render(*sequence.pose_and_time(0), renderer.blank())))
        assert bool(renderer._kept and len(renderer._kept._kept) > 3) == still
    assert_close(*planes, 1e-5, 1e-5)
    assert planes[0].max(axis=(1, 2)).all()
    assert_close(planes[0].sum(axis=0), sequence.render_to_host(sequence.renderer, 0), 1e-5, 1e-5)


def test_users_functions_and_streamed_grids_give_the_same_pictures(monkeypatch):
    def frames(source, flow):
        return np.array(list(ag.Film(M87, source, flow, [0, 9], 24, 16, keyframes=[ag.Keyframe(1, spin=0.94, roll=9)])))

    def spot(r, phi, t):
        return np.exp(-(abs(r * np.exp(1j * phi) - 5 * np.exp(0.05j * t)) ** 2) / 2)

    want = frames(ag.HotSpot(5, 1, angular_velocity=0.05), PAPER_FLOW)
    assert_close(frames(spot, lambda r: PAPER_FLOW.velocity(M87, r)), want)
    want = frames(ag.GriddedSource(blob((40, 20, 16)).astype(np.float32), 4000, 20), PAPER_FLOW)
    monkeypatch.setattr(grid_sampling, "_HOST_SHARE", 0)
    assert_close(frames(ag.GriddedSource(blob((40, 20, 16)), 4000, 20), PAPER_FLOW), want, 1e-5, 1e-5)


def test_the_camera_passes_smoothly_through_its_keyframes_and_never_beyond():
    keyframes = [
        ag.Keyframe(0.3, inclination=180, roll=50),
        ag.Keyframe(0.4, inclination=179),
        ag.Keyframe(0.8, spin=-1),
    ]
    path = CameraPath(checked_pose(M87, 30, (1, 2), 10, 5), keyframes)
    shots = [path(at) for at in np.linspace(0, 1, 1001)]
    spin, inclination, roll = np.transpose([(each.view.spin, each.view.inclination, each.roll) for each in shots])
    assert (inclination[[0, 300, 400, 1000]], roll[[0, 300, 1000]]) == (
        pytest.approx([17, 180, 179, 179]),
        pytest.approx([10, 50, 50]),
    )
    assert spin[[0, 400, 800]] == pytest.approx([0.94, -0.03, -1]) and abs(np.diff(inclination, 2)).max() < 0.02
    assert {(round(each.fov, 9), each.centre, each.azimuth) for each in shots} == {(30, (1, 2), 5)}


def test_the_goal_of_a_zoom_stays_in_the_picture():
    path = CameraPath(checked_pose(M87, 30, (0, 0), 0, 0), [ag.Keyframe(1, fov=3e-4, on_ring=40)])
    goal, shots = ag.critical_curve(M87, 40), [path(at) for at in np.linspace(0, 1, 50)]
    assert max(np.hypot(*(goal - each.centre)) / each.fov for each in shots) < 0.2
    assert path(0.5).fov == pytest.approx(np.sqrt(30 * 3e-4)) and shots[-1].centre == tuple(goal)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"pixels": (9000, 10)}, "8192"),
        ({"fov": 1e-8}, "too fine for float64"),
        ({"keyframes": [ag.Keyframe(1, spin=1)]}, "needs .spin. < 1"),
        ({"keyframes": [ag.Keyframe(1, roll=1)] * 2}, "two keyframes at the same place give roll"),
        ({"keyframes": [{"at": 1}]}, "must be a Keyframe"),
        ({"centre": 3}, "centre must be a list of 2"),
        ({"quality": 0}, "quality"),
    ],
)
def test_bad_films_are_refused(options, message):
    with pytest.raises(ag.InputError, match=message):
        ag.Film(M87, DISK, PAPER_FLOW, **options)


def test_what_cannot_be_resolved_or_held_is_said(monkeypatch):
    for source in ag.HotSpot(5, 0.02), ag.JohnsonSU(6, 0.02, 0):
        with pytest.warns(
            ag.AccuracyWarning, match="will flicker between frames. Raise `pixels` to a width of at least"
        ):
            ag.Film(M87, source, PAPER_FLOW, 0, 20, 60)
    monkeypatch.setenv("AARTGPU_MEMORY_MB", "1000")
    with pytest.raises(ag.ResourceError, match="a film of 7680 × 4320"):
        ag.Film(M87, DISK, PAPER_FLOW, 0, (7680, 4320))

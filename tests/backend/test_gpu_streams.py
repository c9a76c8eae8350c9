"""A call acts as if it ran on the caller's stream, whichever that is. The emulator runs all streams late."""

import importlib
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from support import gpu
from support.helpers import M87, PAPER_FLOW, coarse_on_purpose

import aartgpu as ag
from aartgpu._backend.select import get_backend

ALPHA = np.linspace(3, 9, 6).reshape(2, 3)

PER_THREAD = """
import json
from concurrent.futures import ThreadPoolExecutor
import cupy
import aartgpu as ag

view, flow = ag.View(0.94, 17), ag.Flow()
movie = ag.Camera(view, 40, [0.4], "cuda").movie(ag.HotSpot(5, 2), flow, times=[0, 10, 20])
with ThreadPoolExecutor(1) as pool:
    flux = pool.submit(movie.__getitem__, 1).result().flux
    rays = pool.submit(lambda: ag.trace(view, cupy.arange(4.0, 8.0), 2.0, backend="cuda")).result()
print(json.dumps([cupy.cuda.get_current_stream().ptr, flux, flow.redshift(rays).tolist()]))
"""


def test_results_are_of_the_kind_that_was_given(cupy):
    for name in "cuda", "cuda:1", "numpy":
        on_device, on_host = (ag.trace(M87, given, 2.0, backend=name) for given in (cupy.asarray(ALPHA), ALPHA))
        assert isinstance(on_host.r, np.ndarray)
        for measure in (lambda rays: rays.phi), PAPER_FLOW.redshift, lambda rays: ag.evpa(rays, PAPER_FLOW, "radial"):
            assert isinstance(measure(on_device), cupy.ndarray) and measure(on_device).device.id == 0
            np.testing.assert_array_equal(measure(on_device).get(), measure(on_host))


def test_per_thread_streams_share_frames_and_rays(emulated, tmp_path):
    (tmp_path / "script.py").write_text(PER_THREAD)
    stream, flux, redshift = gpu.run_script(tmp_path / "script.py", {"CUPY_CUDA_PER_THREAD_DEFAULT_STREAM": "1"})
    assert stream == 2  # CUDA's handle for it
    movie = ag.Camera(M87, 40, [0.4], "native").movie(ag.HotSpot(5, 2), ag.Flow(), times=[0, 10, 20])
    assert flux == pytest.approx(movie[1].flux, rel=1e-6)
    assert redshift == pytest.approx(ag.Flow().redshift(ag.trace(M87, [4, 5, 6, 7], 2, backend="native")))


@coarse_on_purpose
def test_objects_pass_between_the_streams_of_threads(cupy):
    def on_a_new_stream(task, *arguments):
        def inside():
            with cupy.cuda.Stream(non_blocking=True):
                return task(*arguments)

        with ThreadPoolExecutor(1) as pool:
            return pool.submit(inside).result()

    def steps(backend, call):
        field = call(lambda: ag.matern_field(M87, PAPER_FLOW, (4, 10, 10), 40, 30, backend=backend))
        camera = call(ag.Camera, M87, 24, [0.5], backend)
        movie = call(camera.movie, ag.FluctuatingDisk(ag.JohnsonSU(cutoff=6), field), PAPER_FLOW, [0, 9])
        return call(call(movie.__getitem__, 1).visibility, [0, 5], 30)

    with pytest.warns(ag.AccuracyWarning, match="the field's (time )?step|edge of the field of view"):
        got, want = steps("cuda", on_a_new_stream), steps("native", lambda task, *arguments: task(*arguments))
    np.testing.assert_allclose(got, want, rtol=1e-4)


@pytest.mark.parametrize("backend", ["cuda", "cuda:1", "native"])
def test_arrays_come_in_and_go_out_in_the_order_of_the_users_stream(cupy, backend):
    want = ag.trace(M87, ALPHA, 2.0, backend="native")
    with cupy.cuda.Stream(non_blocking=True):
        rays = ag.trace(M87, cupy.asarray(ALPHA / 2) * 2, 2.0, backend=backend)
        np.testing.assert_allclose((rays.r + 0).get(), want.r)
        rays.r[...] *= 2  # queued, and not yet done
        redshift = PAPER_FLOW.redshift(rays)
        rays.r[...] = 0  # and this must wait until the redshift has read them
        want.r[...] *= 2
        np.testing.assert_allclose(redshift.get(), PAPER_FLOW.redshift(want))


def test_a_result_that_the_user_has_dropped_is_not_reused_under_their_pending_work(cupy):
    want = ag.trace(M87, ALPHA, 2.0, backend="native").r
    with cupy.cuda.Stream(non_blocking=True) as stream:
        doubled = 2 * ag.trace(M87, cupy.asarray(ALPHA), 2.0, backend="cuda").r
    with cupy.cuda.Stream(non_blocking=True):
        ag.trace(M87, ALPHA + 9, 5.0, backend="cuda")
    np.testing.assert_allclose(doubled.get(stream), 2 * want)


def test_a_stream_that_the_user_chose_stays_current(cupy):
    stream = cupy.cuda.Stream(non_blocking=True).use()
    try:
        ag.trace(M87, cupy.asarray(ALPHA), 2.0, backend="cuda")
        assert cupy.cuda.get_current_stream() is stream
    finally:
        cupy.cuda.Stream.null.use()


def test_a_pinned_array_may_be_changed_as_soon_as_the_call_returns(cupy):
    backend = get_backend("cuda")
    values = importlib.import_module("cupyx").zeros_pinned(5)
    with backend.active():
        held = backend.to_device(values)
    values[:] = 1
    assert not backend.to_host(held).any()


@coarse_on_purpose
@pytest.mark.parametrize("backend", ["cuda:0", "cuda:1"])
def test_a_users_function_runs_on_their_gpu_and_stream_and_may_choose_others(cupy, backend):
    streams, scale = [], cupy.asarray(2.0)

    def ring(r, phi, t):
        streams.append(cupy.cuda.get_current_stream())
        values = (scale * cupy.asarray(np.exp(-((r - 4) ** 2)))).get()
        cupy.cuda.Stream(non_blocking=True).use()
        return values

    def light_curve(name):
        return ag.Camera(M87, 30, [0.5], name).movie(ag.HotSpot(5, 1) + ring, PAPER_FLOW, [0, 5, 9]).light_curve()

    with cupy.cuda.Stream() as callers:
        got = light_curve(backend)
    assert streams[0] is callers
    with cupy.cuda.Stream():
        np.testing.assert_allclose(got, light_curve("native"), rtol=1e-5)


def test_an_error_of_cupy_in_a_users_function_stays_theirs(cupy):
    def broken(r, phi, t):
        return cupy.RawModule(code="no such code").get_function("f")

    with pytest.raises(cupy.cuda.compiler.CompileException):
        ag.Camera(M87, 24, [1], "cuda").render(broken, PAPER_FLOW)


def test_solves_that_overlap_leave_cupys_reductions_as_they_were(cupy):
    before = cupy._core.get_reduction_accelerators()
    first, second = (get_backend("cuda").sparse_solvers() for _ in range(2))
    first.__enter__()
    second.__enter__()
    first.__exit__(None, None, None)
    assert before and cupy._core.get_reduction_accelerators() == []
    second.__exit__(None, None, None)
    assert cupy._core.get_reduction_accelerators() == before

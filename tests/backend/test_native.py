import multiprocessing
import os
import shutil
import sys

import numpy as np
import pytest
from support import gpu
from support.helpers import M87, PAPER_FLOW

import aartgpu as ag
from aartgpu._backend.compiler import Compiler
from aartgpu._backend.select import get_backend
from aartgpu._backend.threads import parallel_for
from aartgpu._cli import verify
from aartgpu._core.resources import thread_count
from aartgpu._geodesics.crossing import trace_radii
from aartgpu._geodesics.view import observer_of

SOURCE = 'extern "C" __attribute__((visibility("default"))) int answer() { return %d; }'
needs_compiler = pytest.mark.skipif(not (shutil.which("g++") or shutil.which("clang++")), reason="no C++ compiler")


@pytest.mark.parametrize("stage", verify.STAGES)
def test_every_stage_matches_numpy(compiled, stage):
    assert verify.difference(stage, compiled) <= gpu.tested_limit(stage)


def test_every_length_round_a_simd_pack_gives_the_same_rays(compiled):
    alpha = np.linspace(4, 9, 35)
    want = ag.trace(M87, alpha, 1.0, backend="numpy").t
    for count in range(35):
        np.testing.assert_allclose(ag.trace(M87, alpha[:count], 1.0, backend=compiled).t, want[:count], atol=1e-11)


@needs_compiler
def test_results_do_not_depend_on_the_number_of_threads(monkeypatch):
    results = []
    for threads in "1", "3":
        monkeypatch.setenv("AARTGPU_THREADS", threads)
        image = ag.Camera(M87, 50, [0.2, 0.05], "native").render(ag.JohnsonSU(), PAPER_FLOW)
        results.append(image.visibility(np.arange(100), [0, 30]))
    np.testing.assert_array_equal(*results)


@needs_compiler
def test_a_wrong_array_never_reaches_compiled_code():
    with pytest.raises(TypeError, match="alpha must be a contiguous float64"):
        trace_radii(get_backend("native"), 2, observer_of(M87), 0, np.ones(2, np.float32), np.ones(2), np.ones(2))


@needs_compiler
@pytest.mark.parametrize("damage", [lambda content: content[:1000], lambda content: b"", lambda content: content[::-1]])
def test_a_damaged_cache_is_rebuilt(tmp_path, monkeypatch, damage):
    monkeypatch.setenv("AARTGPU_CACHE", str(tmp_path / "first"))
    Compiler.find().load("probe", SOURCE % 1)
    shutil.copytree(tmp_path / "first", tmp_path / "second")
    (built,) = (tmp_path / "second").iterdir()
    built.write_bytes(damage(built.read_bytes()))
    monkeypatch.setenv("AARTGPU_CACHE", str(tmp_path / "second"))
    assert Compiler.find().load("probe", SOURCE % 1).answer() == 1


@needs_compiler
def test_the_cache_is_keyed_on_source_and_flags(tmp_path, monkeypatch):
    monkeypatch.setenv("AARTGPU_CACHE", str(tmp_path))
    assert [Compiler.find().load("probe", SOURCE % k).answer() for k in (1, 2, 1)] == [1, 2, 1]
    monkeypatch.setenv("AARTGPU_CXXFLAGS", "-DOTHER_CPU")
    Compiler.find().load("probe", SOURCE % 1)
    assert len(list(tmp_path.iterdir())) == 3


def test_without_a_compiler_auto_says_once_that_it_falls_back(monkeypatch, request):
    monkeypatch.setenv("AARTGPU_CXX", "no-such-compiler")
    monkeypatch.delenv("AARTGPU_BACKEND", raising=False)
    monkeypatch.setitem(sys.modules, "cupy", None)
    request.addfinalizer(gpu.forget_backends)
    gpu.forget_backends()
    with pytest.warns(ag.BackendWarning, match="no-such-compiler") as caught:
        assert [get_backend("auto").name for _ in range(2)] == ["numpy"] * 2
    assert len(caught) == 1
    with pytest.raises(ag.BackendError, match=r"native backend cannot run.*install g\+\+"):
        get_backend("native")


def test_backend_names_are_checked(monkeypatch):
    monkeypatch.setenv("AARTGPU_BACKEND", "numpy")
    assert get_backend("auto").name == "numpy"
    with pytest.raises(ag.InputError, match="did you mean 'native'"):
        get_backend("nativ")


@pytest.mark.skipif(not hasattr(os, "sched_getaffinity"), reason="no affinity masks here")
def test_threads_follow_the_affinity_mask_and_the_override(monkeypatch):
    monkeypatch.delenv("AARTGPU_THREADS", raising=False)
    monkeypatch.setattr(os, "sched_getaffinity", lambda _: {0, 4, 9})
    assert thread_count() == 3
    monkeypatch.setenv("AARTGPU_THREADS", "many")
    with pytest.raises(ag.InputError, match="AARTGPU_THREADS"):
        thread_count()


@pytest.mark.filterwarnings("ignore::DeprecationWarning")
def test_a_forked_child_can_share_work():
    parallel_for(abs, range(9))
    child = multiprocessing.get_context("fork").Process(target=parallel_for, args=(abs, range(9)))
    child.start()
    child.join(60)
    assert child.exitcode == 0

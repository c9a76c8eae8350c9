"""Pools of processes after a GPU was used. CUDA cannot work in a fork, and no worker may die unpickling its task."""

import json

import pytest
from support import gpu

POOL = """
import json
import multiprocessing
import os
import warnings
import cupy
import numpy as np
import aartgpu as ag

warnings.simplefilter("ignore", ag.AccuracyWarning)
view, flow, disk = ag.View(0.5, 30), ag.Flow(), ag.JohnsonSU()
inherited = []


def use(thing):
    if isinstance(thing, ag.Camera):
        return thing.render(disk, flow).flux
    if isinstance(thing, ag.Movie):
        return thing[1].flux
    if isinstance(thing, ag.Image):
        return thing.flux
    if isinstance(thing, ag.Rays):
        return float(flow.redshift(thing)[0])
    if isinstance(thing, ag.Likelihood):
        return float(thing.chi_square(0.7, 40, 3, 20, 4, 1, 3, 0.4, 130, 50, 20, 1))
    if thing == "inherited":
        return use(inherited[0])
    with warnings.catch_warnings(record=True) as said:
        return [ag.Camera(view, 30, [1], thing).backend, *(str(each.message) for each in said)]


def given_back(thing):
    return inherited[1] if isinstance(thing, str) else thing


def outcome(pool, thing):
    try:
        if os.environ.get("GIVE_BACK"):
            return use(pool.apply_async(given_back, [thing]).get(60))
        return pool.apply_async(use, [thing]).get(60)
    except ag.BackendError as error:
        return str(error)


def things():
    camera = ag.Camera(view, 30, [0.5], "cuda")
    inherited.extend([camera, ag.trace(view, cupy.asarray([5.0]), 5, backend="cuda")])
    first, second = [each.astype(str) for each in np.triu_indices(4, 1)]
    ones = np.ones(6)
    data = ag.Observation(57849 * ones, first, second, np.arange(6.0), ones, ones, 0.1 * ones, 230)
    return {
        "camera": camera,
        "movie": camera.movie(ag.HotSpot(5, 2), flow, [0, 9]),
        "image": camera.render(disk, flow),
        "rays": ag.trace(view, cupy.asarray([5.0]), 5, backend="cuda"),
        "likelihood": ag.Likelihood(data, backend="cuda", quality=0.5),
    }


if __name__ == "__main__":
    if os.environ["PARENT"] == "uses aartgpu":
        tasks = things()
    else:
        tasks = {}
        cupy.zeros(1)
    expected = {name: use(thing) for name, thing in tasks.items()}
    names = json.loads(os.environ["NAMES"])
    os.environ["AARTGPU_EMULATOR"] = os.environ.get("WORKERS_EMULATOR", os.environ["AARTGPU_EMULATOR"])
    with multiprocessing.get_context(os.environ["START"]).Pool(1) as pool:
        print(json.dumps([expected, {name: outcome(pool, tasks.get(name, name)) for name in names}]))
"""
OBJECTS = ["camera", "movie", "image", "rays", "likelihood"]


@pytest.fixture
def pool(emulated, tmp_path):
    def run(start, names, parent="uses aartgpu", **variables):
        (tmp_path / "pool.py").write_text(POOL)
        variables |= {"START": start, "PARENT": parent, "NAMES": json.dumps(names), "AARTGPU_BACKEND": ""}
        return gpu.run_script(tmp_path / "pool.py", variables, native_kernels=True)

    return run


def test_a_forked_pool_says_at_first_use_that_it_needs_spawn(pool):
    _, outcomes = pool("fork", [*OBJECTS, "inherited", "cuda", "cuda:1", "auto"])
    backend, warning = outcomes.pop("auto")
    assert backend == "native" and warning.startswith("using the CPU") and '"spawn"' in warning
    assert [name for name, outcome in outcomes.items() if '"spawn"' not in str(outcome)] == []


def test_a_forked_worker_can_send_such_objects_back(pool):
    _, outcomes = pool("fork", [*OBJECTS, "inherited"], GIVE_BACK="1")
    assert [name for name, outcome in outcomes.items() if '"spawn"' not in str(outcome)] == []


def test_a_fork_of_a_process_that_used_cupy_alone_needs_spawn_too(pool):
    _, outcomes = pool("fork", ["cuda", "auto"], parent="uses CuPy")
    assert '"spawn"' in outcomes["cuda"]
    assert outcomes["auto"][0] == "native" and '"spawn"' in outcomes["auto"][1]


def test_a_spawned_pool_gives_the_parents_results(pool):
    expected, outcomes = pool("spawn", OBJECTS)
    assert outcomes == pytest.approx(expected, rel=1e-12)


def test_a_spawned_worker_that_cannot_have_the_gpu_says_why(pool):
    _, outcomes = pool("spawn", OBJECTS, WORKERS_EMULATOR='{"busy": [0, 1]}')
    assert [name for name, outcome in outcomes.items() if "GPU 0 is busy" not in str(outcome)] == []

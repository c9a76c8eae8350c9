"""The host's cost, and the counts, of `run m87` on the cuda backend under the emulator. Nothing here times a GPU."""

import os
import subprocess
import sys
import tempfile
from collections import Counter

from emulated import on_emulator
from measure import row, table, timed

from aartgpu._core.resources import thread_count

# A mid-range card. Its work is done at once and the quick way, since only the host's side is measured.
DEVICE = {"memory": 12 << 30, "multiprocessors": 46, "native_kernels": True, "late": False, "poison": False}


def _import_seconds():
    words = [sys.executable, "-c", "from aartgpu._cli.main import _loaded; _loaded('.commands')"]
    return timed(lambda: subprocess.run(words, check=True), 3)[0]


def budget(preset):
    from support.budget import REST, STAGES, budgeted

    from aartgpu._backend.kernel_source import modules
    from aartgpu._backend.select import get_backend
    from aartgpu._cli.main import main

    get_backend("native").prepare(modules())
    with tempfile.TemporaryDirectory() as folder, budgeted() as rows:
        assert main(["run", preset, "-o", folder, "--backend", "cuda", "--quiet"]) == 0
    return {"rows": {stage: rows[stage] for stage in (REST, *STAGES)}}


def film_budget():
    from support.budget import counts_of_a_frame

    return {"rows": {name: counts_of_a_frame((1920, 1080), moving) for name, moving in (("fixed", 0), ("moving", 1))}}


def films(_):
    counts = "launches", "synchronisations", "uploads", "downloads"
    table(
        "A frame of a film in 1080p, with time, scale bar and colour bar, on the emulator", "camera", *counts, "MB down"
    )
    for name, each in on_emulator(film_budget, **DEVICE)["rows"].items():
        row(name, *(each[count] for count in counts), f"{each['bytes down'] / 1e6:.1f}")


def main(backend, preset="m87"):
    films(backend)
    environment = {"OPENBLAS_NUM_THREADS": os.environ.get("OPENBLAS_NUM_THREADS", "1")}
    on_emulator(budget, "demo", **DEVICE)  # which fills the caches of compiled kernels
    rows = on_emulator(budget, preset, environment=environment, **DEVICE)["rows"]
    rows = {"imports": Counter(critical=_import_seconds()), **rows}
    whole = Counter({name: sum(each[name] for each in rows.values()) for name in set().union(*rows.values())})
    whole["peak"] = max(each["peak"] for each in rows.values())
    seconds, counts, sizes = (
        ("critical", "beside"),
        ("launches", "synchronisations"),
        ("bytes up", "bytes down", "peak"),
    )
    header = "host s, critical path", "host s, beside it", *counts, "MB up", "MB down", "peak MB on the device"
    table(f"`run {preset}` on the emulator: host cost and counts, no GPU timing", "stage", *header)
    for stage, each in {**rows, "all": whole}.items():
        cells = [f"{max(each[name], 0):.2f}" for name in seconds] + [each[name] for name in counts]
        row(stage, *cells, *(f"{each[name] / 1e6:.0f}" for name in sizes))
    floor = (whole["critical"] + whole["beside"]) / thread_count()
    print(f"\nGraphs replay {whole['launches in graphs']} more. All the host's work, shared evenly here: {floor:.1f} s")

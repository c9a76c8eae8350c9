"""Time and memory against pixels, frames and threads; and the cost of starting."""

import subprocess
import sys
import tempfile

import pipeline
from measure import duration, isolated, row, table, timed


def start_up(*words):
    return timed(lambda: subprocess.run([sys.executable, *words], check=True, capture_output=True), 5)[0]


def main(backend):
    with tempfile.TemporaryDirectory() as folder:
        isolated(pipeline.write_source, folder)
        isolated(pipeline.warm_up, backend, folder)
        table("The whole command at ten times the pixels and ten times the frames", "rays", "frames", "time", "memory")
        for rays, step, frames in ("0.63 M", 0.0632, 20), ("6.3 M", 0.02, 20), ("0.63 M", 0.0632, 200):
            found = isolated(pipeline.command, backend, folder, frames, [step] * 3)
            row(rays, frames, duration(found["seconds"]), f"{found['mb']:.0f} MB")
        table("All threads against one", "work", "one", "all", "ratio")
        stages = {
            "bands and rays": (pipeline.our_rays,),
            "a frame": (pipeline.our_frames, folder),
            "36 cuts": (pipeline.our_cuts, folder),
        }
        for name, (stage, *rest) in stages.items():
            one, every = (
                isolated(stage, backend, *rest, **threads)["seconds"] for threads in ({"AARTGPU_THREADS": "1"}, {})
            )
            row(name, duration(one), duration(every), f"{one / every:.2f}×")
    table("Starting", "command", "time")
    row("`import numpy, scipy`", duration(start_up("-c", "import numpy, scipy")))
    row("`import aartgpu`", duration(start_up("-c", "import aartgpu")))
    row("`aartgpu --help`", duration(start_up("-m", "aartgpu", "--help")))
    row("`from aartgpu import *`", duration(start_up("-c", "from aartgpu import *")))

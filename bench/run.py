"""Measures each stage beside its peers, and prints Markdown tables. Needs: pip install ".[peers]"."""

import argparse
import platform

import accuracy
import builds
import cones
import field
import gpu_budget
import gpu_estimates
import gpu_limits
import inference
import limits
import margins
import observing
import physics
import pictures
import pipeline
import rings
import scaling
import sources
import tracing

from aartgpu._backend.select import get_backend

USUAL = {module.__name__: module.main for module in (tracing, pipeline, field, scaling, limits)}
USUAL |= {
    "threads": scaling.threads,
    "films": pictures.speed,
    "synchrotron": physics.speed,
    "cone_speed": cones.speed,
    "night": observing.night,
    "likelihood": inference.likelihood,
}
ON_REQUEST = {
    **{
        module.__name__: module.main
        for module in (builds, gpu_budget, gpu_estimates, gpu_limits, accuracy, sources, margins, rings)
    },
    "tolerances": sources.tolerances,
    "cones": cones.accuracy,
    "pictures": pictures.accuracy,
    "physics": physics.accuracy,
    "observed_rings": observing.rings,
    "recovery": inference.recovery,
    "samplers": inference.samplers,
    "m87": accuracy.m87,
    "paper_field": field.paper_size,
}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", help=f"by default {', '.join(USUAL)}; also {', '.join(ON_REQUEST)}")
    parser.add_argument("--backend", default="native")
    arguments, parts = parser.parse_args(), USUAL | ON_REQUEST
    if unknown := set(arguments.parts) - set(parts):
        parser.error(f"unknown part {unknown.pop()!r}: choose from {', '.join(parts)}")
    print(f"{arguments.backend}: {get_backend(arguments.backend).describe()}, {platform.machine()}")
    for name in arguments.parts or USUAL:
        parts[name](arguments.backend)

"""Configurations whose commands end within a moment, for tests that repeat them many times."""

import aartgpu as ag

from .helpers import small_on_purpose

RUN = """
camera = {fov = 20, spacing = [1.0]}
movie = {frames = 9, duration = 60}
image.pixels = 4
visibility = {angles = 1, max_baseline = 4, step = 2}
field = {shape = [16, 8, 8], duration = 60, size = 20}
source = {kind = "matern", mu = 4, cutoff = 5, steepness = 2, gamma = 0}
"""
FILM = """
movie = {frames = 3, duration = 60}
source = {kind = "hot_spot", radius = 5, width = 2}
video = {pixels = 8, fov = 20, layers = 1, quality = 0.25}
"""
FIT = """
fit = {layers = 1, starts = 1, quality = 0.5, live_points = 100, effective_samples = 10}
data.error = 0.3
[priors]
theta_g = [3.5, 4.1]
peak = [4, 5]
"""
FIXED = {"spin": 0.6, "inclination": 158, "position_angle": 0, "rise": 2, "fall": 5, "speed": 0.4, "direction": 120}
FIXED |= {"field_tilt": 90, "field_azimuth": 90, "index": 1}
FIT += "".join(f"{name} = {value}\n" for name, value in FIXED.items())


def write_fit_data(path):
    """Write a few rows of the model that `FIT` fits."""
    source = ag.PowerLawSynchrotron(ag.DoublePowerLaw(4.5, 2, 5, 15), ag.FluidField(0, 1, 0), index=1)
    with small_on_purpose():
        camera = ag.Camera.for_baselines(ag.View(0.6, 158, theta_g=3.8), 10, 1, tolerance=1e-3)
        seen = ag.observe(camera.render(source, ag.BoostedFlow(0.4, 120)), ag.coverage("eht2017", ag.Schedule(8, 7200)))
    ag.write_uvfits(seen, path)
    return path

"""A source of one's own: a subclass of Source with one method. Add --small for a quick look."""

import sys
from dataclasses import dataclass

import matplotlib.pyplot as plt
import numpy as np

import aartgpu as ag


@dataclass(frozen=True)
class SpiralArms(ag.Source):
    """Trailing logarithmic arms in a Gaussian disk, which turn rigidly."""

    arms: int = 2
    pattern_speed: float = 0.04  # radians per M

    def evaluate(self, r, phi, t):
        phase = self.arms * (phi - self.pattern_speed * t) + 5 * np.log(r)
        return np.exp(-((r / 6) ** 2)) * (1 + np.cos(phase))


view = ag.View(spin=0.7, inclination=60)
flow = ag.Flow()
source = SpiralArms() + 0.3 * ag.HotSpot(radius=8, width=0.6)  # it adds and scales like any other

camera = ag.Camera.for_baselines(view, 60 if "--small" in sys.argv else 400, source=source)
slow = camera.render(source, flow)
fast = camera.render(source, flow, light="fast")

figure, axes = plt.subplots(1, 3, figsize=(15, 4.2), layout="constrained")
ag.plot.source_plane(source, view, flow, size=24, ax=axes[0])
ag.plot.image(slow, fov=24, pixels=300, ax=axes[1]).set_title("slow light")
ag.plot.image(fast, fov=24, pixels=300, ax=axes[2]).set_title("fast light")
figure.savefig("own_source.png")

"""A flow of one's own: gas that falls from afar with some angular momentum. Add --small for a quick look."""

import sys
from dataclasses import dataclass

import matplotlib.pyplot as plt
import numpy as np

import aartgpu as ag


@dataclass(frozen=True)
class SpiralInfall(ag.BaseFlow):
    """Equatorial geodesics with the energy -u_t = 1 and the angular momentum u_φ = `ell`."""

    ell: float
    cacheable = True  # `ell` alone decides it, so a camera may keep its redshifts

    def four_velocity(self, view, r, cone=90.0):
        a = view.spin
        delta = r**2 - 2 * r + a**2
        u_t = (r**2 + a**2 + 2 * a * (a - self.ell) / r) / delta
        u_r = -np.sqrt(2 / r - self.ell**2 / r**2 + 2 * (self.ell - a) ** 2 / r**3)
        u_phi = (self.ell + 2 * (a - self.ell) / r) / delta
        return u_t, u_r, u_phi / u_t


is_small = "--small" in sys.argv
view = ag.View(spin=0.7, inclination=60)
disk = ag.JohnsonSU(cutoff=9)
camera = ag.Camera.for_baselines(view, 60 if is_small else 400, source=disk)
figure, axes = plt.subplots(1, 3, figsize=(15, 4.2), layout="constrained")
for ax, ell in zip(axes, [-3, 0, 3], strict=True):
    image = camera.render(disk, SpiralInfall(ell))
    ag.plot.image(image, fov=24, pixels=48 if is_small else 300, ax=ax).set_title(f"angular momentum {ell} M")
figure.savefig("own_flow.png")

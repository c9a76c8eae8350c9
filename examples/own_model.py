"""A model of one's own, fitted to simulated data of the EHT. Add --small to stop at the best fit."""

import sys

import matplotlib.pyplot as plt
import numpy as np

import aartgpu as ag


class GaussianRing(ag.Model):
    """A ring of gas in Keplerian orbits, round a black hole whose spin and inclination are known."""

    parameters = {  # noqa: RUF012
        "theta_g": ag.Parameter((2.5, 5), unit="μas"),
        "position_angle": ag.Parameter((-180, 180), unit="°", periodic=True),
        "radius": ag.Parameter((3, 7), limits=(0, 15), unit="M"),
        "width": ag.Parameter(1.2, limits=(0.3, 5), unit="M"),  # fixed, unless a fit is given a prior for it
    }

    def build(self, values):
        view = ag.View(spin=0.5, inclination=160, theta_g=values["theta_g"])
        return view, lambda r, phi, t: np.exp(-(((r - values["radius"]) / values["width"]) ** 2) / 2), ag.Flow()


truth = {"theta_g": 3.8, "position_angle": 108, "radius": 4.5, "width": 1.2}
view, source, flow = GaussianRing().build(truth)
image = ag.Camera.for_baselines(view, 10, layers=2, source=source).render(source, flow)
sky = ag.Sky(position_angle=truth["position_angle"])
data = ag.observe(image, ag.coverage("eht2017", ag.Schedule(8, 3600)), sky, gain_error=0.1, phase_error=90)

sampling = {"posterior": False} if "--small" in sys.argv else {"live_points": 200, "effective_samples": 1000}
found = ag.infer(data, "own_model", {"fit": {"starts": 6, **sampling}}, overwrite=True, model=GaussianRing())
for name, error in found.best.errors.items():
    print(f"{name} = {found.best.parameters[name]:.3f} ± {error:.3f}, and is truly {truth[name]}")

view, source, flow = found.best.model()
fitted = ag.Camera.for_baselines(view, 200, layers=2, source=source).render(source, flow)
ag.plot.image(fitted, fov=24, pixels=300).set_title("the best fit")
plt.savefig("own_model.png")

"""The lensing bands and transfer functions of a fast-spinning hole seen nearly edge-on."""

import matplotlib.pyplot as plt

import aartgpu as ag

view = ag.View(spin=0.94, inclination=75)
figure, axes = plt.subplots(2, 3, figsize=(17, 8.5), layout="constrained")
ag.plot.lensing_bands(view, ax=axes[0, 0])
ag.plot.beloborodov(view, ax=axes[0, 1])
ag.plot.redshift(view, ag.Flow(), ax=axes[0, 2])
ag.plot.transfer_function(view, "r", n=0, ax=axes[1, 0])
ag.plot.transfer_function(view, "phi", n=1, ax=axes[1, 1])
ag.plot.transfer_function(view, "t", n=2, unrolled=True, ax=axes[1, 2])
figure.savefig("lensing.png")

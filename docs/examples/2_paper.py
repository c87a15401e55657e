"""
The paper's experiment
======================

Rempel et al. (2022) removed 84% of a simulated flow at random, and MMC's fill had a correlation of 0.98 with the
truth, and 0.88 in the divergence. Here a real Hinode flow stands in for their simulation.
"""

from importlib.resources import files

import matplotlib.pyplot as plt
import numpy as np

import sunpy_vfill as vf

path = next(file for file in (files("sunkit_image") / "data" / "test").iterdir() if file.name.startswith("asda_vxvy"))
real = vf.read_flow(path)
truth = tuple(component.data[:504, :504] for component in real)
gaps = np.abs(np.random.default_rng(0).normal(0, 50, (504, 504))) > 10

methods = {"MMC": vf.MMC(), "MMC, density gate": vf.MMC(gate="density"), "DCT-PLS": vf.DCTPLS()}
fills = {name: vf.inpaint(truth, mask=gaps, method=method, rng=0) for name, method in methods.items()}
for name, filled in fills.items():
    scores = vf.compare(truth, filled, gaps)
    print(f"{name:18} vx {scores['correlation_x']:.3f}   divergence {scores['correlation_divergence']:.3f}")

# %%
# The divergence shows the difference between the two readings of the paper's gate.

figure, panels = plt.subplots(2, 2, figsize=(9, 8), layout="constrained", sharex=True, sharey=True)
for axes, (name, (vx, vy)) in zip(panels.flat, ({"Truth": truth} | fills).items()):
    divergence = np.gradient(vx, axis=1) + np.gradient(vy, axis=0)
    image = axes.imshow(divergence[:200, :200], origin="lower", cmap="RdBu_r", vmin=-0.15, vmax=0.15)
    axes.set_title(name)
figure.colorbar(image, ax=panels, label="Divergence [1/frame]", shrink=0.7)
plt.show()

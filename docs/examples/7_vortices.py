"""
Find vortices with sunkit-image
===============================

Vortex detection needs a complete field. Remove 84% of a real Hinode flow, fill it, and see whether sunkit-image finds
the same vortices.
"""

from importlib.resources import files

import matplotlib.pyplot as plt
import numpy as np
from sunkit_image import asda

import sunpy_vfill as vf

path = next(file for file in (files("sunkit_image") / "data" / "test").iterdir() if file.name.startswith("asda_vxvy"))
real = vf.read_flow(path)
truth = tuple(component.data[:200, :200] for component in real)
filled = vf.inpaint(truth, mask=np.random.default_rng(0).random((200, 200)) < 0.84, method="kriging")

figure, panels = plt.subplots(1, 2, figsize=(10, 4.6), layout="constrained", sharey=True)
for axes, title, (vx, vy) in zip(panels, ("Complete flow", "Filled from 16%"), (truth, filled)):
    gamma = asda.calculate_gamma_values(vx, vy)
    vortices = asda.get_vortex_edges(gamma)
    image = axes.imshow(gamma[..., 1], origin="lower", cmap="RdBu_r", vmin=-1, vmax=1)
    for edge in vortices["edge"]:
        axes.plot(*edge.T, ".", color="lime", markersize=3)
    axes.set(title=f"{title}: {len(vortices['edge'])} vortices", xlabel="x [pixel]")
panels[0].set_ylabel("y [pixel]")
figure.colorbar(image, ax=panels, label=r"$\Gamma_2$")
plt.show()

"""
A time series in an NDCube
==========================

More than two images give a flow of two cubes. The magnetograms are synthetic, and the flow that carries them is steady.
"""

import astropy.units as u
import matplotlib.pyplot as plt

import sunpy_vfill as vf

images = vf.sample.magnetograms(5, (96, 96))
flow = vf.track(images)
print(flow)

# %%
# Each frame takes its gaps from the magnetogram that is nearest in time. One cube alone has ``inpaint`` too.

filled = flow.inpaint(method="harmonic", magnetogram=images, threshold=30 * u.G, outliers=4)
divergence = filled.divergence()

figure = plt.figure(figsize=(9, 8), layout="constrained")
for index in range(4):
    frame = divergence[index]
    axes = figure.add_subplot(2, 2, index + 1, projection=frame.wcs)
    image = axes.imshow(1e4 * frame.data, cmap="RdBu_r", vmin=-4, vmax=4)
    time, share = frame.global_coords["time"].strftime("%H:%M"), filled.report.filled[index].mean()
    axes.set(title=f"{time}, {share:.0%} filled", xlabel="Carrington longitude", ylabel="Latitude")
figure.colorbar(image, ax=figure.axes, label="Divergence [$10^{-4}$ s$^{-1}$]", shrink=0.7)
plt.show()

"""
A time series in an NDCube
==========================

More than two images give a flow of two cubes. The magnetograms are synthetic, and the flow that carries them is steady.
"""

import astropy.units as u
import matplotlib.pyplot as plt

import sunpy_vfill as vf

images = vf.sample.magnetograms(5, (96, 96))
flow = vf.track(images, threshold=15 * u.G)
print(flow)

# %%
# Each frame takes its gaps from the magnetogram that is nearest in time. One cube alone has ``inpaint`` too.

filled = flow.inpaint(method="harmonic", magnetogram=images, threshold=30 * u.G, outliers=4)

figure = plt.figure(figsize=(10, 8.5), layout="constrained")
for index, frame in enumerate(filled.frames):
    frame.plot(images, axes=figure.add_subplot(2, 2, index + 1, projection=frame.vx), scale=0.3, vmax=200)
plt.show()

# %%
# The mean over time has an error, from the scatter between the frames.

mean = filled.mean()
figure = plt.figure(figsize=(11, 4.5), layout="constrained")
mean.plot_lic(axes=figure.add_subplot(1, 2, 1, projection=mean.vx), fade=False)
mean.plot_error(axes=figure.add_subplot(1, 2, 2, projection=mean.vx))
plt.show()

"""
Corks, and where they gather
============================

Fill a flow that is known only in strong field, and let corks drift in it. They gather in the lanes between cells, along
the ridges of the backward Lyapunov exponent.
"""

import astropy.units as u
import matplotlib.pyplot as plt

import sunpy_vfill as vf

truth, magnetogram, _ = vf.sample.scene((90, 90))
flow = truth.inpaint(method="kriging", magnetogram=magnetogram, threshold=15 * u.G)
corks = vf.corks(flow, duration=2 * u.h)
exponent = vf.ftle(flow, duration=-2 * u.h)

figure = plt.figure(figsize=(14, 4.2), layout="constrained")
left, middle, right = (figure.add_subplot(1, 3, n, projection=flow.vx.wcs) for n in (1, 2, 3))
corks.plot(axes=left, title="Paths over two hours")
corks.plot(magnetogram, axes=middle, vmax=100 * u.G, title="Their ends, on the magnetogram")
image = right.imshow(exponent.quantity.to_value(1 / u.h), origin="lower", vmin=0)
right.set(title="Backward Lyapunov exponent", xlabel="Carrington longitude", ylabel="Carrington latitude")
figure.colorbar(image, ax=right, label="1 / h")
plt.show()

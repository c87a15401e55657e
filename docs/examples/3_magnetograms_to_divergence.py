"""
From magnetograms to a divergence
=================================

Average, track, discard wild vectors, fill and differentiate. The magnetograms are synthetic, since no package ships
real ones; for your own, use ``sunpy.map.Map("*.fits", sequence=True)``.
"""

import astropy.units as u
import matplotlib.pyplot as plt

import sunpy_vfill as vf

images = vf.sample.magnetograms(3)
flow = vf.track(images, threshold=30 * u.G, average=2).inpaint(method="kriging", outliers=4)
print(flow.report)

plt.figure(figsize=(8, 6.5), layout="constrained")
flow.plot(images[0])
plt.show()

# %%
# Streamlines run from red, where the flow diverges, to blue.

plt.figure(figsize=(8.5, 6), layout="constrained")
flow.plot_lic()
plt.show()

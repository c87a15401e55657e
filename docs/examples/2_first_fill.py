"""
How MMC fills each pixel
========================

Fill a velocity Map where a magnetogram is weak, and ask the report what was done. The data is synthetic, so the truth
is known.
"""

import astropy.units as u
import matplotlib.pyplot as plt

import sunpy_vfill as vf

flow, magnetogram, _ = vf.sample.scene()
filled, report = flow.vx.inpaint(
    magnetogram=magnetogram, threshold=60 * u.G, rng=1, return_report=True
)
print(report)

# %%
# Near measurements the fill follows the truth. Where walks fail, the neighbourhood rule
# leaves a grain that is noise.

figure = plt.figure(figsize=(10, 8), layout="constrained")
panels = figure.subplots(2, 2, subplot_kw={"projection": filled})
magnetogram.plot(axes=panels[0, 0], title="Synthetic magnetogram")
report.plot(panels[0, 1], title="How each pixel got its value")
flow.vx.plot(axes=panels[1, 0], title="True $v_x$")
image = filled.plot(axes=panels[1, 1], title="Filled $v_x$")
figure.colorbar(image, label="km/s", shrink=0.8)
plt.show()

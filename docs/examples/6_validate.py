"""
Choose a method with validate
=============================

``validate`` needs no truth. Here a real Hinode flow gets the gaps of a synthetic magnetogram, so that its estimate can
be checked against the true error.
"""

from importlib.resources import files

import astropy.units as u
import matplotlib.pyplot as plt

import sunpy_vfill as vf

path = next(file for file in (files("sunkit_image") / "data" / "test").iterdir() if file.name.startswith("asda_vxvy"))
real = vf.read_flow(path)
truth = tuple(component.data[:300, :300] for component in real)
gaps = vf.weak_field_mask(vf.sample.scene((300, 300)).magnetogram, 100 * u.G)

table = vf.validate(truth, mask=gaps, rng=1)
for row in table[table["depth"] == "all"]:
    true_error = vf.compare(truth, vf.inpaint(truth, mask=gaps, method=row["method"], rng=1), gaps)["error"]
    print(f"{row['method']:9} estimated {row['error']:.2f}   true {true_error:.2f}")

# %%
# The other rows show how far from a measurement a fill has any skill. ``method="auto"`` takes the table's winner.

figure, axes = plt.subplots(layout="constrained")
for rows in table[table["depth"] != "all"].group_by("method").groups:
    axes.plot(list(rows["depth"]), rows["error"], "o-", label=rows["method"][0])
axes.axhline(1, color="gray", linestyle=":", label="filling with the mean")
axes.set(xlabel="Depth into the gap [pixel]", ylabel="Error on hidden pixels")
axes.legend()
plt.show()

"""Figures that the manual's build draws. They need no data but the Hinode flow that comes with sunkit-image."""

import warnings
from importlib.resources import files

import matplotlib.pyplot as plt
import numpy as np
from scipy import ndimage

import sunpy_vfill as vf

METHODS = {"mmc": "MMC", "harmonic": "Harmonic", "dctpls": "DCT-PLS", "kriging": "Kriging"}


def hinode(size):
    folder = files("sunkit_image") / "data" / "test"
    return tuple(part.data[:size, :size] for part in vf.read_flow(next(folder.glob("asda_vxvy*"))))


def methods():
    """Every method on one flow, with scattered gaps and a wide hole."""
    truth = hinode(160)
    y, x = np.indices((160, 160))
    gaps = (np.random.default_rng(0).random(x.shape) < 0.7) | (np.hypot(x - 85, y - 75) < 32)
    pictures = {"Truth": truth[0], "Measured": np.where(gaps, np.nan, truth[0])}
    with warnings.catch_warnings(action="ignore", category=vf.VfillWarning):  # that SMC leaves the hole
        pictures["SMC"] = vf.inpaint(truth, mask=gaps, method="smc", rng=1)[0]
    for method, title in METHODS.items():
        pictures[title] = vf.inpaint(truth, mask=gaps, method=method, rng=1)[0]
    pictures["An ensemble member"] = vf.ensemble(truth, 1, mask=gaps, rng=1)[0][0]
    _, panels = plt.subplots(2, 4, figsize=(9, 4.9), layout="constrained")
    colours, limit = plt.get_cmap("RdBu_r").with_extremes(bad="0.7"), 3 * truth[0].std()
    for axes, (title, vx) in zip(panels.flat, pictures.items()):
        axes.imshow(vx, origin="lower", cmap=colours, vmin=-limit, vmax=limit)
        axes.set(xticks=[], yticks=[])
        axes.set_title(title, fontsize=10)


def depth():
    """Each method's error against the depth into round holes, and the error that kriging states."""
    truth = np.array(hinode(500))
    y, x = np.indices((500, 500))
    gaps = np.hypot(x % 100 - 50, y % 100 - 50) < 32
    depths, edges = ndimage.distance_transform_edt(gaps), np.array([0, 1, 2, 3, 4, 6, 8, 11, 14, 18, 23, 33])
    rings = np.digitize(depths, edges, right=True)

    def by_depth(values):
        return ndimage.mean(values, rings, np.arange(1, len(edges)))

    variance = truth.var(axis=(1, 2)).mean()
    _, axes = plt.subplots(figsize=(8, 3.8), layout="constrained")
    for method, label in METHODS.items():
        filled, report = vf.inpaint(tuple(truth), mask=gaps, method=method, rng=1, return_report=True)
        squares = np.mean((np.array(filled) - truth) ** 2, axis=0)
        (line,) = axes.plot(by_depth(depths), np.sqrt(by_depth(squares) / variance), "o-", label=label)
    stated = np.sqrt(by_depth(np.mean(report.error**2, axis=0)) / variance)
    axes.plot(by_depth(depths), stated, "--", color=line.get_color(), label="Kriging's stated error")
    axes.axhline(1, color="gray", linestyle=":", label="Filling with the mean")
    axes.set(xlabel="Depth into the gap [pixel]", ylabel="Error", xlim=0, ylim=0)
    axes.legend()

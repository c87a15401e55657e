"""Corks, as dots and as paths."""

from collections.abc import Sequence
from typing import TypeAlias

import astropy.units as u
import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection

from .._methods import Periodic
from . import arrows
from .axes import Still, add_colorbar, axes_on

DOTS, PATHS = "#e6007e", "#0a55c8"
Limit: TypeAlias = u.Quantity | float | None


def draw_background(
    still: Still, axes: Axes | None, cmap: str = "gray", vmin: Limit = None, vmax: Limit = None, colorbar: bool = True
) -> Axes:
    """Draw a frame's axes, and its background image if it has one."""
    axes = axes_on(axes, still.grid, still.trust.shape, still.title)
    if still.background is not None:
        shown = axes.imshow(still.background, cmap, origin="lower", **scales([still], vmin, vmax))
        if colorbar:
            unit = u.G if still.background_unit == u.G else still.background_unit
            add_colorbar(axes, shown, "Magnetic field" if unit and unit.is_equivalent(u.G) else "", unit, "both")
    return axes


def scales(stills: Sequence[Still], vmin: Limit = None, vmax: Limit = None) -> dict:
    """Return the background's limits: as given, or to suit these frames."""
    chosen = arrows.scales(stills, scale=1, vmin=vmin, vmax=vmax)
    return {name: chosen[name] for name in ("vmin", "vmax")}


def draw_positions(axes: Axes, x: np.ndarray, y: np.ndarray, **kwargs: object) -> None:
    """Draw a dot for each cork, the smaller the more there are."""
    style: dict = {"s": float(np.clip(8000 / len(x), 0.15, 20)), "linewidths": 0, "zorder": 3, "label": "corks"}
    if "c" not in kwargs:
        style["color"] = DOTS
    style |= kwargs
    axes.scatter(x, y, **style)


def draw_paths(
    axes: Axes, x: np.ndarray, y: np.ndarray, shape: tuple[int, ...], periodic: Periodic, colour: object = None
) -> None:
    """Draw paths (time, cork), with a break where one crosses a periodic edge."""
    points = np.stack([x.T, y.T], axis=-1)
    jumps = (np.abs(np.diff(points, axis=1)) > np.divide(shape[::-1], 2)) & periodic[::-1]
    lines = [part for path, jump in zip(points, jumps) for part in np.split(path, np.nonzero(jump)[0] + 1)]
    style: dict = {"colors": colour or PATHS, "linewidths": float(np.clip(25 / np.sqrt(len(points)), 0.1, 1.5))}
    axes.add_collection(LineCollection(lines, alpha=0.7, zorder=2.5, **style), autolim=False)

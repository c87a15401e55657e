"""The axes and the frame that a picture shows."""

from typing import Any

import astropy.units as u
import matplotlib.pyplot as plt
import numpy as np

from .._coordinates import Grid
from .._notices import quiet

AXIS_NAMES = {"HPLN": "Helioprojective", "CRLN": "Carrington", "HGLN": "Stonyhurst"}


def pick_frame(frames: Any, frame: int | None) -> Any:
    """Return one of a list of frames, or of an array whose last axes are (y, x)."""
    if not isinstance(frames, list):
        frames = frames.reshape(-1, *frames.shape[-2:])
    if not (len(frames) == 1 if frame is None else -len(frames) <= frame < len(frames)):
        raise ValueError(f"Got frame={frame} for {len(frames)} frames; give a number from 0 to {len(frames) - 1}.")
    return frames[frame or 0]


def axes_on(axes: Any, grid: Grid | None, shape: tuple[int, ...]) -> Any:
    """Return the given axes, the current ones if they are on the grid, or new ones."""
    if axes is None:
        if plt.gcf().axes and _on_grid(plt.gca(), grid):
            axes = plt.gca()
        else:
            with quiet():
                axes = (plt.figure() if plt.gcf().axes else plt.gcf()).add_subplot(projection=grid and grid.wcs)
    elif not _on_grid(axes, grid):
        raise ValueError("axes has other coordinates than the flow; make it with projection=flow.vx, or pass none.")
    if grid and grid.on_sphere and hasattr(axes, "coords"):
        for coord, kind in zip(axes.coords, grid.wcs.wcs.ctype):
            coord.set_axislabel(f"{AXIS_NAMES[grid.kind]} {'longitude' if kind[2:4] == 'LN' else 'latitude'}")
    axes.set(xlim=(-0.5, shape[1] - 0.5), ylim=(-0.5, shape[0] - 0.5), aspect="equal")
    return axes


def _on_grid(axes: Any, grid: Grid | None) -> bool:
    """Tell whether axes put the grid's pixels in the right place, as plain axes always do."""
    if grid is None or not hasattr(axes, "coords") or (axes.wcs.pixel_n_dim, axes.wcs.world_n_dim) != (2, 2):
        return True
    wcs, pixels = grid.wcs, np.array([[0, 1, 0.0], [0, 0, 1.0]]) + np.array(grid.shape[::-1])[:, None] // 2
    with quiet():
        values = zip(axes.wcs.pixel_to_world_values(*pixels), axes.wcs.world_axis_units, wcs.world_axis_units)
        try:
            back = wcs.world_to_pixel_values(*(u.Unit(theirs).to(ours, value) for value, theirs, ours in values))
        except u.UnitsError:
            return False
    return bool(np.abs(np.array(back) - pixels).max() <= 0.5)

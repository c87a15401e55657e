"""A flow as arrows."""

from typing import Any

import astropy.units as u
import numpy as np
from matplotlib.colors import CenteredNorm
from matplotlib.patches import Patch

from .._coordinates import Grid
from .axes import axes_on

MEASURED_COLOUR, FILLED_COLOUR = "#0050c8", "#ff8c00"


def draw_arrows(
    arrows: np.ndarray,
    unit: u.UnitBase | None,
    filled: np.ndarray,
    field: np.ndarray | None,
    step: int | None,
    grid: Grid | None,
    axes: Any,
) -> Any:
    """Draw arrows (2, y, x) on a background image."""
    axes, step = axes_on(axes, grid, filled.shape), step or max(1, round(max(filled.shape) / 45))
    if field is not None:
        signed = np.nanmin(field) < 0
        limit = np.nanquantile(np.abs(field), 0.99)
        axes.imshow(field, origin="lower", cmap="gray", norm=CenteredNorm(0, limit) if signed else None)
    shown = np.zeros(filled.shape, bool)
    shown[tuple(slice(min(step, size) // 2, None, step) for size in filled.shape)] = True
    shown &= np.isfinite(arrows).all(axis=0)
    typical = np.quantile(np.hypot(*arrows[:, shown]), 0.9) if shown.any() else 0
    key = float(f"{typical:.1g}") or 1.0
    style = {"angles": "xy", "scale_units": "xy", "scale": (typical or 1) / (1.3 * step), "width": 0.003}
    handles = []
    for chosen, colour, label in ((~filled, MEASURED_COLOUR, "measured"), (filled, FILLED_COLOUR, "filled")):
        y, x = np.nonzero(shown & chosen)
        if len(x):
            quiver = axes.quiver(x, y, *arrows[:, y, x], color=colour, label=label, ec="white", lw=0.2, **style)
            handles.append(Patch(color=colour, label=label))
    if handles:
        axes.set_title(" ", loc="right")  # keeps room for the key, which layouts do not see
        axes.quiverkey(quiver, 0.95, 1.025, key, f"{key:g} {unit or ''}", labelpos="W", color="black")
        axes.legend(handles=handles, loc="upper left", ncols=2, fontsize="small", framealpha=0.85)
    return axes

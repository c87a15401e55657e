"""The size of a flow's error."""

from collections.abc import Sequence
from typing import Any

import matplotlib
import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import Colormap
from matplotlib.patches import Patch

from .._types import Limit
from .axes import Still, add_colorbar, add_legend, axes_on, in_unit


def draw_error(
    still: Still,
    axes: Axes | None,
    cmap: str | Colormap = "magma",
    vmin: Limit | None = None,
    vmax: Limit | None = None,
    colorbar: bool = True,
    **kwargs: Any,
) -> Axes:
    """Draw the error, and grey where none is stated."""
    limits = scales([still], vmin, vmax)
    error = np.asarray(still.error)
    unstated = np.isnan(error).any()
    axes = axes_on(axes, still.grid, still.trust.shape, still.title, legend_rows=int(unstated))
    if unstated:
        add_legend(axes, [Patch(color="0.75", label="no error stated")], columns=1)
    colours = matplotlib.colormaps.get_cmap(cmap).with_extremes(bad="0.75")
    if "norm" not in kwargs:
        kwargs |= limits
    shown = axes.imshow(error, colours, origin="lower", **kwargs)
    if colorbar:
        add_colorbar(axes, shown, "Error", still.unit, "max")
    return axes


def scales(stills: Sequence[Still], vmin: Limit | None = None, vmax: Limit | None = None) -> dict[str, float]:
    """Return the limits of the error: as given, or to suit these frames."""
    if stills[0].error is None:
        raise ValueError("The flow has no errors to draw; fill it with method='kriging'.")
    errors = np.array([still.error for still in stills], float)
    low, high = in_unit("vmin", vmin, stills[0].unit), in_unit("vmax", vmax, stills[0].unit)
    if high is None:
        high = float(np.nanquantile(errors, 0.99)) if np.isfinite(errors).any() else 0.0
    return {"vmin": low or 0.0, "vmax": high or 1.0}

"""The size of a flow's error."""

from collections.abc import Sequence
from typing import Any

import matplotlib
import numpy as np
from matplotlib.patches import Patch

from .axes import Still, add_colorbar, add_legend, axes_on, in_unit


def draw_error(
    still: Still,
    axes: Any,
    cmap: Any = "magma",
    vmin: Any = None,
    vmax: Any = None,
    colorbar: bool = True,
    **kwargs: Any,
) -> Any:
    """Draw the error, and grey where none is stated."""
    limits = scales([still], vmin, vmax)
    unstated = np.isnan(np.asarray(still.error)).any()
    axes = axes_on(axes, still.grid, still.trust.shape, still.title, legend_rows=int(unstated))
    if unstated:
        add_legend(axes, [Patch(color="0.75", label="no error stated")], columns=1)
    colours = matplotlib.colormaps.get_cmap(cmap).with_extremes(bad="0.75")
    shown = axes.imshow(still.error, colours, origin="lower", **({} if "norm" in kwargs else limits), **kwargs)
    if colorbar:
        add_colorbar(axes, shown, "Error", still.unit, "max")
    return axes


def scales(stills: Sequence[Still], vmin: Any = None, vmax: Any = None) -> dict[str, Any]:
    """Return the limits of the error: as given, or to suit these frames."""
    if stills[0].error is None:
        raise ValueError("The flow has no errors to draw; fill it with method='kriging'.")
    errors = np.array([still.error for still in stills], float)
    low, high = in_unit("vmin", vmin, stills[0].unit), in_unit("vmax", vmax, stills[0].unit)
    if high is None:
        high = float(np.nanquantile(errors, 0.99)) if np.isfinite(errors).any() else 0.0
    return {"vmin": low or 0.0, "vmax": high or 1.0}

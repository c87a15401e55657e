"""A single image, or its error."""

import matplotlib
import numpy as np
from matplotlib.axes import Axes

from .._containers import Frame
from .._containers.maps import colour_limits
from .axes import add_colorbar, axes_on, frame_title


def draw_image(values: np.ndarray, is_error: bool, frame: Frame, axes: Axes | None) -> Axes:
    """Draw values on a frame's grid."""
    axes = axes_on(axes, frame.grid, values.shape, frame_title(frame.seconds, 0, 1))
    low, high = colour_limits(values, signed=not is_error) or (0, 1)
    colours = matplotlib.colormaps["magma" if is_error else "RdBu_r"].with_extremes(bad="0.75")
    shown = axes.imshow(values, colours, origin="lower", vmin=low, vmax=high)
    add_colorbar(axes, shown, "Error" if is_error else "", frame.unit, "max" if is_error else "both")
    return axes

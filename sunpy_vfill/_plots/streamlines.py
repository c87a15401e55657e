"""A flow as streamlines, coloured by its divergence."""

from typing import Any

import numpy as np
from matplotlib.cm import ScalarMappable
from matplotlib.colors import CenteredNorm
from scipy import ndimage

from .._coordinates import Grid
from .._methods import Periodic
from .._notices import require
from .axes import axes_on


def draw_divergence(
    divergence: np.ndarray, arrows: np.ndarray | None, periodic: Periodic, grid: Grid | None, axes: Any
) -> Any:
    """Draw a divergence in 1/s, shaded by the line integral convolution of arrows (2, y, x) if there are any."""
    ny, nx = divergence.shape
    zoom = max(1, round(800 / max(ny, nx)))  # the streaks are finer than the pixels of a small map
    shade = 1.0 if arrows is None else _streaks(_enlarge(arrows[0], zoom), _enlarge(arrows[1], zoom), periodic)
    axes = axes_on(axes, grid, divergence.shape)
    known = np.isfinite(divergence)
    limit = np.quantile(np.abs(divergence[known]), 0.98) if known.any() else 0
    scale = ScalarMappable(CenteredNorm(0, limit or 1), "RdBu_r")
    picture = scale.to_rgba(_enlarge(divergence, zoom))
    picture[..., :3] *= shade
    picture[..., 3] = known.repeat(zoom, 0).repeat(zoom, 1)
    axes.imshow(picture, origin="lower", extent=(-0.5, nx - 0.5, -0.5, ny - 0.5))
    bar = axes.figure.colorbar(
        scale,
        ax=axes,
        fraction=0.045 * np.clip(ny / nx, 0.3, 2),
        pad=0.03,
        extend="both",
        label="Divergence [s$^{-1}$]",
    )
    bar.formatter.set_powerlimits((-2, 2))
    bar.formatter.set_useMathText(True)
    bar.ax.yaxis.set_offset_position("left")
    return axes


def _enlarge(image: np.ndarray, zoom: int) -> np.ndarray:
    return ndimage.zoom(np.nan_to_num(image), zoom, order=1, mode="nearest", grid_mode=True)


def _streaks(x: np.ndarray, y: np.ndarray, periodic: Periodic) -> np.ndarray:
    edges = {axis: "periodic" if wrap else "closed" for axis, wrap in zip("yx", periodic)}
    noise = ndimage.gaussian_filter(np.random.default_rng(0).random(x.shape), 0.6)
    streaks = require("rlic", "plot").convolve(noise, x, y, kernel=np.hanning(33), boundaries=edges, iterations=2)
    return np.clip(0.86 + 0.12 * (streaks - streaks.mean()) / streaks.std(), 0.4, 1)[..., None]

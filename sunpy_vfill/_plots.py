"""Drawing, from plain arrays and a grid."""

from collections.abc import Mapping
from typing import Any

import astropy.units as u
import matplotlib.pyplot as plt
import numpy as np
from matplotlib.cm import ScalarMappable
from matplotlib.colors import CenteredNorm, ListedColormap
from matplotlib.patches import Patch
from scipy import ndimage

from ._grids import Grid
from ._methods import Origin, Periodic
from ._notices import quiet, require

MEASURED_COLOUR, FILLED_COLOUR = "#0050c8", "#ff8c00"
ORIGIN_COLOURS = ("#30404f", "#ffffff", "#d62728", "#56b4e9", "#f0c040", "#009e73")  # by code
REJECTED_COLOUR = "#e040d0"
AXIS_NAMES = {"HPLN": "Helioprojective", "CRLN": "Carrington", "HGLN": "Stonyhurst"}


def pick_frame(frames: Any, frame: int | None) -> Any:
    """Return one of a list of frames, or of an array whose last axes are (y, x)."""
    if not isinstance(frames, list):
        frames = frames.reshape(-1, *frames.shape[-2:])
    if not (len(frames) == 1 if frame is None else -len(frames) <= frame < len(frames)):
        raise ValueError(f"Got frame={frame} for {len(frames)} frames; give a number from 0 to {len(frames) - 1}.")
    return frames[frame or 0]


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
    axes, step = _axes(axes, grid, filled.shape), step or max(1, round(max(filled.shape) / 45))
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


def draw_divergence(
    divergence: np.ndarray, arrows: np.ndarray | None, periodic: Periodic, grid: Grid | None, axes: Any
) -> Any:
    """Draw a divergence in 1/s, shaded by the line integral convolution of arrows (2, y, x) if there are any."""
    ny, nx = divergence.shape
    zoom = max(1, round(800 / max(ny, nx)))  # the streaks are finer than the pixels of a small map
    shade = 1.0 if arrows is None else _streaks(_enlarge(arrows[0], zoom), _enlarge(arrows[1], zoom), periodic)
    axes = _axes(axes, grid, divergence.shape)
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


def draw_origin(
    origin: np.ndarray, rejected: np.ndarray, names: Mapping[Origin, str], grid: Grid | None, axes: Any
) -> Any:
    """Draw a map of origin codes."""
    axes, colours = _axes(axes, grid, origin.shape), (*ORIGIN_COLOURS, REJECTED_COLOUR)
    codes = np.where(rejected, len(ORIGIN_COLOURS), origin)
    axes.imshow(
        codes, ListedColormap(colours), origin="lower", vmin=-0.5, vmax=len(colours) - 0.5, interpolation="nearest"
    )
    labels = {int(code): name for code, name in names.items()} | {len(ORIGIN_COLOURS): "rejected as an outlier"}
    handles = [Patch(fc=colours[code], ec="gray", label=name) for code, name in labels.items() if (codes == code).any()]
    axes.legend(handles=handles, loc="upper left", fontsize="small", framealpha=0.85)
    return axes


def _enlarge(image: np.ndarray, zoom: int) -> np.ndarray:
    return ndimage.zoom(np.nan_to_num(image), zoom, order=1, mode="nearest", grid_mode=True)


def _streaks(x: np.ndarray, y: np.ndarray, periodic: Periodic) -> np.ndarray:
    edges = {axis: "periodic" if wrap else "closed" for axis, wrap in zip("yx", periodic)}
    noise = ndimage.gaussian_filter(np.random.default_rng(0).random(x.shape), 0.6)
    streaks = require("rlic", "plot").convolve(noise, x, y, kernel=np.hanning(33), boundaries=edges, iterations=2)
    return np.clip(0.86 + 0.12 * (streaks - streaks.mean()) / streaks.std(), 0.4, 1)[..., None]


def _axes(axes: Any, grid: Grid | None, shape: tuple[int, ...]) -> Any:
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

"""Places on a flow's grid at other times than its own."""

from collections.abc import Sequence
from dataclasses import replace

import astropy.units as u
import numpy as np
from astropy.coordinates import SkyCoord

from .._notices import quiet
from .align import same_numbers, source_pixels
from .grid import Grid, Turning
from .projection import header_wcs
from .record import wcs_cards
from .times import is_dated, to_seconds

EXACT, FOLLOWED = 0.01, 0.5  # pixels within which grids agree: any two, and two whose pointings follow the Sun


def carried(grid: Grid, time: float | None) -> Grid:
    """Return the grid to which a flow's pixels belong at another time. One that the Sun carries along is unchanged."""
    stays = grid.turning is Turning.FIXED or (grid.kind == "CRLN" and grid.turning is not Turning.REPROJECTED)
    return grid.at(time) if stays and is_dated(time) and is_dated(grid.time) else grid


def whole_offset(image: Grid, flow: Grid, tracked_as_is: bool) -> tuple[int, int] | None:
    """
    Return x and y in an image of a flow's first pixel, if the two match pixel by pixel and need no resampling.

    ``tracked_as_is`` says that the flow was measured without aligning its images, whatever their headers said.
    """
    if flow.turning is not Turning.REPROJECTED and same_numbers(image, flow):
        return 0, 0
    pixels = flow.lattice()
    offsets = (source_pixels(image, flow, *pixels) - pixels).reshape(2, -1)
    offsets = offsets[:, np.isfinite(offsets).all(axis=0)]
    if not offsets.size:
        return None
    following = flow.turning is Turning.FOLLOWING and flow.kind != "CRLN"
    alike = image.turning is flow.turning and (image.kind, image.shape) == (flow.kind, flow.shape)
    if tracked_as_is and alike and np.abs(offsets).max() < min(flow.shape) / 4 and flow.turning is Turning.FOLLOWING:
        return 0, 0
    x, y = whole = np.round(np.median(offsets, axis=1))
    return (int(x), int(y)) if np.hypot(*(offsets.T - whole).T).max() <= (FOLLOWED if following else EXACT) else None


def pixels_of(place: SkyCoord, grids: Sequence[Grid]) -> np.ndarray:
    """Return x and y of places in a series of grids. Each is the piece of the Sun that is there at the places' date."""
    if not grids[0].on_sphere:
        raise ValueError("The flow has no solar coordinates to place a SkyCoord by; give (x, y) in pixels.")
    grid = then = grids[0]
    if getattr(place, "obstime", None) is not None and is_dated(grid.time):
        if not place.obstime.isscalar:
            raise ValueError("Got a SkyCoord with several dates; give places at one date.")
        time = float(to_seconds(place.obstime))
        grid = carried(min(grids, key=lambda grid: abs((grid.time or 0) - time)), time)
        then = grid if abs((grid.epoch or 0) - time) < 1e-3 else replace(grid.at(time), turning=None, span=None)
    with quiet():
        pixels = np.array(header_wcs(wcs_cards(then)).world_to_pixel(place)).reshape(2, -1)
    return pixels if then is grid else source_pixels(grid, then, *pixels)


def world_of(grid: Grid, x: np.ndarray, y: np.ndarray) -> SkyCoord | u.Quantity:
    """Return the coordinates of pixels: a SkyCoord, or on a plane its two lengths along a first axis."""
    with quiet():
        world = header_wcs(wcs_cards(grid)).pixel_to_world(x, y)
    return world if grid.on_sphere else u.Quantity(world)

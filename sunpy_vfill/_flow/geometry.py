"""
Vector calculus on the solar surface.

A flow is ``vx`` times the unit vector along the surface in which pixel x grows, plus ``vy`` times that of y. Away from
disc centre those two are not at right angles, and all that follows allows for it.
"""

import numpy as np

from .._coordinates import Grid
from .._methods import Periodic

STEP = 0.01  # pixels, for the tangents


def check_scale(grid: Grid | None) -> Grid:
    """Return the grid, or say what it lacks to give a pixel's size on the Sun."""
    if grid is None or grid.kind == "unknown":
        raise ValueError(
            "The pixel size is unknown: the data needs a FITS WCS whose CTYPE is helioprojective or heliographic, or "
            "whose CUNIT is a length. For a file without one, give a reference Map."
        )
    needed = ["CDELT1", "CDELT2"] + ["DSUN_OBS"] * (grid.kind == "HPLN")
    if missing := [key for key in needed if not grid.header.get(key)]:
        raise ValueError(
            f"The pixel size is unknown: the header lacks {' and '.join(missing)}; add it to the metadata."
        )
    return grid


def pixel_steps(grid: Grid | None) -> np.ndarray:
    """
    Return the metres that one pixel covers: (along x and along y, westward and northward, y, x).

    On a plane the two directions are its X and Y, and the last two axes have length one.
    """
    grid = check_scale(grid)
    if not grid.on_sphere:
        corners = grid.world(np.array([0.0, 1, 0]), np.array([0.0, 0, 1]))
        order = -1 if str(grid.header.get("CTYPE1")).upper() == "Y" else 1
        return (corners[::order, 1:] - corners[::order, :1]).T[:, :, None, None]
    steps = np.empty((2, 2, *grid.shape))
    for rows, x, y in grid.blocks():
        up = grid.surface(x, y)
        with np.errstate(invalid="ignore"):  # a pole has no west
            west = np.array([-up[1], up[0], 0 * up[2]]) / np.hypot(up[0], up[1])
        north = np.cross(up, west, axis=0)
        for axis, (dx, dy) in enumerate(((STEP, 0), (0, STEP))):
            tangent = (grid.surface(x + dx, y + dy) - grid.surface(x - dx, y - dy)) * grid.radius / (2 * STEP)
            steps[axis, :, rows] = (tangent * west).sum(axis=0), (tangent * north).sum(axis=0)
    return steps


def pixel_sizes(steps: np.ndarray) -> np.ndarray:
    """Return the length of a pixel along x and along y."""
    return np.hypot(steps[:, 0], steps[:, 1])


def west_north(flow: np.ndarray, steps: np.ndarray) -> np.ndarray:
    """Return the westward and northward components of a flow (2, y, x)."""
    return ((flow / pixel_sizes(steps))[:, None] * steps).sum(axis=0)


def divergence(flow: np.ndarray, steps: np.ndarray, periodic: Periodic) -> np.ndarray:
    """Return the flux out of each pixel, over its area."""
    area = np.abs(_signed_area(steps))
    flux = area * flow / pixel_sizes(steps)
    return (_difference(flux[0], 1, periodic) + _difference(flux[1], 0, periodic)) / area


def vorticity(flow: np.ndarray, steps: np.ndarray, periodic: Periodic) -> np.ndarray:
    """Return the circulation round each pixel over its area, positive anticlockwise as seen from above."""
    along = (west_north(flow, steps) * steps).sum(axis=1)
    return (_difference(along[1], 1, periodic) - _difference(along[0], 0, periodic)) / _signed_area(steps)


def _signed_area(steps: np.ndarray) -> np.ndarray:
    return steps[0, 0] * steps[1, 1] - steps[0, 1] * steps[1, 0]


def _difference(image: np.ndarray, axis: int, periodic: Periodic) -> np.ndarray:
    """Differentiate to second order: centred, and one-sided at an edge that does not wrap."""
    if periodic[axis]:
        slope = (np.roll(image, -1, axis) - np.roll(image, 1, axis)) / 2
    else:
        slope = np.gradient(image, axis=axis, edge_order=2)
    return np.where(np.isnan(image), np.nan, slope)

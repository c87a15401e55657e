"""The two components of a new flow, from plain arrays."""

from typing import Any

import astropy.units as u
import numpy as np

from .._containers import float_type, unwrap
from .._containers.cubes import new_cube
from .._containers.maps import new_map
from .._coordinates import Grid
from .._units import SPEED, parse_unit
from .geometry import pixel_sizes, pixel_steps


def components(
    flow: Any, grid: Grid, unit: u.UnitBase | None, cards: dict[str, Any], seconds: np.ndarray | None = None
) -> tuple[Any, Any]:
    """Return Maps for one frame on the sky or the Sun, and cubes for a series or a plane, which a Map cannot hold."""

    def make(data: np.ndarray, name: str) -> Any:
        if data.ndim == 2 and grid.on_sphere:
            return new_map(data, grid, unit, cards | {"btype": name})
        return new_cube(data, grid, unit, cards | {"btype": name}, seconds)

    return make(flow[0], "vx"), make(flow[1], "vy")


def tracker_components(vx: Any, vy: Any, vm: Any, reference: Any, unit: Any) -> tuple[Any, Any]:
    """Return a tracker's arrays with coordinates and a unit, and with NaN where it did not track."""
    unit = check_unit(unit)
    frames = unwrap((np.asanyarray(vx), np.asanyarray(vy))).frames()
    shape, dtype = np.shape(vx), float_type(np.asanyarray(vx).dtype)
    if len(shape) > 3:
        raise ValueError(f"Got vx of shape {shape}; give (y, x) or (frames, y, x).")
    if vm is not None and np.shape(vm) not in (shape, shape[-2:]):
        raise ValueError(f"Got vm of shape {np.shape(vm)}; give that of vx, {shape}.")
    images = [[part.image(unit) for part in pair] for pair in frames]
    flow = np.stack(images, axis=1).reshape(2, *shape)
    if vm is not None:
        flow = np.where(np.asarray(vm) > 0, flow, np.nan)
    grid = (
        Grid({"WCSAXES": 2, "CRPIX1": 1.0, "CRPIX2": 1.0}, shape[-2:])
        if reference is None
        else reference_grid(reference)
    )
    if grid.shape != shape[-2:]:
        hint = " They look transposed; arrays are (y, x)." * (grid.shape == shape[-2:][::-1])
        raise ValueError(
            f"The flow has shape {shape} and reference {grid.shape}; give the image that was tracked.{hint}"
        )
    if unit is not None and unit.is_equivalent(u.pix / u.s) and reference is not None:
        sizes = pixel_sizes(pixel_steps(grid)) * (unit * u.m / u.pix).to(SPEED)
        flow, unit = np.array([flow[0] * sizes[0], flow[1] * sizes[1]]), SPEED
    return components(flow.astype(dtype), grid, unit, {})


def check_unit(unit: Any) -> u.UnitBase | None:
    """Return the unit of a tracker's output."""
    parsed = parse_unit(unit) if isinstance(unit, str) else unit
    if isinstance(unit, u.Quantity) and unit.isscalar and unit.value > 0:
        parsed = u.Unit(unit)
    if unit is None or (isinstance(parsed, u.UnitBase) and parsed.is_equivalent((SPEED, u.pix / u.s))):
        return parsed
    raise ValueError(
        f"Got unit={unit!r}; give a velocity such as 'km/s', or a pixel per time step, such as u.pix / (720 * u.s)."
    )


def reference_grid(reference: Any) -> Grid:
    """Return the grid of the image that was tracked."""
    try:
        grid = unwrap(reference).parts[0][0].grid
    except TypeError:
        grid = None
    if grid is None:
        raise TypeError(f"Got reference of type {type(reference).__name__}; give a Map, or a cube with a FITS WCS.")
    return grid

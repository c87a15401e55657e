"""Maps and their sequences."""

import copy
from typing import Any

import astropy.units as u
import numpy as np
from matplotlib.colors import CenteredNorm, Normalize
from sunpy.map import GenericMap, MapSequence
from sunpy.sun import constants

from .._coordinates import Grid, to_seconds
from .._coordinates.grid import wcs_header
from .._notices import quiet
from .._units import parse_unit
from .base import Contents, FrameStack, is_lazy, single, unwrap
from .nddata import blank_value, shallow_copy, updated


@unwrap.register(GenericMap)
def unwrap_map(image: GenericMap) -> Contents:
    """A Map is one frame."""
    return single(_stack(image))


@unwrap.register(MapSequence)
def unwrap_map_sequence(sequence: MapSequence) -> Contents:
    """The maps keep their order, sorted by date or not."""
    parts: list[tuple[FrameStack, ...]] = [(_stack(image),) for image in sequence.maps]
    return Contents(parts, lambda parts, report: type(sequence)([part[0] for part in parts], sortby=None), stacked=True)


def new_map(data: Any, grid: Grid, unit: u.UnitBase | None, cards: dict[str, Any], signed: bool = True) -> GenericMap:
    """Return a Map whose header holds only the grid, the unit and the cards, and nothing of any instrument."""
    with quiet():
        image = GenericMap(data, grid.header | {"naxis": 2, "naxis1": data.shape[1], "naxis2": data.shape[0]} | cards)
    if unit is not None:
        image.meta["bunit"] = unit.to_string()
    return styled(image, signed)


def styled(image: GenericMap, signed: bool = True) -> GenericMap:
    """Give a Map a colour scale that is centred on zero, or starts there, and that a few wild values do not set."""
    sizes = np.empty(0) if is_lazy(image.data) else np.abs(image.data[np.isfinite(image.data)])
    limit = float(np.quantile(np.asarray(sizes), 0.99) or sizes.max()) if sizes.size else 0.0
    norm = Normalize(-limit * signed, limit) if limit else CenteredNorm() if signed else Normalize()
    image.plot_settings.update(cmap="RdBu_r" if signed else "viridis", norm=norm)
    return image


def _stack(image: GenericMap) -> FrameStack:
    text = image.meta.get("bunit")
    with quiet():
        unit = image.unit if text is None else parse_unit(str(text))
        grid, seconds = _grid_and_date(image)

    def rebuild(data: Any, gaps: Any, error: Any, cards: dict[str, Any]) -> GenericMap:
        new = updated(image, unit, data, gaps, error, cards)
        new.plot_settings = copy.deepcopy(image.plot_settings)
        return new

    blank = blank_value(image.meta)
    return FrameStack(image.data, rebuild, mask=image.mask, blank=blank, unit=unit, grid=grid, seconds=seconds)


def _grid_and_date(source: GenericMap) -> tuple[Grid | None, np.ndarray | None]:
    """Read the header as sunpy does, and then take out again whatever sunpy had to assume."""
    image = shallow_copy(source, source.data, None, None, source.meta.copy())
    meta, angular_radius = image.meta, image._rsun_obs_no_default
    observed = any(set(keys) <= meta.keys() for keys, _ in image._supported_observer_coordinates)
    if angular_radius is None or not observed:
        meta.setdefault("rsun_ref", constants.radius.to_value(u.m))  # or sunpy prints that it assumes this
    try:
        header, date = wcs_header(image.wcs), image.date
    except ValueError:
        return None, None
    dated = image._default_time is None
    assumed: tuple[str, ...] = () if dated else ("DATE-", "MJD-")
    if not observed and image._default_observer_coordinate is None:
        assumed += ("DSUN_OBS", "HGLN_OBS", "HGLT_OBS")
    assumed += tuple(
        f"CDELT{axis}"
        for axis in (1, 2)
        if not {f"cdelt{axis}", f"cd{axis}_1", f"cd{axis}_2"} & meta.keys() and image.scale[axis - 1].value == 1
    )
    header = {key: value for key, value in header.items() if not key.startswith(assumed)}
    if "DSUN_OBS" not in header and meta.get("dsun_obs"):
        header["DSUN_OBS"] = float(meta["dsun_obs"])
    elif "DSUN_OBS" not in header and angular_radius:
        header["DSUN_OBS"] = header["RSUN_REF"] / float(np.sin(image.rsun_obs))
    if "HGLT_OBS" not in header and (latitude := meta.get("hglt_obs", meta.get("crlt_obs"))) is not None:
        header["HGLT_OBS"] = float(latitude)
    return Grid(header, image.data.shape), np.array([to_seconds(date)]) if dated else None

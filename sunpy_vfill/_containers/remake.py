"""A Map or cube again, with other values or on a part of its pixels."""

import copy
from typing import Any

import astropy.units as u
import dask.array as da
import numpy as np
from ndcube import NDCube
from sunpy.map import GenericMap

from .._coordinates.keys import STALE
from .._coordinates.maps import cropped_meta
from .._notices import quiet
from .base import FrameStack, float_type, is_lazy, unwrap
from .cubes import own_coordinates
from .maps import styled
from .nddata import POWERS, shallow_copy


def with_values(
    source: Any, data: Any, mask: Any, uncertainty: Any, unit: u.UnitBase | None, cards: dict[str, Any]
) -> Any:
    """Return a container with the coordinates and metadata of another. A card that is None is removed."""
    meta = copy.deepcopy(source.meta) if source.meta is not None else {}
    for key in list(dict.fromkeys(meta)):
        if STALE.fullmatch(str(key).upper()) or str(key).lower() in {"bunit", *cards}:
            del meta[key]
    meta.update({key: value for key, value in cards.items() if value is not None})
    new = shallow_copy(source, data, mask, None, meta)
    if isinstance(source, GenericMap):
        meta.update({} if unit is None else {"bunit": unit.to_string()})
        new.plot_settings = copy.deepcopy(source.plot_settings)
        styled(new)
    else:
        new._unit = unit
        own_coordinates(new)
    new.uncertainty = uncertainty  # last, as it takes its unit from the container
    return new


def part_of(source: GenericMap | NDCube, index: tuple[Any, ...]) -> Any:
    """Return a slice, with its mask, uncertainty and coordinates. Its arrays are views."""
    mask = None if source.mask is None else np.broadcast_to(source.mask, source.data.shape)[index]
    uncertainty = uncertainty_part(source, index)
    if isinstance(source, GenericMap):
        new = shallow_copy(source, source.data[index], mask, uncertainty, cropped_meta(source, *index))
        new.plot_settings = copy.deepcopy(source.plot_settings)
        return new
    with quiet():
        new = own_coordinates(shallow_copy(source, source.data, None, None, copy.deepcopy(source.meta)))[index]
    new.mask, new.uncertainty = mask, uncertainty
    return new


def uncertainty_part(source: Any, index: Any, factor: float = 1.0) -> Any:
    """Return a slice of a container's uncertainty, for values that are multiplied by a factor as they change unit."""
    old = source.uncertainty
    if old is None:
        return None
    array = np.broadcast_to(old.array, source.data.shape)[index]
    if factor == 1:
        return type(old)(array, unit=old._unit, copy=False)
    power = POWERS.get(type(old), 1)
    return type(old)(array * (factor**power * _to_own_unit(unwrap(source).parts[0][0], power)), copy=False)


def deviations(source: Any) -> Any:
    """Return a container's uncertainty as standard deviations in the unit of the data, or None."""
    return standard_deviations(unwrap(source).parts[0][0]) if type(source.uncertainty) in POWERS else None


def standard_deviations(stack: FrameStack) -> Any:
    """Return the same for a stack. An uncertainty of unknown kind is taken as standard deviations."""
    if stack.uncertainty is None:
        return None
    power = next((power for kind, power in POWERS.items() if isinstance(stack.uncertainty, kind)), 1)
    array = stack.uncertainty.array
    array = array if is_lazy(array) else np.asanyarray(array)
    array = (da.ma if is_lazy(array) else np.ma).filled(
        np.broadcast_to(array, stack.data.shape).astype(float_type(array.dtype)), np.nan
    )
    with np.errstate(divide="ignore", invalid="ignore"):
        array = array * _to_own_unit(stack, power)
        return array if power == 1 else array ** (1 / power)


def _to_own_unit(stack: FrameStack, power: int) -> float:
    own = stack.uncertainty._unit
    return 1.0 if own is None or stack.unit is None else float(own.to(stack.unit**power))

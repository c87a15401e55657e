"""Arrays, masked arrays, Quantities and Dask arrays."""

from typing import Any

import astropy.units as u
import numpy as np
from astropy.utils.masked import Masked

from .base import Block, Bundle, Update, is_lazy, single, unwrap


@unwrap.register(np.ndarray)
def unwrap_array(array: Any) -> Bundle:
    """The last two axes are (y, x)."""
    if is_lazy(array):
        masked = isinstance(array._meta, np.ma.MaskedArray)
        if isinstance(array._meta, u.Quantity):
            raise TypeError("Got a Dask array of Quantities; put the plain array in an NDCube with unit= instead.")
        return single(Block(array, lambda update: with_own_mask(array, update) if masked else update.data))
    inner = array.data if isinstance(array, np.ma.MaskedArray) else array
    unit = inner.unit if isinstance(inner, u.Quantity) else None
    mask = array.mask if isinstance(array, np.ma.MaskedArray | Masked) else None

    def rebuild(update: Update) -> Any:
        data = update.data if unit is None else update.data << unit
        if isinstance(array, np.ma.MaskedArray):
            return np.ma.MaskedArray(data, update.mask(mask), fill_value=array.fill_value)
        return data if mask is None else Masked(data, update.mask(mask))

    plain = np.asarray(inner.unmasked if isinstance(inner, Masked) else inner)
    return single(Block(plain, rebuild, mask=mask, unit=unit))


def with_own_mask(old: Any, update: Update) -> Any:
    """Return the filled data, as a masked array if the old data was one."""
    if is_lazy(old) and isinstance(old._meta, np.ma.MaskedArray):
        import dask.array as da

        return da.ma.masked_array(update.data, update.mask(da.ma.getmaskarray(old)))
    if isinstance(old, np.ma.MaskedArray) and not is_lazy(update.data):
        return np.ma.MaskedArray(update.data, update.mask(old.mask))
    return update.data

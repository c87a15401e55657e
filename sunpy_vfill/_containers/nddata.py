"""What Maps and cubes share: a header, a mask and an uncertainty."""

import copy
from typing import Any

import numpy as np
from astropy.nddata import InverseVariance, StdDevUncertainty, VarianceUncertainty

from .._coordinates.keys import STALE
from .arrays import with_own_mask
from .base import float_type, mask_after, remember

POWERS = {StdDevUncertainty: 1, VarianceUncertainty: 2, InverseVariance: -2}


def shallow_copy(source: Any, data: Any, mask: Any, uncertainty: Any, meta: Any) -> Any:
    """
    Return a Map or cube of the same class with other contents.

    No constructor runs. Those of subclasses have their own arguments, refuse some real BUNITs, and compute Dask arrays.
    """
    new = remember(copy.copy(source), None)
    new._data, new._uncertainty, new._meta = data, None, meta
    new.mask, new.uncertainty = mask, uncertainty
    return new


def updated(source: Any, unit: Any, data: Any, gaps: Any, error: Any, cards: dict[str, Any]) -> Any:
    """Return a Map or cube with a fill in place."""
    mask, uncertainty = mask_after(source.mask, gaps, data), _uncertainty(source.uncertainty, gaps, error, unit)
    meta = _meta(source.meta, cards, data.dtype)
    return shallow_copy(source, with_own_mask(source.data, data, gaps), mask, uncertainty, meta)


def _meta(old: Any, cards: dict[str, Any], dtype: np.dtype) -> Any:
    meta = {} if old is None else copy.deepcopy(old)
    for key in dict.fromkeys(meta):
        name = str(key).upper()
        if STALE.fullmatch(name) or name.lower() in cards:
            del meta[key]
        elif name == "BITPIX":
            meta[key] = -8 * dtype.itemsize
    for key, value in cards.items():
        if value is not None:
            meta[key] = value
    return meta


def _uncertainty(old: Any, gaps: Any, error: Any, unit: Any) -> Any:
    """Keep the old uncertainty at measured pixels, and give the fill's error the old one's form and unit."""
    if old is None and error is None:
        return None
    if old is None:
        return StdDevUncertainty(error, copy=False)
    new: Any = np.nan
    if error is not None and type(old) in POWERS:
        power = POWERS[type(old)]
        factor = (unit**power).to(old.unit) if unit is not None and old.unit is not None else 1.0
        with np.errstate(divide="ignore"):
            new = factor * error**power
    kept = old.array if hasattr(old.array, "dtype") else np.asarray(old.array)
    return type(old)(np.where(gaps, new, kept).astype(float_type(kept.dtype)), unit=old._unit, copy=False)

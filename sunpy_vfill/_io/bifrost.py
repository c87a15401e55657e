"""Bifrost's public FITS cubes: (z, y, x) in SI units, with the heights in Mm in the first extension."""

import os
import re
from typing import Any, NamedTuple

import astropy.units as u
import numpy as np

from .._containers import float_type
from .._coordinates import Grid
from .._units import parse_unit
from .base import Refusal, reading, unzipped
from .fits import open_checked


class Layer(NamedTuple):
    data: np.ndarray
    grid: Grid
    unit: u.UnitBase
    height: float  # Mm
    elapsed: Any  # the snapshot's time, if the header has it


def read_layer(path: str | os.PathLike[str], variable: str, height: float) -> Layer:
    """Read the layer nearest to a height in Mm."""
    with reading(path) as file, unzipped(file) as plain, open_checked(plain) as hdus:
        header, shape = hdus[0].header, hdus[0].shape
        if len(shape) != 3 or len(hdus) < 2 or hdus[1].shape != shape[:1]:
            raise Refusal("it is not a Bifrost cube: that has three axes, and its heights in the first extension")
        in_name = re.search(r"_(u[xyz])_\d+\.", file.name.lower())
        named = str(header.get("BTYPE", in_name[1] if in_name else "")).strip().lower()
        unit = parse_unit(str(header.get("BUNIT", "m/s")))
        if named in {"ux", "uy", "uz"} - {variable} or unit is None or not unit.is_equivalent(u.m / u.s):
            raise Refusal(f"it holds {named or 'a variable'} in '{header.get('BUNIT')}', not the velocity {variable}")
        heights = hdus[1].data.astype(float)
        index = int(np.abs(heights - height).argmin())
        if not abs(heights[index] - height) <= np.abs(np.diff(heights)).max(initial=0):
            raise Refusal(f"height={height:g} Mm lies outside its box, {heights.min():g} to {heights.max():g} Mm")
        cards: dict[str, Any] = {"WCSAXES": 2}
        for axis, name in enumerate("XY", 1):
            if not header.get(f"CDELT{axis}"):
                raise Refusal(f"its header lacks CDELT{axis}, the pixel size in Mm")
            cards |= {f"CTYPE{axis}": name, f"CUNIT{axis}": "Mm", f"CDELT{axis}": float(header[f"CDELT{axis}"])}
            cards |= {f"{key}{axis}": float(header.get(f"{key}{axis}", key == "CRPIX")) for key in ("CRPIX", "CRVAL")}
        data = hdus[0].section[index]
        return Layer(
            data.astype(float_type(data.dtype)),
            Grid(cards, shape[1:]),
            unit,
            float(heights[index]),
            header.get("ELAPSED"),
        )

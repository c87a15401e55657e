"""Single images in FITS files, for the command line."""

import os
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np
import sunpy.map
from sunpy.map import GenericMap

from .._containers.storage import make_map, plain
from .._units import parse_unit
from .base import Refusal, atomically, first_bytes, reading, unzipped
from .fits import open_checked


def read_image(path: str | os.PathLike[str], *, header_only: bool = False) -> GenericMap:
    """Return the first image of a file as a Map, with blanks as NaN. With ``header_only`` its pixels are zeros."""
    with _image(path) as hdu:
        hdu.verify("silentfix+ignore")
        data = np.broadcast_to(0.0, hdu.shape) if header_only else hdu.data
        meta = plain(hdu.header)
        meta.pop("", None)
        if (unit := parse_unit(str(meta.get("BUNIT", "")))) is not None:
            meta["BUNIT"] = unit.to_string()  # in a spelling that sunpy reads too
        try:
            return make_map(sunpy.map.Map, data.reshape(hdu.shape[-2:]), meta)
        except (AttributeError, ValueError) as error:
            raise Refusal(f"its header does not make a Map: {str(error).splitlines()[0].rstrip('.')}") from None


def write_image(path: Path, image: GenericMap, overwrite: bool) -> None:
    """Write a Map as FITS."""
    with atomically(path, overwrite) as draft:
        image.save(draft, filetype="fits")


@contextmanager
def _image(path: str | os.PathLike[str]) -> Iterator[Any]:
    with reading(path) as file:
        if not first_bytes(file).startswith(b"SIMPLE"):
            raise Refusal("it is not a FITS file")
        with unzipped(file) as contents, open_checked(contents) as hdus:
            hdu = next((hdu for hdu in hdus if hdu.is_image and len(hdu.shape) >= 2), None)
            if "VF_FMT" in hdus[0].header:
                raise Refusal("it holds a flow, and an image is needed here")
            if hdu is None or np.prod(hdu.shape[:-2]) > 1:
                raise Refusal("it holds no single image" + (f", but a cube of shape {hdu.shape}" if hdu else ""))
            yield hdu

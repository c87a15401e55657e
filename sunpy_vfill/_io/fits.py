"""FITS: an extension for each array of the record, and its description last."""

import gzip
import shutil
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any, BinaryIO, NamedTuple

import numpy as np
from astropy.io import fits

from .._containers import is_lazy, unwrap
from .._notices import quiet
from .._pipeline.report import Report
from . import record
from .base import Arrays, Refusal, check_size, named_arrays

BLOCK = 2880
LAYOUT = ("SIMPLE", "XTENSION", "BITPIX", "NAXIS", "EXTEND", "PCOUNT", "GCOUNT", "EXTNAME", "EXTVER", "END")
STRUCTURAL = (*LAYOUT, "BSCALE", "BZERO", "BLANK", "CHECKSUM", "DATASUM", "CONTINUE", "BUNIT", "KEYCOMMENTS")


@contextmanager
def open_checked(path: Path) -> Iterator[fits.HDUList]:
    """Open an uncompressed FITS file whose data are all there."""
    size, start = path.stat().st_size, 0
    with path.open("rb") as file:
        # astropy takes a file that is cut inside a header to end before it, with only a warning.
        while (word := file.read(8)) and (start == 0 or b"XTENSION".startswith(word)):
            file.seek(start)
            header = fits.Header.fromfile(file)
            check_size(file.tell() + header.data_size, size)
            start = file.seek(header.data_size_padded, 1)
    with path.open("rb") as file, fits.open(file, memmap=False) as hdus:
        yield hdus


def read(path: Path) -> Arrays | tuple[record.Pair, Report | None]:
    """Read this package's file, or another with extensions VX and VY."""
    with open_checked(path) as hdus:
        if "VF_FMT" not in hdus[0].header:
            if "VX" in hdus and path.stat().st_size % BLOCK:
                raise Refusal("it is truncated: it does not end on a FITS block")
            return named_arrays({hdu.name: hdu.data if hdu.name in ("VX", "VY", "VM") else None for hdu in hdus})
        version, arrays = hdus[0].header["VF_FMT"], {hdu.name.lower(): hdu.data for hdu in hdus[1:]}
    if version == record.VERSION and "description" not in arrays:
        raise Refusal("it is truncated: its last extension, DESCRIPTION, is missing")
    return record.join(version, bytes(arrays.pop("description", b"")).decode(), arrays)


def write(path: Path, pair: record.Pair, report: Report | None) -> None:
    """Lay the file out first, so that each frame of a lazy series can go straight to its place."""
    info, arrays = record.split(pair, report)
    sources, slots = [], []
    with path.open("xb") as file:
        primary = fits.PrimaryHDU().header
        primary["VF_FMT"] = (record.VERSION, "sunpy_vfill format version")
        file.write(primary.tostring().encode())
        for name, array in arrays.items():
            stored = _storable(array)
            slot = _reserve(file, name, stored, _cards(name, pair, info))
            if is_lazy(stored):
                sources.append(stored.rechunk((1 if stored.ndim > 2 else -1,) + (-1,) * (stored.ndim - 1)))
                slots.append(slot)
            else:
                slot[(slice(0, None),)] = stored
    kept = record.promises(report)
    if sources:
        import dask
        import dask.array as da

        kept = dask.compute(*kept, *da.store(sources, slots, lock=False, compute=False), traverse=False)[: len(kept)]
    text = np.frombuffer(record.to_text(info, report, kept).encode(), np.uint8)
    with path.open("r+b") as file:
        _reserve(file, "description", text, {})[(slice(0, None),)] = text


def write_gzipped(path: Path, pair: record.Pair, report: Report | None) -> None:
    """Write the same file, compressed without loss."""
    plain = path.with_suffix(".plain")
    try:
        write(plain, pair, report)
        with plain.open("rb") as source, gzip.open(path, "wb", compresslevel=3) as target:
            shutil.copyfileobj(source, target)
    finally:
        plain.unlink(missing_ok=True)


class _Slot(NamedTuple):
    """The place of an array in a file, to which runs along its first axis are assigned."""

    path: str
    offset: int

    def __setitem__(self, index: tuple[slice, ...], block: np.ndarray) -> None:
        with open(self.path, "r+b") as file:
            file.seek(self.offset + index[0].start * block[:1].nbytes)
            for part in block if block.ndim > 2 else [block]:
                file.write(np.ascontiguousarray(part, block.dtype.newbyteorder(">")).data)


def _storable(array: Any) -> Any:
    """Return an array in a type that FITS holds without scaling."""
    if array.dtype == bool or array.dtype == np.uint8:
        return array.astype(np.uint8)
    if array.dtype.kind == "f":
        return array.astype(np.float32 if array.dtype.itemsize <= 4 else np.float64, copy=False)
    return array.astype(np.promote_types(array.dtype, np.int16), copy=False)


def _reserve(file: BinaryIO, name: str, array: Any, cards: dict[str, Any]) -> _Slot:
    """Append an extension's header and room for its data."""
    header = fits.ImageHDU(np.zeros((1,) * array.ndim, array.dtype), name=name).header
    header.update({f"NAXIS{axis}": size for axis, size in enumerate(array.shape[::-1], 1)} | cards)
    file.seek(0, 2)
    file.write(header.tostring().encode())
    slot = _Slot(file.name, file.tell())
    file.truncate(slot.offset - (-array.size * array.dtype.itemsize // BLOCK) * BLOCK)
    return slot


def _cards(name: str, pair: record.Pair, info: dict[str, Any]) -> dict[str, Any]:
    """Return a header for other programs. The description holds the exact one, with whatever FITS cannot."""
    index = int(name.startswith("vy"))
    block, described = unwrap(pair[index]).parts[0][0], info[record.NAMES[index]]
    meta = {str(key).upper(): value for key, value in described["meta"].items()}
    if "map" not in described:
        meta = {key: value for key, value in meta.items() if key.startswith(("VF_", "BTYPE"))} | described["wcs"]
    elif name not in record.NAMES and block.grid:
        meta = block.grid.header
    cards = {key: value for key, value in meta.items() if not key.startswith(STRUCTURAL) and _is_card(key, value)}
    if block.unit is not None and name in ("vx", "vy", "vx_error", "vy_error"):
        cards["BUNIT"] = block.unit.to_string()
    return cards | ({} if name in record.NAMES else {"BTYPE": name})


def _is_card(key: str, value: Any) -> bool:
    if not 0 < len(key) <= 8 or not isinstance(value, str | int | float):
        return False
    try:
        with quiet():
            card = fits.Card.fromstring(fits.Card(key, value).image)
            # This also leaves out text such as "AXIS.1: 2", which astropy would turn into a number under another key.
            return card.keyword == key and isinstance(card.value, str) == isinstance(value, str)
    except (ValueError, fits.VerifyError):
        return False

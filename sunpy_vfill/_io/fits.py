"""FITS: an extension for each array of the record, and its description last."""

import gzip
import shutil
from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from typing import Any, BinaryIO, NamedTuple

import astropy.units as u
import dask
import dask.array as da
import numpy as np
from astropy.io import fits
from ndcube import NDCube

from .._containers import FrameStack, is_lazy, unwrap
from .._containers.storage import plain
from .._coordinates.headers import file_wcs
from .._coordinates.record import wcs_cards
from .._notices import quiet
from .._pipeline.report import Report
from .._units import fits_unit
from . import record
from .base import Arrays, Choices, Refusal, check_size, check_unchanged, named_arrays, stamp

BLOCK = 2880
LAYOUT = ("SIMPLE", "XTENSION", "BITPIX", "NAXIS", "EXTEND", "PCOUNT", "GCOUNT", "EXTNAME", "EXTVER", "END")
STRUCTURAL = (*LAYOUT, "BSCALE", "BZERO", "BLANK", "CHECKSUM", "DATASUM", "CONTINUE", "BUNIT", "KEYCOMMENTS")


@contextmanager
def open_checked(path: Path, scaled: bool = True) -> Iterator[fits.HDUList]:
    """Open an uncompressed FITS file whose data are all there."""
    size, start = path.stat().st_size, 0
    with path.open("rb") as file:
        # astropy takes a file that is cut inside a header to end before it, with only a warning.
        while (word := file.read(8)) and (start == 0 or b"XTENSION".startswith(word)):
            file.seek(start)
            header = fits.Header.fromfile(file)
            check_size(file.tell() + header.data_size, size)
            start = file.seek(header.data_size_padded, 1)
    with path.open("rb") as file, fits.open(file, memmap=False, do_not_scale_image_data=not scaled) as hdus:
        yield hdus


def read(path: Path, choices: Choices) -> Arrays | tuple[record.Pair, Report | None]:
    """Read this package's file, or another with extensions VX and VY."""
    with open_checked(path) as hdus:
        if "VF_FMT" not in hdus[0].header:
            return _read_foreign(hdus, choices.names, whole=path.stat().st_size % BLOCK == 0)
    with open_checked(path, scaled=False) as hdus:  # BSCALE is for other programs, and the description has the unit
        version = hdus[0].header["VF_FMT"]
        arrays = {hdu.name.lower(): _lazy(path, hdu) if choices.lazy else hdu.data for hdu in hdus[1:]}
        text = bytes(hdus["DESCRIPTION"].data).decode() if arrays.pop("description", None) is not None else ""
    if version in range(record.VERSION + 1) and not text:
        raise Refusal("it is truncated: its last extension, DESCRIPTION, is missing")
    return record.join(version, text, arrays)


def named_images(hdus: fits.HDUList) -> dict[str, Any]:
    """Return the images of a file by name, or by number where a name is missing or is used twice."""
    images = {index: hdu for index, hdu in enumerate(hdus) if hdu.is_image and len(hdu.shape) >= 2}
    uses = Counter(hdu.name for hdu in images.values())
    return {hdu.name if hdu.name and uses[hdu.name] == 1 else str(index): hdu for index, hdu in images.items()}


def full_header(hdu: Any, hdus: fits.HDUList) -> fits.Header:
    """Return an image's header, with what it lacks taken from a primary header that has no data of its own."""
    hdu.verify("silentfix+ignore")
    header = hdu.header.copy()
    if hdu is not hdus[0] and not hdus[0].shape and header.get("INHERIT", True):
        hdus[0].verify("silentfix+ignore")
        header.extend([card for card in hdus[0].header.cards if not card.keyword.startswith(LAYOUT)], unique=True)
    return header


def as_cube(hdu: Any, hdus: fits.HDUList, data: np.ndarray) -> NDCube:
    """Return an image of any other program as a cube, which can hold whatever its header says or lacks."""
    header = full_header(hdu, hdus)
    meta = plain(header)
    meta.pop("", None)
    return NDCube(data, file_wcs(header, data.shape, hdus), meta=meta)


def _read_foreign(hdus: fits.HDUList, names: Sequence[str], whole: bool) -> Arrays:
    images = named_images(hdus)
    images |= {name: hdus[int(name)] for name in names if name.isdigit() and int(name) < len(hdus)}
    if twice := [
        hdu.name
        for key, hdu in images.items()
        if key not in names and hdu.name.lower() == names[0].lower() != key.lower()
    ]:
        raise Refusal(f"it has {len(twice)} images named {twice[0]}; pass names= with the numbers of those to read")
    wanted = {key: hdu for key, hdu in images.items() if key.lower() in {name.lower() for name in (*names, "vm")}}
    if wanted and not whole:
        raise Refusal("it is truncated: it does not end on a FITS block")
    cubes = {key: as_cube(hdu, hdus, hdu.data) for key, hdu in wanted.items() if hdu.is_image and len(hdu.shape) >= 2}
    return named_arrays(dict.fromkeys(images) | cubes, names)


def _lazy(path: Path, hdu: Any) -> Any:
    """Return one of this package's arrays as a Dask array with a chunk for each frame."""
    if len(hdu.shape) < 2:
        return hdu.data
    dtype = np.dtype(fits.hdu.base.BITPIX2DTYPE[hdu.header["BITPIX"]]).newbyteorder(">")
    size, rows = hdu.shape[0], 1 if len(hdu.shape) > 2 else hdu.shape[0]
    read = partial(_read_rows, path.absolute(), stamp(path), hdu.fileinfo()["datLoc"], (rows, *hdu.shape[1:]), dtype)
    chunks = ((rows,) * (size // rows), *((length,) for length in hdu.shape[1:]))
    return da.map_blocks(read, chunks=chunks, meta=np.empty((0,) * len(chunks), dtype))


def _read_rows(
    path: Path, expected: tuple[int, ...], offset: int, shape: tuple[int, ...], dtype: np.dtype, block_id: Any = None
) -> np.ndarray:
    check_unchanged(path, expected)
    count = int(np.prod(shape))
    return np.fromfile(path, dtype, count, offset=offset + block_id[0] * count * dtype.itemsize).reshape(shape)


def write(path: Path, pair: record.Pair, report: Report | None) -> None:
    """Lay the file out first, so that each frame of a lazy series can go straight to its place."""
    info, arrays = record.split(pair, report)
    primary = fits.PrimaryHDU().header
    primary["VF_FMT"] = (record.VERSION, "sunpy_vfill format version")
    path.write_bytes(primary.tostring().encode())
    stacks = unwrap(pair).parts[0]
    headers = {name: _cards(name, stacks, info) for name in arrays}
    kept = append_arrays(path, arrays, headers, record.promises(report))
    text = np.frombuffer(record.to_text(info, report, kept).encode(), np.uint8)
    append_arrays(path, {"description": text}, {"description": {}})


def append_arrays(
    path: Path, arrays: Mapping[str, Any], headers: Mapping[str, dict[str, Any]], promises: tuple[Any, ...] = ()
) -> tuple[Any, ...]:
    """Append images to a file, and return the values of other promises, which are computed along with lazy ones."""
    sources, slots = [], []
    with path.open("r+b") as file:
        for name, array in arrays.items():
            stored = _storable(array)
            slot = _reserve(file, name, stored, headers[name])
            if is_lazy(stored):
                sources.append(stored.rechunk((1 if stored.ndim > 2 else -1,) + (-1,) * (stored.ndim - 1)))
                slots.append(slot)
            else:
                slot[(slice(0, None),)] = stored
    stores = [da.store(source, slot, lock=False, compute=False) for source, slot in zip(sources, slots)]
    return dask.compute(*promises, *stores, traverse=False)[: len(promises)]


def write_gzipped(path: Path, pair: record.Pair, report: Report | None) -> None:
    """Write the same file, compressed without loss."""
    unzipped = path.with_suffix(".plain")
    try:
        write(unzipped, pair, report)
        with unzipped.open("rb") as source, gzip.open(path, "wb", compresslevel=3) as target:
            shutil.copyfileobj(source, target)
    finally:
        unzipped.unlink(missing_ok=True)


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
    """Append an image's header and room for its data."""
    sample = np.zeros((1,) * array.ndim, array.dtype)
    header = (fits.ImageHDU(sample, name=name) if file.seek(0, 2) else fits.PrimaryHDU(sample)).header
    header.update({f"NAXIS{axis}": size for axis, size in enumerate(array.shape[::-1], 1)} | cards)
    file.write(header.tostring().encode())
    slot = _Slot(file.name, file.tell())
    file.truncate(slot.offset - (-array.size * array.dtype.itemsize // BLOCK) * BLOCK)
    return slot


def _cards(name: str, stacks: tuple[FrameStack, ...], info: dict[str, Any]) -> dict[str, Any]:
    """Return a header for other programs. The description holds the exact one, with whatever FITS cannot."""
    index = int(name.startswith("vy"))
    stack, described = stacks[index], info[record.NAMES[index]]
    if name.endswith("_psf"):
        return {}
    meta = {str(key).upper(): value for key, value in described["meta"].items()}
    if "map" not in described:
        meta = {key: value for key, value in meta.items() if key.startswith(("VF_", "BTYPE"))} | described["wcs"]
    elif name not in record.NAMES and stack.grid:
        meta = wcs_cards(stack.grid)
    cards = header_cards(meta, stack.unit if name in ("vx", "vy", "vx_error", "vy_error") else None)
    return cards | ({} if name in record.NAMES else {"BTYPE": name})


def header_cards(meta: Mapping[str, Any], unit: u.UnitBase | None) -> dict[str, Any]:
    """Return the metadata that a FITS header can hold, and the unit."""
    cards = {str(key).upper(): value for key, value in meta.items()}
    cards = {key: value for key, value in cards.items() if not key.startswith(STRUCTURAL) and _is_card(key, value)}
    if unit is not None:
        cards["BUNIT"], scale = fits_unit(unit)
        cards |= {} if scale == 1 else {"BSCALE": scale}
    return cards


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

"""NumPy's ``.npz``."""

import math
import zipfile
from pathlib import Path

import numpy as np
from numpy.lib import format as npy

from .base import Arrays, Refusal, check_size, named_arrays


def read(path: Path) -> Arrays:
    """Read vx, vy and vm, and nothing else that the file holds."""
    contents: dict[str, np.ndarray | None] = {}
    with zipfile.ZipFile(path) as archive:
        for member in archive.infolist():
            name = member.filename.removesuffix(".npy")
            contents[name] = _array(archive, member) if name.lower() in ("vx", "vy", "vm") else None
    return named_arrays(contents)


def _array(archive: zipfile.ZipFile, member: zipfile.ZipInfo) -> np.ndarray:
    with archive.open(member) as file:
        read_header = npy.read_array_header_1_0 if npy.read_magic(file) == (1, 0) else npy.read_array_header_2_0
        shape, _, dtype = read_header(file)
        if dtype.hasobject:
            raise Refusal(f"{member.filename} holds pickled objects, which are never loaded; save plain numbers")
        check_size(file.tell() + math.prod(shape) * dtype.itemsize, member.file_size)
        file.seek(0)
        return npy.read_array(file, allow_pickle=False)

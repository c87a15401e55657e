"""What the formats share."""

import gzip
import os
import secrets
import shutil
import tempfile
import zlib
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from .._notices import quiet

GZIP = b"\x1f\x8b"


class Arrays(NamedTuple):
    """A flow without coordinates or unit."""

    vx: np.ndarray
    vy: np.ndarray
    vm: np.ndarray | None


class Refusal(ValueError):
    """A cause for which a file cannot be read, to follow its name."""


class NotAFlow(Refusal):
    """A sound file with other contents."""


def named_arrays(contents: Mapping[str, Any]) -> Arrays:
    """Pick vx, vy and vm from named variables, in any letter case."""

    def pick(name: str) -> Any:
        keys = [key for key in contents if key.lower() == name]
        if len(keys) > 1:
            raise Refusal(f"it has both {' and '.join(keys)}; keep one")
        return np.asarray(contents[keys[0]]) if keys else None

    arrays = Arrays(pick("vx"), pick("vy"), pick("vm"))
    if arrays.vx is None or arrays.vy is None:
        raise NotAFlow(f"it is not a flow: it holds {', '.join(list(contents)[:10]) or 'nothing'}, and not vx and vy")
    return arrays


def check_size(claimed: int, held: int) -> None:
    """Refuse a file before memory is set aside for data that it does not have."""
    if claimed > held:
        raise Refusal(f"it is truncated, or its header is wrong: that claims {claimed} bytes, and there are {held}")


def first_bytes(path: Path) -> bytes:
    """Return the start of a file's contents, through any gzip."""
    with path.open("rb") as file:
        start = file.read(16)
    if start.startswith(GZIP):
        with gzip.open(path) as file:
            return file.read(16)
    return start


@contextmanager
def unzipped(path: Path) -> Iterator[Path]:
    """Yield the path of a file's plain contents."""
    with path.open("rb") as file:
        zipped = file.read(2) == GZIP
    if not zipped:
        yield path
        return
    with tempfile.TemporaryDirectory() as folder:
        with gzip.open(path) as source, open(Path(folder, "contents"), "wb") as target:
            shutil.copyfileobj(source, target)
        yield Path(folder, "contents")


@contextmanager
def reading(path: str | os.PathLike[str]) -> Iterator[Path]:
    """Turn whatever a damaged file makes a library raise into a ValueError that names the file."""
    file = Path(path).expanduser()
    file.open("rb").close()  # a missing file, a folder and a lack of permission keep their own errors
    try:
        with quiet():
            yield file
    except ImportError:
        raise
    except Refusal as error:
        raise type(error)(f"{path}: {error}.") from None
    except (EOFError, zlib.error) as error:
        raise ValueError(f"{path}: it is truncated or damaged ({error}).") from error
    except Exception as error:
        cause = " ".join(str(error).split())[:200]
        raise ValueError(f"{path}: it is truncated or damaged ({type(error).__name__}: {cause}).") from error


@contextmanager
def atomically(path: Path, overwrite: bool) -> Iterator[Path]:
    """Yield a hidden file beside ``path``, which takes its place once it is whole and on the disk."""
    exists = FileExistsError(f"{path} exists; pass overwrite=True to replace it.")
    if path.exists() and not overwrite:
        raise exists
    if not path.parent.is_dir():
        raise FileNotFoundError(f"Cannot write {path}, because there is no folder {path.parent}.")
    path = path.resolve()
    draft = path.with_name(f".{path.name[:200]}.{secrets.token_hex(4)}.part")
    try:
        yield draft
        with draft.open("r+b") as file:
            os.fsync(file.fileno())
        if not overwrite:
            try:
                os.link(draft, path)  # unlike a rename, this fails if another writer came first
                return
            except OSError:  # or if the file system has no links
                if path.exists():
                    raise exists from None
        draft.replace(path)
    finally:
        draft.unlink(missing_ok=True)

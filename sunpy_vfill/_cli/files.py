"""The files that a command reads and writes."""

import hashlib
from argparse import Namespace
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any, NamedTuple

from .._containers import Frame, unwrap
from .._flow.field import FlowField
from .._flow.files import read_flow
from .._io import WRITERS, suffix_of
from .._io.base import NotAFlow
from .._io.images import read_image, write_image
from .._units import parse_unit

IMAGES = tuple(f"{suffix}{zipped}" for suffix in (".fits", ".fit", ".fts") for zipped in ("", ".gz", ".fz"))
FLOWS = (*IMAGES, ".asdf", ".dat", ".sav", ".npz")
NOT_IN_RESULT = {"inputs", "output", "format", "overwrite", "plot", "panels", "scheduler", "quiet"}


class Listed(NamedTuple):
    """An image file whose header has been read."""

    path: Path
    frame: Frame


def expand(paths: Iterable[Path], suffixes: tuple[str, ...]) -> list[Path]:
    """Return absolute paths, with each folder replaced by its files of these kinds."""
    files = []
    for path in paths:
        found = [path]
        if path.is_dir():
            found = sorted(
                file for file in path.iterdir() if file.name.lower().endswith(suffixes) and file.name[0] != "."
            )
        if not found:
            raise ValueError(f"The folder {path} has no file that ends in {', '.join(suffixes)}.")
        files += [file.absolute() for file in found]
    return list(dict.fromkeys(files))


def list_images(paths: Sequence[Path], failures: list[Exception] | None) -> list[Listed]:
    """Read the headers of image files. A bad one is added to ``failures``, or without that list ends the command."""
    listed = []
    for path in paths:
        try:
            frame = unwrap(read_image(path, header_only=True)).frames()[0][0]
            listed.append(Listed(path, Frame(None, unit=frame.unit, grid=frame.grid, seconds=frame.seconds)))
        except (ValueError, OSError) as error:
            if failures is None:
                raise
            failures.append(error)
    return listed


def stem(path: Path) -> str:
    """Return a file's name without the suffix of its format."""
    return path.name[: -max((len(end) for end in FLOWS if path.name.lower().endswith(end)), default=0) or None]


def is_folder(output: Path) -> bool:
    """Tell whether an output is meant as a folder."""
    if output.is_dir() or not any(character.isalpha() for character in output.suffix):
        return True
    if suffix_of(output) not in WRITERS:
        raise ValueError(f"Cannot write {output}; end its name in .fits, .fits.gz, .asdf or .dat, or give a folder.")
    return False


def load(path: Path, reference: Path | None = None, unit: str | None = None) -> Any:
    """Return the flow in a file, or else its single image."""
    try:
        return read_flow(path, reference=reference and read_image(reference, header_only=True), unit=unit)
    except NotAFlow:
        if not path.name.lower().endswith(IMAGES):
            raise
    image = read_image(path)
    if unit is not None and parse_unit(str(image.meta.setdefault("bunit", unit))) != parse_unit(unit):
        raise ValueError(f"{path}: it has its own unit, '{image.meta['bunit']}'; leave out --unit.")
    return image


def save(result: Any, path: Path, signature: str, overwrite: bool) -> None:
    """Write a flow or an image, marked with the run that made it."""
    for component in _components(result):
        component.meta["vf_run"] = signature
    if isinstance(result, FlowField):
        result.save(path, overwrite=overwrite)
    elif suffix_of(path) in (".fits", ".fit", ".fts"):
        write_image(path, result, overwrite)
    else:
        raise ValueError(f"Cannot write {path}: a single image is saved as .fits.")


def signature_of(options: Namespace, inputs: Sequence[Path]) -> str:
    """Return a digest of all that decides an output, so that a resumed run does not mix its files with another's."""
    settings = {name: value for name, value in sorted(vars(options).items()) if name not in NOT_IN_RESULT}
    settings |= {name: bool(settings.get(name)) for name in ("magnetogram", "guide", "reference")}  # they may move
    return "run " + hashlib.sha256(repr((settings, [path.name for path in inputs])).encode()).hexdigest()[:16]


def check_finished(path: Path, signature: str) -> None:
    """Refuse an existing output unless it is whole and from the same run."""
    made_by = _components(load(path))[0].meta.get("vf_run")
    if made_by != signature and suffix_of(path) != ".dat":  # that format has no header
        raise ValueError(f"{path} exists, and was made with other settings or inputs; delete it, or pass --overwrite.")


def _components(result: Any) -> list[Any]:
    return list(result) if isinstance(result, FlowField) else [result]

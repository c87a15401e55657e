"""Format version 1: a flow as named arrays and a YAML description. FITS and ASDF hold the same record."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import yaml as pyyaml
from astropy.io.misc import yaml

from .._containers import unwrap
from .._containers.storage import describe, restore
from .._methods import METHODS
from .._pipeline.report import Report
from .base import Refusal

VERSION = 1
NAMES = ("vx", "vy")
Pair = tuple[Any, Any]


def split(pair: Pair, report: Report | None) -> tuple[dict[str, Any], dict[str, Any]]:
    """Return the components' descriptions, and all arrays by name. Nothing lazy is computed."""
    described = dict(zip(NAMES, map(describe, pair)))
    arrays = {name: parts[""] for name, (_, parts) in described.items()}
    if report is not None:
        arrays |= {"origin": report.origin, "rejected": report.rejected}
        if report.error is not None:
            arrays |= {f"{name}_error": report.error[index] for index, name in enumerate(NAMES)}
    arrays |= {name + suffix: array for name, (_, parts) in described.items() for suffix, array in parts.items()}
    info = {name: info for name, (info, _) in described.items()}
    to_text(info, None, ())  # what cannot be written is refused before any work is done
    return info, arrays


def promises(report: Report | None) -> tuple[Any, ...]:
    """Return those settings of a fill that are lazy if it is."""
    return () if report is None else (report.method, report.threshold)


def to_text(info: dict[str, Any], report: Report | None, kept: tuple[Any, ...]) -> str:
    """Return the description. ``kept`` holds the values of `promises`."""
    if report is not None:
        method, threshold = kept
        fill = {"method": method._name, "settings": method._settings(), "seed": report.seed, "threshold": threshold}
        info = info | {"fill": fill | {"periodic": list(report.periodic)}}
    try:
        return yaml.dump(info, sort_keys=False)
    except (pyyaml.YAMLError, TypeError) as error:
        raise ValueError(f"The flow's metadata or coordinates hold an object that cannot be saved: {error}") from None


def join(version: Any, text: str, arrays: Mapping[str, np.ndarray]) -> tuple[Pair, Report | None]:
    """Make the flow again."""
    if version != VERSION:
        raise Refusal(f"it has format version {version}, and this release reads {VERSION}; upgrade sunpy_vfill")
    info = yaml.load(text)  # astropy's loader is a safe one: it builds only plain data, units, times and coordinates
    arrays = {
        name: np.array(array, bool if name.endswith(("_mask", "rejected")) else array.dtype.newbyteorder("="))
        for name, array in arrays.items()
    }
    vx, vy = (
        restore(info[name], {key.removeprefix(name): array for key, array in arrays.items() if key.startswith(name)})
        for name in NAMES
    )
    if "fill" not in info:
        return (vx, vy), None
    fill = info["fill"]
    error = np.array([arrays[f"{name}_error"] for name in NAMES]) if "vx_error" in arrays else None
    method, grid = METHODS[fill["method"]](**fill["settings"]), unwrap(vx).parts[0][0].grid
    settings = method, fill["seed"], fill["threshold"], tuple(fill["periodic"])
    return (vx, vy), Report(arrays["origin"], arrays["rejected"], error, *settings, grid)

"""Where and when a frame is. Nothing else in the package reads the keys of a header."""

from .align import coincide, from_nearest, resample, same_numbers
from .grid import Grid, Turning
from .times import from_seconds, is_dated, time_text, to_seconds

__all__ = [
    "Grid",
    "Turning",
    "coincide",
    "from_nearest",
    "from_seconds",
    "is_dated",
    "resample",
    "same_numbers",
    "time_text",
    "to_seconds",
]

"""Where pixels lie on the Sun, and how to carry an image from one grid to another."""

from .align import coincide, from_nearest, resample, same_numbers
from .grid import Grid, from_seconds, to_seconds

__all__ = ["Grid", "coincide", "from_nearest", "from_seconds", "resample", "same_numbers", "to_seconds"]

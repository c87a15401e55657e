"""Containers to and from plain frames. Only this package uses the private API of sunpy and ndcube."""

from collections.abc import Callable

from ndcube import NDCollection, NDCube, NDCubeSequence
from sunpy.map import GenericMap, MapSequence

from . import arrays, cubes, maps, pairs  # each registers its kinds with unwrap
from .base import Contents, Frame, FrameStack, component_stacks, first_stack, float_type, is_lazy, plane, unwrap

__all__ = [
    "Contents",
    "Frame",
    "FrameStack",
    "arrays",
    "attach",
    "component_stacks",
    "cubes",
    "first_stack",
    "float_type",
    "is_lazy",
    "maps",
    "pairs",
    "plane",
    "unwrap",
]


def attach(function: Callable[..., object]) -> None:
    """Make a function a method of each container. A plain function survives copying, pickling and subclassing."""
    for kind in (GenericMap, MapSequence, NDCube, NDCubeSequence, NDCollection):
        setattr(kind, function.__name__, function)

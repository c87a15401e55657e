"""Compilation. Only modules that are imported on first use may import this one, because it imports Numba."""

from collections.abc import Callable
from typing import Any

import numba

REGROUP = {"reassoc", "contract", "nsz"}


def kernel(function: Callable[..., Any], **options: Any) -> Callable[..., Any]:
    """Compile on first call, without the GIL, and keep the result on disk where any cache folder is writable."""
    try:
        return numba.njit(function, nogil=True, error_model="numpy", cache=True, **options)
    except RuntimeError:
        return numba.njit(function, nogil=True, error_model="numpy", **options)


def vector_kernel(function: Callable[..., Any]) -> Callable[..., Any]:
    """Compile a kernel whose sums may be regrouped for SIMD. The grouping is fixed at compile time."""
    return kernel(function, fastmath=REGROUP)


def inner_kernel(function: Callable[..., Any]) -> Callable[..., Any]:
    """Compile a kernel that allocates nothing, without the atomic reference counts that threads would fight over."""
    return kernel(function, _nrt=False)


def inner_vector_kernel(function: Callable[..., Any]) -> Callable[..., Any]:
    """Compile a kernel that is both of the above."""
    return kernel(function, fastmath=REGROUP, _nrt=False)


def inline_kernel(function: Callable[..., Any]) -> Callable[..., Any]:
    """Compile an inner kernel into its caller, where passing it its arrays would cost as much as its work."""
    return kernel(function, _nrt=False, forceinline=True)

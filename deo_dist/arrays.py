"""Array types, and the decorator that compiles loops over them."""

from collections.abc import Callable
from typing import Any, TypeVar, cast

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.floating[Any]]
Ints = NDArray[np.int64]
Array = NDArray[Any]

Function = TypeVar("Function", bound=Callable[..., Any])


def compiled(function: Function, **options: Any) -> Function:
    """Compile on first call, and keep the machine code on disk wherever numba can write."""
    from numba import njit

    try:
        return cast(Function, njit(function, cache=True, nogil=True, error_model="numpy", **options))
    except RuntimeError:  # no cache folder is writable
        return cast(Function, njit(function, nogil=True, error_model="numpy", **options))


def uncounted(function: Function) -> Function:
    """`compiled`, for code that makes no arrays. Counting references would take it longer than its work."""
    return compiled(function, _nrt=False)


def inlined(function: Function) -> Function:
    """`uncounted`, for a step of a hot loop that only compiled code calls."""
    from numba import njit

    options = {"no_cpython_wrapper": True, "no_cfunc_wrapper": True, "_nrt": False}
    return cast(Function, njit(function, forceinline=True, error_model="numpy", **options))

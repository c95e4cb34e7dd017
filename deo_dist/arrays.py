"""Array types, their form in JSON, and the decorators that compile loops over them."""

import base64
import math
import zlib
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


def packed(array: Array) -> dict[str, Any]:
    """`array` as compact JSON. It goes column by column, since like values compress best."""
    data = zlib.compress(np.ascontiguousarray(array.T).tobytes(), 3)
    return {"type": array.dtype.str, "shape": array.shape, "zlib": base64.b64encode(data).decode()}


def unpacked(stored: dict[str, Any]) -> Array:
    """Raises a KeyError, TypeError or ValueError if it is damaged."""
    kind, shape = np.dtype(stored["type"]), stored["shape"]
    if not all(type(length) is int and length >= 0 for length in shape):
        raise ValueError("an array has no valid shape")
    try:  # one byte more than is due shows that there is too much, without unpacking it all
        data = zlib.decompressobj().decompress(
            base64.b64decode(stored["zlib"]), math.prod(shape) * kind.itemsize + 1
        )
    except zlib.error as error:
        raise ValueError(str(error)) from None
    return np.frombuffer(data, kind).reshape(shape[::-1]).T.copy()


def compact(array: Array) -> Array:
    """Whole numbers in the smallest type that holds them."""
    largest = int(np.abs(array).max(initial=0))
    return array.astype(np.min_scalar_type(-largest - 1))

"""Array types, their form in JSON, and the decorators that compile loops over them."""

import base64
import hashlib
import math
import re
import zlib
from collections.abc import Callable
from functools import cache
from pathlib import Path
from typing import Any, TypeVar, cast

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.floating[Any]]
Ints = NDArray[np.int64]
Array = NDArray[Any]

Function = TypeVar("Function", bound=Callable[..., Any])
_COMPILES = re.compile(rb"^@(compiled|uncounted|inlined|intrinsic)", re.MULTILINE)
_IMPORT = re.compile(rb"^from (deo_dist[\w.]*) import (\([^)]*\)|.*)", re.MULTILINE)


def compiled(function: Function, **options: Any) -> Function:
    """Compile on first call, and keep the machine code on disk wherever numba can write."""
    from numba import njit

    try:
        dispatcher = njit(function, cache=True, nogil=True, error_model="numpy", **options)
    except RuntimeError:  # no cache folder is writable
        return cast(Function, njit(function, nogil=True, error_model="numpy", **options))
    # numba would look only at the function's own file, and so miss an edit to one that it calls.
    dispatcher._cache._cache_file._source_stamp = _source_digest(Path(function.__code__.co_filename))
    return cast(Function, dispatcher)


def awaits_compiling(function: Any) -> bool:
    """Whether a `compiled` function has no machine code yet, here or on disk, and could keep it on disk."""
    stored = getattr(function._cache, "_cache_file", None)
    return not (function.signatures or stored is None or stored._load_index())


@cache
def _source_digest(file: Path) -> str:
    """Of a file, and of what it imports that is compiled or lies beside it: all that makes its code."""
    root, sources, waiting = Path(__file__).parents[2], {Path(__file__): Path(__file__).read_bytes()}, [file]
    while waiting:
        if (path := waiting.pop()) not in sources:
            sources[path] = path.read_bytes()
            for other in _imported(sources[path], root) if _COMPILES.search(sources[path]) else ():
                if other.parent == path.parent or _COMPILES.search(other.read_bytes()):
                    waiting.append(other)
    return hashlib.sha256(b"".join(sources[path] for path in sorted(sources))).hexdigest()


def _imported(source: bytes, root: Path) -> list[Path]:
    """The files that `from module import names` can mean: the module, or modules of those names in it."""
    files = []
    for module, names in _IMPORT.findall(source):
        folder = root.joinpath(*module.decode().split("."))
        files += [
            folder.with_suffix(".py"),
            *(folder / f"{name}.py" for name in re.findall(r"\w+", names.decode())),
        ]
    return [file for file in files if file.is_file()]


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

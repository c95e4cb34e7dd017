"""Array types, their form in JSON, and the decorators that compile loops over them."""

import base64
import hashlib
import math
import re
import warnings
import zlib
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from functools import cache
from pathlib import Path
from typing import Any, TypeVar, cast

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.floating[Any]]
Ints = NDArray[np.int64]
Array = NDArray[Any]

Function = TypeVar("Function", bound=Callable[..., Any])
_COMPILES = re.compile(rb"^@(compiled|uncounted|inlined|called|intrinsic)", re.MULTILINE)
_IMPORT = re.compile(rb"^from (deo_dist[\w.]*) import (\([^)]*\)|.*)", re.MULTILINE)
_UNKNOWN_CACHE = (
    "deo-dist cannot tell whether the cache of this version of numba is up to date, so every process will "
    "compile its kernels again. Install the version of numba that deo-dist requires."
)


def compiled(function: Function, **options: Any) -> Function:
    """Compile a function on its first call, and cache the machine code on disk if numba can write there."""
    with suppress(RuntimeError):  # no cache folder is writable
        dispatcher = _jit(function, cache=True, nogil=True, **options)
        if index := _cache_index(dispatcher):
            # Numba checks only the function's own file, so it would miss an edit to a function that it calls.
            index._source_stamp = _source_digest(Path(function.__code__.co_filename))
            return dispatcher
        warnings.warn(_UNKNOWN_CACHE, stacklevel=1)
    return _jit(function, nogil=True, **options)


def _jit(function: Function, **options: Any) -> Function:
    """Apply numba's `njit`, even if NUMBA_DISABLE_JIT is set.

    That variable still applies to the user's own functions. Our kernels use records and LLVM
    instructions, so they cannot run as plain Python.
    """
    from numba import config, njit

    if not config.DISABLE_JIT:
        return cast(Function, njit(function, error_model="numpy", **options))
    with _jit_enabled():
        dispatcher: Any = _jit(function, **options)
    dispatcher.compile = _jit_enabled()(dispatcher.compile)  # numba compiles its own library on demand
    return cast(Function, dispatcher)


@contextmanager
def _jit_enabled() -> Iterator[None]:
    from unittest.mock import patch

    from numba.core.compiler_lock import global_compiler_lock

    with global_compiler_lock, patch("numba.core.config.DISABLE_JIT", 0):
        yield


def _cache_index(dispatcher: Any) -> Any:
    """Return numba's private index of a function's cache, or None if it lacks the attributes that we use."""
    index = getattr(getattr(dispatcher, "_cache", None), "_cache_file", None)
    return index if hasattr(index, "_source_stamp") and hasattr(index, "_load_index") else None


def awaits_compiling(function: Any) -> bool:
    """Return whether a `compiled` function is cacheable but has no machine code yet, in memory or on disk."""
    index = _cache_index(function)
    return not (function.signatures or index is None or index._load_index())


@cache
def _source_digest(file: Path) -> str:
    """Return a digest of all sources that affect a file's machine code.

    These are the file itself, the modules that do the compiling, and any imports that are compiled or are in
    the same folder.
    """
    compilers = (Path(__file__).with_name(f"{name}.py") for name in ("arrays", "inlining", "references"))
    root, sources, waiting = (
        Path(__file__).parents[2],
        {path: path.read_bytes() for path in compilers},
        [file],
    )
    while waiting:
        if (path := waiting.pop()) not in sources:
            sources[path] = path.read_bytes()
            for other in _imported(sources[path], root) if _COMPILES.search(sources[path]) else ():
                if other.parent == path.parent or _COMPILES.search(other.read_bytes()):
                    waiting.append(other)
    return hashlib.sha256(b"".join(sources[path] for path in sorted(sources))).hexdigest()


def _imported(source: bytes, root: Path) -> list[Path]:
    """Return the files that `from module import names` can refer to: the module, or its submodules."""
    files = []
    for module, names in _IMPORT.findall(source):
        folder = root.joinpath(*module.decode().split("."))
        files += [
            folder.with_suffix(".py"),
            *(folder / f"{name}.py" for name in re.findall(r"\w+", names.decode())),
        ]
    return [file for file in files if file.is_file()]


def uncounted(function: Function) -> Function:
    """Compile code that creates no arrays, without the reference counting that would dominate its time."""
    return compiled(function, _nrt=False)


def inlined(function: Function) -> Function:
    """Compile a step of a hot loop for inlining, as `uncounted` does. Only compiled code can call it."""
    return _internal(function, forceinline=True)


def called(function: Function) -> Function:
    """Compile as `inlined` does, but keep the function separate, so that rare or large steps stay small."""
    return _internal(function, forceinline=False)


def _internal(function: Function, *, forceinline: bool) -> Function:
    from deo_dist.numerics.inlining import ForInlining

    options = {"no_cpython_wrapper": True, "no_cfunc_wrapper": True, "_nrt": False}
    return _jit(function, pipeline_class=ForInlining, forceinline=forceinline, **options)


def packed(array: Array) -> dict[str, Any]:
    """Return `array` as compact JSON. It is stored by column, because similar values compress best."""
    data = zlib.compress(np.ascontiguousarray(array.T).tobytes(), 3)
    return {"type": array.dtype.str, "shape": array.shape, "zlib": base64.b64encode(data).decode()}


def unpacked(stored: dict[str, Any]) -> Array:
    """Rebuild an array from `packed`. Damaged input raises a KeyError, TypeError or ValueError."""
    kind, shape = np.dtype(stored["type"]), stored["shape"]
    if not all(type(length) is int and length >= 0 for length in shape):
        raise ValueError("an array has no valid shape")
    try:  # one extra byte reveals excess data without decompressing all of it
        data = zlib.decompressobj().decompress(
            base64.b64decode(stored["zlib"]), math.prod(shape) * kind.itemsize + 1
        )
    except zlib.error as error:
        raise ValueError(str(error)) from None
    return np.frombuffer(data, kind).reshape(shape[::-1]).T.copy()


def compact(array: Array) -> Array:
    """Return an integer array in the smallest type that holds its values."""
    largest = int(np.abs(array).max(initial=0))
    return array.astype(np.min_scalar_type(-largest - 1))

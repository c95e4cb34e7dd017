"""SIMD vectors for numba, so that one instruction advances several designs.

LLVM maps them to whatever the processor has. Arrays are indexed flat and unchecked.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.extending import intrinsic, models, register_model

from deo_dist.numerics.arrays import Floats, compiled

LANES = 4

_VECTOR = ir.VectorType(ir.DoubleType(), LANES)
_Typed = tuple[Any, Callable[..., Any]]


class _LanesType(types.Type):  # type: ignore[misc]
    def __init__(self) -> None:
        super().__init__(name=f"float64x{LANES}")


@register_model(_LanesType)
class _LanesModel(models.PrimitiveModel):  # type: ignore[misc]
    def __init__(self, manager: Any, kind: Any) -> None:
        super().__init__(manager, kind, _VECTOR)


_lanes = _LanesType()


@compiled
def aligned(size: int) -> Floats:
    """Return `size` zeros, aligned to a cache line."""
    block = np.zeros(size + 8)
    skip = (-np.int64(block.ctypes.data) % 64) // 8
    return block[skip : skip + size]


def _operation(typer: Callable[..., _Typed]) -> Callable[..., Any]:
    operation: Callable[..., Any] = intrinsic(typer)
    return operation


def _address(context: Any, builder: Any, kind: Any, array: Any, index: Any) -> Any:
    return builder.gep(context.make_array(kind)(context, builder, array).data, [index])


@_operation
def load(_: Any, array: Any, index: Any) -> _Typed:
    """array[index : index + LANES]"""

    def build(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        address = _address(context, builder, array, *args)
        return builder.load(builder.bitcast(address, _VECTOR.as_pointer()), align=8)

    return _lanes(array, types.int64), build


@_operation
def store(_: Any, array: Any, index: Any, vector: Any) -> _Typed:
    """array[index : index + LANES] = vector"""

    def build(context: Any, builder: Any, signature: Any, args: Any) -> None:
        address = _address(context, builder, array, args[0], args[1])
        builder.store(args[2], builder.bitcast(address, _VECTOR.as_pointer()), align=8)

    return types.void(array, types.int64, _lanes), build


@_operation
def gather(_: Any, array: Any, shift: Any, indices: Any, first: Any) -> _Typed:
    """array[shift + indices[first : first + LANES]]"""

    def build(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        base = _address(context, builder, array, args[0], args[1])
        offsets = _address(context, builder, indices, args[2], args[3])
        vector = ir.Constant(_VECTOR, ir.Undefined)
        for lane in range(LANES):
            position = ir.Constant(ir.IntType(32), lane)
            offset = builder.load(builder.gep(offsets, [position]))
            vector = builder.insert_element(vector, builder.load(builder.gep(base, [offset])), position)
        return vector

    return _lanes(array, types.int64, indices, types.int64), build


@_operation
def spread(_: Any, value: Any) -> _Typed:
    """Return a vector with `value` in every lane."""

    def build(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        vector = ir.Constant(_VECTOR, ir.Undefined)
        for lane in range(LANES):
            vector = builder.insert_element(vector, args[0], ir.Constant(ir.IntType(32), lane))
        return vector

    return _lanes(types.float64), build


@_operation
def first_lane(_: Any, vector: Any) -> _Typed:
    def build(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return builder.extract_element(args[0], ir.Constant(ir.IntType(32), 0))

    return types.float64(_lanes), build


def _pairwise(combine: Callable[[Any, Any, Any], Any]) -> Callable[..., Any]:
    def typer(_: Any, left: Any, right: Any) -> _Typed:
        return _lanes(_lanes, _lanes), lambda context, builder, signature, args: combine(builder, *args)

    return _operation(typer)


add = _pairwise(lambda builder, a, b: builder.fadd(a, b))
earlier = _pairwise(lambda builder, a, b: builder.select(builder.fcmp_ordered("<", a, b), a, b))
later = _pairwise(lambda builder, a, b: builder.select(builder.fcmp_ordered(">", a, b), a, b))


@_operation
def choose(_: Any, left: Any, right: Any, then: Any, otherwise: Any) -> _Typed:
    """Select `then` where left <= right, else `otherwise`. On scalars this would be a mispredicted branch."""

    def build(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return builder.select(builder.fcmp_ordered("<=", args[0], args[1]), args[2], args[3])

    return _lanes(_lanes, _lanes, _lanes, _lanes), build


@_operation
def above(_: Any, left: Any, right: Any) -> _Typed:
    """Return an integer whose bit k is set where lane k of `left` is greater than that of `right`."""

    def build(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        bits = builder.bitcast(builder.fcmp_ordered(">", *args), ir.IntType(LANES))
        return builder.zext(bits, ir.IntType(64))

    return types.int64(_lanes, _lanes), build

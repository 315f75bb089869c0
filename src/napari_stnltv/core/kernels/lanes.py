"""A Numba number type that holds `WIDTH` values and computes on all of them at once.

A kernel written for one pixel's small matrix then serves `WIDTH` pixels. The type is an LLVM
vector, which the compiler maps onto whatever the processor has (SSE, AVX2, AVX-512, NEON), so
nothing depends on a loop being recognised as vectorisable.
"""

import math
import operator
from collections.abc import Callable
from typing import Any

import numpy as np
from llvmlite import ir
from numba import extending, types
from numba.core import cgutils
from numba.extending import models, overload, register_model
from numpy.typing import DTypeLike

from napari_stnltv.core.arrays import Array

WIDTH = 16

Lanes = Any  # In annotations: a value of `LanesType`, or an array of them.

# Untyped, because callers do not pass the typing context that is the first parameter.
intrinsic: Callable[..., Any] = extending.intrinsic

_FLAGS = ("contract", "nsz")
_INDEX = ir.IntType(32)


def aligned_zeros(shape: tuple[int, ...], dtype: DTypeLike) -> Array:
    """Zeros that start on a cache line, so that no load of lanes straddles two."""
    size = math.prod(shape) * np.dtype(dtype).itemsize
    raw = np.zeros(size + 64, np.uint8)
    start = -raw.__array_interface__["data"][0] % 64
    return raw[start : start + size].view(dtype).reshape(shape)


class LanesType(types.Type):
    """`WIDTH` numbers of one scalar type."""

    def __init__(self, scalar: Any) -> None:
        self.scalar = scalar
        super().__init__(name=f"Lanes({scalar})")


@register_model(LanesType)
class _LanesModel(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: LanesType) -> None:
        element = manager.lookup(kind.scalar).get_value_type()
        super().__init__(manager, kind, ir.VectorType(element, WIDTH))


def _spread(context: Any, builder: Any, value: Any, source: Any, kind: LanesType) -> Any:
    if isinstance(source, LanesType):
        return value
    empty = ir.Constant(context.get_value_type(kind), ir.Undefined)
    first = builder.insert_element(
        empty, context.cast(builder, value, source, kind.scalar), _INDEX(0)
    )
    return builder.shuffle_vector(first, empty, ir.Constant(ir.VectorType(_INDEX, WIDTH), None))


def _lanewise(build: Callable[..., Any], *operands: Any) -> Any:
    """The signature and code of an operation whose scalar operands are spread over the lanes."""
    kind = next(operand for operand in operands if isinstance(operand, LanesType))

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        pairs = zip(values, signature.args, strict=True)
        return build(builder, *(_spread(context, builder, *pair, kind) for pair in pairs))

    return kind(*operands), generate


def _llvm(name: str) -> Callable[..., Any]:
    def build(builder: Any, *values: Any) -> Any:
        vector = values[0].type
        suffix = "f32" if isinstance(vector.element, ir.FloatType) else "f64"
        signature = ir.FunctionType(vector, [vector] * len(values))
        function = cgutils.get_or_insert_function(
            builder.module, signature, f"llvm.{name}.v{WIDTH}{suffix}"
        )
        return builder.call(function, values)

    return build


def _define_arithmetic(instruction: str, *operators: Any) -> None:
    @intrinsic
    def compute(_: Any, a: Any, b: Any) -> Any:
        return _lanewise(lambda code, x, y: getattr(code, instruction)(x, y, flags=_FLAGS), a, b)

    def choose(a, b):  # type: ignore[no-untyped-def]  # Numba compares it with the lambda's.
        if isinstance(a, LanesType) or isinstance(b, LanesType):
            return lambda a, b: compute(a, b)
        return None

    for symbol in operators:
        overload(symbol)(choose)


_define_arithmetic("fadd", operator.add, operator.iadd)
_define_arithmetic("fsub", operator.sub, operator.isub)
_define_arithmetic("fmul", operator.mul, operator.imul)
_define_arithmetic("fdiv", operator.truediv)


def _select(builder: Any, a: Any, b: Any, then: Any, otherwise: Any) -> Any:
    return builder.select(builder.fcmp_ordered(">", a, b), then, otherwise)


@intrinsic
def if_greater(_: Any, a: Any, b: Any, then: Any, otherwise: Any) -> Any:
    """`then` in the lanes where a > b, and `otherwise` in the rest."""
    return _lanewise(_select, a, b, then, otherwise)


@intrinsic
def maximum(_: Any, a: Any, b: Any) -> Any:
    return _lanewise(lambda builder, x, y: _select(builder, x, y, x, y), a, b)


@intrinsic
def minimum(_: Any, a: Any, b: Any) -> Any:
    return _lanewise(lambda builder, x, y: _select(builder, x, y, y, x), a, b)


@intrinsic
def sqrt(_: Any, a: Any) -> Any:
    return _lanewise(_llvm("sqrt"), a)


@intrinsic
def copysign(_: Any, a: Any, b: Any) -> Any:
    return _lanewise(_llvm("copysign"), a, b)


@intrinsic
def full(_: Any, like: Any, value: Any) -> Any:
    """`value` in every lane, with the precision of the array `like`."""
    kind = like.dtype if isinstance(like.dtype, LanesType) else LanesType(like.dtype)

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return _spread(context, builder, values[1], signature.args[1], kind)

    return kind(like, value), generate


@intrinsic
def total(_: Any, a: Any) -> Any:
    """The sum of the lanes, as a float64."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        vector, width = values[0], WIDTH
        while width > 1:
            width //= 2
            halves = (
                ir.Constant(ir.VectorType(_INDEX, width), list(range(start, start + width)))
                for start in (0, width)
            )
            vector = builder.fadd(*(builder.shuffle_vector(vector, vector, h) for h in halves))
        scalar = builder.extract_element(vector, _INDEX(0))
        return context.cast(builder, scalar, a.scalar, types.float64)

    return types.float64(a), generate


def _view(context: Any, builder: Any, kind: Any, data: Any, shape: Any, strides: Any) -> Any:
    """An array that owns nothing: slicing it touches no reference count that threads share."""
    view = context.make_array(kind)(context, builder)
    context.populate_array(
        view,
        data=builder.bitcast(data, view.data.type),
        shape=shape,
        strides=strides,
        itemsize=context.get_abi_sizeof(context.get_data_type(kind.dtype)),
        meminfo=None,
    )
    return view._getvalue()


def _unpack(context: Any, builder: Any, kind: Any, value: Any) -> Any:
    array = context.make_array(kind)(context, builder, value)
    return array.data, *(cgutils.unpack_tuple(builder, t) for t in (array.shape, array.strides))


@intrinsic
def as_lanes(_: Any, array: Any) -> Any:
    """View a kernel's argument of shape (..., WIDTH) as an array (...) of lanes."""
    kind = types.Array(LanesType(array.dtype), array.ndim - 1, "C", aligned=False)

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        data, shape, strides = _unpack(context, builder, array, values[0])
        return _view(context, builder, kind, data, shape[:-1], strides[:-1])

    return kind(array), generate


@intrinsic
def borrowed(_: Any, array: Any) -> Any:
    """A kernel's argument without its reference count."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return _view(context, builder, array, *_unpack(context, builder, array, values[0]))

    return array(array), generate


@intrinsic
def flipped(_: Any, matrix: Any, flip: Any) -> Any:
    """A strided view of a matrix, transposed if `flip`: one type, so one compilation, for both."""
    kind = matrix.copy(layout="A")

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        data, *layout = _unpack(context, builder, matrix, values[0])
        swap = context.cast(builder, values[1], flip, types.boolean)
        shape, strides = (
            [builder.select(swap, b, a), builder.select(swap, a, b)] for a, b in layout
        )
        return _view(context, builder, kind, data, shape, strides)

    return kind(matrix, flip), generate


@intrinsic
def keep_rolled(_: Any) -> Any:
    """Keep LLVM from unrolling the calling function's loops.

    On loops of a few turns, unrolling costs speed and time to compile.
    A helper needs its own call, even an inlined one.
    """

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        builder.function.attributes.add("optsize")

    return types.void(), generate


@intrinsic
def prefetch(_: Any, array: Any, index: Any) -> Any:
    """Ask for `array.flat[index]` to be brought into the cache. Any index is harmless."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        address = element_address(context, builder, signature, values)
        kind = ir.FunctionType(ir.VoidType(), [cgutils.voidptr_t, _INDEX, _INDEX, _INDEX])
        function = cgutils.get_or_insert_function(builder.module, kind, "llvm.prefetch.p0")
        reading, second_level, data = map(_INDEX, (0, 2, 1))
        builder.call(
            function, [builder.bitcast(address, cgutils.voidptr_t), reading, second_level, data]
        )

    return types.void(array, index), generate


def element_address(context: Any, builder: Any, signature: Any, values: Any) -> Any:
    data = context.make_array(signature.args[0])(context, builder, values[0]).data
    return builder.gep(data, [context.cast(builder, values[1], signature.args[1], types.intp)])


@intrinsic
def load(_: Any, array: Any, start: Any) -> Any:
    """`array.flat[start : start + WIDTH]` of a contiguous array."""
    kind = LanesType(array.dtype)

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        address = element_address(context, builder, signature, values)
        pointer = builder.bitcast(address, context.get_value_type(kind).as_pointer())
        return builder.load(pointer, align=1)

    return kind(array, start), generate


@intrinsic
def store(_: Any, array: Any, start: Any, value: Any) -> Any:
    """`array.flat[start : start + WIDTH] = value` in a contiguous array."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        address = element_address(context, builder, signature, values)
        builder.store(values[2], builder.bitcast(address, values[2].type.as_pointer()), align=1)

    return types.void(array, start, LanesType(array.dtype)), generate

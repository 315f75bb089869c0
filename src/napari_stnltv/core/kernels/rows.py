"""Between a table with a row for each pixel, and lanes with a pixel in each."""

from collections.abc import Callable
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils

from napari_stnltv.core.arrays import Array
from napari_stnltv.core.kernels.jit import inline
from napari_stnltv.core.kernels.lanes import (
    WIDTH,
    Lanes,
    LanesType,
    element_address,
    intrinsic,
    keep_rolled,
)

_INDEX = ir.IntType(32)
# Each width up to this has its own code for consecutive rows, to compile. Wider ones gain little.
_WIDEST_SLAB = 4


def _scattered_addresses(context: Any, builder: Any, signature: Any, values: Any) -> Any:
    base = element_address(context, builder, signature, values)
    width = context.make_array(signature.args[0])(context, builder, values[0]).shape
    width = builder.extract_value(width, 1)
    for lane in map(_INDEX, range(WIDTH)):
        row = builder.zext(builder.extract_element(values[2], lane), width.type)
        yield lane, builder.gep(base, [builder.mul(row, width)])


@intrinsic
def gather(_: Any, table: Any, column: Any, rows: Any) -> Any:
    """`table[rows, column]` for lanes of row numbers."""
    kind = LanesType(table.dtype)

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        result = ir.Constant(context.get_value_type(kind), ir.Undefined)
        for lane, address in _scattered_addresses(context, builder, signature, values):
            result = builder.insert_element(result, builder.load(address), lane)
        return result

    return kind(table, column, rows), generate


@intrinsic
def scatter_add(_: Any, table: Any, column: Any, rows: Any, value: Any) -> Any:
    """`table[rows, column] += value`, lane after lane, so that rows may repeat."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        for lane, address in _scattered_addresses(context, builder, signature, values):
            addend = builder.extract_element(values[3], lane)
            builder.store(builder.fadd(builder.load(address), addend), address)

    return types.void(table, column, rows, value), generate


def _shuffle(builder: Any, a: Any, b: Any, picks: Any) -> Any:
    picks = list(picks)
    return builder.shuffle_vector(a, b, ir.Constant(ir.VectorType(_INDEX, len(picks)), picks))


def _transpose(builder: Any, vectors: list[Any]) -> list[Any]:
    """Of each of the 4 × 4 blocks that four vectors make."""

    def mix(a: Any, b: Any, pattern: tuple[int, ...]) -> Any:
        return _shuffle(builder, a, b, (start + k for start in range(0, WIDTH, 4) for k in pattern))

    w = WIDTH
    low, high = (
        [mix(vectors[i], vectors[i + 1], (k, w + k, k + 1, w + k + 1)) for i in (0, 2)]
        for k in (0, 2)
    )
    return [mix(a, b, (k, k + 1, w + k, w + k + 1)) for a, b in (low, high) for k in (0, 2)]


def _run_pointers(context: Any, builder: Any, signature: Any, values: Any, length: int) -> Any:
    for _, address in _scattered_addresses(context, builder, signature, values):
        yield builder.bitcast(address, ir.VectorType(address.type.pointee, length).as_pointer())


def _define_runs(length: int) -> tuple[Any, Any]:
    """`gather` and `scatter_add` for three or four adjacent columns, as a tuple of four lanes."""

    @intrinsic
    def gather_run(_: Any, table: Any, column: Any, rows: Any) -> Any:
        def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
            pointers = _run_pointers(context, builder, signature, values, length)
            runs = [builder.load(pointer, align=1) for pointer in pointers]
            stacks = []
            for k in range(4):
                parts = [_shuffle(builder, run, run, range(4)) for run in runs[k::4]]
                while len(parts) > 1:
                    picks = range(2 * parts[0].type.count)
                    pairs = zip(parts[::2], parts[1::2], strict=True)
                    parts = [_shuffle(builder, a, b, picks) for a, b in pairs]
                stacks += parts
            return cgutils.pack_array(builder, _transpose(builder, stacks))

        return types.UniTuple(LanesType(table.dtype), 4)(table, column, rows), generate

    @intrinsic
    def scatter_run(_: Any, table: Any, column: Any, rows: Any, columns: Any) -> Any:
        def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
            stacks = _transpose(builder, cgutils.unpack_tuple(builder, values[3]))
            for lane, pointer in enumerate(
                _run_pointers(context, builder, signature, values, length)
            ):
                stack, start = stacks[lane % 4], lane - lane % 4
                run = _shuffle(builder, stack, stack, range(start, start + length))
                builder.store(builder.fadd(builder.load(pointer, align=1), run), pointer, align=1)

        return types.void(table, column, rows, columns), generate

    return gather_run, scatter_run


_gather_three, _scatter_three = _define_runs(3)
_gather_four, _scatter_four = _define_runs(4)


def _define_slab(move: Callable[[Any, Any, list[Any]], None]) -> Any:
    """`move` between lanes and a narrow table's rows if they are consecutive; say if they were.

    Such rows are one slab of memory. In the local graph nearly all are.
    """

    @intrinsic
    def try_slab(_: Any, table: Any, rows: Any, lanes: Any) -> Any:
        def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
            source = context.make_array(table)(context, builder, values[0])
            columns = context.make_array(lanes)(context, builder, values[2]).data
            width, numbers = builder.extract_value(source.shape, 1), values[1]
            starts = builder.sub(numbers, ir.Constant(numbers.type, list(range(WIDTH))))
            same = builder.icmp_signed("==", starts, _shuffle(builder, starts, starts, [0] * WIDTH))
            mask = ir.IntType(WIDTH)
            consecutive = builder.icmp_signed("==", builder.bitcast(same, mask), mask(-1))
            case = builder.select(consecutive, width, width.type(0))
            first = builder.zext(builder.extract_element(numbers, _INDEX(0)), width.type)
            start = builder.gep(source.data, [builder.mul(first, width)])
            end = builder.append_basic_block()
            switch = builder.switch(case, end)
            for count in range(1, _WIDEST_SLAB + 1):
                switch.add_case(width.type(count), block := builder.append_basic_block())
                builder.position_at_end(block)
                slab = ir.VectorType(start.type.pointee, count * WIDTH).as_pointer()
                places = [builder.gep(columns, [_INDEX(c)]) for c in range(count)]
                move(builder, builder.bitcast(start, slab), places)
                builder.branch(end)
            builder.position_at_end(end)
            return builder.icmp_unsigned("<", builder.sub(case, width.type(1)), width.type(count))

        return types.boolean(table, rows, lanes), generate

    return try_slab


@_define_slab
def _fetch_slab(builder: Any, slab: Any, columns: list[Any]) -> None:
    rows, count = builder.load(slab, align=1), len(columns)
    for c, column in enumerate(columns):
        builder.store(
            _shuffle(builder, rows, rows, range(c, count * WIDTH, count)), column, align=1
        )


@_define_slab
def _deposit_slab(builder: Any, slab: Any, columns: list[Any]) -> None:
    count = len(columns)
    values = builder.load(builder.bitcast(columns[0], slab.type), align=1)
    rows = _shuffle(
        builder, values, values, (c * WIDTH + n for n in range(WIDTH) for c in range(count))
    )
    builder.store(builder.fadd(builder.load(slab, align=1), rows), slab, align=1)


@inline
def fetch(table: Array, rows: Lanes, out: Lanes) -> None:
    """out[c] = table[rows, c] for every column."""
    keep_rolled()
    if _fetch_slab(table, rows, out):
        return
    for quad in range(len(out) // 4):
        c = 4 * quad
        out[c], out[c + 1], out[c + 2], out[c + 3] = _gather_four(table, c, rows)
    c = len(out) // 4 * 4
    if len(out) - c == 3:
        out[c], out[c + 1], out[c + 2], _ = _gather_three(table, c, rows)
    else:
        for last in range(c, len(out)):
            out[last] = gather(table, last, rows)


@inline
def deposit(table: Array, rows: Lanes, values: Lanes) -> None:
    """table[rows, c] += values[c] for every column."""
    keep_rolled()
    if _deposit_slab(table, rows, values):
        return
    for quad in range(len(values) // 4):
        c = 4 * quad
        _scatter_four(table, c, rows, (values[c], values[c + 1], values[c + 2], values[c + 3]))
    c = len(values) // 4 * 4
    if len(values) - c == 3:
        _scatter_three(table, c, rows, (values[c], values[c + 1], values[c + 2], values[c]))
    else:
        for last in range(c, len(values)):
            scatter_add(table, last, rows, values[last])

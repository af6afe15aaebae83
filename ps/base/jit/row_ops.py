"""The two inner loops, a sparse row's dot product and its addition to a vector, as LLVM IR.

Left to itself, LLVM either uses gather instructions, which are slow on many CPUs, or unrolls with
remainder loops, whose mispredicted exits cost a short row as much as its arithmetic. Here entries
go `_LANES` at a time in one loop. The last group overlaps the one before, with the repeats zeroed.

With None for its columns, a row is dense, and they count up from 0. A sparse row whose values are
empty has ones, and may repeat a column: see `SparseRows`. Each operation branches once on that.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from functools import partial
from typing import Any, NamedTuple

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

from .intrinsics import emit_prefetch

_LANES = 4
_INT32, _INT64, _DOUBLE = ir.IntType(32), ir.IntType(64), ir.DoubleType()
_ZERO, _FUSED = _INT64(0), ["contract"]


class _Row(NamedTuple):
    columns: Any
    start: Any
    stop: Any


class _Group:
    """Emits the code for `lanes` entries from position `at`, the first `repeats` of them zeroed."""

    def __init__(self, builder: Any, row: _Row, lanes: int, at: Any, repeats: Any) -> None:
        self._builder, self._lanes, self.at, self._repeats = builder, lanes, at, repeats
        self.doubles = ir.VectorType(_DOUBLE, lanes)
        self._first = builder.sub(at, row.start) if row.columns is None else None
        self._columns = [
            builder.zext(
                builder.load(builder.gep(row.columns, [builder.add(at, _INT64(lane))])), _INT64
            )
            for lane in range(0 if row.columns is None else lanes)
        ]

    def values(self, parts: list[Any]) -> Any:
        """The sum of the parts' entries, or ones if there are no parts."""
        builder, total = self._builder, None if parts else self.spread(_DOUBLE(1.0))
        for part in parts:
            packed = ir.VectorType(part.type.pointee, self._lanes)
            place = builder.bitcast(builder.gep(part, [self.at]), packed.as_pointer())
            loaded = builder.fpext(builder.load(place, align=4), self.doubles)
            total = loaded if total is None else builder.fadd(total, loaded)
        if self._repeats is None:
            return total
        lanes = ir.VectorType(_INT64, self._lanes)(list(range(self._lanes)))
        is_repeat = builder.icmp_signed("<", lanes, self.spread(self._repeats))
        return builder.select(is_repeat, self.doubles(None), total)

    def spread(self, scalar: Any) -> Any:
        return self._pack([scalar] * self._lanes)

    def gather(self, vector: Any) -> Any:
        if self._first is not None:
            return self._builder.load(self._run_in(vector), align=8)
        return self._pack(
            [self._builder.load(self._builder.gep(vector, [j])) for j in self._columns]
        )

    def scatter(self, vector: Any, packed: Any) -> None:
        if self._first is not None:
            self._builder.store(packed, self._run_in(vector), align=8)
        for lane, j in enumerate(self._columns):
            element = self._builder.extract_element(packed, _INT32(lane))
            self._builder.store(element, self._builder.gep(vector, [j]))

    def add_in_turn(self, vector: Any, packed: Any) -> None:
        """Each lane counts, even if it has the column of another."""
        builder = self._builder
        for lane, j in enumerate(self._columns):
            place, change = builder.gep(vector, [j]), builder.extract_element(packed, _INT32(lane))
            builder.store(builder.fadd(builder.load(place), change), place)

    def _run_in(self, vector: Any) -> Any:
        builder = self._builder
        return builder.bitcast(builder.gep(vector, [self._first]), self.doubles.as_pointer())

    def _pack(self, scalars: list[Any]) -> Any:
        packed = ir.VectorType(scalars[0].type, self._lanes)(None)
        for lane, scalar in enumerate(scalars):
            packed = self._builder.insert_element(packed, scalar, _INT32(lane))
        return packed


def _for_each_group(builder: Any, row: _Row, emit: Callable[[_Group], None]) -> None:
    start, stop, last = row.start, row.stop, builder.sub(row.stop, _INT64(_LANES))
    with builder.if_else(builder.icmp_signed(">=", last, start), likely=True) as (long, short):
        with long:
            _loop(
                builder,
                start,
                last,
                _LANES,
                lambda k: emit(_Group(builder, row, _LANES, k, None)),
            )
            repeats = builder.and_(builder.sub(start, stop), _INT64(_LANES - 1))
            emit(_Group(builder, row, _LANES, last, repeats))
        with short:
            _for_each_entry(builder, row, emit)


def _for_each_entry(builder: Any, row: _Row, emit: Callable[[_Group], None]) -> None:
    _loop(builder, row.start, row.stop, 1, lambda k: emit(_Group(builder, row, 1, k, None)))


def _loop(builder: Any, start: Any, stop: Any, step: int, emit: Callable[[Any], None]) -> None:
    """A loop that LLVM leaves as it is."""
    module, position = builder.module, cgutils.alloca_once_value(builder, start)
    test, body, end = (builder.append_basic_block(name) for name in ("test", "body", "end"))
    builder.branch(test)
    builder.position_at_end(test)
    builder.cbranch(builder.icmp_signed("<", k := builder.load(position), stop), body, end)
    builder.position_at_end(body)
    emit(k)
    builder.store(builder.add(k, _INT64(step)), position)
    hints = [
        module.add_metadata(["llvm.loop.unroll.disable"]),
        module.add_metadata(["llvm.loop.isvectorized", _INT32(1)]),
    ]
    loop_id = ir.MDValue(module, hints, name=str(len(module.metadata)))
    loop_id.operands = (loop_id, *hints)  # LLVM wants a loop's node to name itself first.
    builder.branch(test).set_metadata("llvm.loop", loop_id)
    builder.position_at_end(end)


def _data(context: Any, builder: Any, kind: Any, value: Any) -> Any:
    """The address of an array's elements, or a list of them for a tuple of arrays."""
    if kind == types.none:
        return None
    if isinstance(kind, types.BaseTuple):
        members = zip(kind, cgutils.unpack_tuple(builder, value), strict=True)
        return [_data(context, builder, *member) for member in members]
    return context.make_array(kind)(context, builder, value).data


def _has_items(context: Any, builder: Any, kind: Any, array: Any) -> Any:
    return builder.icmp_signed(">", context.make_array(kind)(context, builder, array).nitems, _ZERO)


def _each_kind(context: Any, builder: Any, signature: Any, args: Any) -> Iterator[list[Any]]:
    """The parts of a row with values, and then none for a row of ones, each in its own branch."""
    parts = _data(context, builder, signature.args[1], args[1])
    if signature.args[0] == types.none:
        yield parts
        return
    first = signature.args[1][0], builder.extract_value(args[1], 0)
    with builder.if_else(_has_items(context, builder, *first)) as (with_values, with_ones):
        with with_values:
            yield parts
        with with_ones:
            yield []


def _is_repeated(builder: Any, row: _Row, k: Any) -> Any:
    following = builder.add(k, _INT64(1))
    is_inside = builder.icmp_signed("<", following, row.stop)
    own, other = (
        builder.load(builder.gep(row.columns, [at]))
        for at in (k, builder.select(is_inside, following, k))
    )
    return builder.and_(is_inside, builder.icmp_unsigned("==", own, other))


def _has_repeats(builder: Any, row: _Row) -> Any:
    found = cgutils.alloca_once(builder, cgutils.bool_t)
    builder.store(cgutils.false_bit, found)

    def emit(group: _Group) -> None:
        packed = ir.VectorType(row.columns.type.pointee, lanes := group.doubles.count).as_pointer()
        own, later = (
            builder.load(builder.bitcast(builder.gep(row.columns, [at]), packed), align=1)
            for at in (group.at, builder.add(group.at, _INT64(1)))
        )
        same = builder.bitcast(builder.icmp_unsigned("==", own, later), ir.IntType(lanes))
        builder.store(builder.or_(builder.load(found), cgutils.is_true(builder, same)), found)

    _for_each_group(builder, row._replace(stop=builder.sub(row.stop, _INT64(1))), emit)
    return builder.load(found)


def _count(builder: Any, row: _Row, k: Any) -> Any:
    """Of the ones in entry k's column if it is the last of them, and else 0."""
    first = cgutils.alloca_once(builder, _INT64)
    builder.store(k, first)
    test, body, end = (builder.append_basic_block(name) for name in ("test", "body", "end"))
    builder.cbranch(builder.icmp_signed(">", k, row.start), test, end)
    builder.position_at_end(test)
    earlier = builder.sub(builder.load(first), _INT64(1))
    builder.cbranch(_is_repeated(builder, row, earlier), body, end)
    builder.position_at_end(body)
    builder.store(earlier, first)
    builder.cbranch(builder.icmp_signed(">", earlier, row.start), test, end)
    builder.position_at_end(end)
    count = builder.sitofp(builder.sub(builder.add(k, _INT64(1)), builder.load(first)), _DOUBLE)
    return builder.select(_is_repeated(builder, row, k), _DOUBLE(0.0), count)


def _beyond(builder: Any, packed: Any, limit: Any) -> Any:
    """Each lane moved towards 0 by its limit, and no further."""
    low = builder.fneg(limit)
    within = builder.select(builder.fcmp_ordered("<", packed, limit), packed, limit)
    within = builder.select(builder.fcmp_ordered(">", within, low), within, low)
    return builder.fsub(packed, within)


def _row_sum(is_squared: bool, has_dead_zone: bool = False) -> Callable[..., Any]:
    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        at, dense = (_data(context, builder, signature.args[i], args[i]) for i in (0, 4))
        row = _Row(at, args[2], args[3])
        sums = {
            lanes: cgutils.alloca_once_value(builder, ir.VectorType(_DOUBLE, lanes)(None))
            for lanes in (1, _LANES)
        }

        def emit(parts: list[Any], group: _Group, is_counted: bool = False) -> None:
            x = group.spread(_count(builder, row, group.at)) if is_counted else group.values(parts)
            total, x = sums[group.doubles.count], builder.fmul(x, x) if is_squared else x
            w = group.spread(_DOUBLE(1.0)) if dense is None else group.gather(dense)
            if has_dead_zone:
                scales = group.gather(_data(context, builder, signature.args[5], args[5]))
                w = _beyond(builder, w, builder.fmul(scales, group.spread(args[6])))
            product = builder.fmul(x, w, flags=_FUSED)
            builder.store(builder.fadd(builder.load(total), product, flags=_FUSED), total)

        for parts in _each_kind(context, builder, signature, args):
            if parts or not is_squared:
                _for_each_group(builder, row, partial(emit, parts))
                continue
            with builder.if_else(_has_repeats(builder, row), likely=False) as (counts, ones):
                with counts:
                    _for_each_entry(builder, row, partial(emit, parts, is_counted=True))
                with ones:
                    _for_each_group(builder, row, partial(emit, parts))
        terms = [
            builder.extract_element(builder.load(total), _INT32(lane))
            for lanes, total in sums.items()
            for lane in range(lanes)
        ]
        while len(terms) > 1:
            terms = [*terms[2:], builder.fadd(*terms[:2])]
        return terms[0]

    return generate


@intrinsic  # type: ignore[untyped-decorator]
def row_dot(_: Any, columns: Any, parts: Any, start: Any, stop: Any, w: Any) -> Any:
    """sum_k x_k w[columns[k]] for start <= k < stop, where x is the sum of the tuple `parts`."""
    return types.float64(columns, parts, types.intp, types.intp, w), _row_sum(is_squared=False)


@intrinsic  # type: ignore[untyped-decorator]
def row_dot_beyond(
    _: Any, columns: Any, parts: Any, start: Any, stop: Any, w: Any, scale: Any, dead_zone: Any
) -> Any:
    """As `row_dot`, with each w[j] soft-thresholded by dead_zone scale[j]."""
    signature = types.float64(columns, parts, types.intp, types.intp, w, scale, types.float64)
    return signature, _row_sum(is_squared=False, has_dead_zone=True)


@intrinsic  # type: ignore[untyped-decorator]
def row_squares(_: Any, columns: Any, parts: Any, start: Any, stop: Any, w: Any) -> Any:
    """As `row_dot`, with x_k^2 in place of x_k. A `w` of None stands for ones."""
    return types.float64(columns, parts, types.intp, types.intp, w), _row_sum(is_squared=True)


@intrinsic  # type: ignore[untyped-decorator]
def row_add(
    _: Any, columns: Any, parts: Any, start: Any, stop: Any, w: Any, factor: Any, scales: Any
) -> Any:
    """w[j] += factor x_k, times scale[j] for each in the tuple `scales`, with j = columns[k].

    If a column has several values, only the last counts. The rest is as in `row_dot`.
    """

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        at, dense, by_column = (
            _data(context, builder, signature.args[i], args[i]) for i in (0, 4, 6)
        )

        def emit(parts: list[Any], group: _Group) -> None:
            change = group.values(parts)
            for multiplier in [*map(group.gather, by_column), group.spread(args[5])]:
                change = builder.fmul(change, multiplier, flags=_FUSED)
            if parts:
                group.scatter(dense, builder.fadd(group.gather(dense), change, flags=_FUSED))
            else:
                group.add_in_turn(dense, change)

        for parts in _each_kind(context, builder, signature, args):
            _for_each_group(builder, _Row(at, args[2], args[3]), partial(emit, parts))
        return context.get_dummy_value()

    return types.void(columns, parts, types.intp, types.intp, w, types.float64, scales), generate


@intrinsic  # type: ignore[untyped-decorator]
def row_prefetch(_: Any, columns: Any, values: Any, start: Any, stop: Any) -> Any:
    """Start loading both arrays from `start` to `stop`, and perhaps a cache line more."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        at, entries = (_data(context, builder, signature.args[i], args[i]) for i in (0, 1))
        has_values = _has_items(context, builder, values, args[1])

        def emit(k: Any) -> None:
            if at is not None:
                emit_prefetch(builder, builder.gep(at, [k]))
            emit_prefetch(builder, builder.gep(entries, [builder.select(has_values, k, _ZERO)]))

        _loop(builder, args[2], args[3], 512 // values.dtype.bitwidth, emit)
        emit(builder.sub(args[3], _INT64(1)))
        return context.get_dummy_value()

    return types.void(columns, values, types.intp, types.intp), generate


@intrinsic  # type: ignore[untyped-decorator]
def column_of(_: Any, columns: Any, start: Any, k: Any) -> Any:
    """Of entry k, in the row that begins at `start`."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        if (at := _data(context, builder, signature.args[0], args[0])) is None:
            return builder.sub(args[2], args[1])
        return builder.zext(builder.load(builder.gep(at, [args[2]])), _INT64)

    return types.uint64(columns, types.intp, types.intp), generate


@intrinsic  # type: ignore[untyped-decorator]
def is_repeated(_: Any, columns: Any, stop: Any, k: Any) -> Any:
    """Has the entry after k the same column, in the row that ends at `stop`?"""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        if (at := _data(context, builder, signature.args[0], args[0])) is None:
            return cgutils.false_bit
        return _is_repeated(builder, _Row(at, None, args[1]), args[2])

    return types.boolean(columns, types.intp, types.intp), generate


@intrinsic  # type: ignore[untyped-decorator]
def has_repeats(_: Any, columns: Any, start: Any, stop: Any) -> Any:
    """Has the row any column twice?"""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return _has_repeats(builder, _Row(_data(context, builder, columns, args[0]), *args[1:]))

    return types.boolean(columns, types.intp, types.intp), generate


@intrinsic  # type: ignore[untyped-decorator]
def value_of(_: Any, columns: Any, parts: Any, start: Any, stop: Any, k: Any) -> Any:
    """Of entry k: the sum of the parts that are not empty.

    In a row of ones, the last entry of each column has their count, and any others have 0.
    """

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        row = _Row(_data(context, builder, columns, args[0]), args[2], args[3])
        total, arrays = (
            cgutils.alloca_once(builder, _DOUBLE),
            cgutils.unpack_tuple(builder, args[1]),
        )

        def item(entries: Any) -> Any:
            return builder.fpext(builder.load(builder.gep(entries, [args[4]])), _DOUBLE)

        for own in _each_kind(context, builder, signature, args):
            builder.store(item(own[0]) if own else _count(builder, row, args[4]), total)
            for later in range(1, len(own)):
                with builder.if_then(_has_items(context, builder, parts[later], arrays[later])):
                    builder.store(builder.fadd(builder.load(total), item(own[later])), total)
        return builder.load(total)

    return types.float64(columns, parts, types.intp, types.intp, types.intp), generate

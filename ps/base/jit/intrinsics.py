"""The machine instructions that Numba does not expose: prefetch, atomics and raw pointers."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, cast

from llvmlite import binding, ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

from ..platform import yield_address

_INT32 = ir.IntType(32)
# Systems differ in their name for it, so kernels call it by ours.
_YIELD = "cocoa_yield_cpu"
binding.add_symbol(_YIELD, yield_address())


def _on_element(emit: Callable[..., Any], returns_old: bool = False) -> Callable[..., Any]:
    """Make f(array, index, value) from `emit(builder, pointer to the element, value)`."""

    def signature_and_code(_: Any, array: Any, index: Any, value: Any) -> Any:
        def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
            data = context.make_array(array)(context, builder, args[0]).data
            outcome = emit(builder, builder.gep(data, [args[1]]), args[2])
            return outcome if returns_old else context.get_dummy_value()

        # The index is widened to intp here: LLVM would sign-extend a uint16.
        returned = array.dtype if returns_old else types.void
        return returned(array, types.intp, array.dtype), generate

    return cast(Callable[..., Any], intrinsic(signature_and_code))


def _call(builder: Any, name: str, returned: Any, args: list[Any]) -> Any:
    signature = ir.FunctionType(returned, [arg.type for arg in args])
    return builder.call(cgutils.get_or_insert_function(builder.module, signature, name), args)


atomic_add = _on_element(lambda builder, at, x: builder.atomic_rmw("fadd", at, x, "monotonic"))
"""array[index] += value, losing no concurrent add."""

swap_acquire = _on_element(
    lambda builder, at, x: builder.atomic_rmw("xchg", at, x, "acquire"), returns_old=True
)
"""Store the value and return the old one; later accesses stay after it."""

store_release = _on_element(
    lambda builder, at, x: builder.store_atomic(x, at, "release", x.type.width // 8)
)
"""Store the integer value; earlier accesses stay before it."""

load_acquire = _on_element(
    lambda builder, at, x: builder.load_atomic(at, "acquire", x.type.width // 8), returns_old=True
)
"""Load an integer, ignoring the value; later accesses stay after it."""


def emit_prefetch(builder: Any, element: Any) -> None:
    address = builder.bitcast(element, cgutils.voidptr_t)
    for_reading, keep_close, is_data = _INT32(0), _INT32(3), _INT32(1)
    _call(builder, "llvm.prefetch.p0", ir.VoidType(), [address, for_reading, keep_close, is_data])


@intrinsic  # type: ignore[untyped-decorator]
def prefetch(_: Any, array: Any, index: Any) -> Any:
    """Start loading array[index] into the cache. Any index is harmless."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        data = context.make_array(array)(context, builder, args[0]).data
        emit_prefetch(builder, builder.gep(data, [args[1]]))
        return context.get_dummy_value()

    return types.void(array, types.intp), generate


@intrinsic  # type: ignore[untyped-decorator]
def yield_cpu(_: Any) -> Any:
    """Let another thread run."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return _call(builder, _YIELD, _INT32, [])

    return types.int32(), generate


def _trailing_zeros(_: Any, word: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return builder.cttz(args[0], ir.IntType(1)(1))

    return types.uint64(types.uint64), generate


trailing_zeros = cast(Callable[..., Any], intrinsic(_trailing_zeros))
"""The place of the lowest bit that is set. The word must not be 0."""


def _multiply_add(_: Any, a: Any, b: Any, c: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return _call(builder, "llvm.fmuladd.f64", ir.DoubleType(), list(args))

    return types.float64(types.float64, types.float64, types.float64), generate


multiply_add = cast(Callable[..., Any], intrinsic(_multiply_add))
"""a b + c, in one instruction if the processor has it."""


def _floats_at(_: Any, address: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return builder.inttoptr(args[0], context.get_value_type(signature.return_type))

    return types.CPointer(types.float64)(types.uint64), generate


floats_at = cast(Callable[..., Any], intrinsic(_floats_at))
"""A pointer to index, so that a kernel can take any number of separate arrays."""


def _pointer_to(_: Any, array: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return context.make_array(array)(context, builder, args[0]).data

    return types.CPointer(array.dtype)(array), generate


pointer_to = cast(Callable[..., Any], intrinsic(_pointer_to))
"""Of an argument's first element. A helper that takes it counts no references in a hot loop."""

"""exp, expm1, log and log1p for kernels, within a few units in the last place.

A call of the C library keeps a loop from using vector instructions. These have no calls, tables or
jumps, so LLVM inlines them and works on several numbers at once. Infinities, NaN and subnormal
numbers give what NumPy does.
"""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from .compiling import inlined
from .intrinsics import multiply_add

# The first part of log 2 has 32 bits, so its product with an exponent is exact.
_LN2_HIGH = math.floor(math.log(2) * 2**32) / 2**32
_LN2_LOW = 1.9082149292705877e-10
_LOG2_E = 1 / math.log(2)
# Adding this rounds a small number to a whole one, which then stands in the lowest bits.
_ROUNDER = 1.5 * 2.0**52
_ROUNDER_BITS = int(np.float64(_ROUNDER).view(np.int64))
_SQRT_HALF_BITS = int(np.float64(math.sqrt(0.5)).view(np.int64))
_BIAS, _FRACTION_BITS = 1023, 52
_LEAST_NORMAL, _SUBNORMAL_LIFT = 2.0**-1022, 54.0
# Past this size of x, exp(x) is 0 or infinite.
_MAX_EXPONENT = 750.0

_EXP_SERIES = tuple(1 / math.factorial(power) for power in range(2, 14))
_ATANH_SERIES = tuple(2 / power for power in range(3, 27, 2))


@inlined
def _bits(x: float) -> Any:
    return np.float64(x).view(np.int64)


@inlined
def _from_bits(bits: Any) -> Any:
    return np.int64(bits).view(np.float64)


@inlined
def _cubic(c: tuple[float, ...], x: float, square: float) -> Any:
    return multiply_add(multiply_add(c[3], x, c[2]), square, multiply_add(c[1], x, c[0]))


@inlined
def _series(c: tuple[float, ...], x: float) -> Any:
    """sum_k c[k] x^k for 12 terms, in Estrin's order, where few steps wait for each other."""
    square = x * x
    fourth = square * square
    upper = multiply_add(_cubic(c[8:], x, square), fourth, _cubic(c[4:], x, square))
    return multiply_add(upper, fourth, _cubic(c, x, square))


@inlined
def _split_exp(x: float) -> tuple[Any, Any]:
    """The whole k and the small f for which exp(x) = 2^k (1 + f)."""
    x = math.copysign(_MAX_EXPONENT, x) if abs(x) > _MAX_EXPONENT else x
    rounded = multiply_add(x, _LOG2_E, _ROUNDER)
    k = rounded - _ROUNDER
    rest = multiply_add(k, -_LN2_LOW, multiply_add(k, -_LN2_HIGH, x))
    f = multiply_add(rest * rest, _series(_EXP_SERIES, rest), rest)
    return _bits(rounded) - _ROUNDER_BITS, f


@inlined
def _joined(k: Any, f: float) -> Any:
    """2^k (1 + f). 2^k may be out of range, but its two halves are not."""
    both = k + 2 * _BIAS
    half = np.int64(np.uint64(both) >> np.uint64(1))
    first = _from_bits(half << _FRACTION_BITS)
    return multiply_add(f, first, first) * _from_bits((both - half) << _FRACTION_BITS)


@inlined
def exp(x: float) -> Any:
    return _joined(*_split_exp(x))


@inlined
def expm1(x: float) -> Any:
    k, f = _split_exp(x)
    return f if k == 0 else _joined(k, f) - 1.0


@inlined
def _log(x: float, less_one: float) -> Any:
    """With x = 2^k (1 + f) and s = f / (2 + f), it is k log 2 + 2 atanh(s).

    `less_one` is x - 1, perhaps with more digits than x has room for.
    """
    is_subnormal = x < _LEAST_NORMAL
    bits = _bits(x * 2.0**_SUBNORMAL_LIFT if is_subnormal else x)
    above = np.uint64(bits - _SQRT_HALF_BITS + (_BIAS << _FRACTION_BITS))
    power = np.int64(above >> np.uint64(_FRACTION_BITS)) - _BIAS
    k = _from_bits(power + _ROUNDER_BITS) - _ROUNDER - (_SUBNORMAL_LIFT if is_subnormal else 0.0)
    f = less_one if power == 0 else _from_bits(bits - (power << _FRACTION_BITS)) - 1.0
    s = f / (2.0 + f)
    shortfall = s * multiply_add(-s * s, _series(_ATANH_SERIES, s * s), f)
    found = multiply_add(k, _LN2_HIGH, f - multiply_add(k, -_LN2_LOW, shortfall))
    if x > 0.0:
        return found if x < math.inf else x
    return -math.inf if x == 0.0 else math.nan


@inlined
def log(x: float) -> Any:
    return _log(x, x - 1.0)


@inlined
def log1p(x: float) -> Any:
    return _log(1.0 + x, x)

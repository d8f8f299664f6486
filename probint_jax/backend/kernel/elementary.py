"""The elementary functions as vector code, each within 2 ulps.

LLVM's own would call the C library for each lane, and a GPU has none. Each reduces its argument to
a short interval, on which a Taylor series serves.
"""

import decimal
import functools
import math
from collections.abc import Sequence
from fractions import Fraction
from typing import Any, TypeAlias

import numpy as np

from .ir import INT, LONG, POINTER, Value, varies

# The `Arithmetic` of `scalars`, whose tables hold these functions.
Code: TypeAlias = Any
_LN2 = Fraction(decimal.Decimal(2).ln(decimal.Context(prec=50)))
# From here on, three terms of π/2 do not reduce an angle well enough.
_HUGE_ANGLE = 2.0**40


def _terms(number: Fraction, count: int, dtype: np.dtype) -> list[np.floating]:
    """Floats, each far smaller than the last, whose sum is `number`."""
    first = dtype.type(float(number))
    return [first, *_terms(number - Fraction(float(first)), count - 1, dtype)] if count else []


def _fma(code: Code, a: Value, b: Value, c: Value) -> Value:
    return code.intrinsic("fma", a, b, c)


def _rounded_product(code: Code, a: Value, b: Value) -> tuple[Value, Value]:
    """A product that no sum may absorb, and its rounding error."""
    product = code.instruction("fmul", a, b)
    return product, _fma(code, a, b, -product)


def _rounded_sum(a: Value, b: Value) -> tuple[Value, Value]:
    """A sum and its rounding error, by Knuth's method."""
    total = a + b
    share = total - a
    return total, (a - (total - share)) + (b - share)


def _series(coefficients: Sequence[float], x: Value) -> Value:
    """A polynomial, in two chains that can run side by side."""
    square = x * x
    even, odd = (
        functools.reduce(lambda total, c: total * square + c, coefficients[i::2][::-1])
        for i in (0, 1)
    )
    return odd * x + even


def _is_single(x: Value) -> bool:
    return x.dtype.itemsize == 4


def _bits(code: Code, x: Value) -> Value:
    return code.cast("bitcast", x, np.dtype(f"u{x.dtype.itemsize}"))


def _shifter(x: Value) -> float:
    """A number whose sum with a small one has that one's nearest integer in its last bits."""
    return 1.5 * 2.0 ** np.finfo(x.dtype).nmant


def _power_of_two(code: Code, n: Value) -> Value:
    info = np.finfo(n.dtype)
    return code.cast(
        "bitcast", _bits(code, n + (_shifter(n) + info.maxexp - 1)) << info.nmant, n.dtype
    )


def _clipped(code: Code, x: Value, low: float, high: float) -> Value:
    x = code.where(x < low, low, x)
    return code.where(x > high, high, x)


def _exp_parts(code: Code, x: Value, tail: Value = None) -> tuple[Value, Value, Value]:
    """n, r and a small rest, for which exp(x + tail) is 2ⁿ (1 + r + rest)."""
    high, low = _terms(_LN2, 2, x.dtype)
    n = (x * float(1 / _LN2) + _shifter(x)) - _shifter(x)
    r, lost = _fma(code, n, -high, x), n * -low if tail is None else n * -low + tail
    whole = r + lost
    series = _series([1 / math.factorial(k) for k in range(2, 9 if _is_single(x) else 14)], whole)
    return n, r, whole * whole * series + lost


def exp(code: Code, x: Value, tail: Value = None) -> Value:
    limit = 110 if _is_single(x) else 760
    n, r, rest = _exp_parts(code, _clipped(code, x, -limit, limit), tail)
    # In two factors, the power reaches the subnormal numbers and infinity.
    half = (n * 0.5 + _shifter(x)) - _shifter(x)
    return (1 + (r + rest)) * _power_of_two(code, half) * _power_of_two(code, n - half)


def expm1(code: Code, x: Value) -> Value:
    info = np.finfo(x.dtype)
    n, r, rest = _exp_parts(code, _clipped(code, x, -50, (info.maxexp + 0.4) * math.log(2)))
    half = _power_of_two(code, n - 1)
    found = 2 * _fma(code, half, rest, _fma(code, half, r, half - 0.5))
    return code.where(abs(x) < info.eps / 4, x, found)


def tanh(code: Code, x: Value) -> Value:
    n, r, rest = _exp_parts(code, 2 * code.where(abs(x) > 20, 20, abs(x)))
    scale = _power_of_two(code, n)
    main = _fma(code, scale, r, scale - 1)
    grown = _fma(code, scale, rest, main)
    total = grown + 2
    inverse, lost = 1 / total, _fma(code, scale, rest, main - grown)
    ratio = code.instruction("fmul", grown, inverse)
    # What the division and the two sums have lost.
    lost = _fma(code, -ratio, total, grown) + (lost - ratio * (lost + (grown - (total - 2))))
    return code.intrinsic("copysign", ratio + lost * inverse, x)


def _log_parts(code: Code, x: Value) -> tuple[Value, Value]:
    """n and f, for which a positive x is 2ⁿ (1 + f), with 1 + f from √½ to √2."""
    info = np.finfo(x.dtype)
    is_subnormal = x < info.tiny
    word = _bits(code, code.where(is_subnormal, x * 2.0**info.nmant, x))
    root, one = (int(x.dtype.type(k).view(word.dtype)) for k in (0.5**0.5, 1))
    word = word + (one - root)
    n = code.convert(code.convert(word >> info.nmant, INT), x.dtype)
    bias = code.where(is_subnormal, x.dtype.type(info.nmant), 0) + (info.maxexp - 1)
    return n - bias, code.cast("bitcast", (word & (2**info.nmant - 1)) + root, x.dtype) - 1


def _at_edges_of_log(code: Code, x: Value, found: Value) -> Value:
    edge = code.where(code.equal(x, 0), x.dtype.type(-np.inf), np.nan)
    return code.where(x > 0, code.where(x < np.inf, found, x), edge)


def _log_less_f(f: Value) -> Value:
    """log(1 + f) - f. With s = f / (2 + f), that logarithm is 2 artanh(s), and 2 s is f - f s."""
    s = f / (2 + f)
    series = _series([2 / (2 * k + 3) for k in range(4 if _is_single(f) else 10)], s * s)
    return s * (s * s * series - f)


def log(code: Code, x: Value, tail: Value | float = 0) -> Value:
    (n, f), (high, low) = _log_parts(code, x), _terms(_LN2, 2, x.dtype)
    return _at_edges_of_log(code, x, _fma(code, n, high, f + (_log_less_f(f) + (n * low + tail))))


def log2(code: Code, x: Value) -> Value:
    (n, f), (high, low) = _log_parts(code, x), _terms(1 / _LN2, 2, x.dtype)
    small = _log_less_f(f)
    return _at_edges_of_log(code, x, n + _fma(code, f, high, small * high + f * low))


def log1p(code: Code, x: Value) -> Value:
    total, lost = _rounded_sum(x, 1)
    return code.where(abs(x) < np.finfo(x.dtype).eps / 4, x, log(code, total, lost / total))


def _long_log(code: Code, x: Value) -> tuple[Value, Value]:
    """The logarithm of a positive x as a sum of two, to about 64 bits."""
    n, f = _log_parts(code, x)
    total, inverse = 2 + f, 1 / (2 + f)
    s = code.instruction("fmul", f, inverse)
    s_tail = (_fma(code, -s, total, f) - s * (f - (total - 2))) * inverse
    square, square_tail = _rounded_product(code, s, s)
    cube, cube_tail = _rounded_product(code, square, s)
    third, third_tail = _terms(Fraction(2, 3), 2, x.dtype)
    cubic, tail = _rounded_product(code, cube, third)
    tail += (cube_tail + square_tail * s) * third + cube * third_tail
    tail += cube * square * _series([2 / (2 * k + 5) for k in range(11)], square)
    tail += 2 * s_tail * (1 + square * (1 + square))
    high, low = _terms(_LN2, 2, x.dtype)
    whole, whole_tail = _rounded_product(code, n, high)
    found, first = _rounded_sum(2 * s, cubic)
    found, second = _rounded_sum(whole, found)
    return _rounded_sum(found, tail + first + second + whole_tail + n * low)


def power(code: Code, x: Value, y: Value) -> Value:
    """For float64, with the special cases of the C standard."""
    high, low = _long_log(code, abs(x))
    high = _at_edges_of_log(code, abs(x), high)
    product, tail = _rounded_product(code, high, y)
    size = exp(code, product, code.where(abs(product) < 760, low * y + tail, 0))
    size = code.where(code.equal(abs(x), 1) & (abs(y) >= np.inf), 1, size)
    is_whole, is_even = (code.apply("eq", code.intrinsic("floor", k), k) for k in (y, y * 0.5))
    found = code.where(is_whole & ~is_even, code.intrinsic("copysign", size, x), size)
    found = code.where((x < 0) & (x > -np.inf) & ~is_whole, np.nan, found)
    return code.where(code.equal(y, 0) | code.equal(x, 1), 1, found)


def remainder(code: Code, x: Value, y: Value) -> Value:
    """C's `fmod`. Each round takes away a multiple of y that leaves an exact rest."""
    info, divisor = np.finfo(x.dtype), abs(y)
    is_valid = (abs(x) < np.inf) & (divisor > 0)
    leap = 2.0 ** (info.nmant - 2)

    def reduced(carry: list[Value]) -> list[Value]:
        def is_small(unit: list[Value]) -> Value:
            return is_valid & (unit[0] * leap < carry[0])

        (unit,) = code.loop(
            [divisor],
            [varies(x)],
            lambda unit: code.any_lane(is_small(unit)),
            lambda unit: [code.where(is_small(unit), unit[0] * leap, unit[0])],
        )
        times = code.intrinsic("floor", carry[0] / unit)
        rest = _fma(code, -times, unit, carry[0])
        return [code.where(carry[0] >= divisor, code.where(rest < 0, rest + unit, rest), carry[0])]

    (rest,) = code.loop(
        [abs(x)], [varies(x)], lambda r: code.any_lane(is_valid & (r[0] >= divisor)), reduced
    )
    return code.where(is_valid, code.intrinsic("copysign", rest, x), np.nan)


@functools.cache
def _half_pi() -> Fraction:
    """To 1,300 bits, by Machin's formula."""

    def arctan_of_inverse(k: int) -> int:
        return sum((-1) ** i * (2**1320 // k ** (2 * i + 1) // (2 * i + 1)) for i in range(290))

    return Fraction(8 * arctan_of_inverse(5) - 2 * arctan_of_inverse(239), 2**1320)


@functools.cache
def _quadrant_table() -> str:
    """For each unit in the last place of a huge angle, its quadrants modulo 4, as four terms."""
    quadrants, terms = int(2**1250 / _half_pi()), []
    for exponent in range(-12, 972):
        digits = (quadrants >> (1250 - 210 - exponent)) % 2**212
        terms += [(digits >> 53 * k) % 2**53 * 2.0 ** (53 * k - 210) for k in (3, 2, 1, 0)]
    text = np.array(terms).tobytes().hex("\\")
    return f'@quadrants = private constant [{8 * len(terms)} x i8] c"\\{text}", align 8'


def _in_first_turn(code: Code, x: Value) -> tuple[Value, Value, Value]:
    """Payne and Hanek's (1983) reduction: a huge angle's quadrant, and the rest in two terms."""
    code.module.definitions["quadrants"] = _quadrant_table()
    word = _bits(code, x)
    row = code.apply("clamp", np.int64(0), code.convert(word >> 52, LONG) - 1063, np.int64(983))
    whole = code.cast("bitcast", (word & (2**52 - 1)) | 1075 << 52, x.dtype)

    def term(place: Value) -> Value:
        text = f"getelementptr double, ptr @quadrants, {code.typed(place)}"
        return code.impure(
            f"load double, ptr {code.pure(text, POINTER, False, place).name}", x.dtype
        )

    def terms(place: Value) -> Value:
        lanes = range(code.lanes)
        return (
            code.from_lanes([term(code.lane(place, i)) for i in lanes])
            if varies(x)
            else term(place)
        )

    first, *others = (
        p for k in range(4) for p in _rounded_product(code, whole, terms(4 * row + k))
    )
    total = (first - 4 * code.intrinsic("roundeven", first * 0.25)) + others[0]
    turns = code.intrinsic("roundeven", others[1])
    others[1] -= turns
    n = code.intrinsic("roundeven", total + others[1])
    total, tail = total - n, x.dtype.type(0)
    for other in others[1:6]:
        total, lost = _rounded_sum(total, other)
        tail += lost
    high, low = _terms(_half_pi(), 2, x.dtype)
    r, lost = _rounded_product(code, total, high)
    return n + turns, *_rounded_sum(r, lost + (total * low + tail * high))


def _sine(code: Code, n: Value, r: Value, tail: Value) -> Value:
    """sin(n π/2 + r + tail), for r within π/4. It is nearly always the nearest float."""
    (square, lost), word = _rounded_product(code, r, r), _bits(code, n + _shifter(n))
    odd, even = ([(-1) ** (k // 2) / math.factorial(k) for k in range(i, 19, 2)] for i in (5, 4))
    main = 1 - 0.5 * square
    (sixth, sixth_tail) = _terms(Fraction(-1, 6), 2, r.dtype)
    (cube, cube_tail) = _rounded_product(code, r, square)
    cubic = _fma(code, cube, sixth, r)
    rest = cube * (square * _series(odd, square) + sixth_tail) + (cube_tail + r * lost) * sixth
    sine = cubic + (_fma(code, cube, sixth, r - cubic) + (rest + tail * main))
    rest = square * square * _series(even, square) - (r * tail + 0.5 * lost)
    cosine = main + (((1 - main) - 0.5 * square) + rest)
    found = code.where(code.equal(word & 1, 0), sine, cosine)
    return code.cast("bitcast", _bits(code, found) ^ (word & 2) << 62, r.dtype)


def _huge_sine(code: Code, x: Value, quadrants: Value) -> Value:
    n, *rest = _in_first_turn(code, x)
    return code.where(x < np.inf, _sine(code, n + quadrants, *rest), np.nan)


def _shifted_sine(code: Code, x: Value, quadrants: int) -> Value:
    """sin(x + quadrants π/2), for an x of float64 that is not negative."""
    n = (x * (2 / math.pi) + _shifter(x)) - _shifter(x)
    first, second, third = _terms(_half_pi(), 3, x.dtype)
    r = _fma(code, n, -first, x)
    product, tail = _rounded_product(code, n, second)
    r, lost = _rounded_sum(r, -product)
    found = _sine(code, n + quadrants, *_rounded_sum(r, lost - (n * third + tail)))
    is_huge = x >= _HUGE_ANGLE

    def rarely() -> list[Value]:
        huge = code.subroutine(_huge_sine, x, np.float64(quadrants), is_rare=True)
        return [code.where(is_huge, huge, found)]

    return code.switch(code.any_lane(is_huge), [lambda: [found], rarely], [varies(x)])[0]


def sin(code: Code, x: Value) -> Value:
    return _shifted_sine(code, abs(x), 0) * code.intrinsic("copysign", 1.0, x)


def cos(code: Code, x: Value) -> Value:
    return _shifted_sine(code, abs(x), 1)

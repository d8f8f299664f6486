"""JAX's elementwise operations on single numbers, with XLA's results at every edge.

A simplification may change rounding, and drops an added zero as XLA does. It never changes a NaN or
an infinity.
"""

import functools
from collections.abc import Callable
from typing import Any

import numpy as np

from . import elementary
from .ir import FLAG, Complex, Function, Module, Register, UnsupportedError, Value, is_known

_Rule = Callable[..., Value]
REAL: dict[str, _Rule] = {}
COMPLEX: dict[str, _Rule] = {}
# NumPy's versions, for operands that are all known. They serve whole arrays too.
FOLDED: dict[str, _Rule] = {
    "abs": np.abs, "add": np.add, "add_any": np.add, "and": np.bitwise_and, "eq": np.equal,
    "ge": np.greater_equal, "gt": np.greater, "is_finite": np.isfinite, "le": np.less_equal,
    "lt": np.less, "mul": np.multiply, "ne": np.not_equal, "neg": np.negative, "not": np.invert,
    "or": np.bitwise_or, "sub": np.subtract, "xor": np.bitwise_xor, "structural_mul": np.multiply,
    "max": lambda a, b: np.where(a == b, np.where(np.signbit(a), b, a), np.maximum(a, b))[()],
    "min": lambda a, b: np.where(a == b, np.where(np.signbit(a), a, b), np.minimum(a, b))[()],
    "select_n": lambda i, *x: np.select([*(i <= k for k in range(len(x) - 1)), True], x)[()],
}  # fmt: skip
# The C library's name for each function that it computes, one lane at a time.
_LIBM = {x: x for x in "acos acosh asin asinh atan atan2 atanh cbrt cosh erf erfc".split()}  # noqa: SIM905
_LIBM |= {"lgamma": "lgamma", "nextafter": "nextafter", "sinh": "sinh", "tan": "tan"}
# A function is written into its callers if it has no more than these.
MAX_INLINED_CALLS = 48


def folded(name: str, *xs: Any, **parameters: Any) -> Any:
    """The result for known operands, which may be arrays, or None to leave it to the kernel."""
    if name == "convert_element_type":
        is_plain = xs[0].dtype.kind in "biu" or np.dtype(parameters["new_dtype"]).kind in "bf"
        return xs[0].astype(parameters["new_dtype"]) if is_plain else None
    if name == "div" and xs[0].dtype.kind == "f":
        return xs[0] / xs[1]
    return FOLDED[name](*xs) if name in FOLDED else None


class Arithmetic(Function):
    def apply(self, name: str, *xs: Value, **parameters: Any) -> Value:
        kinds = set(map(type, xs))
        if Complex in kinds:
            if name not in COMPLEX:
                raise UnsupportedError(f"`{name}` of a complex number")
            return COMPLEX[name](self, *xs, **parameters)
        is_plain = Register not in kinds and np.dtype(parameters.get("new_dtype")).kind != "c"
        if is_plain and (found := folded(name, *xs, **parameters)) is not None:
            return found
        return REAL[name](self, *xs, **parameters)

    def instruction(self, code: str, a: Value, b: Value, dtype: np.dtype | None = None) -> Value:
        wide = (type(a) is Register and a.varies) or (type(b) is Register and b.varies)
        text = f"{code} {self.typed(a, wide)}, {self.name(b, wide)}"
        return self.pure(text, a.dtype if dtype is None else dtype, wide, a, b)

    def cast(self, code: str, x: Value, dtype: np.dtype) -> Value:
        wide = type(x) is Register and x.varies
        return self.pure(
            f"{code} {self.typed(x, wide)} to {self.type(dtype, wide)}", dtype, wide, x
        )

    def where(self, flag: Value, chosen: Value, otherwise: Value) -> Value:
        """As in NumPy. One of the two values may be a Python number."""
        number = (chosen if hasattr(chosen, "dtype") else otherwise).dtype.type
        values = (x if hasattr(x, "dtype") else number(x) for x in (otherwise, chosen))
        return self.apply("select_n", flag, *values)

    def convert(self, x: Value, dtype: np.dtype) -> Value:
        return x if x.dtype == dtype else self.apply("convert_element_type", x, new_dtype=dtype)

    def equal(self, x: Value, number: float) -> Value:
        return self.apply("eq", x, x.dtype.type(number))

    def intrinsic(self, name: str, *xs: Value) -> Value:
        dtype = next(x.dtype for x in xs if hasattr(x, "dtype"))
        numbers = (x if hasattr(x, "dtype") else dtype.type(x) for x in xs)
        return self.call(f"llvm.{name}", dtype, *numbers)

    def subroutine(self, rule: _Rule, *xs: Value, is_rare: bool = False) -> Value:
        """`rule(code, *xs)`, whose code is written once in the module."""
        dtype, wide = xs[0].dtype, any(type(x) is Register and x.varies for x in xs)
        name, kind = f"{rule.__name__}.{dtype}.{int(wide)}", self.type(dtype, wide)
        if name not in self.module.definitions:
            code = Arithmetic(self.module)
            arguments = [code.argument(f"x{i}", dtype, wide) for i in range(len(xs))]
            code.write(f"ret {code.typed(rule(code, *arguments), wide)}")
            listed = ", ".join(code.typed(x, wide) for x in arguments)
            marks = "noinline cold" if is_rare else _INLINING
            signature = f"internal {kind} @{name}({listed}) {marks} #0"
            self.module.definitions[name] = code.finished(signature)
        return self.call(name, dtype, *xs)


_INLINING = "inlinehint"


def definitions_of(module: Module) -> str:
    """All that a kernel's code calls or declares."""
    texts = (
        x.replace(_INLINING, "alwaysinline") if module.calls.get(k, 0) <= MAX_INLINED_CALLS else x
        for k, x in module.definitions.items()
    )
    return "\n".join([*texts, "attributes #0 = { nounwind willreturn memory(none) }"])


def _rule(names: str, table: dict[str, _Rule] = REAL) -> Callable[[_Rule], _Rule]:
    def added(rule: _Rule) -> _Rule:
        table.update(dict.fromkeys(names.split(), rule))
        return rule

    return added


def _is(x: Value, number: float) -> bool:
    return type(x) is not Register and x == number


@_rule("add add_any")
def _add(code: Arithmetic, a: Value, b: Value) -> Value:
    if _is(a, 0) or _is(b, 0):
        return b if _is(a, 0) else a
    return code.instruction({"f": "fadd contract", "b": "or"}.get(a.dtype.kind, "add"), a, b)


@_rule("sub")
def _subtract(code: Arithmetic, a: Value, b: Value) -> Value:
    return (
        a
        if _is(b, 0)
        else code.instruction("fsub contract" if a.dtype.kind == "f" else "sub", a, b)
    )


@_rule("mul")
def _multiply(code: Arithmetic, a: Value, b: Value) -> Value:
    if _is(a, 1) or _is(b, 1):
        return b if _is(a, 1) else a
    return code.instruction("fmul contract" if a.dtype.kind == "f" else "mul", a, b)


@_rule("structural_mul")
def _structural_multiply(code: Arithmetic, a: Value, b: Value) -> Value:
    """A product in a Jacobian, where a known zero stands for no entry at all."""
    return a.dtype.type(0) if _is(a, 0) or _is(b, 0) else _multiply(code, a, b)


@_rule("div")
def _divide(code: Arithmetic, a: Value, b: Value) -> Value:
    if a.dtype.kind != "f":
        return code.where(code.equal(b, 0), ~a.dtype.type(0), _divided(code, "div", a, b))
    # XLA, too, multiplies by the reciprocal of a constant.
    if is_known(b) and np.finfo(b.dtype).tiny <= abs(1 / b) < np.inf:
        return a * (1 / b)
    return code.instruction("fdiv", a, b)


@_rule("rem")
def _remainder(code: Arithmetic, a: Value, b: Value) -> Value:
    if a.dtype.kind == "f":
        return code.subroutine(elementary.remainder, a, b)
    return code.where(code.equal(b, 0), a, _divided(code, "rem", a, b))


def _divided(code: Arithmetic, name: str, a: Value, b: Value) -> Value:
    """An integer division, by 1 where it would trap."""
    traps = code.equal(b, 0)
    if a.dtype.kind == "i":
        traps = traps | (code.equal(b, -1) & code.equal(a, np.iinfo(a.dtype).min))
    return code.instruction("su"[a.dtype.kind == "u"] + name, a, code.where(traps, 1, b))


def _bitwise(name: str, code: Arithmetic, a: Value, b: Value) -> Value:
    a, b = (b, a) if is_known(a) else (a, b)
    if is_known(b) and (b == 0 or (~b == 0 and name != "xor")):
        return b if (name == "and") == (b == 0) and name != "xor" else a
    return code.instruction(name, a, b)


def _shifted(name: str, code: Arithmetic, x: Value, by: Value) -> Value:
    bits = 8 * x.dtype.itemsize
    is_short = code.convert(by, np.dtype(f"u{x.dtype.itemsize}")) < bits
    found = code.instruction(name, x, code.where(is_short, by, bits - 1))
    return found if name == "ashr" else code.where(is_short, found, 0)


def _compared(name: str, code: Arithmetic, a: Value, b: Value) -> Value:
    if a.dtype.kind == "f":
        return code.instruction("fcmp une" if name == "ne" else f"fcmp o{name}", a, b, FLAG)
    sign = "" if name in ("eq", "ne") else "s" if a.dtype.kind == "i" else "u"
    return code.instruction(f"icmp {sign}{name}", a, b, FLAG)


def _in_total_order(name: str, code: Arithmetic, a: Value, b: Value) -> Value:
    def rank(x: Value) -> Value:
        word = code.cast("bitcast", x, np.dtype(f"i{x.dtype.itemsize}"))
        return code.where(word < 0, word ^ np.iinfo(word.dtype).max, word)

    return code.apply(name, *(map(rank, (a, b)) if a.dtype.kind == "f" else (a, b)))


def _extreme(name: str, code: Arithmetic, a: Value, b: Value) -> Value:
    a, b = (b, a) if is_known(a) else (a, b)
    if a.dtype.kind != "f":
        return code.intrinsic(("s" if a.dtype.kind == "i" else "u") + name, a, b)
    if is_known(b) and b != 0 and b == b:  # One instruction, with no zeros to tell apart.
        return code.where(a < b if name == "max" else a > b, b, a)
    return code.intrinsic(f"{name}imum", a, b)


@_rule("select_n")
def _select(code: Arithmetic, which: Value, *cases: Value) -> Value:
    if is_known(which):
        return cases[min(max(int(which), 0), len(cases) - 1)]
    if which.dtype != FLAG:
        pairs = enumerate(cases[1:], 1)
        return functools.reduce(lambda x, i: code.where(which >= i[0], i[1], x), pairs, cases[0])
    no, yes = cases[0], cases[-1]
    if no is yes or (is_known(no) and is_known(yes) and no.tobytes() == yes.tobytes()):
        return no
    wide = any(type(x) is Register and x.varies for x in (which, no, yes))
    text = f"select {code.typed(which, wide)}, {code.typed(yes, wide)}, {code.typed(no, wide)}"
    return code.pure(text, no.dtype, wide, which, no, yes)


@_rule("convert_element_type")
def _convert(code: Arithmetic, x: Value, new_dtype: np.dtype, **_: object) -> Value:
    old, new = x.dtype, np.dtype(new_dtype)
    if old == new or new == FLAG:
        return x if old == new else code.apply("ne", x, old.type(0))
    if new.kind == "c":
        part = np.finfo(new).dtype
        return Complex(code.convert(x, part), part.type(0))
    if old.kind == "f" and new.kind != "f":
        return code.call("llvm.fptosi.sat" if new.kind == "i" else "llvm.fptoui.sat", new, x)
    growth = 1 if old == FLAG else new.itemsize - old.itemsize
    if old.kind == "f":
        return code.cast("fpext" if growth > 0 else "fptrunc", x, new)
    if new.kind == "f":
        return code.cast("sitofp" if old.kind == "i" else "uitofp", x, new)
    widening = "sext" if old.kind == "i" else "zext"
    return code.cast(widening if growth > 0 else "trunc" if growth else "bitcast", x, new)


@_rule("bitcast_convert_type")
def _bitcast(code: Arithmetic, x: Value, new_dtype: np.dtype) -> Value:
    if x.dtype.itemsize != np.dtype(new_dtype).itemsize:
        raise UnsupportedError("a bitcast to another width")
    return code.cast("bitcast", x, np.dtype(new_dtype))


@_rule("reduce_precision")
def _reduce_precision(code: Arithmetic, x: Value, exponent_bits: int, mantissa_bits: int) -> Value:
    if exponent_bits < np.finfo(x.dtype).nexp or mantissa_bits < np.finfo(x.dtype).nmant:
        raise UnsupportedError("a reduced precision")
    return x


@_rule("neg")
def _negative(code: Arithmetic, x: Value) -> Value:
    if x.dtype.kind != "f":
        return 0 - x
    return code.pure(f"fneg {code.typed(x, x.varies)}", x.dtype, x.varies, x)


@_rule("abs")
def _absolute(code: Arithmetic, x: Value) -> Value:
    if x.dtype.kind == "f":
        return code.intrinsic("fabs", x)
    return code.where(x < 0, -x, x)


@_rule("sign")
def _sign(code: Arithmetic, x: Value) -> Value:
    return code.where(x > 0, 1, x if x.dtype.kind == "u" else code.where(x < 0, -1, x))


@_rule("integer_pow")
@_rule("integer_pow", COMPLEX)
def _integer_power(code: Arithmetic, x: Value, y: int) -> Value:
    one = code.convert(np.int8(1), x.dtype)
    if y <= 1:
        return code.apply("div", one, _integer_power(code, x, -y)) if y < 0 else x if y else one
    half = _integer_power(code, code.apply("mul", x, x), y // 2)
    return code.apply("mul", half, x) if y % 2 else half


@_rule("pow")
def _power(code: Arithmetic, x: Value, y: Value) -> Value:
    y = code.convert(y, x.dtype)
    if is_known(y) and y in (-2, -1, 0, 1, 2, 3):
        return _integer_power(code, x, int(y))
    if is_known(y) and y in (-1.5, -0.5, 0.5, 1.5):
        root = code.where(code.equal(x, -np.inf), np.inf, abs(code.intrinsic("sqrt", x)))
        root = root * abs(x) if abs(y) > 1 else root
        return root if y > 0 else 1 / root
    return _in_float64(elementary.power, code, x, y)


def _in_float64(rule: _Rule, code: Arithmetic, *xs: Value) -> Value:
    wide = (code.convert(x, np.dtype(float)) for x in xs)
    return code.convert(code.subroutine(rule, *wide), xs[0].dtype)


def _from_libm(name: str, code: Arithmetic, *xs: Value) -> Value:
    if not code.module.is_for_cpu:
        raise UnsupportedError(f"`{name}` on a GPU")
    name, dtype = _LIBM[name] + "f" * (xs[0].dtype.itemsize == 4), xs[0].dtype
    if not any(type(x) is Register and x.varies for x in xs):
        return code.call(name, dtype, *xs)
    lanes = ([code.lane(x, i) for x in xs] for i in range(code.lanes))
    return code.from_lanes([code.call(name, dtype, *own) for own in lanes])


def _each(rule: _Rule, names: str | dict[str, str]) -> dict[str, _Rule]:
    named = {x: x for x in names.split()} if isinstance(names, str) else names
    return {name: functools.partial(rule, x) for name, x in named.items()}


REAL |= _each(_bitwise, "and or xor") | _each(_compared, "eq ne lt le gt ge")
REAL |= _each(_in_total_order, {"eq_to": "eq", "le_to": "le", "lt_to": "lt"})
REAL |= _each(_extreme, "max min") | _each(_from_libm, " ".join(_LIBM))
REAL |= _each(lambda name, code, x: code.intrinsic(name, x), "ceil floor sqrt")
REAL |= _each(_shifted, {"shift_left": "shl", "shift_right_logical": "lshr"})
REAL |= _each(_shifted, {"shift_right_arithmetic": "ashr"})
REAL |= _each(
    lambda name, code, x: code.subroutine(getattr(elementary, name), x), "exp expm1 log log1p tanh"
)
REAL |= _each(lambda name, code, x: _in_float64(getattr(elementary, name), code, x), "sin cos")
REAL |= {
    "clamp": lambda code, low, x, high: code.apply("min", code.apply("max", low, x), high),
    "complex": lambda code, real, imag: Complex(real, imag),
    "conj": lambda code, x, **_: Complex(x, x.dtype.type(0)),
    "exp2": lambda code, x: _power(code, x.dtype.type(2), x),
    "fma": lambda code, *xs: code.intrinsic("fma", *xs),
    "fmuladd": lambda code, *xs: code.intrinsic("fma", *xs),
    "is_finite": lambda code, x: abs(x) < np.inf,
    "log2": lambda code, x: code.subroutine(elementary.log2, x),
    "logistic": lambda code, x: 1 / (1 + code.apply("exp", -x)),
    "not": lambda code, x: x ^ ~x.dtype.type(0),
    "one_minus_square": lambda code, x: (1 + x) * (1 - x),
    "round": lambda code, x, rounding_method: code.intrinsic(
        "roundeven" if rounding_method else "round", x
    ),
    "rsqrt": lambda code, x: 1 / code.intrinsic("sqrt", x),
    "square": lambda code, x: code.apply("mul", x, x),
}


def _by_parts(name: str, code: Arithmetic, *xs: Complex) -> Complex:
    return Complex(*(code.apply(name, *own) for own in zip(*((x.real, x.imag) for x in xs))))  # noqa: B905


@_rule("mul structural_mul", COMPLEX)
def _complex_product(code: Arithmetic, a: Complex, b: Complex) -> Complex:
    return Complex(a.real * b.real - a.imag * b.imag, a.real * b.imag + a.imag * b.real)


@_rule("div", COMPLEX)
def _complex_quotient(code: Arithmetic, a: Complex, b: Complex) -> Complex:
    """Smith's (1962) division, which squares nothing that could overflow."""
    swaps = abs(b.real) < abs(b.imag)
    large, small = code.where(swaps, b.imag, b.real), code.where(swaps, b.real, b.imag)
    p, q = code.where(swaps, a.imag, a.real), code.where(swaps, a.real, a.imag)
    ratio = code.where(code.equal(large, 0), 0, small / large)
    size = large + small * ratio
    imag = (q - p * ratio) / size
    return Complex((p + q * ratio) / size, code.where(swaps, -imag, imag))


@_rule("abs", COMPLEX)
def _modulus(code: Arithmetic, x: Complex) -> Value:
    large, small = (code.apply(name, abs(x.real), abs(x.imag)) for name in ("max", "min"))
    ratio = code.where(small < large, small / large, 1)
    return large * code.intrinsic("sqrt", 1 + ratio * ratio)


@_rule("exp", COMPLEX)
def _complex_exp(code: Arithmetic, x: Complex) -> Complex:
    half = code.apply("exp", x.real / 2)  # The whole may overflow where the result does not.
    cosine, sine = (half * code.apply(name, x.imag) * half for name in ("cos", "sin"))
    return Complex(cosine, code.where(code.equal(x.imag, 0), x.imag, sine))


@_rule("convert_element_type", COMPLEX)
def _complex_convert(code: Arithmetic, x: Complex, new_dtype: np.dtype, **_: object) -> Value:
    if np.dtype(new_dtype).kind != "c":
        raise UnsupportedError("a complex number that is cast to a real one")
    return Complex(*(code.convert(part, np.finfo(new_dtype).dtype) for part in (x.real, x.imag)))


COMPLEX |= _each(_by_parts, {"add": "add", "add_any": "add", "neg": "neg", "sub": "sub"})
COMPLEX |= {
    "conj": lambda code, x, **_: Complex(x.real, -x.imag),
    "eq": lambda code, a, b: code.apply("eq", a.real, b.real) & code.apply("eq", a.imag, b.imag),
    "imag": lambda code, x: x.imag,
    "ne": lambda code, a, b: ~code.apply("eq", a, b),
    "real": lambda code, x: x.real,
    "select_n": lambda code, which, *xs: Complex(
        code.apply("select_n", which, *(x.real for x in xs)),
        code.apply("select_n", which, *(x.imag for x in xs)),
    ),
    "square": lambda code, x: _complex_product(code, x, x),
}

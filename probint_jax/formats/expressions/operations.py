"""What each of MathML's operations computes, in NumPy or JAX. True is 1 and false is 0."""

import functools
import operator
from collections.abc import Callable, Sequence
from types import ModuleType

import jax
import jax.numpy as jnp
import numpy as np
import scipy.special
from jax.scipy import special
from jax.typing import ArrayLike
from jaxtyping import Array

from ...backend import finite_or_zero, gate_derivatives

COMPARISONS = {x: getattr(operator, x[:2]) for x in ("lt", "gt", "eq")} | {
    "leq": operator.le,
    "geq": operator.ge,
    "neq": operator.ne,
}
_OWN_NAMES = "abs exp floor sin cos tan sinh cosh tanh sign".split()  # noqa: SIM905
_INVERSES = [f"arc{name}{h}" for name in ("sin", "cos", "tan") for h in ("", "h")]
_UNARY = {name: name for name in (*_OWN_NAMES, *_INVERSES)} | {"ln": "log", "ceiling": "ceil"}
_RECIPROCALS = {
    "sec": "cos",
    "csc": "sin",
    "cot": "tan",
    "sech": "cosh",
    "csch": "sinh",
    "coth": "tanh",
}


def _piecewise(xp: ModuleType, *parts: ArrayLike) -> ArrayLike:
    value = parts[-1] if len(parts) % 2 else xp.nan
    for choice, test in reversed(list(zip(parts[::2], parts[1::2], strict=False))):
        value = xp.where(test != 0, choice, value)
    return value


def _factorial(xp: ModuleType, x: ArrayLike) -> ArrayLike:
    return (scipy.special if xp.__name__ == "numpy" else special).gamma(xp.add(x, 1))


def _over_expm1(xp: ModuleType, u: ArrayLike) -> ArrayLike:
    """u / (exp(u) - 1), by its series near zero. A comparison would be taken for a switch."""
    near = xp.clip(u, -0.1, 0.1)
    is_far = xp.isfinite(xp.divide(1, xp.subtract(u, near)))
    far = xp.where(is_far, u, 1)
    even = functools.reduce(lambda total, x: (total + x) * near**2, _BERNOULLI[::-1], 0.0)
    return xp.where(is_far, far / xp.expm1(far), 1 - near / 2 + even)


_BERNOULLI = 1 / 12, -1 / 720, 1 / 30240, -1 / 1209600


def _only_while(xp: ModuleType, x: ArrayLike, test: ArrayLike) -> ArrayLike:
    """`x`, which has a slope only while the `test` holds."""
    return x if xp is np else gate_derivatives(test != 0, x)


def _steady_power(xp: ModuleType, x: ArrayLike, exponent: ArrayLike) -> ArrayLike:
    """A power, whose slope in a base of zero counts as zero where it would be infinite."""
    if xp is np or not isinstance(x, jax.core.Tracer):
        return xp.power(x, exponent)
    return _power(x, exponent)


@jax.custom_jvp
def _power(x: Array, exponent: Array) -> Array:
    return jnp.power(x, exponent)


def _power_slope(change: Array, _: Array, x: Array, exponent: Array) -> Array:
    slope = exponent * _power(x, exponent - 1)
    return change * jnp.where(x == 0, finite_or_zero(slope), slope)


_power.defjvps(
    _power_slope, lambda change, value, x, _: change * value * jnp.log(jnp.where(x > 0, x, 1))
)


# The numbers of arguments that each takes, and the function of the array module and those.
OPERATIONS: dict[str, tuple[Sequence[int], Callable[..., ArrayLike]]] = {
    **{k: ([1], lambda xp, x, f=f: getattr(xp, f)(x)) for k, f in _UNARY.items()},
    **{k: ([1], lambda xp, x, f=f: 1 / getattr(xp, f)(x)) for k, f in _RECIPROCALS.items()},
    **{
        f"arc{k}": ([1], lambda xp, x, f=f: getattr(xp, f"arc{f}")(xp.divide(1, x)))
        for k, f in _RECIPROCALS.items()
    },
    **{k: ([2], lambda xp, a, b, f=f: xp.where(f(a, b), 1.0, 0.0)) for k, f in COMPARISONS.items()},
    "plus": (range(10**9), lambda xp, *x: functools.reduce(operator.add, x or [0.0])),
    "times": (range(10**9), lambda xp, *x: functools.reduce(operator.mul, x or [1.0])),
    "minus": ([1, 2], lambda xp, a, b=None: -a if b is None else a - b),
    "divide": ([2], lambda xp, a, b: xp.divide(a, b)),
    "power": (
        [2],
        lambda xp, a, b: xp.power(a, int(b) if isinstance(b, float) and b in range(9) else b),
    ),
    "steady_power": ([2], _steady_power),
    "over_expm1": ([1], _over_expm1),
    "only_while": ([2], _only_while),
    "root": (
        [2],
        lambda xp, n, x: (
            xp.where(xp.mod(n, 2) == 1, xp.sign(x) * abs(x) ** (1 / n), 0)
            + xp.where(xp.mod(n, 2) == 1, 0, x) ** xp.divide(1, n)
        ),
    ),
    "sqrt": ([1], lambda xp, x: xp.sqrt(x)),
    "log": ([2], lambda xp, base, x: xp.log(x) / xp.log(base)),
    "factorial": ([1], _factorial),
    "quotient": ([2], lambda xp, a, b: (x := xp.divide(a, b)) - xp.fmod(x, 1.0)),
    "rem": ([2], lambda xp, a, b: xp.fmod(a, b)),
    "max": (range(1, 10**9), lambda xp, *x: functools.reduce(xp.maximum, x)),
    "min": (range(1, 10**9), lambda xp, *x: functools.reduce(xp.minimum, x)),
    "piecewise": (range(1, 10**9), _piecewise),
    "not": ([1], lambda xp, x: xp.where(x == 0, 1.0, 0.0)),
    "and": (range(10**9), lambda xp, *x: xp.where(sum(y == 0 for y in x) == 0, 1.0, 0.0)),
    "or": (range(10**9), lambda xp, *x: xp.where(sum(y != 0 for y in x) > 0, 1.0, 0.0)),
    "xor": (range(10**9), lambda xp, *x: xp.where(sum(y != 0 for y in x) % 2 == 1, 1.0, 0.0)),
    "implies": ([2], lambda xp, a, b: xp.where((a == 0) | (b != 0), 1.0, 0.0)),
}

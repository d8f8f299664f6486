"""The operations that switch, and how each is locked.

A switch's *mode* is the part of its result that is piecewise constant: a comparison's truth, or the
quotient inside a remainder. Locked in one mode, the operation is smooth. Each entry of the mode has
a *switching function*, which is continuous, and not negative as long as that mode is the true one.
"""

import functools
import itertools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.extend.core as core
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array

from ..backend.jaxprs.interpreter import Rules, bind
from ..backend.jaxprs.staging import aval_of
from ..model.forcing import KNOT_SEARCH


def _own_result(equation: core.JaxprEqn, *inputs: Array) -> Array:
    return bind(equation, inputs)[0]


class SwitchKind(NamedTuple):
    """The rules for one kind of switch: its switching function, its mode, and its locked result.

    Each function takes the equation and its inputs, after the mode where there is one.

    Attributes:
        result: None if the mode is the result.
        is_kink: Whether the result is continuous, so that only its slope jumps.
    """

    switching: Callable[..., Array]
    mode: Callable[..., Array] = _own_result
    result: Callable[..., Array] | None = None
    is_kink: bool = False


def operation_of(equation: core.JaxprEqn) -> SwitchKind | None:
    """The rules for locking an equation, or None if it cannot switch as a real input changes."""
    if not equation.invars or not all(map(_is_real, equation.invars)):
        return None
    if equation.primitive.name == "convert_element_type":
        is_whole = jnp.issubdtype(aval_of(equation.outvars[0]).dtype, np.integer)
        return _OPERATIONS.of(equation) if is_whole else None
    return _SEARCH if is_search(equation) else _OPERATIONS.of(equation)


def nan_operation_of(equation: core.JaxprEqn) -> SwitchKind | None:
    """The rules for locking an equation that gives NaN outside its domain, or that tests for NaN.

    They are needed only on the way to a switch, whose mode may turn at the edge of that domain.
    """
    if not equation.invars or not all(map(_is_real, equation.invars)):
        return None
    if equation.primitive.name == "ne":
        return _NAN_TEST if equation.invars[0] is equation.invars[1] else None
    return _PARTIAL.of(equation)


def is_search(equation: core.JaxprEqn) -> bool:
    """Whether an equation is a search of a sorted table, as by `searchsorted`.

    Such a search counts the entries that lie before each of some values.
    """
    if equation.primitive.name != "jit" or len(equation.invars) != 2:
        return False
    name, table = equation.params["name"], aval_of(equation.invars[0])
    if name != "searchsorted" or table.ndim != 1 or not table.size:
        return name == KNOT_SEARCH
    ways = itertools.product(_SEARCH_METHODS, ("right", "left"))
    searches = (functools.partial(jnp.searchsorted, side=y, method=x) for x, y in ways)
    return any(is_call_of(search, equation) for search in searches)


def is_call_of(function: Callable[..., Array], equation: core.JaxprEqn) -> bool:
    """Whether an equation is a call of this JAX `function`.

    A name proves nothing, so the code of the call is compared with that of the function.
    """
    calls = jax.make_jaxpr(function)(*map(aval_of, equation.invars)).eqns
    return len(calls) == 1 and str(calls[0].params.get("jaxpr")) == str(equation.params["jaxpr"])


_SEARCH_METHODS = "scan", "scan_unrolled", "compare_all", "sort"
_OPERATIONS, _PARTIAL = Rules[SwitchKind](), Rules[SwitchKind]()
# The least and the greatest input for which each function has a value.
DOMAINS = {
    **dict.fromkeys(("log", "log2", "rsqrt", "sqrt"), (0, np.inf)),
    **dict.fromkeys(("acos", "asin", "atanh", "erf_inv"), (-1, 1)),
    "acosh": (1, np.inf),
    "log1p": (-1, np.inf),
}


def _is_real(atom: core.Var | core.Literal) -> bool:
    return bool(jnp.issubdtype(aval_of(atom).dtype, np.floating))


def _signed(is_positive: Array, x: Array) -> Array:
    return x * jnp.where(is_positive, 1, -1).astype(jnp.result_type(x))


def _is_above(_: core.JaxprEqn, a: Array, b: Array | int = 0) -> Array:
    return jnp.greater_equal(a, b) | jnp.isnan(a)


def _is_below(_: core.JaxprEqn, a: Array, b: Array) -> Array:
    return jnp.less_equal(a, b) | jnp.isnan(a)


def _lead(mode: Array, _: core.JaxprEqn, a: Array, b: Array | int = 0) -> Array:
    return _signed(mode, a - b)


def _lag(mode: Array, _: core.JaxprEqn, a: Array, b: Array) -> Array:
    return _signed(mode, b - a)


def _chosen(mode: Array, _: core.JaxprEqn, a: Array, b: Array) -> Array:
    return jnp.where(mode, a, b)


def _depth(x: Array, low: Array | float, high: Array | float) -> Array:
    """How far `x` lies inside an interval."""
    return jnp.minimum(x - low, high - x)


def _sign_depth(mode: Array, _: core.JaxprEqn, x: Array) -> Array:
    return jnp.minimum(_signed(mode >= 0, x), _signed(mode > 0, x))


def _rounding(offset: float) -> SwitchKind:
    """The rules for a rounding that gives n for inputs from n - `offset` to n - `offset` + 1."""
    return SwitchKind(lambda mode, _, x: _depth(x, mode - offset, mode - offset + 1))


def _truncation_depth(mode: Array, _: core.JaxprEqn, x: Array) -> Array:
    mode = mode.astype(jnp.result_type(x))
    return _depth(x, mode - (mode <= 0), mode + (mode >= 0))


def _remainder(mode: Array, _: core.JaxprEqn, a: Array, b: Array) -> Array:
    return a - mode * jnp.where(mode == 0, 0, b)


def _quotient(_: core.JaxprEqn, a: Array, b: Array) -> Array:
    return lax.round((a - lax.rem(a, b)) / b)


def _extreme_lead(mode: Array, equation: core.JaxprEqn, x: Array) -> Array:
    (axis,) = equation.params["axes"]
    is_chosen = lax.broadcasted_iota(mode.dtype, x.shape, axis) == jnp.expand_dims(mode, axis)
    lead = jnp.where(is_chosen, x, 0).sum(axis, keepdims=True) - x
    lead = lead if equation.primitive.name == "argmax" else -lead
    return jnp.where(is_chosen, _far(x), lead).min(axis)


def _search_depth(mode: Array, _: core.JaxprEqn, table: Array, x: Array) -> Array:
    last, table = len(table) - 1, jnp.asarray(table)
    before, after = (table[jnp.clip(i, 0, last)] for i in (mode - 1, mode))
    return _depth(x, jnp.where(mode > 0, before, -_far(x)), jnp.where(mode <= last, after, _far(x)))


def _far(x: Array) -> float:
    return float(np.finfo(jnp.result_type(x)).max) ** 0.5


def _quarter_turns(_: core.JaxprEqn, y: Array, x: Array) -> Array:
    """An angle is locked by turning the plane, so that the cut lies far from the point."""
    return jnp.where(x < 0, _signed(~jnp.signbit(y), jnp.ones_like(x)), 0)


def _angle(mode: Array, _: core.JaxprEqn, y: Array, x: Array) -> Array:
    turned = jnp.where(mode == 0, y, -mode * x), jnp.where(mode == 0, x, mode * y)
    return lax.atan2(*turned) + mode * (np.pi / 2)


def _quadrant_depth(mode: Array, _: core.JaxprEqn, y: Array, x: Array) -> Array:
    return jnp.where(mode == 0, x, jnp.minimum(mode * y, -x))


def _domain_depth(equation: core.JaxprEqn, x: Array, exponent: Array | None = None) -> Array:
    low, high = DOMAINS.get(equation.primitive.name, (0, np.inf))
    if exponent is not None:
        return jnp.where(exponent == jnp.round(exponent), 1, x)
    return x - low if high == np.inf else _depth(x, low, high)


def _in_domain(mode: Array, equation: core.JaxprEqn, x: Array, *exponent: Array) -> Array:
    low, high = DOMAINS.get(equation.primitive.name, (0, np.inf))
    x = jnp.where(_domain_depth(equation, x, *exponent) < 0, jnp.clip(x, low, high), x)
    return jnp.where(mode, _own_result(equation, jnp.where(mode, x, low + 0.5), *exponent), np.nan)


_SEARCH = SwitchKind(_search_depth)
_NAN_TEST = SwitchKind(lambda mode, _, x, same: _signed(mode == (x != x), jnp.ones_like(x)))
_PARTIAL.add(" ".join([*DOMAINS, "pow"]), "accuracy")(
    SwitchKind(
        lambda mode, *inputs: _signed(mode, _domain_depth(*inputs)),
        lambda *inputs: ~(_domain_depth(*inputs) < 0),
        _in_domain,
        is_kink=True,
    )
)
_OPERATIONS.add("ge gt")(SwitchKind(_lead))
_OPERATIONS.add("le lt")(SwitchKind(_lag))
_OPERATIONS.add("sign")(SwitchKind(_sign_depth))
_OPERATIONS.add("floor")(_rounding(0))
_OPERATIONS.add("ceil")(_rounding(1))
_OPERATIONS.add("round", "rounding_method")(_rounding(0.5))
_OPERATIONS.add("convert_element_type", "new_dtype weak_type")(SwitchKind(_truncation_depth))
_OPERATIONS.add("rem")(
    SwitchKind(lambda mode, _, a, b: _truncation_depth(mode, _, a / b), _quotient, _remainder)
)
_OPERATIONS.add("argmax argmin", "axes index_dtype")(SwitchKind(_extreme_lead))
_OPERATIONS.add("atan2")(SwitchKind(_quadrant_depth, _quarter_turns, _angle))
_OPERATIONS.add("abs")(SwitchKind(_lead, _is_above, lambda mode, _, x: _signed(mode, x), True))
_OPERATIONS.add("max")(SwitchKind(_lead, _is_above, _chosen, is_kink=True))
_OPERATIONS.add("min")(SwitchKind(_lag, _is_below, _chosen, is_kink=True))

"""Writes out a function's calls, branches and short loops, so that its switches are in view."""

import functools
from collections.abc import Callable, Iterator, Sequence

import jax
import jax.extend.core as core
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.scipy import special
from jaxtyping import Array, PyTree

from ..backend import gate_derivatives
from ..backend.jaxprs.interpreter import AnyJaxpr, Rules, bind, body_of, interpret, pruned
from ..backend.jaxprs.loops import is_loop, rerun
from ..backend.jaxprs.primitives import CALLS, COND, CUSTOM_RULES, SCAN, WHILE, Family
from ..backend.jaxprs.staging import aval_of, equations_in, is_inexact, scan_carry, stage
from .operations import is_call_of, is_search, operation_of

# A loop with switches is written out up to this many operations.
MAX_UNROLLED = 300
# A layer of a network has at least this many units.
MIN_LAYER = 16
CALLBACKS = frozenset({"ffi_call", "io_callback", "pure_callback"})
# JAX's own code for these functions has switches that cancel. Here are plain formulas for them.
_SMOOTH: dict[str, tuple[Callable[..., Array], Callable[..., Array]]] = {
    "hypot": (jnp.hypot, lambda a, b: jnp.sqrt(a**2 + b**2)),
    "ndtr": (special.ndtr, lambda x: lax.erfc(-x * 0.5**0.5) / 2),
    "softplus": (jax.nn.softplus, lambda x: jnp.maximum(x, 0) + jnp.log1p(jnp.exp(-abs(x)))),
}

_Inline = Callable[[AnyJaxpr, Sequence[Array]], list[Array]]
_Rule = Callable[[_Inline, core.JaxprEqn, list[Array]], Sequence[Array] | None]
# Both keep a function's values. The second also gives it its true slope, whatever rules it has.
KEEPING_RULES, FOR_SLOPES = Rules[_Rule](), Rules[_Rule]()


def inlined(
    rules: Rules[_Rule], function: Callable[..., PyTree], *example: PyTree
) -> tuple[core.Jaxpr, list[Array]]:
    """Traces `function` to a jaxpr with its calls written out by `rules`, and its constants.

    The jaxpr's first inputs are those constants, and its outputs are the leaves of the result.
    """

    def inline(jaxpr: AnyJaxpr, inputs: Sequence[Array]) -> list[Array]:
        return interpret(jaxpr, inputs, apply)

    def apply(equation: core.JaxprEqn, inputs: list[Array]) -> Sequence[Array]:
        found = rule(inline, equation, inputs) if (rule := rules.of(equation)) else None
        return bind(equation, inputs) if found is None else found

    whole, closed, _ = stage(function, *example)
    whole = pruned(whole, whole.outvars, keeps_effects=True)
    jaxpr, constants, _ = stage(lambda *x: inline(whole, [*closed, *jax.tree.leaves(x)]), *example)
    return pruned(jaxpr, jaxpr.outvars, keeps_effects=True), constants


def has_switch_inside(equation: core.JaxprEqn) -> bool:
    return any(map(operation_of, _inside(equation)))


def _inside(equation: core.JaxprEqn) -> Iterator[core.JaxprEqn]:
    return (x for jaxpr in core.jaxprs_in_params(equation.params) for x in equations_in(jaxpr))


def plain_formula(equation: core.JaxprEqn) -> Callable[..., Array] | None:
    """For a call of one of JAX's smooth functions, a formula for it that is easy to bound."""
    function, formula = _SMOOTH.get(equation.params.get("name", ""), (None, None))
    is_fit = formula and formula.__code__.co_argcount == len(equation.invars)
    return formula if function and is_fit and is_call_of(function, equation) else None


def _in_both(primitives: str | Family) -> Callable[[_Rule], _Rule]:
    keeping, for_slopes = (x.add(primitives) for x in (KEEPING_RULES, FOR_SLOPES))
    return lambda rule: keeping(for_slopes(rule))


@KEEPING_RULES.add(CALLS)
def _call(inline: _Inline, equation: core.JaxprEqn, inputs: list[Array]) -> list[Array] | None:
    if equation.params.get("name") == "signbit" and is_call_of(jnp.signbit, equation):
        (x,) = inputs
        return [(x < 0) | (jnp.signbit(x) & ((x == 0) | jnp.isnan(x)))]
    is_whole = is_search(equation) or plain_formula(equation)
    return None if is_whole else inline(body_of(equation), inputs)


@FOR_SLOPES.add({**CALLS, **CUSTOM_RULES})
def _plain_call(
    inline: _Inline, equation: core.JaxprEqn, inputs: list[Array]
) -> Sequence[Array] | None:
    formula = plain_formula(equation)
    return _written(inline, formula, inputs) if formula else _call(inline, equation, inputs)


def _written(inline: _Inline, formula: Callable[..., Array], inputs: list[Array]) -> list[Array]:
    return inline(jax.make_jaxpr(formula)(*inputs), inputs)


@KEEPING_RULES.add(CUSTOM_RULES)
def _custom(inline: _Inline, equation: core.JaxprEqn, inputs: list[Array]) -> list[Array] | None:
    """Inlines a call that has a custom derivative rule, if there is a switch inside it.

    The values come from its inside, and the derivatives from its own rule alone.
    """
    if equation.effects or not has_switch_inside(equation):
        return None
    if _is_relu(equation):  # Its rule must be locked along with its value.
        return [-lax.min(jnp.zeros_like(inputs[0]), -inputs[0])]
    values = inline(equation.params["call_jaxpr"], lax.stop_gradient(inputs))
    return [
        _with_tangent_of(value, own) if is_inexact(own) else value
        for value, own in zip(values, bind(equation, inputs), strict=True)
    ]


def _is_relu(equation: core.JaxprEqn) -> bool:
    """Whether an equation calls `jax.nn.relu`, by its code and its rule's, on few values."""
    kind = aval_of(equation.invars[0])
    if (
        equation.primitive.name != "custom_jvp_call"
        or equation.invars[1:]
        or kind.size >= MIN_LAYER
    ):
        return False

    def derivative(function: Callable[[Array], PyTree]) -> str:
        return str(jax.make_jaxpr(lambda x, v: jax.jvp(function, (x,), (v,)))(kind, kind))

    names = [x.primitive.name for x in _inside(equation)]
    own: Callable[[Array], Array] = lambda x: bind(equation, [x])[0]  # noqa: E731
    return names == ["jit", "max"] and derivative(own) == derivative(jax.nn.relu)


@jax.custom_jvp
def _with_tangent_of(value: Array, other: Array) -> Array:
    return value


_with_tangent_of.defjvp(lambda primals, tangents: (_with_tangent_of(*primals), tangents[1]))


@_in_both(COND)
def _branch(inline: _Inline, equation: core.JaxprEqn, inputs: list[Array]) -> list[Array] | None:
    """Inlines a `cond` by evaluating every branch and selecting one.

    Only the chosen branch has derivatives, since the others may be NaN.
    """
    if equation.effects or any(x.primitive.name in CALLBACKS for x in _inside(equation)):
        return None
    (which, *operands), sides = inputs, []
    for index, jaxpr in enumerate(equation.params["branches"]):
        sides.append(inline(jaxpr, gate_derivatives(which == index, operands)))
    return [lax.select_n(which, *cases) for cases in zip(*sides, strict=True)]


@FOR_SLOPES.add({**SCAN, **WHILE})
def _loop(inline: _Inline, equation: core.JaxprEqn, inputs: list[Array]) -> list[Array] | None:
    """Keeps a loop, and writes out what is in its body."""
    if not is_loop(equation):
        return None
    return rerun(equation, inputs, lambda jaxpr, x, _: (inline(jaxpr, x), None))[0]  # type: ignore


@KEEPING_RULES.add({**SCAN, **WHILE})
def _unrolled(
    inline: _Inline, equation: core.JaxprEqn, inputs: list[Array]
) -> Sequence[Array] | None:
    if not (is_loop(equation) and has_switch_inside(equation)):
        return None
    jaxpr, length = equation.params.get("jaxpr"), equation.params.get("length", 0)
    if jaxpr is None or not 0 < length * sum(1 for _ in _inside(equation)) <= MAX_UNROLLED:
        return _loop(inline, equation, inputs)
    carried, rows = scan_carry(equation), {}
    fixed, carry, tables = inputs[: carried.start], inputs[carried], inputs[carried.stop :]
    for index in range(length)[:: -1 if equation.params["reverse"] else 1]:
        own = [lax.index_in_dim(x, index, keepdims=False) for x in tables]
        outputs = inline(jaxpr, [*fixed, *carry, *own])
        carry, rows[index] = outputs[: len(carry)], outputs[len(carry) :]
    columns = zip(*(rows[index] for index in range(length)), strict=True)
    return [*carry, *map(jnp.stack, columns)]


@_in_both("clamp")
def _clamp(inline: _Inline, _: core.JaxprEqn, inputs: list[Array]) -> list[Array]:
    return _written(inline, lambda low, x, high: jnp.minimum(jnp.maximum(x, low), high), inputs)


@FOR_SLOPES.add("one_minus_square")
def _one_minus_square(_: _Inline, __: core.JaxprEqn, inputs: list[Array]) -> list[Array]:
    return [1 - lax.square(inputs[0])]


@FOR_SLOPES.add("polynomial", "unroll")
def _horner(inline: _Inline, _: core.JaxprEqn, inputs: list[Array]) -> list[Array]:
    def value(x: Array, *terms: Array) -> Array:
        return functools.reduce(lambda total, c: total * x + c, terms[::-1], jnp.zeros_like(x))

    return _written(inline, value, inputs)


@FOR_SLOPES.add("cumprod", "axis reverse")
def _running_product(inline: _Inline, equation: core.JaxprEqn, inputs: list[Array]) -> list[Array]:
    scan = functools.partial(lax.associative_scan, lax.mul, **equation.params)
    return _written(inline, scan, inputs)


@FOR_SLOPES.add("stop_gradient optimization_barrier")
def _identity(_: _Inline, __: core.JaxprEqn, inputs: list[Array]) -> list[Array]:
    return inputs


@FOR_SLOPES.add("reduce_max reduce_min reduce_prod", "axes")
def _in_pairs(_: _Inline, equation: core.JaxprEqn, inputs: list[Array]) -> list[Array] | None:
    """Writes an extreme or a product over axes as a tree of pairs, whose slopes can be bounded."""
    (x,), axes, name = inputs, equation.params["axes"], equation.primitive.name
    if not (x.size and jnp.issubdtype(x.dtype, np.floating)):
        return None
    pair = {"reduce_max": lax.max, "reduce_min": lax.min, "reduce_prod": lax.mul}[name]

    def along(x: Array, axis: int) -> Array:
        while half := x.shape[axis] // 2:
            first, second, odd = lax.split(x, (half, half, x.shape[axis] % 2), axis)
            x = lax.concatenate([pair(first, second), odd], axis)
        return x

    return [lax.squeeze(functools.reduce(along, axes, x), axes)]

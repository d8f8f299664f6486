"""Runs a `scan` or a `while` of a jaxpr again, with its body read in another way."""

from collections.abc import Callable, Sequence
from typing import TypeAlias

import jax
import jax.extend.core as core
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, PyTree

from .interpreter import AnyJaxpr, recogniser
from .primitives import SCAN, WHILE
from .staging import is_plain_scan, scan_carry

# An array, or several that stand for one, such as its lower and its upper bound.
Lifted: TypeAlias = Array | tuple[Array, ...]
# It evaluates a jaxpr, and updates a running total.
Body: TypeAlias = Callable[[AnyJaxpr, list[Lifted], PyTree], tuple[list[Lifted], PyTree]]
_is_scan, _is_while = recogniser(SCAN), recogniser(WHILE)


def is_loop(equation: core.JaxprEqn) -> bool:
    """Whether an equation is a loop that `rerun` understands."""
    is_plain = _is_while(equation) or (_is_scan(equation) and is_plain_scan(equation))
    return is_plain and not equation.effects


def carry_of(loop: core.JaxprEqn) -> slice:
    """The slice of a loop's inputs that is its carry."""
    if _is_scan(loop):
        return scan_carry(loop)
    return slice(len(loop.invars) - len(loop.outvars), len(loop.invars))


def rerun(
    loop: core.JaxprEqn, inputs: Sequence[Lifted], run: Body, total: PyTree = None
) -> tuple[list[Lifted], PyTree] | None:
    """The outputs of a loop whose jaxprs are evaluated by `run`, and the last `total`.

    It is None if the test of a `while` is not one array.
    """
    carried, parameters = carry_of(loop), loop.params
    fixed, start, tables = inputs[: carried.start], inputs[carried], inputs[carried.stop :]
    split = parameters.get("cond_nconsts", 0)
    body = parameters["jaxpr" if _is_scan(loop) else "body_jaxpr"]

    def iterate(state: tuple[list[Lifted], PyTree], rows: Sequence[Lifted]) -> tuple[PyTree, list]:
        outputs, total = run(body, [*fixed[split:], *state[0], *rows], state[1])
        return (list(map(_like, outputs, state[0])), total), outputs[len(start) :]

    rows = jax.tree.map(lambda x: jax.ShapeDtypeStruct(x.shape[1:], x.dtype), list(tables))
    start = jax.tree.map(jnp.asarray, list(start))
    # A carry that starts as one array may have become several by the next iteration.
    while any(type(x) is tuple for x in inputs) and any(type(x) is not tuple for x in start):
        wider = list(map(_like, start, jax.eval_shape(iterate, (start, total), rows)[0][0]))
        if list(map(type, wider)) == list(map(type, start)):
            break
        start = wider
    if _is_scan(loop):
        options = {name: parameters[name] for name in ("length", "reverse")}
        (end, total), stacked = lax.scan(iterate, (start, total), list(tables), **options)
        return [*end, *stacked], total

    def tested(carry: list[Lifted], total: PyTree) -> tuple[list[Lifted], PyTree, Lifted]:
        (goes_on,), total = run(parameters["cond_jaxpr"], [*fixed[:split], *carry], total)
        return carry, total, goes_on

    if type((first := tested(start, total))[2]) is tuple:
        return None
    return lax.while_loop(lambda x: x[2], lambda x: tested(*iterate(x[:2], ())[0]), first)[:2]


def _like(x: Lifted, model: Lifted) -> Lifted:
    # Copies, since one array that stands for both of its bounds would be known to be a point.
    is_narrower = type(model) is tuple and type(x) is not tuple
    return tuple(jnp.copy(x) for _ in model) if is_narrower else x  # type: ignore[arg-type]

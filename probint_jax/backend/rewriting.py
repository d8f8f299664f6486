"""Runs a function with some of its operations replaced."""

from collections.abc import Callable, Sequence
from typing import TypeAlias

import jax
import jax.extend.core as core
from jaxtyping import Array, PyTree

from .staging import Result, evaluate_equation, stage

# The outputs for an operation's name and inputs, or None to leave it as it is.
Rule: TypeAlias = Callable[[core.JaxprEqn, list[Array]], Sequence[Array] | None]


def rewritten(rule: Rule, function: Callable[..., Result], *arguments: PyTree) -> Result:
    """`function(*arguments)`. The rule sees into `jit`, but not into loops or custom rules."""
    jaxpr, constants, treedef = stage(function, *arguments)
    return jax.tree.unflatten(
        treedef, _evaluate(rule, jaxpr, [*constants, *jax.tree.leaves(arguments)])
    )


def _evaluate(rule: Rule, jaxpr: core.Jaxpr, inputs: Sequence[Array]) -> list[Array]:
    values = dict(zip([*jaxpr.constvars, *jaxpr.invars], inputs, strict=True))

    def read(x: core.Var | core.Literal) -> Array:
        return x.val if isinstance(x, core.Literal) else values[x]

    for equation in jaxpr.eqns:
        inputs = list(map(read, equation.invars))
        if equation.primitive.name == "jit":
            closed = equation.params["jaxpr"]
            outputs: Sequence[Array] = _evaluate(rule, closed.jaxpr, [*closed.consts, *inputs])
        else:
            outputs = rule(equation, inputs) or evaluate_equation(jaxpr, equation, *inputs)
        values.update(zip(equation.outvars, outputs, strict=True))
    return list(map(read, jaxpr.outvars))

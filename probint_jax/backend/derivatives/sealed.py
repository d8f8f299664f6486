"""A call that JAX's other passes leave whole."""

import functools
from collections.abc import Callable, Sequence

import jax
import jax.extend.core as core
from jax.interpreters import ad, mlir
from jaxtyping import Array, PyTree

from ..jaxprs.staging import Result, Tangent, moved_only, stage
from ..xla.experimental import define_batching


def sealed(function: Callable[..., Result], *arguments: PyTree) -> Result:
    """Evaluates `function(*arguments)` as one primitive, for use in a custom derivative rule.

    JAX 0.10 drops a rule that calls itself when it reverses a `scan`, so that a second derivative
    would differentiate the function's own steps.
    """
    jaxpr, constants, treedef = stage(function, *arguments)
    # JAX must be able to see effects, and operations that it has yet to expand.
    bind = _evaluate if jaxpr.effects or jaxpr.is_high else _sealed.bind
    return treedef.unflatten(bind(*constants, *jax.tree.leaves(arguments), jaxpr=jaxpr))


def _evaluate(*inputs: Array, jaxpr: core.Jaxpr) -> list[Array]:
    return jax.core.eval_jaxpr(jaxpr, (), *inputs)


def _batched(
    inputs: Sequence[Array], axes: Sequence[int | None], *, jaxpr: core.Jaxpr
) -> tuple[list[Array], list[int]]:
    outputs = sealed(jax.vmap(functools.partial(_evaluate, jaxpr=jaxpr), tuple(axes)), *inputs)
    return outputs, [0] * len(outputs)


def _jvp(
    primals: Sequence[Array], tangents: Sequence[Tangent], *, jaxpr: core.Jaxpr
) -> tuple[list[Array], list[Array]]:
    return jax.jvp(*moved_only(lambda x: _evaluate(*x, jaxpr=jaxpr), primals, tangents))


_sealed = core.Primitive("probint_sealed")
_sealed.multiple_results = True
_sealed.def_impl(_evaluate)
_sealed.def_abstract_eval(lambda *_, jaxpr: [x.aval for x in jaxpr.outvars])
mlir.register_lowering(_sealed, mlir.lower_fun(_evaluate))
define_batching(_sealed, _batched)
ad.primitive_jvps[_sealed] = _jvp

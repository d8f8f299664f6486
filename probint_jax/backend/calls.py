"""Primitives that hold a whole function, which JAX's other passes then leave intact."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.extend.core as core
from jax.interpreters import ad, batching, mlir

from .staging import moved_only, stage


def evaluate(*inputs: Any, jaxpr: core.Jaxpr, **_: Any) -> list[Any]:
    return jax.core.eval_jaxpr(jaxpr, (), *inputs)


def call_primitive(name: str, rewrap: Callable[..., Any]) -> core.Primitive:
    """`rewrap(function, batch_size, *inputs, **parameters)` makes the call anew under `vmap`."""

    def batch(inputs: Any, axes: Any, *, jaxpr: core.Jaxpr, **parameters: Any) -> tuple[Any, Any]:
        size = next(x.shape[axis] for x, axis in zip(inputs, axes, strict=True) if axis is not None)
        function = jax.vmap(functools.partial(evaluate, jaxpr=jaxpr), tuple(axes))
        outputs = rewrap(function, size, *inputs, **parameters)
        return outputs, [0] * len(outputs)

    primitive = core.Primitive(name)
    primitive.multiple_results = True
    primitive.def_impl(evaluate)
    primitive.def_abstract_eval(lambda *_, jaxpr, **__: [x.aval for x in jaxpr.outvars])
    mlir.register_lowering(primitive, mlir.lower_fun(evaluate))
    batching.primitive_batchers[primitive] = batch
    return primitive


def call(primitive: core.Primitive, function: Any, *arguments: Any, **parameters: Any) -> Any:
    jaxpr, constants, treedef = stage(function, *arguments)
    # JAX must be able to see effects, and operations that it has yet to expand.
    bind = evaluate if jaxpr.effects or jaxpr.is_high else primitive.bind
    outputs = bind(*constants, *jax.tree.leaves(arguments), jaxpr=jaxpr, **parameters)
    return jax.tree.unflatten(treedef, outputs)


def sealed(function: Callable[..., Any], *arguments: Any) -> Any:
    """`function(*arguments)`, for a function with a custom derivative that calls itself.

    JAX 0.10 drops such a rule when it reverses a `scan`, so that a second derivative would
    differentiate the function's own steps.
    """
    return call(_sealed, function, *arguments)


def _sealed_jvp(primals: Any, tangents: Any, *, jaxpr: core.Jaxpr) -> tuple[Any, Any]:
    return jax.jvp(*moved_only(lambda x: evaluate(*x, jaxpr=jaxpr), primals, tangents))


_sealed = call_primitive("probint_sealed", lambda function, _, *inputs: sealed(function, *inputs))
ad.primitive_jvps[_sealed] = _sealed_jvp

"""Locks the switches inside a loop, however long it is.

The whole loop counts as one switch. Its mode is an *anchor*: the values that its varying inputs had
at some moment. A copy of the loop runs on the anchor beside the real one, and tells it each inner
mode. Its switching function is the least of the inner ones.
"""

import functools
from collections.abc import Mapping, Sequence

import jax.extend.core as core
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from ..backend import Scalar, Vector
from ..backend.jaxprs.interpreter import AnyJaxpr, bind, interpret
from ..backend.jaxprs.loops import Lifted, is_loop, rerun
from .operations import SwitchKind


def loop_operation(varying: Sequence[bool], inner: Mapping[int, SwitchKind]) -> SwitchKind:
    """The rules for a loop with these `varying` inputs, and `inner` switches by their `id`."""

    def anchor(_: core.JaxprEqn, *inputs: Array) -> Vector:
        return jnp.concatenate([jnp.ravel(x) for x, v in zip(inputs, varying, strict=True) if v])

    def paired(anchor: Vector, inputs: Sequence[Array]) -> list[Lifted]:
        moving = [jnp.asarray(x) for x, v in zip(inputs, varying, strict=True) if v]
        parts = lax.split(anchor, [x.size for x in moving])
        pairs = (
            (a.reshape(x.shape).astype(x.dtype), x) for a, x in zip(parts, moving, strict=True)
        )
        return [next(pairs) if v else x for x, v in zip(inputs, varying, strict=True)]

    def switching(anchor: Vector, loop: core.JaxprEqn, *inputs: Array) -> Scalar:
        far = jnp.asarray(jnp.finfo(anchor.dtype).max ** 0.5, anchor.dtype)
        return _looped(inner, loop, paired(anchor, inputs), far)[1]

    def result(anchor: Vector, loop: core.JaxprEqn, *inputs: Array) -> list[Array]:
        return _side(1, _looped(inner, loop, paired(anchor, inputs), None)[0])

    return SwitchKind(switching, anchor, result)  # type: ignore[arg-type]


def _looped(
    inner: Mapping[int, SwitchKind], loop: core.JaxprEqn, inputs: list[Lifted], least: Scalar | None
) -> tuple[list[Lifted], Scalar]:
    """A loop's outputs at the anchor and locked, and the `least` of its switching functions."""

    def run(jaxpr: AnyJaxpr, inputs: list[Lifted], least: Scalar | None) -> tuple[list, Scalar]:
        def apply(equation: core.JaxprEqn, inputs: list[Lifted]) -> Sequence[Lifted]:
            nonlocal least
            anchored, values = _side(0, inputs), _side(1, inputs)
            if not any(isinstance(x, tuple) for x in inputs):
                return bind(equation, values)
            if is_loop(equation):
                outputs, least = _looped(inner, equation, inputs, least)
                return outputs
            if (operation := inner.get(id(equation))) is None:
                return list(zip(*map(functools.partial(bind, equation), (anchored, values))))  # noqa: B905
            mode = operation.mode(equation, *anchored)
            if least is not None:
                own = operation.switching(mode, equation, *values).astype(least.dtype)
                least = jnp.minimum(least, jnp.where(own != own, least, own).min())
            if operation.result is None:
                return [mode]
            return [(bind(equation, anchored)[0], operation.result(mode, equation, *values))]

        outputs = interpret(jaxpr, inputs, apply)
        # The anchor decides when a `while` ends.
        return _side(0, outputs) if jaxpr is loop.params.get("cond_jaxpr") else outputs, least  # type: ignore[return-value]

    return rerun(loop, inputs, run, least)  # type: ignore[return-value]


def _side(index: int, values: Sequence[Lifted]) -> list[Array]:
    return [x[index] if isinstance(x, tuple) else x for x in values]

"""Cancels the stacking of a small state against the field's unstacking of it, and vice versa.

XLA cancels these pairs itself, but not their transposes, which slow a reverse pass by half.
"""

from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.extend.core as core
import numpy as np
from jaxtyping import Array


def _slice(x: Any, start_indices: Any, limit_indices: Any, strides: Any) -> list[Any]:
    return [x[(*map(slice, start_indices, limit_indices, strides or [1] * x.ndim), ...)]]


def _broadcast(x: np.ndarray, shape: Any, broadcast_dimensions: Any, **_: Any) -> list[Any]:
    added = tuple(axis for axis in range(len(shape)) if axis not in broadcast_dimensions)
    return [np.broadcast_to(np.expand_dims(x, added), shape)]


def _reshape(x: np.ndarray, new_sizes: Any, dimensions: Any, **_: Any) -> list[Any]:
    return [x.transpose(dimensions or range(x.ndim)).reshape(new_sizes)]


# Operations that only move entries, acting on arrays of the scalar variables that fill them.
MOVES: dict[str, Callable[..., list[Any]]] = {
    "broadcast_in_dim": _broadcast,
    "concatenate": lambda *x, dimension: [np.concatenate(x, dimension)],
    "reshape": _reshape,
    "slice": _slice,
    "split": lambda x, sizes, axis: np.split(x, np.cumsum(sizes)[:-1], axis),
    "squeeze": lambda x, dimensions: [x.squeeze(dimensions)],
    "stack": lambda *x, axis: [np.stack(x, axis)],
    "unstack": lambda x, axis: [x.take([i], axis).squeeze(axis) for i in range(x.shape[axis])],
}
_LARGEST_FOLLOWED = 256


def across_lanes(
    function: Callable[[Array], Sequence[Array]], array: Array, scalars: Sequence[Array]
) -> list[Array]:
    """`function(array)`, with each scalar that is read from an array taken from its source.

    `scalars` are the entries of `array`.
    """
    staged = jax.make_jaxpr(lambda array, *_: function(array))(array, *scalars)
    return jax.core.eval_jaxpr(_forwarded(staged.jaxpr), staged.consts, array, *scalars)


def _forwarded(jaxpr: core.Jaxpr) -> core.Jaxpr:
    contents: dict[core.Var, np.ndarray] = {jaxpr.invars[0]: np.array(jaxpr.invars[1:], object)}

    def entries(x: Any) -> np.ndarray | None:
        if isinstance(x, core.Var) and x in contents:
            return contents[x]
        return np.array(x, object) if getattr(x.aval, "shape", None) == () else None

    def source(x: Any) -> Any:
        found = entries(x)
        return x if found is None or found.ndim else found.item()

    equations = []
    for equation in jaxpr.eqns:
        inputs, move = list(map(entries, equation.invars)), MOVES.get(equation.primitive.name)
        if move and all(x is not None for x in inputs) and _is_small(equation):
            contents.update(zip(equation.outvars, move(*inputs, **equation.params), strict=True))
        equations.append(equation.replace(invars=list(map(source, equation.invars))))
    outputs = list(map(source, jaxpr.outvars))
    return jaxpr.replace(eqns=_without_idle_moves(equations, outputs), outvars=outputs)


def _is_small(equation: Any) -> bool:
    return all(x.aval.size <= _LARGEST_FOLLOWED for x in equation.outvars)


def _without_idle_moves(equations: list[Any], outputs: list[Any]) -> list[Any]:
    needed, kept = set(map(id, outputs)), []
    for equation in reversed(equations):
        if equation.primitive.name not in MOVES or needed & set(map(id, equation.outvars)):
            kept.append(equation)
            needed.update(map(id, equation.invars))
    return kept[::-1]

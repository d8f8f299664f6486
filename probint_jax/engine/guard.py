"""Keeps a failed member out of the other members' derivatives.

Masking its result is not enough: in reverse mode, a zero cotangent times its infinite partial
derivatives is NaN, which then joins the sum for each shared parameter.
"""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, PyTree

from ..backend import each_member, sealed
from ..backend.staging import hoist, is_inexact, no_tangent, sparse_jvp


def finite_members(tree: PyTree) -> Bool[Array, " tile"]:
    flags = [jnp.isfinite(x).all(axis=tuple(range(x.ndim - 1))) for x in jax.tree.leaves(tree)]
    return functools.reduce(jnp.logical_and, flags)


def guarded(function: Callable[..., Any], inputs: tuple, wanted: Any = True) -> Any:
    """`each_member(function)(*inputs)`, for a function that returns a value and diagnostics.

    The value's derivative is zero where it is not finite, or not `wanted`.
    """
    pure, constants = hoist(each_member(function), *inputs)
    return _guarded(pure, constants, inputs, jnp.asarray(wanted))


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _guarded(pure: Callable[..., Any], constants: list[Any], inputs: tuple, wanted: Array) -> Any:
    return pure(constants, *inputs)


@functools.partial(_guarded.defjvp, symbolic_zeros=True)
def _guarded_jvp(pure: Callable[..., Any], primals: Any, tangents: Any) -> Any:
    value, diagnostics = sealed(functools.partial(_guarded, pure), *primals)
    ok = finite_members(value) & primals[2]

    # Recomputing a step in the backward pass is faster than storing its many intermediates.
    @functools.partial(jax.checkpoint, prevent_cse=False)
    def healthy(ok: Array, arguments: Any) -> Any:
        constants, inputs = arguments
        constants = [_passed_if(ok.any(), x) for x in constants]
        inputs = jax.tree.map(lambda x: _with_stand_ins(ok, x), inputs)
        return jax.tree.map(lambda x: _where(ok, x, 0), pure(constants, *inputs)[0])

    moved = sparse_jvp(functools.partial(healthy, ok), primals[:2], tangents[:2])
    return (value, diagnostics), (moved, jax.tree.map(no_tangent, diagnostics))


def _with_stand_ins(ok: Array, x: Array) -> Array:
    """Failed members take a healthy one's values, so that all partial derivatives are finite."""
    donor = x
    if len(ok) > 1:
        index = jnp.where(ok, jnp.arange(len(ok), dtype=jnp.int32), 0).max()
        donor = lax.dynamic_index_in_dim(x, index, x.ndim - 1, allow_negative_indices=False)
    return _where(ok, x, lax.stop_gradient(donor))


def _passed_if(condition: Array, x: Any) -> Any:
    return lax.select(condition, x, lax.stop_gradient(x)) if is_inexact(x) else x


def _where(ok: Array, x: Array, otherwise: Any) -> Array:
    return jnp.where(jnp.broadcast_to(ok, x.shape), x, otherwise)

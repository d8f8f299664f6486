"""Operations that a kernel computes as simpler ones, written in JAX."""

import functools
from collections.abc import Callable, Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array

from ..jaxprs.interpreter import Rules
from ..vector import row_of, with_row

EXPANSIONS = Rules[Callable[..., Any]]()


def _accumulated(
    combine: Callable[[Array, Array], Array], x: Array, axis: int, reverse: bool
) -> Array:
    if x.shape[axis] < 2:
        return x
    rows = jnp.moveaxis(x, axis, 0)[:: -1 if reverse else 1]
    rest = lax.scan(lambda total, row: (combine(total, row),) * 2, rows[0], rows[1:])[1]
    return jnp.moveaxis(jnp.concatenate([rows[:1], rest])[:: -1 if reverse else 1], 0, axis)


def _first_extreme(
    extreme: Callable[..., Array], x: Array, axes: Sequence[int], index_dtype: Any
) -> Array:
    is_found = (x == extreme(x, axes, keepdims=True)) | (x != x)
    places = lax.broadcasted_iota(index_dtype, x.shape, axes[0])
    return jnp.where(is_found, places, x.shape[axes[0]]).min(axes)


for _name, _combine in {"sum": lax.add, "prod": lax.mul, "max": lax.max, "min": lax.min}.items():
    EXPANSIONS.add(f"cum{_name}", "axis reverse")(functools.partial(_accumulated, _combine))
EXPANSIONS.add("argmax", "axes index_dtype")(functools.partial(_first_extreme, jnp.max))
EXPANSIONS.add("argmin", "axes index_dtype")(functools.partial(_first_extreme, jnp.min))


@EXPANSIONS.add("polynomial", "unroll")
def _polynomial(x: Array, *coefficients: Array, **_: object) -> Array:
    return functools.reduce(
        lambda total, c: total * x + c, coefficients[-2::-1], jnp.zeros_like(x) + coefficients[-1]
    )


@EXPANSIONS.add("call_hi_primitive", "_prim")
def _in_basic_operations(*xs: Array, _prim: Any) -> Any:
    """JAX keeps some functions whole until they are lowered, such as `searchsorted`."""
    return _prim.expand(*_prim.in_tree.unflatten(xs))


def _comparators(count: int) -> np.ndarray:
    """The pairs that a bitonic network puts in order, in its form with all pairs one way."""
    places, pairs = np.arange(count), [np.zeros((0, 2), int)]
    for level in range(1, (count - 1).bit_length() + 1):
        for mask in [2**level - 1, *(2**k for k in reversed(range(level - 1)))]:
            others = places ^ mask
            pairs.append(np.stack([places, others], 1)[(places < others) & (others < count)])
    return np.concatenate(pairs).astype(np.int32)


@EXPANSIONS.add("sort", "dimension is_stable num_keys")
def _sorted(*xs: Array, dimension: int, is_stable: bool, num_keys: int) -> list[Array]:
    """A sorting network, which makes the same moves for all members. Ties keep their order."""

    def exchange(columns: list[Array], pair: Any) -> tuple[list[Array], None]:
        rows = [[row_of(x, pair[0]), row_of(x, pair[1])] for x in columns]
        swaps = rows[-1][1] < rows[-1][0]
        for a, b in reversed(rows[:num_keys]):
            is_less, is_more = ((p < q) | ((q != q) & (p == p)) for p, q in ((b, a), (a, b)))
            swaps = is_less | (swaps & ~is_more)
        for i in 0, 1:
            moved = (lax.select(swaps, row[1 - i], row[i]) for row in rows)
            columns = list(map(functools.partial(with_row, pair[i]), columns, moved))
        return columns, None

    columns = [jnp.moveaxis(x, dimension, 0) for x in xs]
    columns.append(lax.broadcasted_iota(np.int32, columns[0].shape, 0))
    if len(columns[0]) > 1:
        columns = lax.scan(exchange, columns, _comparators(len(columns[0])))[0]
    return [jnp.moveaxis(x, 0, dimension) for x in columns[:-1]]

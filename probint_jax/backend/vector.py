"""Small helpers for arithmetic on one member's state."""

import functools
import operator
from collections.abc import Sequence
from typing import TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike
from jaxtyping import Array

from .aliases import Count, Flag, HostOrDevice, Vector

Tree = TypeVar("Tree")


def weighted_sum(weights: Sequence[complex], vectors: Sequence[Vector]) -> Vector:
    """Σ weight · vector, without the terms of weight zero."""
    terms = [v if w == 1 else v * w for w, v in zip(weights, vectors, strict=False) if w != 0]
    return functools.reduce(operator.add, terms) if terms else jnp.zeros_like(vectors[0])


def select(condition: ArrayLike, chosen: Tree, otherwise: Tree) -> Tree:
    """`jnp.where` over two PyTrees of the same structure."""
    return jax.tree.map(lambda a, b: jnp.where(condition, a, b), chosen, otherwise)


def eps_of(x: Array) -> float:
    """The relative spacing of the numbers in `x`."""
    return float(jnp.finfo(x.dtype).eps)


def is_finite(x: Array) -> Flag:
    return jnp.isfinite(x).all()


def finite_or_zero(x: Array) -> Array:
    return jax.lax.select(abs(x) < np.inf, x, jnp.zeros_like(x))


def generic_vector(
    size: int, dtype: np.dtype, start: int = 0, is_signed: bool = False
) -> np.ndarray:
    """Fixed numbers from 0.25 to 1 in size, of which no two are alike and no few add up to zero."""
    index = np.arange(start, start + size)
    sizes = 0.25 + 0.75 * (np.sqrt(index + 2.0) * (1 + index * (1 + 5**0.5) / 2) % 1)
    is_negative = is_signed & (index**2 * 0.5**0.5 % 1 > 0.5)
    return np.where(is_negative, -sizes, sizes).astype(dtype)


def row_of(table: HostOrDevice, index: Count | int) -> Array:
    """`table[index]` for an index that is not negative. One past the end gives the last row."""
    return jax.lax.dynamic_index_in_dim(table, index, keepdims=False, allow_negative_indices=False)


def with_row(index: Array, table: Array, row: Array) -> Array:
    """`table` with `row` at `index`, which must not be negative."""
    return jax.lax.dynamic_update_index_in_dim(table, row, index, 0, allow_negative_indices=False)


def taken(x: Vector, indices: np.ndarray) -> Vector:
    """`x[indices]`, for indices that are known to be in range."""
    return x.at[indices.astype(np.int32)].get(mode="promise_in_bounds", wrap_negative_indices=False)


def safe_power(base: ArrayLike, exponent: ArrayLike) -> Array:
    """base ** exponent for base >= 0, with finite derivatives at zero."""
    zero = base == 0
    return jnp.where(zero, 0, jnp.where(zero, 1, base) ** exponent)


def rough_log(x: Array) -> Array:
    """The logarithm to seven digits."""
    return jnp.log(x.astype(np.float32))


def rough_power(base: Array, exponent: float) -> Array:
    """base ** exponent to six digits, for base >= 0."""
    return jnp.exp(rough_log(base) * exponent).astype(base.dtype)

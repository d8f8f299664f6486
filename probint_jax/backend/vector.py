"""The state of one member, as methods and noises see it."""

import functools
import operator
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

# Lanes multiply the compile time, and stop paying at about this many components.
MOST_LANES = 12


def uses_lanes(size: int) -> bool:
    return size <= MOST_LANES


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Vector:
    """A real vector with elementwise arithmetic.

    `parts` holds one scalar a component, or one array of them all. Under `vmap` each scalar
    becomes a lane: a 1-D array over members, which XLA vectorises well. The size decides the
    form.
    """

    parts: tuple[Array, ...]

    # Keeps NumPy scalars from treating a Vector as an object to broadcast over.
    __array_ufunc__ = None

    @classmethod
    def of(cls, array: Float[Array, "size ..."]) -> "Vector":
        size = len(array)
        return cls(tuple(array[i] for i in range(size)) if uses_lanes(size) else (array,))

    @property
    def lanes(self) -> bool:
        return self.parts[0].ndim == 0

    @property
    def array(self) -> Float[Array, " size"]:
        return jnp.stack(self.parts) if self.lanes else self.parts[0]

    @property
    def dtype(self) -> Any:
        return self.parts[0].dtype

    @property
    def eps(self) -> float:
        return float(jnp.finfo(self.dtype).eps)

    def map(self, function: Callable[..., Array], *others: Any) -> "Vector":
        """Apply an elementwise function. `others` are vectors or scalars."""
        count = len(self.parts)
        columns = [x.parts if isinstance(x, Vector) else (x,) * count for x in others]
        return Vector(tuple(map(function, self.parts, *columns)))

    def all(self) -> Array:
        return functools.reduce(jnp.logical_and, map(jnp.all, self.parts))

    def max(self) -> Array:
        return functools.reduce(jnp.maximum, map(jnp.max, self.parts))

    def sum(self) -> Array:
        return functools.reduce(jnp.add, map(jnp.sum, self.parts))

    def is_finite(self) -> Array:
        return self.map(jnp.isfinite).all()

    def __add__(self, other: Any) -> "Vector":
        return self.map(operator.add, other)

    def __sub__(self, other: Any) -> "Vector":
        return self.map(operator.sub, other)

    def __mul__(self, other: Any) -> "Vector":
        return self.map(operator.mul, other)

    def __truediv__(self, other: Any) -> "Vector":
        return self.map(operator.truediv, other)

    def __le__(self, other: Any) -> "Vector":
        return self.map(operator.le, other)

    def __abs__(self) -> "Vector":
        return self.map(jnp.abs)

    __radd__ = __add__
    __rmul__ = __mul__


def weighted_sum(weights: Sequence[float], vectors: Sequence[Vector]) -> Vector:
    """Σ weight · vector, without the terms of weight zero, which XLA would compute."""
    terms = [v if w == 1 else v * w for w, v in zip(weights, vectors, strict=False) if w != 0]
    return functools.reduce(operator.add, terms) if terms else vectors[0].map(jnp.zeros_like)


def select(condition: Array, chosen: Any, otherwise: Any) -> Any:
    """`jnp.where` over two PyTrees of the same structure."""
    return jax.tree.map(lambda a, b: jnp.where(condition, a, b), chosen, otherwise)


def safe_power(base: Any, exponent: Any) -> Array:
    """base ** exponent for base >= 0, with finite derivatives at zero."""
    zero = base == 0
    return jnp.where(zero, 0, jnp.where(zero, 1, base) ** exponent)

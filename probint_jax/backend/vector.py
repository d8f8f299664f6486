"""The state of one member, as methods and noises see it."""

import functools
import itertools
import operator
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import TypeAlias, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike
from jaxtyping import Array, Float, Int

from .aliases import Flag, Scalar
from .layout import row_of

# Lanes multiply the compile time, and stop paying at about this many components.
MOST_LANES = 12
# With linear systems to solve, that comes sooner: at about this many unknowns.
MOST_UNKNOWNS_IN_LANES = 3

Tree = TypeVar("Tree")
Term: TypeAlias = "Vector | ArrayLike"


def uses_lanes(size: int, unknowns: int = 0) -> bool:
    return size <= MOST_LANES and unknowns <= MOST_UNKNOWNS_IN_LANES


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Vector:
    """A vector with elementwise arithmetic.

    `parts` holds one scalar a component, or one array of them all. In a tile each scalar becomes
    a lane: a 1-D array over members, which XLA vectorises well. The form affects speed alone.
    """

    parts: tuple[Array, ...]

    # Keeps NumPy scalars from treating a Vector as an object to broadcast over.
    __array_ufunc__ = None

    @classmethod
    def of(cls, array: Float[Array, "size ..."], lanes: bool | None = None) -> "Vector":
        lanes = uses_lanes(len(array)) if lanes is None else lanes
        return cls(tuple(jnp.unstack(jnp.asarray(array))) if lanes else (array,))

    def like(self, array: Float[Array, " size"]) -> "Vector":
        """`array`, in the form of this vector."""
        return Vector.of(array, self.lanes)

    @classmethod
    def joined(cls, vectors: Sequence["Vector"]) -> "Vector":
        parts = tuple(part for vector in vectors for part in vector.parts)
        return cls(parts if vectors[0].lanes or len(parts) == 1 else (jnp.concatenate(parts),))

    def split(self, count: int) -> tuple["Vector", ...]:
        """The inverse of `joined`, for `count` vectors of one size."""
        ends = range(0, self.size + 1, self.size // count)
        return tuple(self.between(start, end) for start, end in itertools.pairwise(ends))

    def between(self, start: int, end: int) -> "Vector":
        return Vector(self.parts[start:end] if self.lanes else (self.parts[0][start:end],))

    def take(self, indices: Int[np.ndarray, " count"]) -> "Vector":
        if self.lanes:
            return Vector(tuple(self.parts[index] for index in indices))
        rows = self.parts[0].at[indices.astype(np.int32)]
        return Vector((rows.get(mode="promise_in_bounds", wrap_negative_indices=False),))

    def __getitem__(self, index: int | Int[Array, ""]) -> Scalar:
        return self.parts[index] if self.lanes else row_of(self.parts[0], index)

    @property
    def lanes(self) -> bool:
        return np.ndim(self.parts[0]) == 0

    @property
    def size(self) -> int:
        return sum(map(np.size, self.parts))

    @property
    def array(self) -> Float[Array, " size"]:
        return jnp.stack(self.parts) if self.lanes else self.parts[0]

    @property
    def dtype(self) -> np.dtype:
        return self.parts[0].dtype

    @property
    def eps(self) -> float:
        return float(jnp.finfo(self.dtype).eps)

    def map(self, function: Callable[..., Array], *others: Term) -> "Vector":
        """Apply an elementwise function. `others` are vectors, scalars or NumPy vectors."""
        return Vector(tuple(map(function, self.parts, *map(self._parts_of, others))))

    def _parts_of(self, other: Term) -> Sequence[ArrayLike]:
        if isinstance(other, Vector):
            return other.parts if other.lanes == self.lanes else self.like(other.array).parts
        if isinstance(other, np.ndarray) and other.ndim and self.lanes:
            return list(other)
        return (other,) * len(self.parts)

    def all(self) -> Flag:
        return functools.reduce(jnp.logical_and, map(jnp.all, self.parts))

    def max(self) -> Scalar:
        return functools.reduce(jnp.maximum, map(jnp.max, self.parts))

    def sum(self) -> Scalar:
        return functools.reduce(jnp.add, map(jnp.sum, self.parts))

    def is_finite(self) -> Flag:
        return self.map(jnp.isfinite).all()

    def finite_or_zero(self) -> "Vector":
        return self.map(finite_or_zero)

    def __add__(self, other: Term) -> "Vector":
        return self.map(operator.add, other)

    def __sub__(self, other: Term) -> "Vector":
        return self.map(operator.sub, other)

    def __mul__(self, other: Term) -> "Vector":
        return self.map(operator.mul, other)

    def __truediv__(self, other: Term) -> "Vector":
        return self.map(operator.truediv, other)

    def __le__(self, other: Term) -> "Vector":
        return self.map(operator.le, other)

    def __gt__(self, other: Term) -> "Vector":
        return self.map(operator.gt, other)

    def __abs__(self) -> "Vector":
        return self.map(jnp.abs)

    __radd__ = __add__
    __rmul__ = __mul__


def weighted_sum(weights: Sequence[complex], vectors: Sequence[Vector]) -> Vector:
    """Σ weight · vector, without the terms of weight zero, which XLA would compute."""
    terms = [v if w == 1 else v * w for w, v in zip(weights, vectors, strict=False) if w != 0]
    return functools.reduce(operator.add, terms) if terms else vectors[0].map(jnp.zeros_like)


def select(condition: ArrayLike, chosen: Tree, otherwise: Tree) -> Tree:
    """`jnp.where` over two PyTrees of the same structure."""
    return jax.tree.map(lambda a, b: jnp.where(condition, a, b), chosen, otherwise)


def finite_or_zero(x: Array) -> Array:
    return jax.lax.select(abs(x) < np.inf, x, jnp.zeros_like(x))


def safe_power(base: ArrayLike, exponent: ArrayLike) -> Array:
    """base ** exponent for base >= 0, with finite derivatives at zero."""
    zero = base == 0
    return jnp.where(zero, 0, jnp.where(zero, 1, base) ** exponent)


def rough_log(x: Array) -> Array:
    """The logarithm to seven digits. In float64 a CPU would call a library for each member."""
    return jnp.log(x.astype(np.float32))


def rough_power(base: Array, exponent: float) -> Array:
    """base ** exponent to six digits, for base >= 0."""
    return jnp.exp(rough_log(base) * exponent).astype(base.dtype)

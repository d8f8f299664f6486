"""M y′ = f, for a constant matrix M, as an ODE on a constraint.

Row operations turn the equations into y′ = f̃ for some components, and 0 = g for as many as M lacks
in rank. Those are the *algebraic* ones. At index 1 the derivative of g gives their slopes, so every
method steps the resulting ODE at its own order. Newton's method then puts the state back on g = 0,
along the null space of M, which leaves M y as it is.
"""

import functools
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy.linalg
from jax import lax
from jaxtyping import Array, Float, PyTree

from ..backend import Count, Flag, Scalar, Vector, eps_of, select
from ..checks import is_traced
from .members import has_rows
from .state import NUMBERS, Structure, as_arrays

# The largest matrix that is not diagonal, and the most constraints that are solved together.
MAX_FULL, MAX_COUPLED = 1000, 300
# Up to this many constraints are eliminated in the member's own kernel.
MAX_WRITTEN_OUT = 12
MAX_ITERATIONS = 100


@dataclass(frozen=True, eq=False)
class Mass:
    """A mass matrix, reduced. Two are equal if their numbers are.

    Attributes:
        left: The row operations that give f̃, with g in the `algebraic` places. It is a vector for
            a diagonal matrix.
        null: How the other components move with each algebraic one, or None if they do not.
        is_separable: Whether each constraint holds just its own algebraic component.
        is_neutral: Whether the field reads the past of an algebraic component.
    """

    left: np.ndarray = field(repr=False)
    algebraic: np.ndarray
    null: Float[np.ndarray, "size algebraic"] | None = field(repr=False)
    is_separable: bool = False
    is_neutral: bool = False

    @classmethod
    def of(cls, given: PyTree, structure: Structure, written: np.ndarray) -> "Mass":
        """From a user's matrix, whose rows and columns are the components as `written`."""
        if isinstance(given, Mass):
            return given
        given = as_arrays(given.toarray() if hasattr(given, "toarray") else given)
        size = structure.size
        if is_traced(given) or has_rows(given) or any(structure.is_complex):
            raise ValueError(
                "`mass` must hold plain numbers, the same for all members, and the state must be "
                "real. If an entry varies, divide its equation by it in the field."
            )
        if isinstance(given, NUMBERS) and np.shape(given) == (size, size) and size > 1:
            matrix = np.asarray(given, float)[np.ix_(*[np.argsort(written)] * 2)]
            diagonal = np.diag(matrix)
            if np.count_nonzero(matrix) > np.count_nonzero(diagonal):
                return _reduced(matrix)
        else:
            leaves = jax.tree.leaves(structure.conform(given, "`mass`, if not a square matrix,"))
            diagonal = np.concatenate(list(map(np.ravel, leaves))).astype(float)
        _check_finite(diagonal)
        return cls(1 / np.where(diagonal, diagonal, 1), np.flatnonzero(diagonal == 0), None)

    @functools.cached_property
    def _key(self) -> tuple:
        parts = self.left, self.algebraic, self.null
        return (
            *(None if x is None else x.tobytes() for x in parts),
            self.is_separable,
            self.is_neutral,
        )

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Mass) and self._key == other._key

    def __hash__(self) -> int:
        return hash(self._key)

    def reduced(self, value: Vector) -> Vector:
        """f̃ and g, from the field's `value`."""
        left = self.left.astype(value.dtype)
        return value * left if left.ndim == 1 else jnp.matmul(left, value, precision="highest")

    def moved(self, y: Vector, amounts: Vector) -> Vector:
        """`y`, moved along the null space so that the algebraic components gain these `amounts`."""
        if self.null is not None:
            return y + jnp.matmul(self.null.astype(y.dtype), amounts, precision="highest")
        return y.at[self.algebraic].add(amounts, indices_are_sorted=True, unique_indices=True)

    def slope(
        self,
        reduced: Callable[[Scalar, Vector], Vector],
        t: Scalar,
        y: Vector,
        inflow: Vector | None,
    ) -> Vector:
        """y′ on the constraint, from a function that gives f̃ and g."""
        value, linear = jax.linearize(reduced, t, y)
        free = jnp.where(np.isin(np.arange(len(y)), self.algebraic), 0, value)
        free = free if inflow is None else free + inflow
        drift = linear(jnp.ones_like(t), free)[self.algebraic]
        jacobian = self.jacobian(lambda u: linear(0 * t, self.moved(0 * y, u))[self.algebraic], y)
        return self.moved(free, -_solved(jacobian, drift))

    def jacobian(self, linear: Callable[[Vector], Vector], like: Vector) -> Array:
        """The matrix of a `linear` map of the algebraic components, or its diagonal."""
        count = len(self.algebraic)
        if self.is_separable or count == 1:
            return linear(jnp.ones(count, like.dtype))
        return jax.vmap(linear, out_axes=1)(jnp.eye(count, dtype=like.dtype))

    def correction(self, constraint: Callable[[Vector], Vector], y: Vector) -> tuple[Vector, Array]:
        """Newton's correction to the algebraic components of `y`, and its matrix."""
        zero = jnp.zeros(len(self.algebraic), y.dtype)
        value, linear = jax.linearize(lambda u: constraint(self.moved(y, u)), zero)
        jacobian = self.jacobian(linear, y)
        return -_solved(jacobian, value), jacobian

    def consistent(self, constraint: Callable[[Vector], Vector], y: Vector) -> Vector:
        """`y` moved on to the `constraint`, or NaN if no such point is found."""
        guess = lax.stop_gradient(y[self.algebraic])
        rest = self.moved(y, -y[self.algebraic])

        def solve(function: Callable[[Vector], Vector], start: Vector) -> Vector:
            return _damped_newton(self, function, start, lax.stop_gradient(abs(y).max()))

        found = lax.custom_root(
            lambda z: constraint(self.moved(rest, z)),
            guess,
            solve,
            lambda linear, right: _solved(self.jacobian(linear, y), right),
        )
        return self.moved(rest, found)


class _Projection(NamedTuple):
    z: Vector
    step: Vector
    jacobian: Array
    share: Scalar
    count: Count  # type: ignore[assignment]
    is_done: Flag


def _damped_newton(
    mass: Mass, function: Callable[[Vector], Vector], start: Vector, size: Scalar
) -> Vector:
    """A root by Newton's method, damped by Deuflhard's test. `size` is that of the whole state."""
    eps = eps_of(start)

    def iterated(x: _Projection) -> _Projection:
        z = x.z + x.share * x.step
        value, linear = jax.linearize(function, z)
        jacobian, length = mass.jacobian(linear, z), abs(x.step).max()
        step = -_solved(jacobian, value)
        is_better = (x.count == 0) | (abs(_solved(x.jacobian, value)).max() < length)
        is_better &= jnp.isfinite(step).all()
        # A component that is a difference of large ones keeps only their absolute precision.
        is_rounding = (
            (x.count > 0) & (length <= 64 * eps * size) & ~(abs(step).max() < 0.9 * length)
        )
        is_small = (abs(step) <= eps**0.5 * abs(z) + 4 * eps * abs(z).max()).all() & is_better
        new = _Projection(
            z, step, jacobian, jnp.ones_like(x.share), x.count + 1, is_small | is_rounding
        )
        is_hopeless = (x.count == 0) | (x.share < eps)
        shorter = x._replace(
            share=x.share / 4,
            count=jnp.where(is_hopeless, MAX_ITERATIONS, x.count + 1),
            is_done=is_rounding,
        )
        return select(is_better, new, shorter)

    unit = mass.jacobian(lambda x: x, start)
    first = _Projection(start, 0 * start, unit, jnp.ones_like(size), jnp.int32(0), jnp.array(False))
    last = lax.while_loop(lambda x: ~x.is_done & (x.count < MAX_ITERATIONS), iterated, first)
    return jnp.where(last.is_done, last.z + last.step, jnp.nan)


def _solved(matrix: Array, right: Vector) -> Vector:
    """The solution for a matrix or its diagonal, by elimination with partial pivoting."""
    if matrix.ndim == 1:
        return right / matrix
    scales = lax.stop_gradient(abs(matrix).max(axis=1))
    matrix, right = matrix / scales[:, None], right / scales
    if len(right) > MAX_WRITTEN_OUT:
        return jnp.linalg.solve(matrix, right)
    rows, found = list(zip(jnp.unstack(matrix), jnp.unstack(right), strict=True)), list[Array]()
    for i in range(len(rows)):
        for j in range(i + 1, len(rows)):
            swaps = abs(rows[j][0][i]) > abs(rows[i][0][i])
            rows[i], rows[j] = select(swaps, (rows[j], rows[i]), (rows[i], rows[j]))
        for j in range(i + 1, len(rows)):
            factor = rows[j][0][i] / rows[i][0][i]
            rows[j] = rows[j][0] - factor * rows[i][0], rows[j][1] - factor * rows[i][1]
    for i, (row, value) in reversed(list(enumerate(rows))):
        found.insert(0, (value - sum(row[i + 1 + j] * x for j, x in enumerate(found))) / row[i])
    return jnp.stack(found)


def _check_finite(matrix: np.ndarray) -> None:
    if not np.isfinite(matrix).all():
        raise ValueError("`mass` contains NaN or infinity. Give finite numbers.")


def _reduced(matrix: np.ndarray) -> Mass:
    """Splits a matrix that is not diagonal, by QR with pivoting once its units are scaled out."""
    _check_finite(matrix)
    if (size := len(matrix)) > MAX_FULL:
        raise ValueError(
            f"`mass` has {size:,} rows, and the limit for one that is not diagonal is "
            f"{MAX_FULL:,}. Lump it into a diagonal."
        )
    rows = 1 / np.where(x := abs(matrix).max(1), x, 1)
    columns = 1 / np.where(x := abs(matrix * rows[:, None]).max(0), x, 1)
    scaled = matrix * rows[:, None] * columns
    _, upper, order = scipy.linalg.qr(scaled, pivoting=True)
    rank = int((abs(np.diag(upper)) > 100 * size * np.finfo(float).eps).sum())
    own, algebraic = np.sort(order[:rank]), np.sort(order[rank:])
    # The rows that say the most are kept, and each of the others less its share of them is a g.
    order = scipy.linalg.qr(scaled[:, own].T, pivoting=True)[2]
    kept, others = np.sort(order[:rank]), np.sort(order[rank:])
    inverse = np.linalg.inv(scaled[np.ix_(kept, own)])
    left, null = np.zeros((size, size)), np.zeros((size, size - rank))
    left[np.ix_(own, kept)], left[algebraic, others] = inverse, 1
    left[np.ix_(algebraic, kept)] = -scaled[np.ix_(others, own)] @ inverse
    null[own], null[algebraic] = -inverse @ scaled[np.ix_(kept, algebraic)], np.eye(size - rank)
    left, null = (np.where(abs(x) < 1e-14, 0, x) for x in (left, null))
    null = null * columns[:, None] / columns[algebraic]
    return Mass(left * rows * columns[:, None], algebraic, null if null[own].any() else None)

"""Sparse elimination in an order that is fixed at trace time, so that all members do the same.

It never swaps rows. A pivot that is all but zero is replaced by a small one, which makes the solve
rough. Newton's next iteration mends that, and elsewhere `Factors.refined` does.
"""

import functools
from collections.abc import Sequence
from dataclasses import dataclass

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from ..backend import (
    Flag,
    Scalar,
    Vector,
    eps_of,
    finite_or_zero,
    for_each_direction,
    for_each_update,
    row_of,
    when_any,
)
from ..backend.vector import rough_log, taken
from .factors import Factors, Linear, LinearSolver, Weights, decay_of
from .intervals import is_surely_regular
from .ordering import Elimination, colour_columns, coupled, plan_elimination
from .poles import passes_no_pole
from .sparsity import Pattern

# A pivot that is this many times larger than the entry from which it started has lost digits.
_GROWTH = 1e4


class SparseFactors(Factors):
    """The sparse LU factors of M, whose `entries` are each divided by their column's pivot."""

    plan: Elimination = eqx.field(static=True)
    diagonal: Vector
    pivots: Vector
    reciprocals: Vector
    entries: Vector

    def solve(self, right: Vector, transposed: bool = False) -> Vector:
        def substitute(x: Vector, target: Array, entry: Array, source: Array) -> Scalar:
            return row_of(x, target) - row_of(self.entries, entry) * row_of(x, source)

        program = self.plan.substitutions
        if transposed:
            return for_each_update(right * self.reciprocals, program[::-1, ::-1], substitute)
        return for_each_update(right, program, substitute) * self.reciprocals

    def fastest_decay(self) -> Scalar:
        return decay_of(self.diagonal)

    def is_shaky(self) -> Flag:
        has_grown = ~(abs(self.pivots) <= (abs(self.diagonal) + 1) * _GROWTH).all()
        return self.has_tiny_pivot() | has_grown

    def has_tiny_pivot(self) -> Flag:
        return ~(abs(self.pivots) > eps_of(self.pivots) ** 0.25).all()

    def is_past_pole(self) -> Flag:
        return (self.pivots < 0).sum(dtype=np.int32) & 1 == 1


@dataclass(frozen=True, eq=False)
class SparseSolver(LinearSolver[Vector]):
    """Holds a Jacobian as its products with a few vectors, one for each colour of columns."""

    pattern: Pattern
    most_updates: int

    def plan(self, stages: int) -> Elimination | None:
        return plan_elimination(coupled(self.pattern, stages), self.most_updates)

    def jacobian(self, linear: Linear, like: Vector, tolerant: bool) -> Vector:
        colours = colour_columns(self.pattern)
        images = for_each_direction(
            linear, (colours == np.unique(colours)[:, None]).astype(like.dtype)
        )
        return (finite_or_zero(images) if tolerant else images).ravel()

    def factorise(self, jacobians: Sequence[Vector], weights: Weights) -> SparseFactors:
        plan, size = self.plan(len(weights)), len(weights) * len(self.pattern)
        assert plan is not None
        matrix = self._matrix(plan, jacobians, np.array(weights))
        eliminated = for_each_update(matrix, plan.updates, _eliminate)
        pivots = eliminated[:size]
        reciprocals = _reciprocal(pivots)
        entries = eliminated * taken(reciprocals, plan.columns)
        return SparseFactors(plan, matrix[:size], pivots, reciprocals, entries)

    def _matrix(
        self, plan: Elimination, jacobians: Sequence[Vector], weights: np.ndarray
    ) -> Vector:
        size, products = len(self.pattern), jnp.concatenate(jacobians)
        (row_stages, rows), (stages, columns) = divmod(plan.rows, size), divmod(plan.columns, size)
        places = stages * jacobians[0].size + colour_columns(self.pattern)[columns] * size + rows
        is_entry = [j in self.pattern[i] for i, j in zip(rows, columns.tolist(), strict=True)]
        dtype = np.promote_types(products.dtype, np.complex64 if np.iscomplexobj(weights) else bool)
        factors = (-weights[row_stages, stages] * is_entry).astype(dtype)
        identity = (plan.rows == plan.columns).astype(dtype)
        return taken(products, places).astype(dtype) * factors + identity

    def is_regular(self, jacobian: Vector, weight: float, needed: Flag) -> Flag:
        def log_determinant(share: Scalar) -> Scalar:
            factors = self.factorise([jacobian * share], ((weight,),))
            sizes = rough_log(abs(factors.reciprocals))
            return jnp.where(factors.is_past_pole(), jnp.nan, -sizes.sum()).astype(share.dtype)

        plan, size = self.plan(1), len(self.pattern)
        assert plan is not None
        plain = is_surely_regular(plan, self._matrix(plan, [jacobian], np.array([[weight]])), size)
        if size == 1:
            return plain

        def slowly() -> Flag:
            is_open = needed & ~plain & ~self.factorise([jacobian], ((weight,),)).is_past_pole()
            return passes_no_pole(log_determinant, abs(jacobian).max() * weight, size, is_open)

        return when_any(needed & ~plain, slowly, plain)


def _eliminate(matrix: Vector, target: Array, left: Array, right: Array, pivot: Array) -> Scalar:
    entry = functools.partial(row_of, matrix)
    return entry(target) - entry(left) * _reciprocal(entry(pivot)) * entry(right)


def _reciprocal(pivot: Array) -> Array:
    least = float(jnp.finfo(pivot.dtype).eps) ** 0.5
    if not jnp.iscomplexobj(pivot):
        return 1 / jnp.where(abs(pivot) < least, least, pivot)
    # A full complex division takes many times longer.
    scale = 1 / jnp.maximum(abs(pivot.real) + abs(pivot.imag), least)
    real, imaginary = pivot.real * scale, pivot.imag * scale
    scale /= real**2 + imaginary**2
    return jax.lax.complex(real * scale, -imaginary * scale)

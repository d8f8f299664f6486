"""No matrix at all: BiCGSTAB, and GMRES where that breaks down."""

from collections.abc import Callable, Sequence

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jax.scipy.sparse.linalg import bicgstab, gmres
from jaxtyping import Array

from ..backend import Count, Flag, Scalar, Vector, eps_of, weighted_sum
from .factors import Factors, Linear, LinearSolver, Weights


class Operator(eqx.Module):
    """A Jacobian as its product with a vector, at the state `point`."""

    linear: Linear
    point: Vector
    is_rough: bool = eqx.field(static=True)


class KrylovFactors(Factors):
    operators: tuple[Operator, ...]
    weights: Weights = eqx.field(static=True)

    def solve(self, right: Vector, transposed: bool = False) -> Vector:
        def times(flat: Array) -> Array:
            stages = jnp.split(flat, len(self.weights))
            images = [x.linear(stage) for x, stage in zip(self.operators, stages, strict=True)]
            return flat - jnp.concatenate([weighted_sum(row, images) for row in self.weights])

        def transposed_times(flat: Array) -> Array:
            return jax.linear_transpose(times, flat)(flat)[0]

        tolerance = eps_of(right) ** (0.4 if self.operators[0].is_rough else 0.7)
        return _iterate(transposed_times if transposed else times, right, tolerance)


def _iterate(times: Callable[[Array], Array], right: Array, tolerance: float) -> Array:
    """A solution of times(x) = right, or NaN."""
    size = abs(right).max()
    unit = right / jnp.where(size > 0, size, 1)

    def error(x: Array) -> Scalar:
        return jnp.linalg.norm(times(x) - unit) / jnp.maximum(jnp.linalg.norm(unit), 1)

    def restart(state: tuple[Count, Array]) -> tuple[Count, Array]:
        count, x = state
        x = jnp.where(error(x) < 1, x, 0)
        return count + 1, gmres(times, unit, x, tol=tolerance, restart=30, maxiter=20)[0]

    # Stiffness puts a floor under the residual, which rounding keeps any solver from passing.
    acceptable = tolerance**0.6
    first = bicgstab(times, unit, tol=tolerance, maxiter=2 * len(right) + 50)[0]
    _, solution = lax.while_loop(
        lambda state: (state[0] < 10) & ~(error(state[1]) <= acceptable) & jnp.isfinite(size),
        restart,
        (jnp.int32(0), first),
    )
    return jnp.where(error(solution) <= acceptable, solution * size, jnp.nan)


class KrylovSolver(LinearSolver[Operator]):
    forms_matrix = False

    def jacobian(self, linear: Linear, like: Vector, tolerant: bool) -> Operator:
        # Newton corrects a rough solve in its next iteration. Nothing corrects any other.
        return Operator(linear, like, is_rough=tolerant)

    def factorise(self, jacobians: Sequence[Operator], weights: Weights) -> KrylovFactors:
        return KrylovFactors(tuple(jacobians), weights)

    def is_regular(self, jacobian: Operator, weight: float, needed: Flag) -> Flag:
        # Without a matrix, only some directions can be checked: those that the field amplifies
        # when applied to a constant, and to the state itself.
        def passes(probe: Vector) -> Flag:
            return (probe * (probe - jacobian.linear(probe) * weight)).sum() >= 0

        return passes(jacobian.point) & passes(jnp.ones_like(jacobian.point))

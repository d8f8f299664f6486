"""What is asked of a way to solve with M = I - A ⊗ J, the matrix of an implicit step.

A holds a method's weights, and J_j is the Jacobian of the step times the field at stage j.
"""

import abc
from collections.abc import Callable, Sequence
from typing import Generic, TypeAlias, TypeVar

import equinox as eqx
import jax.numpy as jnp
from jax import lax

from ..backend import Count, Flag, Scalar, Vector, eps_of, while_needed

Weights: TypeAlias = tuple[tuple[complex, ...], ...]
Linear: TypeAlias = Callable[[Vector], Vector]
Jacobian = TypeVar("Jacobian")

MAX_REFINEMENTS = 6


def decay_of(diagonal: Vector) -> Scalar:
    """A rough estimate of the largest eigenvalue of M - I, from the `diagonal` of M.

    It is capped by the trace of M - I: large entries may cancel, and then the trace is small.
    """
    return jnp.maximum(jnp.minimum(diagonal.max() - 1, (diagonal - 1).sum()), 0)


class Factors(eqx.Module):
    """A factorisation of M, ready to solve with.

    Its vectors hold all stages, one after the other.
    """

    @abc.abstractmethod
    def solve(self, right: Vector, transposed: bool = False) -> Vector:
        """Solves with M or its transpose, roughly if `is_shaky`, and with no derivative."""

    def fastest_decay(self) -> Scalar | float:
        """About the largest eigenvalue of M - I, from its diagonal. Zero if that is not known."""
        return 0.0

    def is_shaky(self) -> Flag | bool:
        """Whether the elimination lost digits that row swaps would have kept."""
        return False

    def has_tiny_pivot(self) -> Flag | bool:
        return False

    def is_past_pole(self) -> Flag | bool:
        """Whether the determinant, which is 1 for a step of zero, has changed sign."""
        return False

    def refined(self, times: Linear, right: Vector, transposed: bool = False) -> Vector:
        """Solves with M to full accuracy by iterative refinement, or gives NaN.

        `times` multiplies by M, or by its transpose.
        """
        solution, is_shaky = self.solve(right, transposed), self.is_shaky()
        if is_shaky is False:
            return solution

        def refine(state: tuple[Vector, Flag, Count]) -> tuple[Vector, Flag, Count]:
            solution, _, count = state
            change = self.solve(right - times(solution), transposed)
            is_rough = abs(change).max() > eps_of(solution) ** 0.5 * abs(solution).max()
            return solution + change, is_rough, count + 1

        solution, is_rough, _ = while_needed(
            lambda state: state[1] & (state[2] < MAX_REFINEMENTS),
            refine,
            (solution, jnp.asarray(is_shaky), jnp.int32(0)),
        )
        return jnp.where(is_rough, jnp.nan, solution)

    def differentiably(self, times: Linear, right: Vector, refines: bool = True) -> Vector:
        """Solves with M, with derivatives of any order in `right` and in what `times` holds."""

        def solve(transposed: bool) -> Callable[[Linear, Vector], Vector]:
            if refines:
                return lambda times, right: self.refined(times, right, transposed)
            return lambda _, right: self.solve(right, transposed)

        return lax.custom_linear_solve(times, right, solve(False), solve(True))


class LinearSolver(abc.ABC, Generic[Jacobian]):
    """A way to hold a Jacobian, and to solve with the matrices that are made from it."""

    forms_matrix = True

    @abc.abstractmethod
    def jacobian(self, linear: Linear, like: Vector, tolerant: bool) -> Jacobian:
        """The Jacobian behind `linear`. If `tolerant`, its entries that are not finite are 0."""

    @abc.abstractmethod
    def factorise(self, jacobians: Sequence[Jacobian], weights: Weights) -> Factors:
        """Factorises M, from one Jacobian a stage. It is complex if the weights are."""

    @abc.abstractmethod
    def is_regular(self, jacobian: Jacobian, weight: float, needed: Flag) -> Flag:
        """Whether I - s · weight · J stays invertible as s grows from 0 to 1.

        False also when that cannot be shown. Slow tests run only if `needed`.
        """

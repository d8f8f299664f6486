"""The equations for the stages Z of an implicit step, Z = y + A · rate(Z), and their matrix."""

import dataclasses
import functools
from collections.abc import Callable
from dataclasses import dataclass
from typing import TypeAlias

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from ..backend import Flag, Scalar, Vector, finite_or_zero, weighted_sum
from .factors import Factors, Linear, LinearSolver, Weights
from .traced_field import TracedField

Stages: TypeAlias = tuple[Vector, ...]


@dataclass(frozen=True)
class Matrix:
    """The Newton matrix M = I - A ⊗ J of the stage equations.

    J_j multiplies by the Jacobian of the step times the field at stage j. If `tolerant`, entries
    that are not finite count as 0.
    """

    solver: LinearSolver
    products: tuple[Linear, ...]
    weights: Weights
    point: Vector
    tolerant: bool

    def times(self, vector: Stages) -> Stages:
        images = [product(stage) for product, stage in zip(self.products, vector, strict=True)]
        images = [finite_or_zero(image) if self.tolerant else image for image in images]
        pairs = zip(vector, self.weights, strict=True)
        return tuple(stage - weighted_sum(row, images) for stage, row in pairs)

    def factorise(self) -> Factors:
        jacobians = [self.solver.jacobian(f, self.point, self.tolerant) for f in self.products]
        return self.solver.factorise(jacobians, self.weights)

    def solve(self, right: Stages) -> Stages:
        return parted(self.factorise().solve(joined(right)), len(right))

    def decoupled(self) -> Callable[[Stages], Stages]:
        """A solver that gives every stage the middle one's Jacobian.

        In the eigenvectors of A the stages then part: for three, into one real and one complex
        system of the state's size.
        """
        middle = self.products[len(self.products) // 2]
        jacobian = self.solver.jacobian(middle, self.point, self.tolerant)
        values, vectors = np.linalg.eig(np.array(self.weights))
        parts = []
        for value, column, row in zip(values, vectors.T, np.linalg.inv(vectors), strict=True):
            if value.imag == 0:
                value, column, row = value.real, column.real, row.real
            elif value.imag > 0:  # It stands for its conjugate too.
                column = 2 * column
            else:
                continue
            factors = self.solver.factorise([jacobian], ((value.item(),),))
            parts.append((factors, column.tolist(), row.tolist()))

        def solve(right: Stages) -> Stages:
            modes = [factors.solve(weighted_sum(row, right)) for factors, _, row in parts]
            shares = zip(*(column for _, column, _ in parts), strict=True)
            terms = ([(x * w).real for x, w in zip(modes, ws, strict=True)] for ws in shares)
            return tuple(functools.reduce(jnp.add, row) for row in terms)

        return solve

    def is_regular(self, needed: Flag) -> Flag:
        """Whether M stays invertible as the step grows from zero, with the last J held fixed."""
        # A real eigenvalue of J makes M singular when its product with that of A reaches 1.
        values = np.linalg.eigvals(self.weights)
        weight = float(values[np.argmin(abs(values.imag))].real)
        jacobian = self.solver.jacobian(self.products[-1], self.point, self.tolerant)
        return self.solver.is_regular(jacobian, weight, needed)


class StageEquations(eqx.Module):
    """The equations of a step of size `dt` from `start`, whose stages lie at `times`."""

    rate: TracedField
    times: tuple[Scalar, ...]
    dt: Scalar
    start: Vector
    weights: Weights = eqx.field(static=True)

    def residual(self, stages: Stages, values: Stages | None = None) -> Stages:
        values = values or tuple(map(self.rate, self.times, stages))
        changes, pairs = [x * self.dt for x in values], zip(stages, self.weights, strict=True)
        return tuple(z - self.start - weighted_sum(row, changes) for z, row in pairs)

    def linearise(self, stages: Stages, tolerant: bool = True) -> tuple[Stages, Matrix]:
        at_stage = functools.partial(self.rate.linearise, tolerant=tolerant)
        values, linears = zip(*map(at_stage, self.times, stages), strict=True)
        products = tuple(jax.tree_util.Partial(_scaled, linear, self.dt) for linear in linears)
        matrix = Matrix(self.rate.solver, products, self.weights, stages[-1], tolerant)
        return self.residual(stages, values), matrix

    def shortened(self, share: Scalar) -> "StageEquations":
        return dataclasses.replace(self, dt=self.dt * share)


def _scaled(linear: Linear, factor: Scalar, vector: Vector) -> Vector:
    return linear(vector) * factor


def joined(stages: Stages) -> Vector:
    return jnp.concatenate(stages)


def parted(vector: Vector, count: int) -> Stages:
    """Splits a vector into `count` stages: the inverse of `joined`."""
    return tuple(jnp.split(vector, count)) if count > 1 else (vector,)


def minus(left: Stages, right: Stages) -> Stages:
    return tuple(a - b for a, b in zip(left, right, strict=True))

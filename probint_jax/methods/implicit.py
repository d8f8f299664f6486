"""Implicit Runge–Kutta methods."""

import math
from collections.abc import Sequence
from typing import ClassVar

import equinox as eqx
import numpy as np

from ..algebra.newton import Newton
from ..algebra.roots import solve_stages
from ..backend import Scalar, Vector, weighted_sum
from ..checks import instance
from ..model.system import System
from .base import Flow, Method
from .dense_output import DenseOutput
from .tableau import Tableau


class _Implicit(Method):
    tableau: eqx.AbstractClassVar[Tableau]
    is_implicit: ClassVar[bool] = True
    iterates: ClassVar[bool] = True
    coupled_stages: ClassVar[int] = 1
    newton: Newton = eqx.field(default_factory=Newton)

    def __check_init__(self) -> None:
        instance(self.newton, Newton, "newton", "`Newton(rtol=1e-8)`")

    @property
    def order(self) -> int:
        return self.tableau.order

    def step(self, system: System, t: Scalar, y: Vector, dt: Scalar) -> Flow:
        a, b = self.tableau.a, self.tableau.b
        times = tuple(t + share * dt for share in self.tableau.c)
        stages, rootless = solve_stages(system.rate, times, dt, a, y, self.newton, system.can_retry)
        if a[-1] == b:
            is_dense = self.has_dense_output and not system.is_plain
            dense = _collocation(self.tableau, y, stages) if is_dense else None
            return Flow(stages[-1], rootless, dense=dense)
        # Calling the field again would multiply Newton's error by the stiffness.
        weights = np.linalg.solve(np.transpose(a), b).tolist()
        return Flow(y + weighted_sum(weights, [stage - y for stage in stages]), rootless)


def _collocation(tableau: Tableau, y: Vector, stages: Sequence[Vector]) -> DenseOutput:
    """The polynomial through a step's start and its stages."""
    shares, terms = np.array(tableau.c)[:, None], np.arange(1, len(stages) + 1)
    basis = shares ** ((terms + 1) // 2) * (1 - shares) ** (terms // 2)
    changes = [stage - y for stage in stages]
    increment, *higher = (weighted_sum(x, changes) for x in np.linalg.inv(basis).tolist())
    return DenseOutput(y, increment, higher)


class ImplicitEuler(_Implicit):
    """The implicit Euler method: order 1 and L-stable.

    Args:
        newton: The options of the nonlinear solver.
    """

    tableau: ClassVar[Tableau] = Tableau([[1]], [1])


class ImplicitMidpoint(_Implicit):
    """The implicit midpoint rule: order 2, A-stable and symplectic. It keeps quadratic invariants.

    Args:
        newton: The options of the nonlinear solver.
    """

    tableau: ClassVar[Tableau] = Tableau([[1 / 2]], [1])


def _radau() -> Tableau:
    """Collocation at the Radau points: each row integrates quadratics exactly up to its point."""
    points = np.array([(4 - math.sqrt(6)) / 10, (4 + math.sqrt(6)) / 10, 1])[:, None]
    powers = np.arange(3)
    a = (points ** (powers + 1) / (powers + 1)) @ np.linalg.inv(points**powers)
    return Tableau(a, a[-1], points[:, 0])


class Radau5(_Implicit):
    """The three-stage Radau IIA method: order 5 and L-stable. Its interpolant is of order 3.

    Args:
        newton: The options of the nonlinear solver.
    """

    tableau: ClassVar[Tableau] = _radau()
    coupled_stages: ClassVar[int] = 3
    has_dense_output: ClassVar[bool] = True

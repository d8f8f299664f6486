"""The stages of an implicit step, differentiable by the implicit function theorem."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jaxtyping import Array

from ..backend import sealed
from ..backend.staging import hoist, sparse_jvp
from ..backend.vector import Vector
from .equations import Equations
from .linear import Stages, Weights
from .newton import Newton, follow_branch


def solve_stages(
    rate: Callable[[Array, Vector], Vector],
    times: tuple[Array, ...],
    weights: Weights,
    start: Vector,
    newton: Newton,
) -> tuple[Stages, Array]:
    """Solve Z_i = start + Σ_j weights[i][j] · rate(times[j], Z_j), as `follow_branch` does."""
    pure_rate, constants = hoist(rate, times[0], start)
    krylov = newton.uses_krylov(len(times) * sum(part.size for part in start.parts))

    def equations(inputs: Any) -> Equations:
        constants, times, start = inputs
        rates = tuple(functools.partial(pure_rate, constants, time) for time in times)
        return Equations(rates, weights, start, krylov)

    # Every derivative solves the equations again, and this spares it tracing Newton again.
    inputs = constants, times, start
    iterate, tables = hoist(lambda x, newton: follow_branch(equations(x), newton), inputs, newton)
    return _root(equations, iterate, inputs, (tables, newton))


@functools.partial(jax.custom_jvp, nondiff_argnums=(0, 1))
def _root(equations: Callable[[Any], Equations], iterate: Any, inputs: Any, options: Any) -> Any:
    tables, newton = options
    return iterate(tables, inputs, newton)


@functools.partial(_root.defjvp, symbolic_zeros=True)
def _root_jvp(
    equations: Callable[[Any], Equations], iterate: Any, primals: Any, tangents: Any
) -> Any:
    # The rule calls `_root` and differentiable operations only, so it holds to any order.
    inputs, options = primals
    stages, rootless = sealed(functools.partial(_root, equations, iterate), inputs, options)
    shift = sparse_jvp(lambda x: equations(x).residual(stages), inputs, tangents[0])
    _, matrix = equations(inputs).linearise(stages, tolerant=False)
    moved = matrix.solve(tuple(stage * -1 for stage in shift))
    return (stages, rootless), (moved, np.zeros((), jax.dtypes.float0))

"""The stages of an implicit step, differentiable by the implicit function theorem."""

import functools
from collections.abc import Callable

import jax
from jax import lax
from jaxtyping import Array

from ..backend import Flag, Scalar, Vector, sealed
from ..backend.jaxprs.staging import Staged, no_tangent, sparse_jvp
from .equations import StageEquations, Stages, joined, parted
from .factors import Weights
from .newton import Newton, follow_branch
from .traced_field import TracedField

_Iterate = Callable[[list[Array], StageEquations, Newton], tuple[Stages, Flag]]
_Options = tuple[list[Array], Newton]


def solve_stages(
    field: Callable[[Scalar, Vector], Vector],
    times: tuple[Scalar, ...],
    dt: Scalar,
    weights: Weights,
    start: Vector,
    newton: Newton,
    can_retry: bool,
) -> tuple[Stages, Flag]:
    """Solve Z_i = start + dt Σ_j weights[i][j] · field(times[j], Z_j), as `follow_branch` does."""
    rate = TracedField.of(field, times[0], start, len(times), newton.krylov)
    equations = StageEquations(rate, times, dt, start, weights)
    # Every derivative solves the equations again, and this spares it tracing Newton again.
    follow = functools.partial(follow_branch, can_retry=can_retry)
    iterate, tables = Staged.of(follow, equations, newton)
    return _root(iterate, equations, (tables, newton))


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _root(iterate: _Iterate, equations: StageEquations, options: _Options) -> tuple[Stages, Flag]:
    tables, newton = options
    return sealed(iterate, tables, equations, newton)


@functools.partial(_root.defjvp, symbolic_zeros=True)
def _root_jvp(
    iterate: _Iterate,
    primals: tuple[StageEquations, _Options],
    tangents: tuple[StageEquations, _Options],
) -> tuple[tuple[Stages, Flag], tuple[Stages, Flag]]:
    # The rule calls `_root` and differentiable operations only, so it holds to any order.
    equations, options = primals
    stages, rootless = sealed(functools.partial(_root, iterate), equations, options)
    shift = sparse_jvp(lambda x: x.residual(stages), equations, tangents[0])
    matrix = equations.linearise(stages, tolerant=False)[1]
    fixed, at = lax.stop_gradient((equations, stages))
    factors = fixed.linearise(at, tolerant=False)[1].factorise()

    def times(vector: Vector) -> Vector:
        return joined(matrix.times(parted(vector, len(stages))))

    moved = parted(factors.differentiably(times, -joined(shift)), len(stages))
    return (stages, rootless), (moved, no_tangent(rootless))

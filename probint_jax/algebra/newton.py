"""Newton's method for the stages Z of an implicit step from y.

The root that is meant is the one that grows continuously out of Z = y as the step grows from
zero. A small residual does not identify it, so the solver follows that branch in legs, each a
share of the step. An easy step takes one leg. A leg counts only if it shows no sign of having
jumped to another branch; otherwise it is tried again, shorter.
"""

from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array

from ..backend import computed_once, repeat_while
from ..backend.vector import Vector, select
from ..checks import real_number, whole_number
from .continuity import Leg, continues_branch
from .equations import Equations, joined, minus
from .linear import Stages

MOST_DENSE = 1000
MOST_LEGS = 400


class Newton(eqx.Module):
    """Options for the nonlinear solver of an implicit method.

    Args:
        rtol: Iteration stops when each component's correction is below `rtol` times that
            component, plus `atol`, or when rounding allows no better.
        atol: Zero by default, which makes the solver independent of the state's units.
        max_iterations: The limit for one attempt. A step that exceeds it is approached in parts.
        krylov: Whether to solve the linear systems by iteration, without forming a Jacobian.
            The default is to do so above 1,000 unknowns.
    """

    rtol: Any
    atol: Any
    max_iterations: Any
    krylov: bool | None = eqx.field(static=True)

    def __init__(
        self,
        rtol: float = 1e-8,
        atol: float = 0.0,
        max_iterations: int = 12,
        krylov: bool | None = None,
    ) -> None:
        self.rtol = real_number(rtol, "rtol", "at least 0 and below 1", 0, 1 - 1e-9)
        self.atol = real_number(atol, "atol", "at least 0", 0)
        self.max_iterations = float(whole_number(max_iterations, "max_iterations", 1))
        self.krylov = krylov

    def uses_krylov(self, unknowns: int) -> bool:
        return unknowns > MOST_DENSE if self.krylov is None else self.krylov


class _Branch(NamedTuple):
    stages: Stages
    share: Array  # of the step, for which `stages` is the root
    stride: Array  # the next leg's length, or zero when there is none
    legs: Array


def follow_branch(equations: Equations, newton: Newton) -> tuple[Stages, Array]:
    """The stages, which are NaN on failure, and whether the cause is the lack of a root."""
    dtype, eps = equations.start.dtype, equations.start.eps
    start = (equations.start,) * len(equations.rates)
    # A member that is already NaN must not hold up the others in its tile.
    viable = joined(equations.residual(start)).is_finite()

    def leg(branch: _Branch) -> _Branch:
        target = jnp.minimum(branch.share + branch.stride, 1)
        root, accepted = _leg(equations.shortened(target), branch.stages, newton, branch.stride > 0)
        share = jnp.where(accepted, target, branch.share)
        stride = (target - branch.share) * jnp.where(accepted, 2, 0.25).astype(dtype)
        going = (share < 1) & (branch.legs < MOST_LEGS) & (stride > 4 * eps * share)
        stages = select(accepted, root, branch.stages)
        return _Branch(stages, share, jnp.where(going, stride, 0), branch.legs + 1)

    first = _Branch(start, jnp.zeros((), dtype), viable.astype(dtype), jnp.int32(0))
    end = repeat_while(lambda branch: branch.stride > 0, leg, first)
    found = end.share == 1
    return jax.tree.map(lambda z: jnp.where(found, z, jnp.nan), end.stages), viable & ~found


class _Iterate(NamedTuple):
    stages: Stages
    first: Stages  # where the first iteration landed
    error: Array  # the last correction, in tolerances: at most 1 on success, NaN on failure
    iterations: Array


def _leg(
    equations: Equations, start: Stages, newton: Newton, needed: Array
) -> tuple[Stages, Array]:
    """Plain Newton from `start`, and whether its root continues the branch."""
    dtype = equations.start.dtype
    rtol = jnp.maximum(jnp.asarray(newton.rtol, dtype), 16 * equations.start.eps)
    atol = jnp.asarray(newton.atol, dtype) + jnp.finfo(dtype).tiny
    # That of the residual. Where a branch passes through zero, it exceeds any relative tolerance.
    rounding = abs(joined((equations.start,) * len(start))) * (4 * equations.start.eps)

    def iterate(state: _Iterate) -> _Iterate:
        residual, matrix = equations.linearise(state.stages)
        correction = computed_once(matrix.solve(residual))
        stages = minus(state.stages, correction)
        size, change = abs(joined(stages)), abs(joined(correction))
        error = (change / (size * rtol + atol)).max()
        stalled = (state.iterations >= 2) & (error > 0.5 * state.error)
        at_floor = stalled & (change <= size * rtol + _rounding_floor(size) + atol).all()
        at_floor |= (abs(joined(residual)) <= rounding).all()
        # Taken one iteration late, it is a copy, where XLA would repeat the solve for it.
        first = select(state.iterations == 1, state.stages, state.first)
        return _Iterate(stages, first, jnp.where(at_floor, 0, error), state.iterations + 1)

    def unfinished(state: _Iterate) -> Array:
        return (state.error > 1) & (
            state.iterations < jnp.asarray(newton.max_iterations, jnp.int32)
        )

    residual = equations.residual(start)
    # At an equilibrium the branch is constant, however unstable or singular the field is there.
    resting = (abs(joined(residual)) <= 0).all()
    error = jnp.where(needed & ~resting, jnp.inf, 0).astype(dtype)
    end = repeat_while(unfinished, iterate, _Iterate(start, start, error, jnp.int32(0)))

    size = abs(joined(end.stages))
    slack = size * rtol + atol + _rounding_floor(size) + rounding * 16
    leg = Leg(start, select(end.iterations == 1, end.stages, end.first), end.stages, slack)
    converged = needed & ~resting & (end.error <= 1)
    return end.stages, resting | continues_branch(equations, leg, residual, converged)


def _rounding_floor(size: Vector) -> Vector:
    """The corrections that rounding alone can cause, through cancellation in the field."""
    return size * size.eps**0.5 + 64 * size.eps * size.max()

"""Newton's method for the stages Z of an implicit step from y.

The root that is meant is the one that grows continuously out of Z = y as the step grows from
zero. A small residual does not identify it, so the solver follows that branch in legs, each a
share of the step. An easy step takes one leg. A leg counts only if it shows no sign of having
jumped to another branch; otherwise it is tried again, shorter.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp

from ..backend import (
    Count,
    Flag,
    Real,
    Scalar,
    Vector,
    eps_of,
    is_finite,
    select,
    when_any,
    while_needed,
)
from ..checks import real_number, whole_number
from .continuity import Leg, continues_branch
from .equations import StageEquations, Stages, joined, minus

MAX_LEGS = 400


class Newton(eqx.Module):
    """Options for the nonlinear solver of an implicit method.

    Args:
        rtol: Iteration stops when each component's correction is below `rtol` times that
            component, plus `atol`, or when rounding allows no better.
        atol: Zero by default, which makes the solver independent of the state's units.
        max_iterations: The limit for one attempt. A step that exceeds it is approached in parts.
        krylov: Whether to solve the linear systems by iteration, without forming a Jacobian.
            The default is to do so above 1,000 unknowns, unless the Jacobian is sparse enough.
    """

    rtol: Real
    atol: Real
    max_iterations: float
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


class _Branch(NamedTuple):
    stages: Stages
    share: Scalar  # of the step, for which `stages` is the root
    stride: Scalar  # the next leg's length, or zero when there is none
    legs: Count


def follow_branch(
    equations: StageEquations, newton: Newton, can_retry: bool
) -> tuple[Stages, Flag]:
    """Solves the stage equations for the root that continues from a step of size zero.

    It returns the stages, which are NaN on failure, and whether the cause is the lack of a root. If
    the caller `can_retry` with a shorter step, that takes the place of all but the first try.
    """
    dtype, eps = equations.start.dtype, eps_of(equations.start)
    start = (equations.start,) * len(equations.times)
    # A member that is already NaN must not hold up the others in its tile.
    viable = is_finite(joined(equations.residual(start)))

    def leg(branch: _Branch) -> _Branch:
        goal = jnp.minimum(branch.share + branch.stride, 1)
        shortened = equations.shortened(goal)
        is_first = True if can_retry else branch.legs == 0
        root, accepted = _leg(shortened, branch.stages, newton, branch.stride > 0, is_first)
        share = jnp.where(accepted, goal, branch.share)
        stride = (goal - branch.share) * jnp.where(accepted, 2, 0.25).astype(dtype)
        going = (share < 1) & (branch.legs < MAX_LEGS) & (stride > 4 * eps * share)
        stages = select(accepted, root, branch.stages)
        return _Branch(stages, share, jnp.where(going, stride, 0), branch.legs + 1)

    first = _Branch(start, jnp.zeros((), dtype), viable.astype(dtype), jnp.int32(0))
    end = leg(first) if can_retry else while_needed(lambda x: x.stride > 0, leg, first)
    found = end.share == 1
    return jax.tree.map(lambda z: jnp.where(found, z, jnp.nan), end.stages), viable & ~found


class _Iterate(NamedTuple):
    stages: Stages
    first: Stages  # where the first iteration landed
    error: Scalar  # the last correction, in tolerances: at most 1 on success, NaN on failure
    iterations: Count


class _Goal(NamedTuple):
    """The stopping criteria of Newton's iteration. `rounding` is that of the residual."""

    rtol: Scalar
    atol: Scalar
    rounding: Vector
    iterations: Count


def _leg(
    equations: StageEquations, start: Stages, newton: Newton, needed: Flag, is_first: Flag | bool
) -> tuple[Stages, Flag]:
    """The root that Newton's method finds from `start`, and whether it continues the branch."""
    goal, residual = _goal(equations, newton), equations.residual(start)
    # At an equilibrium the branch is constant, however unstable or singular the field is there.
    resting = (abs(joined(residual)) <= 0).all()
    needed &= ~resting
    end = _root_from(equations, start, goal, needed, is_first)
    size = abs(joined(end.stages))
    slack = size * goal.rtol + goal.atol + _rounding_floor(size) + goal.rounding * 16
    leg = Leg(start, select(end.iterations == 1, end.stages, end.first), end.stages, slack)
    converged = needed & (end.error <= 1)
    return end.stages, resting | continues_branch(equations, leg, residual, converged)


def _goal(equations: StageEquations, newton: Newton) -> _Goal:
    start, dtype = equations.start, equations.start.dtype
    return _Goal(
        jnp.maximum(jnp.asarray(newton.rtol, dtype), 16 * eps_of(start)),
        jnp.asarray(newton.atol, dtype) + jnp.finfo(dtype).tiny,
        # Where a branch passes through zero, this exceeds any relative tolerance.
        abs(joined((start,) * len(equations.times))) * (4 * eps_of(start)),
        jnp.asarray(newton.max_iterations, jnp.int32),
    )


def _root_from(
    equations: StageEquations, start: Stages, goal: _Goal, needed: Flag, is_first: Flag | bool
) -> _Iterate:
    """Iterates from `start` to a root of the stage equations.

    Coupled stages first try one cheap matrix throughout, and then Newton's own. Only on the first
    leg are the stages alike, so that the cheap matrix points along the branch.
    """
    exactly = functools.partial(_newton_correction, equations)
    if len(start) == 1 or not equations.rate.solver.forms_matrix:
        return _iterate(exactly, start, goal, needed)
    solve = equations.linearise(start)[1].decoupled()

    def cheaply(stages: Stages) -> tuple[Stages, Stages]:
        residual = equations.residual(stages)
        return residual, solve(residual)

    # It converges only linearly, so it must go further to leave as small an error.
    rtol = jnp.maximum(goal.rtol * jnp.sqrt(goal.rtol), 16 * eps_of(equations.start))
    end = _iterate(
        cheaply, start, goal._replace(rtol=rtol, iterations=2 * goal.iterations), needed & is_first
    )
    if is_first is True:
        return end
    has_failed = needed & ~(is_first & (end.error <= 1))
    return when_any(has_failed, lambda: _iterate(exactly, start, goal, has_failed), end)


def _newton_correction(equations: StageEquations, stages: Stages) -> tuple[Stages, Stages]:
    residual, matrix = equations.linearise(stages)
    return residual, matrix.solve(residual)


def _iterate(
    correct: Callable[[Stages], tuple[Stages, Stages]], start: Stages, goal: _Goal, needed: Flag
) -> _Iterate:
    """Corrects the stages until they meet the `goal`, fail, or run out of iterations.

    `correct(stages)` gives their residual, and the correction to subtract from them.
    """

    def iterate(state: _Iterate) -> _Iterate:
        residual, correction = correct(state.stages)
        stages = minus(state.stages, correction)
        size, change = abs(joined(stages)), abs(joined(correction))
        allowed = size * goal.rtol + goal.atol
        error = (change / allowed).max()
        stalled = (state.iterations >= 2) & (error > 0.5 * state.error)
        at_floor = stalled & (change <= allowed + _rounding_floor(size)).all()
        at_floor |= (abs(joined(residual)) <= goal.rounding).all()
        first = select(state.iterations == 1, state.stages, state.first)
        return _Iterate(stages, first, jnp.where(at_floor, 0, error), state.iterations + 1)

    def unfinished(state: _Iterate) -> Flag:
        return (state.error > 1) & (state.iterations < goal.iterations)

    error = jnp.where(needed, jnp.inf, 0).astype(start[0].dtype)
    first = _Iterate(start, start, error, jnp.int32(0))
    return while_needed(unfinished, iterate, first)


def _rounding_floor(size: Vector) -> Vector:
    """The corrections that rounding alone can cause, through cancellation in the field."""
    return size * eps_of(size) ** 0.5 + 64 * eps_of(size) * size.max()

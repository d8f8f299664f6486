"""Newton's method for the stages Z of an implicit step, Z = y + A · rate(Z).

The root that is meant is the one that grows continuously out of Z = y as the step grows from
zero. A small residual does not identify it, so the solver follows that branch in legs, each a
share of the step. An easy step takes one leg. A leg counts only if it shows no sign of having
jumped to another branch; otherwise it is tried again, shorter.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from ..checks import real_number, whole_number
from ..lowering import computed_once
from ..vector import Vector, select, weighted_sum
from .linear import Matrix, Stages, Weights, linearised

MOST_DENSE = 1000
MOST_LEGS = 400

_Ends = tuple[Vector, Vector]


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


@dataclass(frozen=True)
class Equations:
    """The stage equations. `rates[j]` is the step times the field at stage j's time."""

    rates: tuple[Callable[[Vector], Vector], ...]
    weights: Weights
    start: Vector
    krylov: bool

    def residual(self, stages: Stages, values: Stages | None = None) -> Stages:
        values = values or tuple(f(z) for f, z in zip(self.rates, stages, strict=True))
        pairs = zip(stages, self.weights, strict=True)
        return tuple(z - self.start - weighted_sum(row, values) for z, row in pairs)

    def linearise(self, stages: Stages, tolerant: bool = True) -> tuple[Stages, Matrix]:
        values, maps = zip(*map(jax.linearize, self.rates, stages), strict=True)
        matrix = linearised(maps, self.weights, stages[-1], krylov=self.krylov, tolerant=tolerant)
        return self.residual(stages, values), matrix

    def shortened(self, share: Array) -> "Equations":
        rates = tuple(lambda z, f=f: f(z) * share for f in self.rates)
        return Equations(rates, self.weights, self.start, self.krylov)


class _Branch(NamedTuple):
    stages: Stages
    share: Array  # of the step, for which `stages` is the root
    stride: Array  # the next leg's length, or zero when there is none
    legs: Array


def follow_branch(equations: Equations, newton: Newton) -> tuple[Stages, Array]:
    """The stages, which are NaN on failure, and whether the cause is the lack of a root."""
    dtype = equations.start.dtype
    start = (equations.start,) * len(equations.rates)
    # A member that is already NaN must not hold up the others in its tile.
    viable = _joined(equations.residual(start)).is_finite()

    def leg(branch: _Branch) -> _Branch:
        target = jnp.minimum(branch.share + branch.stride, 1)
        root, accepted = _leg(equations.shortened(target), branch.stages, newton, branch.stride > 0)
        share = jnp.where(accepted, target, branch.share)
        stride = (target - branch.share) * jnp.where(accepted, 2, 0.25).astype(dtype)
        going = (share < 1) & (branch.legs < MOST_LEGS) & (stride > 4 * _eps(root) * share)
        stages = select(accepted, root, branch.stages)
        return _Branch(stages, share, jnp.where(going, stride, 0), branch.legs + 1)

    first = _Branch(start, jnp.zeros((), dtype), viable.astype(dtype), jnp.int32(0))
    end = lax.while_loop(lambda branch: branch.stride > 0, leg, first)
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
    rtol = jnp.maximum(jnp.asarray(newton.rtol, dtype), 16 * _eps(start))
    atol = jnp.asarray(newton.atol, dtype) + jnp.finfo(dtype).tiny

    def iterate(state: _Iterate) -> _Iterate:
        residual, matrix = equations.linearise(state.stages)
        correction = computed_once(matrix.solve(residual))
        stages = tuple(z - step for z, step in zip(state.stages, correction, strict=True))
        size, change = abs(_joined(stages)), abs(_joined(correction))
        error = (change / (size * rtol + atol)).max()
        stalled = (state.iterations >= 2) & (error > 0.5 * state.error)
        at_floor = stalled & (change <= size * rtol + _rounding_floor(size) + atol).all()
        first = select(state.iterations == 0, stages, state.first)
        return _Iterate(stages, first, jnp.where(at_floor, 0, error), state.iterations + 1)

    def unfinished(state: _Iterate) -> Array:
        return (state.error > 1) & (
            state.iterations < jnp.asarray(newton.max_iterations, jnp.int32)
        )

    residual, matrix = equations.linearise(start)
    # At an equilibrium the branch is constant, however unstable or singular the field is there.
    resting = (abs(_joined(residual)) <= 0).all()
    error = jnp.where(needed & ~resting, jnp.inf, 0).astype(dtype)
    end = lax.while_loop(unfinished, iterate, _Iterate(start, start, error, jnp.int32(0)))

    root = _joined(end.stages)
    slack = abs(root) * rtol + _rounding_floor(abs(root)) + atol
    final_residual, final_matrix = equations.linearise(end.stages)
    move = tuple(new - old for new, old in zip(end.stages, start, strict=True))
    residuals = _joined(residual), _joined(final_residual)
    _, middle_matrix = equations.linearise(jax.tree.map(_zero_or_middle, start, end.stages))
    slopes = tuple(_joined(x.times(move)) for x in (matrix, final_matrix, middle_matrix))
    plausible = (
        (end.error <= 1)
        & _landed_near(_joined(start), _joined(end.first), root, slack)
        & _is_smooth_between(_joined(start), root, residuals, slopes, slack)
    )
    regular = final_matrix.is_regular(needed & plausible & ~resting)
    return end.stages, resting | (plausible & regular)


def _landed_near(start: Vector, first: Vector, root: Vector, slack: Vector) -> Array:
    """Whether the first iteration, the tangent to the branch, pointed at this root."""
    move = abs(root - start)
    # A component that starts at zero may be of second order, and so unseen by the tangent.
    emerging = (abs(start) <= move * 1e-3).map(lambda is_new: jnp.where(is_new, move.max(), 0))
    return (abs(first - root) <= move * 0.5 + abs(start) * 0.05 + emerging * 0.01 + slack).all()


def _is_smooth_between(
    start: Vector, root: Vector, residuals: _Ends, slopes: tuple[Vector, ...], slack: Vector
) -> Array:
    """Whether the residual's secant agrees with its slopes at both ends of the leg, and between.

    It does for a short leg of a smooth field, but not across a pole.
    """
    first, last, between = slopes
    secant, move = residuals[1] - residuals[0], abs(root - start)
    outside = (first.map(jnp.minimum, last) - secant).map(
        jnp.maximum, secant - first.map(jnp.maximum, last)
    )
    size = abs(first) + abs(last) + move
    # What is left of the residual at the root shows how much cancellation blurs a stiff field.
    blur = (abs(start) + abs(root) + size.max()) * (64 * _eps(start)) + 8 * abs(residuals[1]).max()
    agrees = (outside <= size * 0.05 + blur).all() & (abs(between - secant) <= size + blur).all()
    return agrees | (move <= slack).all()


def _zero_or_middle(start: Array, end: Array) -> Array:
    """Where to look for a pole. That of y / (K + y) is too narrow to show but close to zero."""
    return jnp.where(jnp.sign(start) * jnp.sign(end) < 0, 0, (start + end) / 2)


def _rounding_floor(size: Vector) -> Vector:
    """The corrections that rounding alone can cause, through cancellation in the field."""
    eps = _eps(size)
    return size * eps**0.5 + 64 * eps * size.max()


def _joined(stages: Stages) -> Vector:
    return Vector(tuple(part for stage in stages for part in stage.parts))


def _eps(tree: Any) -> float:
    return float(jnp.finfo(jax.tree.leaves(tree)[0].dtype).eps)

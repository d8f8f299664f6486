"""Weighs the errors of a trial step, in the state and in a derivative of it.

A differentiated run carries one generic tangent, in which each input moves by about its own size.
Its error is relative too. Its floors are set by the largest relative change that it makes in any
component, so that they need no history and do not depend on the components' units.
"""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from ..backend import Count, Flag, Scalar, Vector, eps_of, finite_or_zero, is_finite, when_any
from ..model.tolerance import Tolerance, reciprocal
from ..noise import Outcome
from .scales import ScaledStep, Scales
from .scheme import Estimates, Scheme
from .status import Status

# A tangent's floor, as a share of the tolerance that the largest relative change would have.
FLOOR_SHARE = 1e-2
# A tangent within this many roundings of the state may be nothing but rounding.
ROUNDINGS = 4
# The relative tolerance where the run has none.
DEFAULT_RTOL = 1e-6
# After a jump, a component counts as no smaller than this share of the size that it may reach.
UNKNOWN_REACH = 1e-2


class StepStats(NamedTuple):
    """What the error test says of a trial.

    Attributes:
        is_sound: Whether it has a value, and if it is a whole step, has passed all tests.
        error_ratio: Its error, in tolerances.
        fault: The status that its failure would give.
        steps_over: Whether it has passed over a narrow feature.
        scales: Those after the trial, should it be accepted.
        amplitude: On a mesh, the size of its noise.
    """

    is_sound: Flag
    error_ratio: Scalar
    fault: Count
    looks_stiff: Flag
    steps_over: Flag
    scales: Scales | None = None
    decay: Scalar | None = None
    amplitude: Vector | None = None

    def unless(self, fails: Flag, fault: Status = Status.NOT_FINITE) -> "StepStats":
        return self._replace(
            is_sound=self.is_sound & ~fails,
            error_ratio=jnp.where(fails, np.inf, self.error_ratio),
            fault=jnp.where(fails, np.int32(fault), self.fault),
        )


def with_floors(scheme: Scheme, step: ScaledStep | None) -> Scheme:
    """The scheme with a number for each component's `atol`, as a method takes it."""
    return scheme if step is None else dataclasses.replace(scheme, tolerance=step.for_method())


def tested(
    scheme: Scheme,
    step: ScaledStep | None,
    start: Vector,
    end: Vector,
    outcome: Outcome,
    is_step: Flag,
) -> StepStats:
    flow, no = outcome.flow, jnp.array(False)
    stats = StepStats(~no, jnp.zeros((), end.dtype), jnp.int32(Status.STEP_TOO_SMALL), no, no)
    if scheme.tolerance is None:
        stats = stats._replace(amplitude=outcome.amplitude)
    else:
        weights = scheme.tolerance.weights(start, flow.y)
        errors = Estimates(flow.errors, outcome.amplitude).sizes(scheme.method, weights)
        if scheme.positive:
            overshoots = (flow.y < 0) & (start > (step.floor if step else 0))
            errors = jnp.maximum(errors, jnp.where(overshoots, -flow.y, 0))
        ratio, scales = (
            step.judged(flow.y, errors, is_step) if step else ((errors * weights).max(), None)
        )
        ratio = ratio if flow.error_ratio is None else jnp.maximum(ratio, flow.error_ratio)
        stiff = jnp.asarray(scheme.method.looks_stiff(flow.errors, weights))
        stats = StepStats(
            ~is_step | (ratio <= 1), ratio, stats.fault, stiff, no, scales, flow.decay
        )
    is_lost = ~is_finite(end) | jnp.isnan(stats.error_ratio)
    stats = stats._replace(looks_stiff=stats.looks_stiff | is_lost).unless(is_lost)
    return stats.unless(jnp.asarray(flow.rootless), Status.NO_ROOT)


def tangent_tested(
    scheme: Scheme,
    stats: StepStats,
    state: tuple[Vector, Vector],
    tangent: tuple[Vector, Vector],
    errors: Estimates | None,
    counts: Flag,
) -> StepStats:
    """`stats` with a tangent's `errors` too, given it and the state at both ends of the trial."""
    size, change = (jnp.maximum(abs(a), abs(finite_or_zero(b))) for a, b in (state, tangent))
    weights, own = _tangent_weights(scheme, size, change), jax.tree.map(finite_or_zero, errors)
    ratio = (own.sizes(scheme.method, weights) * weights).max()
    counts &= ratio >= 0
    return stats._replace(
        is_sound=stats.is_sound & ~(counts & (ratio > 1)),
        error_ratio=jnp.maximum(stats.error_ratio, jnp.where(counts, ratio, 0)),
        looks_stiff=stats.looks_stiff | (counts & scheme.method.looks_stiff(own.own, weights)),
    )


def _tangent_weights(scheme: Scheme, state: Vector, tangent: Vector) -> Vector:
    tolerance = scheme.tolerance
    assert tolerance is not None
    rtol = jnp.where(tolerance.rtol > 0, tolerance.rtol, DEFAULT_RTOL)
    unit = state + tolerance.floor(state) / rtol
    change = jnp.minimum((tangent * reciprocal(unit)).max(), 1)
    # Components in which the state is zero have no unit but one another.
    typical = jnp.where(
        unit > 0, change * unit, FLOOR_SHARE * jnp.where(unit > 0, 0, tangent).max()
    )
    return reciprocal(rtol * (tangent + FLOOR_SHARE * typical) + ROUNDINGS * eps_of(state) * unit)


def speed_of(
    tolerance: Tolerance | None, scales: Scales | None, span: Scalar, slope: Vector, y: Vector
) -> Scalar:
    """The size of a change in the `slope` at `y`, in tolerances for each unit of time."""
    slope, y = lax.stop_gradient((slope, y))
    if tolerance is None:
        return abs(slope).max() * reciprocal(DEFAULT_RTOL * abs(y).max())
    if scales is None:
        return lax.stop_gradient(tolerance.error_ratio(slope, y, y))
    # A component that has not left zero has no size yet, but for how far the slope would go.
    size = jnp.where(scales.scale(y) > 0, scales.scale(y), UNKNOWN_REACH * abs(slope) * span)
    size = jnp.maximum(abs(y), UNKNOWN_REACH * size)
    return tolerance.error_ratio(slope, size, size)


def with_seeds(step: ScaledStep, start: Vector, end: Vector, unclamped: Vector) -> Vector:
    """`end`, with no zero in a component that only an error under its floor has taken there.

    That would be its end. One that the field drives through zero keeps less at each step, the
    further it overshoots, and so still gets there.
    """
    is_seed = (end == 0) & (abs(unclamped) * eps_of(end) ** 0.75 < start)
    overshoot = jnp.where(is_seed, abs(unclamped), 1)
    kept = jnp.minimum(overshoot, start * (start / jnp.maximum(overshoot, start)))
    rises = when_any(
        is_seed.any(), lambda: step.rate(-step.length, step.start) > 0, jnp.zeros_like(is_seed)
    )
    return jnp.where(is_seed, jnp.where(rises, jnp.maximum(overshoot, start), kept), end)

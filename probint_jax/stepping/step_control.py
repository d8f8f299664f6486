"""Proposes one member's steps, and keeps what their errors have taught."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple, TypeAlias

import jax.numpy as jnp
import numpy as np
from jax import lax

from ..backend import Count, Flag, Scalar, Vector, select, when_any
from ..backend.jaxprs.staging import without_derivatives
from .breakpoints import Breakpoints, Position
from .control import AdaptiveSteps, Controller, StepProposal, limited_after_jump
from .error_test import StepStats, speed_of
from .scales import ScaledStep, Scales, after_trial
from .scheme import Scheme
from .stiffness import ProofOfStiffness, SignsOfStiffness

# A step that passes over a narrow feature is cut to this share of its length.
PULSE_RATIO = 0.3
Slope: TypeAlias = Callable[[Position], Vector]


class ControlState(NamedTuple):
    """The state of the control of a member's steps.

    Attributes:
        ideal: The length that would have suited the last accepted step.
        scales: The sizes that set the components' floors, if `atol` does not.
    """

    proposal: StepProposal
    ideal: Scalar
    scales: Scales | None
    stiffness: SignsOfStiffness | ProofOfStiffness | None


@dataclass(frozen=True)
class StepControl:
    scheme: Scheme
    breakpoints: Breakpoints
    controller: Controller

    @property
    def has_scales(self) -> bool:
        return self.scheme.tolerance is not None and self.scheme.tolerance.atol is None

    @property
    def limits_after_jumps(self) -> bool:
        return self.scheme.method.is_implicit and self.scheme.tolerance is not None

    def init(self, at: Position, slope: Slope) -> ControlState:
        controller, stiffness = self.controller, None
        scales, allowed = Scales.first(at.y) if self.has_scales else None, controller.first()
        if self.limits_after_jumps:
            allowed = limited_after_jump(allowed, self.speed(scales, slope(at), at.y))
        if self.scheme.detects_stiffness and isinstance(controller, AdaptiveSteps):
            proof = ProofOfStiffness(jnp.where(controller.is_last_resort, np.inf, 0 * at.t))
            stiffness = proof if self.scheme.method.is_implicit else SignsOfStiffness(jnp.int32(0))
        proposal = self._propose(at, allowed, jnp.array(False))
        return ControlState(proposal, controller.shortest(at.t), scales, stiffness)

    def end_and_length(self, state: ControlState, at: Position) -> tuple[Scalar, Scalar]:
        """Those of the proposed step. Its length moves only with a breakpoint or a root."""
        stop, (length, hits, *_) = self.breakpoints.time(at.point + 1), state.proposal
        return jnp.where(hits, stop, at.t + length), jnp.where(hits, stop - at.t, length)

    def can_shorten(self, state: ControlState, at: Position) -> Flag:
        return self.controller.can_shorten(at.t, state.proposal)

    def scaled_step(self, state: ControlState, at: Position, slope: Slope) -> ScaledStep | None:
        if state.scales is None or self.scheme.tolerance is None:
            return None
        t, y, length = lax.stop_gradient((at.t, at.y, state.proposal.length))

        def rate(shift: Scalar, y: Vector) -> Vector:
            return slope(Position(at.point, t + length + shift, y))

        elapsed = t + length - lax.stop_gradient(self.breakpoints.time(at.point))
        clock, shortest = abs(self.breakpoints.problem_time(t)), self.controller.shortest(t)
        step = y, length, rate, elapsed, clock, length < 64 * shortest
        return ScaledStep(state.scales, self.scheme.tolerance, *step)

    def updated(
        self,
        state: ControlState,
        stats: StepStats,
        accepted: Flag,
        rejected: Flag,
        at: Position,
        jump: tuple[Flag, Callable[[], Vector]] | None,
    ) -> ControlState:
        """The state after a trial, with a proposal for the step from `at`.

        `jump` says whether the slope may have jumped there, and computes by how much.
        """
        tried = lax.stop_gradient(state.proposal)
        scales = state.scales
        power = self.scheme.error_power
        ideal, allowed = self.controller.adapt(tried, stats.error_ratio, power, state.ideal)
        shorter = jnp.where(stats.steps_over, PULSE_RATIO * tried.length, ideal)
        allowed = jnp.where(accepted, allowed, jnp.where(rejected, shorter, tried.allowed))
        if scales is not None and stats.scales is not None:
            scales = after_trial(scales, stats.scales, accepted, rejected)
        is_new = accepted | rejected
        if jump is not None:

            def limited() -> Scalar:
                return limited_after_jump(allowed, self.speed(scales, jump[1](), at.y))

            allowed = without_derivatives(lambda: when_any(jump[0], limited, allowed))
            is_new |= jump[0]
        return ControlState(
            select(is_new, self._propose(at, allowed, rejected), state.proposal),
            jnp.where(accepted, ideal, state.ideal),
            scales,
            state.stiffness and state.stiffness.after(stats, accepted, rejected),
        )

    def aimed(self, state: ControlState, t: Scalar, length: Scalar) -> ControlState:
        """The state that proposes a step of this `length` from `t`, if that is positive."""
        length += lax.stop_gradient((t + length) - t - length)
        aimed = state.proposal._replace(length=length, hits_breakpoint=jnp.array(False))
        return state._replace(proposal=select(length > 0, aimed, state.proposal))

    def is_spent(self, state: ControlState, t: Scalar, steps: Count, timed: Count | int) -> Flag:
        """Whether the member has no steps left, or should leave them to the stiff method."""
        is_spent = (
            steps - jnp.minimum(timed, self.controller.max_timed) >= self.controller.max_steps
        )
        if state.stiffness is None:
            return is_spent
        # After a rejection, the next trial is shorter than the steps to come.
        left, length = self.breakpoints.time(self.breakpoints.last) - t, state.proposal.allowed
        return is_spent | state.stiffness.gives_up(steps, left, jnp.maximum(length, state.ideal))

    def speed(self, scales: Scales | None, slope: Vector, y: Vector) -> Scalar:
        return speed_of(self.scheme.tolerance, scales, self.controller.span, slope, y)

    def _propose(self, at: Position, allowed: Scalar, is_retry: Flag) -> StepProposal:
        left = self.breakpoints.time(at.point + 1) - at.t
        return self.controller.propose(*lax.stop_gradient((at.t, left, allowed)), is_retry)

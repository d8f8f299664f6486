"""How a member picks the length of its steps from their errors. None of it has a derivative."""

from typing import NamedTuple, TypeAlias

import jax.numpy as jnp
import numpy as np

from ..backend import Count, Flag, Scalar
from ..backend.vector import rough_power

# A step aims at this share of the length that would just meet the tolerance.
SAFETY = 0.8
# The bounds on the ratio of one length to the one before.
MIN_RATIO, MAX_RATIO = 0.1, 6.0
MIN_TREND = 0.5
# The first trial's share of the span.
FIRST_SHARE = 1e-3
# A stiff method can step over a whole transient with a small error at the far end, which says
# nothing of the values in between. So after a sudden change it moves by this many tolerances.
FIRST_MOVE = 100.0


class StepProposal(NamedTuple):
    """The step to try, and the length that the errors would allow.

    Attributes:
        is_retry: Whether a longer one has been rejected.
    """

    length: Scalar
    hits_breakpoint: Flag
    allowed: Scalar
    is_retry: Flag


class AdaptiveSteps(NamedTuple):
    """The step-size controller, with its bounds on a member's steps over a `span` of time.

    Attributes:
        max_timed: How many of the steps that a switch in time ends do not count in `max_steps`.
        is_last_resort: Whether a stiff method keeps its members, however they fare.
    """

    span: Scalar
    longest: Scalar
    max_steps: Count
    max_timed: Count
    is_last_resort: Flag | np.bool_ = np.False_

    def first(self) -> Scalar:
        return self.span * FIRST_SHARE

    def shortest(self, t: Scalar) -> Scalar:
        eps = float(np.finfo(t.dtype).eps)
        return 4 * eps * abs(t) + self.span * eps**3

    def propose(self, t: Scalar, left: Scalar, allowed: Scalar, is_retry: Flag) -> StepProposal:
        """The step to try from `t`, with a time of `left` to go to the next breakpoint."""
        allowed = jnp.maximum(jnp.minimum(allowed, self.longest), self.shortest(t))
        # A little stretch spares a sliver of a last step.
        stretched = jnp.where(is_retry, allowed, jnp.minimum(allowed * 1.05, self.longest))
        hits = left <= jnp.maximum(stretched, allowed)
        # The length must be the one by which the rounded time moves, or errors would pile up.
        length = jnp.minimum((t + allowed) - t, left)
        return StepProposal(jnp.where(hits, left, length), hits, allowed, is_retry)

    def can_shorten(self, t: Scalar, tried: StepProposal) -> Flag:
        return tried.length > 1.5 * self.shortest(t)

    def adapt(
        self, tried: StepProposal, error_ratio: Scalar, power: int, last_ideal: Scalar
    ) -> tuple[Scalar, Scalar]:
        """The length that would have suited a trial, and the one allowed if that is accepted.

        Where the ideal length is falling it is expected to fall on, as in Gustafsson's controller.
        """
        ratio = jnp.clip(SAFETY * rough_power(error_ratio, -1 / power), MIN_RATIO, MAX_RATIO)
        ideal = tried.length * ratio
        trend = jnp.clip(ideal / last_ideal, MIN_TREND, 1)
        allowed = jnp.where(tried.is_retry, jnp.minimum(ideal, tried.length), ideal) * trend
        # A step that a breakpoint or a root has cut short is no evidence against a longer one.
        is_short = tried.hits_breakpoint | (tried.length < 0.999 * tried.allowed)
        return ideal, jnp.where(is_short & (ratio >= 1), jnp.maximum(ideal, tried.allowed), allowed)


class FixedSteps(NamedTuple):
    """The controller on a mesh: a step goes to the next point, unless a root cuts it short."""

    span: Scalar
    max_steps: Count
    max_timed: int = 0

    def first(self) -> Scalar:
        return jnp.asarray(self.span)

    def shortest(self, t: Scalar) -> Scalar:
        return jnp.zeros_like(t)

    def propose(self, t: Scalar, left: Scalar, allowed: Scalar, is_retry: Flag) -> StepProposal:
        return StepProposal(left, jnp.array(True), allowed, is_retry)

    def can_shorten(self, t: Scalar, tried: StepProposal) -> Flag:
        return jnp.array(False)

    def adapt(
        self, tried: StepProposal, error_ratio: Scalar, power: int, last_ideal: Scalar
    ) -> tuple[Scalar, Scalar]:
        return tried.allowed, tried.allowed


class Lockstep(NamedTuple):
    """The steps of a mesh that all members share, which need no controller."""


Controller: TypeAlias = AdaptiveSteps | FixedSteps


def limited_after_jump(allowed: Scalar, speed: Scalar) -> Scalar:
    """The `allowed` length, cut so that a jump in the slope has a bounded effect.

    `speed` is the size of that jump, in tolerances for each unit of time.
    """
    return jnp.where(allowed * speed > FIRST_MOVE, FIRST_MOVE / speed, allowed)

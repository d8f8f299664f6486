"""When an explicit method should leave a member to a stiff one, and when it need not try."""

from typing import NamedTuple

import jax.numpy as jnp

from ..backend import Count, Flag, Scalar
from .error_test import StepStats
from .status import Status

# Six accepted steps in a row that look stiff reach this score, and so do twelve rejected ones.
CONVINCING = 12
# With fewer steps than this to go, starting again would take longer than going on.
MANY_STEPS = 300
# If the first trials all look stiff and leave this many steps to go, no more evidence is needed.
HOPELESS_STEPS = 300_000
# An explicit step is stable while the fastest mode decays no more than this many times over in it.
STABLE_DECAY = 6


class SignsOfStiffness(NamedTuple):
    """The monitor of an explicit method: how strongly its recent trials suggest stiffness."""

    score: Count

    def after(self, stats: StepStats, accepted: Flag, rejected: Flag) -> "SignsOfStiffness":
        one = accepted.astype(self.score.dtype)
        score = jnp.clip(self.score + jnp.where(stats.looks_stiff, 1 + one, -one), 0, CONVINCING)
        return SignsOfStiffness(jnp.where(accepted | rejected, score, self.score))

    def gives_up(self, steps: Count, left: Scalar, length: Scalar) -> Flag:
        """Whether to stop after these `steps`, with a time of `left` to go in steps of `length`."""
        worthwhile = (MANY_STEPS + 2 * steps).astype(left.dtype)
        is_hopeless = (steps == 0) & (self.score >= 3) & (left > HOPELESS_STEPS * length)
        return is_hopeless | ((self.score >= CONVINCING) & (left > worthwhile * length))

    def needs_other_method(self, status: Count, steps: Count) -> Flag:
        """Whether the member has failed as stiffness could explain."""
        return (status != Status.OK) & (status < Status.CHATTER) & (self.score > 0)


class ProofOfStiffness(NamedTuple):
    """The monitor of a stiff method: how many times over the fastest mode has decayed.

    That is infinite if the method is the last resort, and needs no proof.
    """

    decays: Scalar

    def after(self, stats: StepStats, accepted: Flag, rejected: Flag) -> "ProofOfStiffness":
        assert stats.decay is not None
        return ProofOfStiffness(self.decays + jnp.where(accepted, stats.decay, 0))

    def gives_up(self, steps: Count, left: Scalar, length: Scalar) -> Flag:
        return jnp.array(False)

    def needs_other_method(self, status: Count, steps: Count) -> Flag:
        """Whether the run has not shown that the explicit method would have given up.

        One that has passes that method's test with room to spare, since where nothing is stiff the
        explicit method takes fewer steps.
        """
        enough = STABLE_DECAY * (3 * MANY_STEPS + 1.5 * steps.astype(self.decays.dtype))
        return ~((status == Status.OK) & (self.decays > enough)) & (self.decays != jnp.inf)

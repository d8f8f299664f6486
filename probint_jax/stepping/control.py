"""How a member picks the length of its steps from their errors. None of it has a derivative."""

from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np

from ..backend import Count, Flag, Scalar, select
from ..backend.vector import rough_power

# A step aims at this share of the length that would just meet the tolerance.
SAFETY = 0.9
# The bounds on the ratio of one length to the one before.
LEAST_RATIO, MOST_RATIO = 0.1, 10.0
# The first trial's share of the span.
FIRST_SHARE = 1e-3
# A stiff method can step over a whole transient with a small error at the far end, which says
# nothing of the values in between. So after a sudden change it moves by this many tolerances.
FIRST_MOVE = 100.0


class Pace(NamedTuple):
    """The step to try, and the length that the errors would allow.

    Attributes:
        lands: Whether the step ends on the next point of the mesh.
        is_retry: Whether a longer one has been refused.
    """

    length: Scalar
    lands: Flag
    allowed: Scalar
    is_retry: Flag


class Control(eqx.Module):
    """The bounds on a member's steps, on a span of length `span`."""

    span: Scalar
    longest: Scalar
    most_steps: Count

    def first(self) -> Scalar:
        return self.span * FIRST_SHARE

    def cautious(self, allowed: Scalar, speed: Scalar) -> Scalar:
        """After the slope has changed by `speed`, in tolerances for each unit of time."""
        return jnp.where(allowed * speed > FIRST_MOVE, FIRST_MOVE / speed, allowed)

    def shortest(self, t: Scalar) -> Scalar:
        eps = float(np.finfo(t.dtype).eps)
        return 4 * eps * abs(t) + self.span * eps**3

    def pace(self, t: Scalar, left: Scalar, allowed: Scalar, is_retry: Flag) -> Pace:
        """The step from `t`, with `left` to go to the next point."""
        allowed = jnp.maximum(jnp.minimum(allowed, self.longest), self.shortest(t))
        # A little stretch spares a sliver of a last step.
        stretched = jnp.where(is_retry, allowed, jnp.minimum(allowed * 1.05, self.longest))
        lands = left <= jnp.maximum(stretched, allowed)
        return Pace(jnp.where(lands, left, allowed), lands, allowed, is_retry)

    def after(self, pace: Pace, excess: Scalar, power: int) -> Scalar:
        """The length allowed after a trial whose error was `excess` tolerances."""
        ratio = jnp.clip(SAFETY * rough_power(excess, -1 / power), LEAST_RATIO, MOST_RATIO)
        allowed = pace.length * select(pace.is_retry, jnp.minimum(ratio, 1), ratio)
        # A step that a point cut short is no evidence against a longer one.
        is_cut = pace.lands & (ratio >= 1)
        return jnp.where(is_cut, jnp.maximum(allowed, pace.allowed), allowed)

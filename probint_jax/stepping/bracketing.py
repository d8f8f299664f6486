"""Finds where in a step a condition first crosses zero, by trying parts of that step.

Each probe is the method's own step of that length with the member's own noise, so the method keeps
its order. Positions are times since the start of the step.
"""

from typing import NamedTuple, TypeAlias

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float

from ..backend import Count, Flag, Scalar, eps_of, select

# One entry for each event.
Values: TypeAlias = Float[Array, " events"]
Flags: TypeAlias = Bool[Array, " events"]

# Past this many probes, the secant gives way to bisection.
MOST_SECANTS = 12
# A root gets its derivatives from Newton steps that move nothing else. Each makes one more order
# right, and higher orders are refused.
HIGHEST_ORDER = 3
# The first probe measures the slope.
POLISHING_PROBES = HIGHEST_ORDER + 1


class Bracket(NamedTuple):
    """An interval of a step that encloses the first zero crossing of the conditions.

    No event fires up to `low`. The conditions are `near` there, and `far` at `high`.

    Attributes:
        sides: The sign of each condition at `low`, or of where it is going if it is zero there.
        is_high_newer: Whether the last probe moved `high`, and not `low`.
    """

    low: Scalar
    high: Scalar
    near: Values
    far: Values
    sides: Values
    is_high_newer: Flag
    probes: Count


def fires(directions: np.ndarray, sides: Values, before: Values, after: Values) -> Flags:
    """Which events fire as their conditions go from the values `before` to those `after`."""
    has_crossed = (sides * after < 0) | ((after == 0) & (before != 0))
    return has_crossed & (sides != directions.astype(sides.dtype))


def first_of(flags: Flags) -> Flags:
    """A mask that keeps only the first of the flags that are set."""
    positions = np.arange(len(flags), dtype=np.int32)
    return flags & (positions == jnp.where(flags, positions, len(flags)).min())


def signs_or(values: Values, otherwise: Values) -> Values:
    return jnp.where(values == 0, otherwise, jnp.sign(values))


def narrowed(bracket: Bracket, position: Scalar, values: Values, is_past: Flag) -> Bracket:
    """The bracket with one end moved to a probe: `high` if that `is_past` an event, else `low`."""
    lower = bracket._replace(low=position, near=values, sides=signs_or(values, bracket.sides))
    narrower = select(is_past, bracket._replace(high=position, far=values), lower)
    return narrower._replace(is_high_newer=is_past, probes=bracket.probes + 1)


def newest(bracket: Bracket) -> tuple[Scalar, Values]:
    """The position of the bracket's end that was probed last, and the conditions there."""
    return select(bracket.is_high_newer, (bracket.high, bracket.far), (bracket.low, bracket.near))


def next_probe(
    bracket: Bracket, older: tuple[Scalar, Values], firing: Flags, least: Scalar
) -> Scalar:
    """The position to probe next, by the secant through the last two probes.

    It is kept inside the bracket, and at least `least` from those probes.
    """
    (position, values), (last_position, last_values) = newest(bracket), older
    inward, width = jnp.where(bracket.is_high_newer, -1, 1), bracket.high - bracket.low
    roots = position - values * (position - last_position) / (values - last_values)
    stride = (jnp.where(firing, roots, jnp.inf).min() - position) * inward
    is_good = (stride >= 0) & (stride < width - least) & (bracket.probes < MOST_SECANTS)
    # Where rounding makes the condition flat, growing strides cross that sooner than halving.
    otherwise = jnp.minimum(width / 2, 4 * abs(position - last_position))
    return position + inward * jnp.maximum(jnp.where(is_good, stride, otherwise), least)


class Polish(NamedTuple):
    """Gives a located time its derivative, by Newton steps that move the derivative alone.

    Attributes:
        left: The probes still to make. The first measures `slope`, a little way from the root.
    """

    left: Count
    slope: Scalar

    @staticmethod
    def first_probe(root: Scalar, length: Scalar) -> Scalar:
        gap = eps_of(root) ** 0.5 * length
        return jnp.where(root > gap, root - gap, root + gap)

    def after(
        self, root: Scalar, at_root: Scalar, probe: Scalar, value: Scalar
    ) -> tuple["Polish", Scalar]:
        """The updated polish and the next position to probe, after a `probe` found `value`."""
        is_first, fixed = self.left == POLISHING_PROBES, lax.stop_gradient(value)
        measured = (at_root - fixed) / (root - lax.stop_gradient(probe))
        slope = jnp.where(is_first, measured, self.slope)
        is_usable = (abs(self.slope) > 0) & (abs(self.slope) < np.inf) & ~is_first
        shift = jnp.where(is_usable, value - fixed, 0) / jnp.where(is_usable, self.slope, 1)
        return Polish(self.left - 1, slope), jnp.where(is_first, root, probe - shift)

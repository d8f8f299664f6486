"""The derivative in the times of switches that coincide.

Between two switches at the same time lies a step of length zero, and the derivative needs the field
after the one and before the other. No value of t gives that. But each switch can be turned on its
own, and its switching function says how fast its time moves.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int

from ..backend import Count, Scalar, Vector, eps_of, finite_or_zero, while_needed
from ..backend.derivatives.singular import with_finite_slopes, with_unknown_slope
from ..backend.jaxprs.staging import without_derivatives
from ..backend.vector import with_row
from .switches import Flags, Modes, Moment, Switches, Values

# Each switch that turns takes a row in a table of fields, which has about this many numbers.
MAX_NUMBERS, MIN_ROWS = 2**14, 16


def turning(switches: Switches, modes: Modes, after: Moment) -> Flags:
    """Which entries have left their `modes`, by crossing zero, by the moment `after`."""
    changed = switches.have_changed(modes, switches.modes(after))
    return changed & (switches.functions(lax.stop_gradient(after), modes) <= 0)


def missed_change(
    switches: Switches,
    modes: Modes,
    turns: Flags,
    after: Moment,
    slope: Vector,
) -> Vector:
    """A zero change of the state, whose tangent corrects for switches that turn together.

    That tangent is what is missed by moving the switches' times along with `after`. The state comes
    there with `slope`, in the problem's own time.
    """

    def functions(at: Moment) -> Values:
        return with_finite_slopes(lambda at: switches.functions(at, modes), at)

    def rate(is_locked: Flags) -> Vector:
        return switches.rate(after.field_time, after.y, modes, ~is_locked)

    def speeds() -> Values:
        one: Scalar = jnp.ones_like(after.t)
        return jax.jvp(functions, (after,), (Moment(one, one, slope),))[1]

    rows = min(len(turns), max(MIN_ROWS, MAX_NUMBERS // len(after.y)))
    ranks = jnp.where(turns, jnp.cumsum(turns, dtype=np.int32), 0)
    rates = without_derivatives(lambda: _rates(rate, jnp.minimum(ranks, rows), rows, after.y))
    changes, rounding = rates[:-1] - rates[1:], 64 * eps_of(rates) * abs(rates[1:])
    changes = jnp.where(
        (np.arange(rows)[:, None] < ranks.max()) & (abs(changes) > rounding), changes, 0
    )
    gaps, slowness = jnp.where(turns, functions(after), 0), 1 / without_derivatives(speeds)
    delays = (lax.stop_gradient(gaps) - gaps) * finite_or_zero(slowness)
    ranked = jnp.zeros(rows + 1, delays.dtype).at[ranks].add(delays, mode="drop")[1:]
    change = (ranked[:, None] * finite_or_zero(changes)).sum(axis=0)
    if rows == len(turns):
        return change
    # Those that have no row of their own cannot be told apart, which matters if they make a jump.
    makes_jump = abs(changes[-1]).max() > eps_of(gaps) ** 0.5 * abs(rates).max()
    return change + with_unknown_slope(makes_jump & (ranks.max() > rows), gaps.sum())


def _rates(
    rate: Callable[[Flags], Vector],
    ranks: Int[Array, " functions"],
    rows: int,
    like: Vector,
) -> Float[Array, "rows size"]:
    """The field before any switch has turned, and then after those of each rank in turn."""

    def turn(carry: tuple[Count, Array]) -> tuple[Count, Array]:
        done, rates = carry
        return done + 1, with_row(done, rates, rate(ranks > done))

    start = jnp.int32(0), jnp.zeros((rows + 1, len(like)), like.dtype)
    return while_needed(lambda x: x[0] <= ranks.max(), turn, start)[1]

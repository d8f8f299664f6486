"""Finds the first place on a step's path at which any of some functions crosses zero.

Windows of the path are cleared from its start onwards. A window is *resolved* once bounds show that
each function either keeps its sign there or is monotone, so that the values at its ends tell all.
The first resolved window with a crossing is then narrowed down to the resolution of the time.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax

from ...backend import Count, Flag, Scalar, eps_of, finite_or_zero, select, while_needed
from ...switching.enclosure import Bounds
from ...switching.switches import Flags, Values

# A function without bounds is sampled. Its windows lie between these shares of the step, and are
# so short that each value is foreseen by the line through the two before it.
FINEST_SAMPLE, COARSEST_SAMPLE = 2.0**-10, 2.0**-6
# Bounds that are this many times wider than the values are *loose*. After this many windows have
# been refused for such bounds, which is more than a pole takes, they are taken to be useless, as
# for x·y − y·x.
LOOSE, MAX_LOOSE = 1e6, 128
# After this many windows the step ends where the search has got to.
MAX_WINDOWS = 10_000
# Past this many probes, the secant gives way to bisection.
MAX_SECANTS = 12


class Bracket(NamedTuple):
    """An interval of a step that encloses the first zero crossing of some functions.

    No function has crossed up to `low`. They are `near` there, and `far` at `high`.

    Attributes:
        sides: The sign of each function at `low`, or of where it is going if it is zero there.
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
    """Which functions cross zero in their `directions` as they go from `before` to `after`."""
    has_crossed = (sides * after < 0) | ((after == 0) & (before != 0))
    return has_crossed & (sides != directions.astype(sides.dtype))


def first_of(flags: Flags) -> Flags:
    """A mask that keeps only the first of the flags that are set."""
    positions = np.arange(len(flags), dtype=np.int32)
    return flags & (positions == jnp.where(flags, positions, len(flags)).min())


def signs_or(values: Values, otherwise: Values) -> Values:
    return jnp.where(values == 0, otherwise, jnp.sign(values))


def not_zero(values: Values) -> Values:
    """Switching functions, for which zero counts as positive."""
    return jnp.where(values == 0, np.finfo(values.dtype).tiny, values)


def time_tolerance(t: Scalar, length: Scalar) -> Scalar:
    """How closely a root is located, in a step of this `length` from `t`."""
    return 2 * eps_of(t) * lax.stop_gradient(abs(t) + length)


def narrowed(bracket: Bracket, position: Scalar, values: Values, is_past: Flag) -> Bracket:
    """The bracket with one end moved to a probe: `high` if that `is_past` a root, else `low`."""
    lower = bracket._replace(low=position, near=values, sides=signs_or(values, bracket.sides))
    narrower = select(is_past, bracket._replace(high=position, far=values), lower)
    return narrower._replace(is_high_newer=is_past, probes=bracket.probes + 1)


def newest(bracket: Bracket) -> tuple[Scalar, Values]:
    """The position of the bracket's end that was probed last, and the values there."""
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
    is_good = (stride >= 0) & (stride < width - least) & (bracket.probes < MAX_SECANTS)
    # Where rounding makes the condition flat, growing strides cross that sooner than halving.
    otherwise = jnp.minimum(width / 2, 4 * abs(position - last_position))
    return position + inward * jnp.maximum(jnp.where(is_good, stride, otherwise), least)


class RootFunctions(NamedTuple):
    """The functions to search along a step, with their bounds.

    A position is the time since the step's start.

    Attributes:
        bounds: Encloses them between two positions, and their slopes in the share of the step.
        pieces: The number of equal parts of the step, each of which has bounds of its own.
        is_ignored: Which functions need not be resolved.
        is_flat: Which start on zero without a slope. The path's own error may give them either
            sign at first, so their first window is sampled.
        time_tolerance: How closely a crossing is located.
    """

    values: Callable[[Scalar], Values]
    bounds: Callable[[Scalar, Scalar], Bounds]
    pieces: int
    directions: np.ndarray
    is_ignored: Flags
    is_flat: Flags
    length: Scalar
    time_tolerance: Scalar

    def firing(self, bracket: Bracket) -> Flags:
        return fires(self.directions, bracket.sides, bracket.near, bracket.far)


class Crossing(NamedTuple):
    """The result of the search of a step, which ends at `bracket.high`.

    If any function is NaN there, the search has failed.

    Attributes:
        sizes: The largest size that was seen of each function.
    """

    bracket: Bracket
    sizes: Values


class _March(NamedTuple):
    """The state of the search as it clears windows from the step's start.

    `bracket` is the last resolved window, `trends` its slopes, and `stride` the next width.
    """

    bracket: Bracket
    trends: Values
    sizes: Values
    stride: Scalar
    loose: Count
    is_on: Flag


def first_crossing(
    functions: RootFunctions, values: Values, sides: Values, is_wanted: Flag
) -> Crossing:
    """Brackets the first zero crossing of the `functions` in the step, if there is one.

    `values` are the functions at the step's start, and `sides` the signs to which they are going.
    """
    zero, count = jnp.zeros_like(functions.length), jnp.int32(0)
    bracket = Bracket(zero, zero, values, values, sides, jnp.array(True), count)
    is_on = is_wanted & (functions.length > 0) & ~functions.is_ignored.all()
    start = _March(bracket, jnp.zeros_like(values), abs(values), functions.length, count, is_on)
    end = while_needed(lambda x: x.is_on, lambda x: _marched(functions, x), start)
    high = jnp.where(is_on, end.bracket.high, functions.length)
    bracket = end.bracket._replace(high=high, probes=count)
    return Crossing(_located(functions, bracket, is_on), end.sizes)


def _marched(functions: RootFunctions, march: _March) -> _March:
    last = march.bracket
    low, near, sides = last.high, last.far, signs_or(last.far, last.sides)
    high = jnp.minimum(low + jnp.maximum(march.stride, functions.time_tolerance), functions.length)
    for piece in range(1, functions.pieces):
        joint = functions.length * (piece / functions.pieces)
        high = jnp.where(low < joint, jnp.minimum(high, joint), high)
    far, bounds, width = functions.values(high), functions.bounds(low, high), high - low
    share, window = width / functions.length, last._replace(low=low, high=high, near=near, far=far)

    (least, most, _), (falls, rises, _) = bounds.values, bounds.slopes
    # A slope that is bounded on one side alone may belong to a pole, and then says nothing.
    is_smooth = (falls > -np.inf) & (rises < np.inf)
    is_monotone = is_smooth & ((falls >= 0) | (rises <= 0))
    stays_above = (least > 0) | (is_smooth & (near + jnp.minimum(falls, 0) * share > 0))
    stays_below = (most < 0) | (is_smooth & (near + jnp.maximum(rises, 0) * share < 0))
    is_bounded = (is_monotone | stays_above | stays_below) & ~bounds.is_crude

    is_loose = ~(most - least <= LOOSE * jnp.maximum(abs(near), abs(far))) & ~is_bounded
    is_sampled = bounds.is_crude | (is_loose & (march.loose >= MAX_LOOSE))
    surprise = abs(far - near - march.trends * width)
    room = jnp.maximum(jnp.minimum(abs(near), abs(far)) / 4, abs(far - near) / 8)
    is_short, is_finest = (share <= 1.001 * x for x in (COARSEST_SAMPLE, FINEST_SAMPLE))
    is_foreseen = (is_short & (surprise <= room) & (low > 0)) | is_finest
    is_resolved = jnp.where(is_sampled, is_foreseen, is_bounded)
    is_resolved |= functions.is_ignored | (functions.is_flat & is_short & (low == 0))
    moves = is_resolved.all() | (march.stride <= functions.time_tolerance)

    bracket = select(moves, window._replace(sides=sides), last)._replace(probes=last.probes + 1)
    has_ended = functions.firing(bracket).any() | jnp.isnan(far).any() | (high >= functions.length)
    stride = jnp.where(moves, 2 * jnp.maximum(width, march.stride), width / 4)
    longest = functions.length * jnp.where(bracket.high > 0, COARSEST_SAMPLE, FINEST_SAMPLE)
    return _March(
        bracket,
        jnp.where(moves, (far - near) / width, march.trends),
        jnp.maximum(march.sizes, finite_or_zero(abs(far))),
        jnp.where((is_sampled & ~functions.is_ignored).any(), jnp.minimum(stride, longest), stride),
        march.loose + (is_loose & ~is_resolved & ~is_sampled).any(),
        ~(moves & (has_ended | (bracket.probes >= MAX_WINDOWS))),
    )


def _located(functions: RootFunctions, window: Bracket, is_wanted: Flag) -> Bracket:
    def is_open(search: tuple[Bracket, tuple[Scalar, Values]]) -> Flag:
        bracket = search[0]
        is_wide = bracket.high - bracket.low > functions.time_tolerance
        return is_wanted & is_wide & functions.firing(bracket).any()

    def probed(
        search: tuple[Bracket, tuple[Scalar, Values]],
    ) -> tuple[Bracket, tuple[Scalar, Values]]:
        old, older = search
        position = next_probe(old, older, functions.firing(old), functions.time_tolerance / 2)
        values = functions.values(position)
        is_past = fires(functions.directions, old.sides, old.near, values).any()
        return narrowed(old, position, values, is_past), newest(old)

    return while_needed(is_open, probed, (window, (window.low, window.near)))[0]

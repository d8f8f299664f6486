"""The search of one step's path for the first event, switch or end of a slide.

Its functions are the events' conditions, and then the switching functions, which end the step once
they are negative. A position is the time since the step's start.
"""

import functools
from dataclasses import dataclass
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from ...backend import (
    Count,
    Flag,
    Scalar,
    Vector,
    eps_of,
    finite_or_zero,
    only_where,
    when_any,
    with_root_derivatives,
)
from ...backend.derivatives.singular import with_finite_slopes
from ...noise import Interpolant
from ...switching.enclosure import Bounds, Enclosure
from ...switching.inlining import FOR_SLOPES, inlined
from ...switching.intervals import Interval, enclosed, point
from ...switching.switches import Flags, Moment, Values
from ..breakpoints import Position
from .bracketing import (
    Bracket,
    Crossing,
    RootFunctions,
    first_crossing,
    first_of,
    not_zero,
    time_tolerance,
)
from .events import EventLogic, EventState
from .modes import LockedField, ModeState

# A root gets its derivatives from Newton steps that move nothing else. Each makes one more order
# right, and higher orders are refused.
HIGHEST_ORDER = 3
# This many resolutions into a step, the state has moved by more than its rounding.
INSET = 256


class Segment(NamedTuple):
    """A trial step after a `point` of the mesh, from the time `t` to `end`, along `path` to `y`."""

    point: Count
    t: Scalar
    end: Scalar
    length: Scalar
    path: Interpolant
    y: Vector
    allowed: Scalar

    def at(self, position: Scalar) -> Vector:
        return self.path.at(position / jnp.where(self.length > 0, self.length, 1))


class Root(NamedTuple):
    """Where the search has ended the step. None of it has a derivative.

    Attributes:
        is_early: Whether that is a root, or as far as the search got, and not the planned end.
        crossed: The switching functions that have crossed zero there.
        events, rates: The events' part of the search, and their conditions' slopes at the start.
        leader, slowness: The function that sets the time, and the reciprocal of its slope there.
            None without derivatives.
    """

    reach: Scalar
    is_early: Flag
    has_event: Flag
    crossed: Flags
    events: Crossing
    rates: Values
    leader: Flags | None = None
    slowness: Scalar | None = None


@dataclass(frozen=True)
class PathSearch:
    field: LockedField
    events: EventState | None
    modes: ModeState
    segment: Segment

    def first_root(self, is_wanted: Flag, with_derivatives: bool) -> Root:
        if self.events is not None:
            return self._first_root(is_wanted, with_derivatives)
        no, empty, length = jnp.array(False), self.segment.path.start[:0], self.segment.length
        bracket = Bracket(length, length, empty, empty, empty, no, jnp.int32(0))
        none = Root(length, no, no, self.modes.spells < 0, Crossing(bracket, empty), empty)
        if with_derivatives:
            none = none._replace(leader=none.crossed, slowness=jnp.zeros_like(length))
        is_wanted &= (self.modes.spells == 0).any()
        if self.field.is_many:
            is_wanted = when_any(is_wanted, self._comes_near, no)
        return when_any(is_wanted, lambda: self._first_root(is_wanted, with_derivatives), none)

    def located(self, root: Root, is_wanted: Flag) -> tuple[Scalar, Vector]:
        """The position and the state at the root, with their derivatives, if it `is_wanted`."""

        def implicit(slowness: Scalar) -> tuple[Scalar, Vector]:
            position = with_root_derivatives(
                lambda x: -slowness * self._leading(root.leader, x), root.reach, HIGHEST_ORDER
            )
            return position, self._state(position)

        if root.slowness is None:
            return root.reach, self._state(root.reach)
        guarded = functools.partial(only_where, is_wanted, implicit, root.slowness)
        return when_any(is_wanted, guarded, (root.reach, jnp.zeros_like(self.segment.path.start)))

    def _comes_near(self) -> Flag:
        """Whether a function may be zero in a box round the whole path, which is quick to tell."""
        (_, t, end, _, path, y, _), modes = self.segment, self.modes
        ends, bulge = (path.start, y), path.bulge()
        box = Interval(jnp.minimum(*ends) - bulge, jnp.maximum(*ends) + bulge)
        jaxpr, constants = inlined(FOR_SLOPES, self._locked_values, t, path.start)
        found = enclosed(jaxpr, [*map(point, constants), Interval(t, end), box])
        is_clear = jnp.concatenate([x.low >= 0 for x in found]) | (modes.spells > 0)
        return ~is_clear.all() | self.field.sliding(modes).any()

    def _first_root(self, is_wanted: Flag, with_derivatives: bool) -> Root:
        (functions, values, sides, rates), count = self._functions(), len(self.field.scheme.events)
        crossing = first_crossing(functions, values, sides, is_wanted)
        bracket, firing = crossing.bracket, functions.firing(crossing.bracket)
        is_early = firing.any() | (bracket.high < self.segment.length)
        of_events = jax.tree.map(lambda x: x[:count] if x.ndim else x, crossing)
        root = Root(bracket.high, is_early, firing[:count].any(), firing[count:], of_events, rates)
        if not with_derivatives:
            return root
        # A condition may jump at a switch, and then it is the switch that sets the time.
        tiny = np.finfo(values.dtype).tiny
        has_come_to_zero = (bracket.far <= tiny) & (crossing.sizes > tiny)
        is_met = (np.arange(len(values)) >= count) & (firing | has_come_to_zero)
        leader = first_of(jnp.where(is_met.any(), is_met, firing)) & firing.any()
        measure = functools.partial(self._slowness, crossing, leader, is_met.any())
        slowness = when_any(firing.any(), measure, jnp.zeros_like(root.reach))
        return root._replace(leader=leader, slowness=slowness)

    def _functions(self) -> tuple[RootFunctions, Values, Values, Values]:
        """The functions to search, their first values, their headings, and the events' slopes."""
        (point, t, end, length, path, *_), field, events = self.segment, self.field, self.events
        count, resolution = len(field.scheme.events), time_tolerance(t, length)
        is_switch = np.arange(count + len(self.modes.spells)) >= count
        is_free, is_sliding = (
            jnp.pad(x, (count, 0)) for x in (self.modes.spells > 0, field.sliding(self.modes))
        )

        def unlevelled(position: Scalar) -> Values:
            return self._values(
                jnp.where(position < length, t + position, end), self._state(position)
            )

        # A test of equality, as inside `%`, can put a function far below zero at one point.
        inset = jnp.minimum(INSET * resolution, length)
        first, inside = lax.map(unlevelled, jnp.stack([0 * inset, inset]))
        first = jnp.where(is_switch & ~(first >= 0) & ~(inside <= first), inside, first)
        # What rounding or drift has left below zero counts as zero. A share that is out ends at
        # once.
        levels = jnp.where((first < 0) & ~is_sliding, first, 0)
        levels = levels if events is None else _with_first(events.levels, levels)

        def levelled(values: Values) -> Values:
            values = jnp.where(is_free | (is_switch & jnp.isnan(values)), 1, values - levels)
            return jnp.where(is_switch, not_zero(values), values)

        enclosure = Enclosure(self._locked_values, t, length, path.polynomials())

        def bounds(low: Scalar, high: Scalar) -> Bounds:
            found = enclosure.between(low / length, high / length).lowered(levels)
            found = found.lowered(-np.finfo(t.dtype).tiny * is_switch.astype(t.dtype))
            return found._replace(is_crude=found.is_crude | is_sliding)

        starts, sides = levelled(jnp.where(is_sliding, abs(first), first)), jnp.ones_like(first)
        # One that keeps coming back at once may be leaving a slide, which it does without a slope.
        is_flat, rates = jnp.pad(self.modes.repeats >= 2, (count, 0)), first[:0]
        directions = np.full(len(first), -1)
        if events is not None:
            logic = EventLogic(field.scheme.events)
            slope = field.slope(self.modes, Position(point, t, path.start))
            rates = jax.jvp(field.conditions, (t, path.start), (jnp.ones_like(t), slope))[1]
            starts = _with_first(events.values, starts)
            sides = _with_first(logic.headings(events, rates), sides)
            is_flat = _with_first((events.values == 0) & ~(abs(rates) > 0), is_flat)
            directions[:count] = logic.directions
        is_ignored = is_free | (is_switch & jnp.isnan(first))
        functions = RootFunctions(
            lambda x: levelled(unlevelled(x)), bounds, enclosure.pieces, directions, is_ignored,
            is_flat, length, resolution,
        )  # fmt: skip
        return functions, starts, sides, rates

    def _values(self, t: Scalar, y: Vector) -> Values:
        field, point = self.field, self.segment.point
        functions = field.functions(self.modes, point, field.moment(Position(point, t, y)))
        return jnp.concatenate([field.conditions(t, y), functions])

    def _locked_values(self, t: Scalar, y: Vector) -> list[Values]:
        """The conditions and each switch's functions, in a form that can be bounded."""
        switches, t = self.field.switches, self.field.breakpoints.problem_time(t)
        at, modes = Moment(t, t, y), self.modes.modes
        conditions = [] if self.events is None else [switches.conditions(at, modes)]
        return [*conditions, *switches.function_arrays(at, modes)]

    def _leading(self, leader: Flags | None, position: Scalar) -> Scalar:
        assert leader is not None
        t, y = self.segment.t + position, self.segment.at(position)
        return jnp.where(leader, with_finite_slopes(self._values, t, y), 0).sum()

    def _slowness(self, crossing: Crossing, leader: Flags, is_switch: Flag) -> Scalar:
        """The reciprocal of the slope in time of the function that sets the crossing.

        It is zero if a switching function leaves its zero without a slope, or a share is out at
        once.
        """
        reach, length = crossing.bracket.high, self.segment.length
        leading = functools.partial(self._leading, leader)
        slope = jax.jvp(leading, (reach,), (jnp.ones_like(reach),))[1]
        size, value = (
            jnp.where(leader, x, 0).sum() for x in (crossing.sizes, crossing.bracket.far)
        )
        is_flat = abs(slope) * length < eps_of(slope) ** 0.5 * size
        is_flat |= abs(value) > 1e-3 * abs(slope) * length
        return jnp.where(
            is_switch & is_flat & (reach < 1e-3 * length), 0, finite_or_zero(1 / slope)
        )

    def _state(self, position: Scalar) -> Vector:
        return self.field.scheme.clamped(self.segment.at(position))


def _with_first(first: Values, values: Values) -> Values:
    return jnp.concatenate([first, values[len(first) :]])

"""All that can end a member's step, as functions of the time since the step's start.

They are the events' conditions, the margins of the held switches, and the two pushes that keep a
slide going. A margin or a push ends the step once it is negative.
"""

import functools
import operator
from dataclasses import dataclass

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from ..backend import Flag, Scalar, Vector, eps_of, finite_or_zero, only_where, when_any
from ..backend.derivatives.singular import with_finite_slopes
from ..backend.jaxprs.staging import as_function, stage, zeros_of
from ..noise import Interpolant
from ..switching.enclosure import Bounds, Enclosure
from ..switching.inlining import FOR_SLOPES, inlined
from ..switching.intervals import Interval, enclosed, point
from ..switching.switches import Moment
from .bracketing import HIGHEST_ORDER, Bracket, Flags, Values, first_of
from .crossing import Crossing, Gauge, first_crossing
from .event_tracking import EventReadings, time_tolerance
from .hold import MANY_MARGINS, Cut, Hold, Holder
from .walk_state import Finding, WalkState

# This many resolutions into a step, the state has moved by more than its rounding.
INSET = 256


@dataclass(frozen=True)
class PathSearch:
    """The search of one step's dense output for the first event, switch or end of a slide.

    The step has this `length`, starts from `state`, and follows `path` until the time `end`.
    """

    holder: Holder
    state: WalkState
    path: Interpolant
    length: Scalar
    end: Scalar

    def finding(self, readings: EventReadings | None, is_wanted: Flag, polishes: bool) -> Finding:
        """Finds the first crossing on the path.

        Its leader and slope are worked out only if it `polishes`.
        """
        search = functools.partial(self._finding, readings, is_wanted, polishes)
        if readings is not None or self.holder.slider or self._counts[1] <= MANY_MARGINS:
            return search()
        is_wanted &= when_any(self._watches, self._comes_near, jnp.array(False))
        jaxpr, constants, tree = stage(search)
        staged = functools.partial(as_function(jaxpr, tree), constants)
        return when_any(is_wanted, staged, zeros_of(tree, jaxpr))

    @property
    def _watches(self) -> Flag:
        return ~self.holder.unwatched(self._hold).all()

    def _comes_near(self) -> Flag:
        """Whether a margin may be zero in a box round the whole path, which is quick to tell."""
        t, ends, bulge = self.state.t, (self.state.y, self._state(self.length)), self.path.bulge()
        box = Interval(jnp.minimum(*ends) - bulge, jnp.maximum(*ends) + bulge)
        jaxpr, constants = inlined(FOR_SLOPES, self._held_values, t, self.state.y)
        found = enclosed(jaxpr, [*map(point, constants), Interval(t, self.end), box])
        is_clear = jnp.concatenate([x.low > 0 for x in found])
        return ~(is_clear | self.holder.unwatched(self._hold)).all()

    def _finding(self, readings: EventReadings | None, is_wanted: Flag, polishes: bool) -> Finding:
        gauge, values, sides = self._gauge(readings)
        crossing = first_crossing(gauge, values, sides, is_wanted)
        bracket, count = crossing.bracket, self._counts[0]
        firing = gauge.firing(bracket)
        _, crossed, exits = self._parts(firing)
        is_early = firing.any() | (bracket.high < self.length)
        cut = Cut(bracket.high, is_early, crossed, exits if len(exits) else None)
        of_events: Bracket = jax.tree.map(lambda x: x[:count] if x.ndim else x, bracket)
        found = Finding(cut, of_events, crossing.sizes[:count])
        if not polishes:
            return found
        # A condition may jump at a switch, and then it is the switch that sets the time.
        is_margin = np.arange(len(values)) >= count
        is_met = is_margin & (firing | (bracket.far <= np.finfo(values.dtype).tiny))
        leader = first_of(jnp.where(is_met.any(), is_met, firing)) & firing.any()
        measure = functools.partial(self._slowness, crossing, leader, is_met.any())
        slowness = when_any(firing.any(), measure, jnp.zeros_like(self.length))
        return found._replace(leader=leader, slowness=slowness)

    def cut_at(self, finding: Finding, is_wanted: Flag) -> tuple[Scalar, Vector]:
        """The position and the state at the crossing, with their derivatives, if it `is_wanted`."""

        def y_at(position: Scalar) -> Vector:
            return self.holder.scheme.clamped(self._state(position))

        def polished(slowness: Scalar) -> tuple[Scalar, Vector]:
            def newton(position: Scalar, _: None) -> tuple[Scalar, None]:
                value = self._leading(finding.leader, position)
                return position - (value - lax.stop_gradient(value)) * slowness, None

            position = lax.scan(newton, finding.cut.reach, length=HIGHEST_ORDER)[0]
            return position, y_at(position)

        reach = finding.cut.reach
        if finding.slowness is None:
            return reach, y_at(reach)
        guarded = functools.partial(only_where, is_wanted, polished, finding.slowness)
        return when_any(is_wanted, guarded, (reach, jnp.zeros_like(self.state.y)))

    def _gauge(self, readings: EventReadings | None) -> tuple[Gauge, Values, Values]:
        """The functions to search, their starting values, and the sides to which they are going."""
        state, holder, event_state = self.state, self.holder, self.state.event_state
        (events, _, exits), no = self._counts, jnp.zeros(0, bool)
        is_margin = jnp.asarray(np.arange(sum(self._counts)) >= events)
        first = self._values(state.t, state.y)
        # A test of equality, as inside `%`, can put a margin far below zero at this one point.
        inset = jnp.minimum(INSET * time_tolerance(state.t, self.length), self.length)
        inside = self._values(state.t + inset, holder.scheme.clamped(self._state(inset)))
        first = jnp.where(is_margin & (first < 0) & (inside > first), inside, first)
        is_ignored = is_margin & jnp.isnan(first)
        is_idle = jnp.full(exits, ~self._hold.slide.is_on) if self._hold.slide else no
        is_ignored |= jnp.concatenate(
            [jnp.zeros(events, bool), holder.unwatched(self._hold), is_idle]
        )
        # What rounding or drift has left below zero counts as zero.
        levels = jnp.where(first < 0, first, 0)
        levels = levels if event_state is None else _with_first(event_state.levels, levels)

        def levelled(values: Values) -> Values:
            values = jnp.where(is_ignored | (is_margin & jnp.isnan(values)), 1, values - levels)
            return jnp.where(is_margin & (values == 0), np.finfo(values.dtype).tiny, values)

        def values(position: Scalar) -> Values:
            t = jnp.where(position < self.length, state.t + position, self.end)
            return levelled(self._values(t, holder.scheme.clamped(self._state(position))))

        enclosure = Enclosure(self._held_values, state.t, self.length, self.path.polynomials())

        def bounds(low: Scalar, high: Scalar) -> Bounds:
            found = enclosure.between(low / self.length, high / self.length)
            ranges, slopes = (
                Interval(jnp.pad(x.low, (0, exits)), jnp.pad(x.high, (0, exits))) for x in found[:2]
            )
            is_crude = np.pad(found.is_crude, (0, exits), constant_values=True)
            is_crude |= ~is_margin & self._has_free_condition
            return Bounds(Interval(ranges.low - levels, ranges.high - levels), slopes, is_crude)

        starts, sides, is_flat = levelled(first), jnp.ones_like(first), jnp.zeros(len(first), bool)
        if event_state is not None and readings is not None:
            starts, sides = (
                _with_first(event_state.values, starts),
                _with_first(readings.sides, sides),
            )
            is_flat = _with_first((event_state.values == 0) & ~(abs(readings.rates) > 0), is_flat)
        directions = np.full(len(first), -1)
        directions[:events] = [event.direction for event in holder.scheme.events]
        gauge = Gauge(
            values, bounds, enclosure.pieces, directions, is_ignored, is_flat, self.length,
            time_tolerance(state.t, self.length),
        )  # fmt: skip
        return gauge, starts, sides

    def _values(self, t: Scalar, y: Vector) -> Values:
        holder, hold = self.holder, self._hold
        at = holder.moment(self.state.point, t, y)
        parts = [
            holder.scheme.conditions(holder.args, at.t, y),
            holder.switches.margins(at, hold.outcomes),
        ]
        if (slider := holder.slider) and (slide := hold.slide):
            own = slide, hold.outcomes, holder.free(hold), at, holder.inflow(self.state.point)
            pushes = functools.partial(only_where, slide.is_on, lambda: slider.pushes(*own))
            parts.append(when_any(slide.is_on, pushes, jnp.ones(2, y.dtype)))
        return jnp.concatenate(parts)

    def _held_values(self, t: Scalar, y: Vector) -> list[Values]:
        """The conditions and each switch's margins, as smooth functions."""
        switches, held = self.holder.switches, self._hold.outcomes
        t = self.holder.course.problem_time(t)
        conditions = [switches.conditions(Moment(t, t, y), held)] if self._counts[0] else []
        return [*conditions, *switches.margin_arrays(Moment(t, t, y), held)]

    def _leading(self, leader: Flags | None, position: Scalar) -> Scalar:
        assert leader is not None
        values = with_finite_slopes(self._values, self.state.t + position, self._state(position))
        return jnp.where(leader, values, 0).sum()

    def _slowness(self, crossing: Crossing, leader: Flags, is_margin: Flag) -> Scalar:
        """The reciprocal of the slope in time of the function that sets the crossing.

        It is zero if a margin leaves its zero without a slope.
        """
        reach, size = crossing.bracket.high, jnp.where(leader, crossing.sizes, 0).sum()
        leading = functools.partial(self._leading, leader)
        slope = jax.jvp(leading, (reach,), (jnp.ones_like(reach),))[1]
        is_flat = abs(slope) * self.length < eps_of(slope) ** 0.5 * size
        is_leaving = is_margin & is_flat & (reach < 1e-3 * self.length)
        return jnp.where(is_leaving, 0, finite_or_zero(1 / slope))

    def _state(self, position: Scalar) -> Vector:
        return self.path.at(position / jnp.where(self.length > 0, self.length, 1))

    def _parts(self, flags: Flags) -> list[Flags]:
        return jnp.split(flags, np.cumsum(self._counts[:2]))

    @property
    def _has_free_condition(self) -> Flag | bool:
        free, in_field = self.holder.free(self._hold), self.holder.switches.in_field
        own = (x for number, x in enumerate(free) if number not in in_field)
        return functools.reduce(operator.or_, own, False)

    @property
    def _counts(self) -> tuple[int, int, int]:
        holder = self.holder
        return len(holder.scheme.events), len(holder.switches.owners), 2 * bool(holder.slider)

    @property
    def _hold(self) -> Hold:
        assert self.state.hold is not None
        return self.state.hold


def _with_first(first: Values, values: Values) -> Values:
    return jnp.concatenate([first, values[len(first) :]])

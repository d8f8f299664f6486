"""Locks a member's switches during its steps, and turns them when it reaches one.

Three things keep that from taking for ever. A state that both sides push back to a switch *slides*
along it. An entry that is met again and again without making the field jump is set *free*: it takes
its true mode at every stage, and is left to the control of the error, until it has been quiet for
some steps. So are all the entries of a large switch whose crossings prove slight, as in upwinding.
Whatever else is met again and again without headway is chatter, and ends the member.
"""

import dataclasses
import functools
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Int, PyTree

from ...backend import Count, Flag, Scalar, Vector, eps_of, select, when_any
from ...switching.survey import MANY_ENTRIES
from ...switching.switches import Flags, Modes, Moment, Switches, Values
from ..breakpoints import Breakpoints, Position
from ..scheme import Scheme
from .sliding import Slide, Slider

# Among `MANY_ENTRIES`, a switch is set free after this many slight cuts.
SLIGHT_CUTS = 2
# The quiet steps after which a free entry is locked again: one of many, and one that has stalled.
LONG_SPELL, SHORT_SPELL = 16, 4
# An entry that is met within these shares of the span and of the step has made no headway.
BRIEF_IN_SPAN, BRIEF_IN_STEP = 1e-7, 1e-5
# This many such meetings in a row are a stall.
MAX_BRIEF = 8
# From a change in the slope and a state, to that change in tolerances for each unit of time.
Speed: TypeAlias = Callable[[Vector, Vector], Scalar]


class ModeState(NamedTuple):
    """The state of a member's switches.

    Attributes:
        spells: For each entry, the quiet steps until it is locked again. Zero if it is locked.
        repeats: For each, how often it has been met since the member last made headway.
        slight: For each switch, its slight cuts. Once it has made a jump, it is far below zero.
        is_unlocked: Whether all are free for one trial, since the locked field has gone wild.
        timed: The number of steps that a switch in time has ended.
    """

    modes: Modes
    spells: Int[Array, " functions"]
    repeats: Int[Array, " functions"]
    slight: Int[Array, " switches"]
    is_unlocked: Flag
    timed: Count
    chatters: Flag
    slide: Slide | None


class Cut(NamedTuple):
    """Where a step has ended, or a jump of the state or the clock has come.

    Attributes:
        crossed: The switching functions that have crossed zero there.
        reach, length: How far the step went, and how far its errors would have let it.
        before, after: The moments on the two sides of any jump.
        planned: The moment at which the step would have ended.
        is_whole: Whether any mode may have changed, and not only those that are free.
    """

    crossed: Flags
    reach: Scalar
    length: Scalar
    before: Moment
    after: Moment
    planned: Moment
    is_whole: Flag


@dataclass(frozen=True)
class LockedField:
    """Evaluates the field with one member's switches locked, and updates their `ModeState`."""

    switches: Switches
    scheme: Scheme
    args: PyTree
    breakpoints: Breakpoints

    @functools.cached_property
    def slider(self) -> Slider | None:
        return Slider.of(self.switches) if self.scheme.follows_slides else None

    @property
    def is_many(self) -> bool:
        return bool(self.switches.where(lambda x: x.is_of_state).sum() > MANY_ENTRIES)

    @property
    def is_locked(self) -> bool:
        return any(x.in_field for x in self.switches.all)

    def moment(self, at: Position) -> Moment:
        t = self.breakpoints.problem_time(at.t)
        system = self.scheme.system(None, self.breakpoints.step(at.point, t, t))
        return Moment(t, system.clock(t), at.y)

    def conditions(self, t: Scalar, y: Vector) -> Values:
        return self.scheme.conditions(self.args, self.breakpoints.problem_time(t), y)

    def slope(self, state: ModeState, at: Position) -> Vector:
        return self.breakpoints.slope(self.scheme_at(state, at.point), self.args, at)

    def init(self, at: Position) -> ModeState:
        modes, no = self.switches.modes(self.moment(at)), jnp.array(False)
        zeros = jnp.zeros(len(self.switches.owners), np.int32)
        slight = jnp.zeros(len(self.switches.all), np.int32)
        slide = Slide(zeros > 0, modes) if self.slider else None
        return ModeState(modes, zeros, zeros, slight, no, jnp.int32(0), no, slide)

    def scheme_at(self, state: ModeState, point: Count) -> Scheme:
        """The scheme with the locked field, for a step after `point`."""
        structure, own = self.scheme.structure, jax.tree.leaves(self.args)
        is_free = (state.spells > 0) | (state.is_unlocked & ~self.sliding(state))

        def field(t: Scalar, y: PyTree, args: PyTree) -> PyTree:
            # A `FlowMap` may call the field with other arguments.
            if list(map(id, jax.tree.leaves(args))) != list(map(id, own)):
                return self.scheme.explicit_field(t, y, args)
            at = Moment(t, t, structure.flatten(y))
            if self.slider is None or state.slide is None:
                return structure.unflatten(self.switches.rate(t, at.y, state.modes, is_free))
            rate = self.slider.rate(state.slide, state.modes, is_free, at, self._inflow(point))
            return structure.unflatten(rate)

        return (
            dataclasses.replace(self.scheme, field=field, is_locked=True)
            if self.is_locked
            else self.scheme
        )

    def sliding(self, state: ModeState) -> Flags:
        return jnp.zeros_like(state.spells, bool) if state.slide is None else state.slide.is_active

    def functions(self, state: ModeState, point: Count, at: Moment) -> Values:
        """The switching functions. That of a sliding entry is how far its share is from 0 or 1."""
        values = self.switches.functions(at, state.modes, state.spells > 0)
        if (slider := self.slider) is None or (slide := state.slide) is None:
            return values

        def depths() -> Values:
            blend = slider.blend(slide, state.modes, state.spells > 0, at, self._inflow(point))
            holds = blend.is_solved & slider.has_two_sides(slide, state.modes, at)
            return jnp.where(holds, jnp.minimum(blend.shares, 1 - blend.shares), -1)

        return jnp.where(slide.is_active, when_any(slide.is_active.any(), depths, values), values)

    def updated(self, state: ModeState, point: Count, cut: Cut, speed: Speed) -> ModeState:
        """The state after a `cut`, for the steps that follow `point`."""
        switches, is_free, sliding = self.switches, state.spells > 0, self.sliding(state)
        modes = switches.modes(cut.after, state.modes, (is_free | cut.is_whole) & ~sliding)
        new = state._replace(modes=modes)
        if (slider := self.slider) and (slide := state.slide):
            # A slide shows itself by sending the state back at once. So others pay nothing for it.
            is_sent_back = cut.reach < 1e-3 * cut.length
            inputs = (state.modes, modes), cut.crossed, is_free, (cut.before, cut.after)
            slide, modes, is_followed = when_any(
                cut.is_whole & (sliding | (cut.crossed & is_sent_back)).any(),
                functools.partial(slider.updated, slide, *inputs, self._inflow(point)),
                (slide, modes, jnp.array(True)),
            )
            new = new._replace(modes=modes, slide=slide, chatters=~is_followed)
        return self._counted(state, new, cut, speed)

    def _counted(self, old: ModeState, new: ModeState, cut: Cut, speed: Speed) -> ModeState:
        """`new` with its counts updated, and so which entries are free and whether it chatters."""
        switches, eps, span = self.switches, eps_of(cut.reach), self.breakpoints.span
        is_brief = cut.reach < max(BRIEF_IN_SPAN, 100 * eps) * span
        is_brief &= cut.reach < max(BRIEF_IN_STEP, 1000 * eps) * cut.length
        repeats = jnp.where(is_brief, old.repeats + cut.crossed, 0)
        is_of_state, stalls = switches.where(lambda x: x.is_of_state), repeats > MAX_BRIEF
        jumps, is_slight = when_any(
            stalls.any() | (self.is_many & (cut.crossed & is_of_state).any()),
            functools.partial(self._impact, old, new.modes, cut, speed),
            (jnp.array(False),) * 2,
        )
        jumps = (jumps | self.sliding(new) | self.sliding(old)) & switches.where(
            lambda x: x.can_jump
        )
        has_turned = when_any(
            (old.spells > 0).any(),
            lambda: (old.spells > 0) & (switches.functions(cut.after, old.modes) < 0),
            jnp.zeros_like(stalls),
        )
        spells, slight = jnp.maximum(old.spells, 1) - 1, old.slight
        spells = jnp.where((stalls & ~jumps) | has_turned, SHORT_SPELL, spells)
        if self.is_many:
            met, has_jumped, is_busy = (
                jnp.zeros(len(slight), bool).at[switches.owners].max(x)
                for x in (cut.crossed & is_of_state, cut.crossed & jumps, has_turned)
            )
            slight = jnp.where(met & ~is_slight, jnp.minimum(slight, 0), slight + met)
            slight = jnp.where(has_jumped, -(2**30), slight)
            is_freed = (slight >= SLIGHT_CUTS) & (met | is_busy)
            spells = jnp.where(is_freed[switches.owners], LONG_SPELL, spells)
        # Near the start of a long span, switches may be quick and still make headway.
        elapsed = abs(cut.after.t - self.breakpoints.mesh.times[0])
        return new._replace(
            spells=spells.astype(np.int32),
            repeats=repeats,
            slight=slight,
            timed=old.timed + ((cut.crossed & ~is_of_state).any() & ~is_brief),
            chatters=new.chatters | ((stalls & jumps).any() & (cut.reach <= 1e-2 * elapsed)),
        )

    def _impact(self, old: ModeState, modes: Modes, cut: Cut, speed: Speed) -> tuple[Flag, Flag]:
        """Whether the new `modes` make the field jump, and whether their effect is slight.

        It is slight if over the rest of the planned step it is less than the field's own change.
        """

        def rate(case: Array) -> Vector:
            at = select(case >= 2, cut.planned, cut.before)
            return self.switches.rate(
                *at[1:], select(case & 1 == 1, modes, old.modes), old.spells > 0
            )

        rates = lax.map(rate, jnp.arange(4))
        jump, effect, change = (
            speed(rates[i] - rates[j], cut.before.y) for i, j in ((1, 0), (3, 2), (2, 0))
        )
        return ~(jump * cut.length < 0.5), effect <= change

    def _inflow(self, point: Count) -> Vector | float:
        return 0.0 if self.breakpoints.inflows is None else self.breakpoints.inflows.at(point)

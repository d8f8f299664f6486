"""Holds a member's switches during its steps, and turns them when it reaches one.

Three things keep that from taking for ever. A state that both sides push back to a switch *slides*
along it, with Filippov's blend of their fields. A switch with many entries whose crossing makes no
jump, as in upwinding, is set *free*: it takes its own outcome at every stage, and is left to the
control of the error. So is one that is met again and again without headway. A free switch is held
again once it has been quiet for some steps.
"""

import dataclasses
import functools
from dataclasses import dataclass
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Int, PyTree

from ..backend import Count, Flag, Scalar, Vector, select
from ..switching.switches import Chosen, Moment, Outcomes, Switches
from .course import Course
from .scheme import Scheme
from .sliding import Slide, Slider

# Switches of the state with more margins than this, in all, may be set free if they make no jump.
MANY_MARGINS = 32
# The quiet steps after which a free switch is held again: one of many, and one that has stalled.
LONG_SPELL, SHORT_SPELL = 16, 4
# A switch that is met within these shares of the span and of the step has made no headway.
BRIEF_IN_SPAN, BRIEF_IN_STEP = 1e-7, 1e-5
# This many such cuts in a row, and two more for each margin up to `MANY_MARGINS`, are a stall.
MOST_BRIEF = 8
# What a step adds to the score of chatter if a stalled switch turns in it. Any other takes one off.
CHATTER_WEIGHT = 8


class Hold(NamedTuple):
    """The state of a member's switches.

    Attributes:
        spells: For each switch, the quiet steps until it is held again. Zero if it is held.
        is_loose: Whether all are free for one trial, since the held field has gone wild.
        brief: The number of cuts in a row that have made no headway.
        has_stalled: Whether a switch with a jump is free because of that.
        timed: The number of steps that a switch in time has ended.
    """

    outcomes: Outcomes
    spells: Int[Array, " switches"]
    is_loose: Flag
    brief: Count
    has_stalled: Flag
    chatter: Count
    timed: Count
    slide: Slide | None

    @property
    def chatters(self) -> Flag:
        return self.chatter > 4 * CHATTER_WEIGHT


class Cut(NamedTuple):
    """Where a member's pending step ends, as the time since its start.

    Attributes:
        is_early: Whether that is where the search has stopped, and not the planned end.
        crossed: The margins that have crossed zero there.
        exits: Whether a slide ends there, to its first side and to its second.
    """

    reach: Scalar
    is_early: Flag
    crossed: Bool[Array, " margins"]
    exits: Bool[Array, " 2"] | None


@dataclass(frozen=True)
class Holder:
    """Evaluates the field with one member's switches held, and updates their `Hold`."""

    switches: Switches
    scheme: Scheme
    args: PyTree
    course: Course

    @functools.cached_property
    def slider(self) -> Slider | None:
        return Slider.of(self.switches, self.scheme.structure.size, self.course.sign)

    def moment(self, point: Count, t: Scalar, y: Vector) -> Moment:
        """The `Moment` in the problem's own time, for a time `t` along the run after `point`."""
        t = self.course.problem_time(t)
        return Moment(t, self.scheme.system(self.args, self.course.step(point, t, t)).clock(t), y)

    def begin(self, at: Moment) -> Hold:
        outcomes, zero, no = self.switches.outcomes(at), jnp.int32(0), jnp.array(False)
        spells = jnp.zeros(len(outcomes), np.int32)
        slide = self.slider.idle(outcomes) if self.slider else None
        return Hold(outcomes, spells, no, zero, no, zero, zero, slide)

    def held_scheme(self, hold: Hold, point: Count) -> Scheme:
        """The scheme with the held field, for a step after `point`."""
        structure, own = self.scheme.structure, jax.tree.leaves(self.args)

        def field(t: Scalar, state: PyTree, args: PyTree) -> PyTree:
            # A `FlowMap` may call the field with other arguments.
            if list(map(id, jax.tree.leaves(args))) != list(map(id, own)):
                return self.scheme.field(t, state, args)
            return structure.unflatten(self.rate(hold, point, t, structure.flatten(state)))

        return (
            dataclasses.replace(self.scheme, field=field) if self.switches.in_field else self.scheme
        )

    def rate(self, hold: Hold, point: Count, t: Scalar, y: Vector) -> Vector:
        """The field with its switches held, without any infusions.

        `t` is the time as the field sees it.
        """
        is_free = [x | hold.is_loose for x in self.free(hold)]
        if self.slider is None or hold.slide is None:
            return self.switches.rate(t, y, hold.outcomes, is_free)
        return self.slider.rate(hold.slide, hold.outcomes, is_free, t, y, self.inflow(point))

    def inflow(self, point: Count) -> Vector | float:
        return 0.0 if self.course.inflows is None else self.course.inflows.at(point)

    def free(self, hold: Hold) -> list[Flag]:
        return [hold.spells[index] > 0 for index in range(len(hold.outcomes))]

    def unwatched(self, hold: Hold) -> Bool[Array, " margins"]:
        """Which margins the search ignores: those of switches that are free or sliding."""
        flags: Chosen = self.free(hold)
        if self.slider is not None and hold.slide is not None:
            flags = list(map(jnp.logical_or, flags, self.slider.entries(hold.slide, hold.outcomes)))
        return self.switches.of_margins(flags)

    def refreshed(self, hold: Hold, at: Moment, is_whole: Flag) -> Hold:
        """`hold` with the true outcomes of its free switches, or of all if it `is_whole`."""
        is_free = [x | is_whole for x in self.free(hold)]
        outcomes = self.switches.outcomes(at, hold.outcomes, is_free)
        slide = hold.slide and hold.slide._replace(surface=hold.slide.surface & ~is_whole)
        return hold._replace(outcomes=outcomes, slide=slide)

    def counted(self, old: Hold, new: Hold, cut: Cut, length: Scalar, jump: Scalar) -> Hold:
        """`new` with its counts of stalls and chatter updated, and so which switches are free.

        The step was taken under `old`, with a planned `length`. Over such a step, the field's jump
        at the cut would be worth `jump` tolerances.
        """
        owners, span = (
            self.switches.owners,
            self.course.time(self.course.last) - self.course.time(0),
        )
        is_of_state, is_periodic = self._of_state[owners], self._periodic[owners]
        is_timed = (cut.crossed & ~is_of_state).any()
        is_soon = cut.reach < BRIEF_IN_SPAN * span
        is_brief = is_soon & (cut.crossed & is_periodic & ~is_of_state).any()
        is_brief |= is_soon & (cut.reach < BRIEF_IN_STEP * length) & (cut.crossed.any() & ~is_timed)
        is_spell = (old.spells > 0).any()
        brief = jnp.where(is_brief, old.brief + 1, 0)
        stalls = brief > MOST_BRIEF + 2 * min(len(owners), MANY_MARGINS)
        is_needless = (jump < 0.5) & ~is_timed & (is_of_state.sum() > MANY_MARGINS)

        met = jnp.stack([x.any() for x in self.switches.of_entries(cut.crossed)])
        turned = jnp.stack(
            [(a != b).any() for a, b in zip(old.outcomes, new.outcomes, strict=True)]
        )
        has_stalled = (old.has_stalled & is_spell) | (stalls & ~(jump < 0.5))
        is_busy = (met & (stalls | is_needless)) | (turned & (old.spells > 0))
        spell = jnp.where(has_stalled | stalls, SHORT_SPELL, LONG_SPELL).astype(np.int32)
        is_busy = (self._follows & is_busy[None]).any(axis=1)
        is_chatter = has_stalled & (is_busy & self._of_state).any()
        return new._replace(
            spells=jnp.where(is_busy, spell, jnp.maximum(old.spells - 1, 0)),
            brief=brief,
            has_stalled=has_stalled,
            chatter=jnp.where(
                is_chatter, old.chatter + CHATTER_WEIGHT, jnp.maximum(old.chatter, 1) - 1
            ),
            timed=old.timed + (is_timed & ~is_brief),
        )

    def jump(self, old: Hold, new: Hold, at: Moment) -> Vector:
        """The change in the field from one set of outcomes to the other."""

        def rate(is_new: Flag) -> Vector:
            outcomes = select(is_new, new.outcomes, old.outcomes)
            return self.switches.rate(at.field_time, at.y, outcomes, self.free(old))

        before, after = jax.vmap(rate)(jnp.array([False, True]))
        return after - before

    def slid(self, old: Hold, new: Hold, cut: Cut, point: Count, at: Moment) -> Hold:
        """`new` with any sliding mode that starts or ends at the cut.

        Where a slide ends, the outcomes are those of the side to which the state leaves.
        """
        assert self.slider is not None and old.slide is not None and cut.exits is not None
        slide = self.slider.entered(
            old.outcomes, new.outcomes, self.free(old), cut.crossed, at, self.inflow(point)
        )
        enters = slide.is_on & ~old.slide.is_on
        new = select(enters, new._replace(outcomes=old.outcomes, slide=slide), new)
        side = self.slider.side(old.slide, old.outcomes, cut.exits[1])
        leaves = cut.exits.any() & ~cut.crossed.any()
        return new._replace(outcomes=select(leaves, side, new.outcomes))

    @functools.cached_property
    def _of_state(self) -> np.ndarray:
        return np.array([x.is_of_state for x in self.switches.all])

    @functools.cached_property
    def _periodic(self) -> np.ndarray:
        return np.array([x.operation.is_periodic for x in self.switches.all])

    @functools.cached_property
    def _follows(self) -> np.ndarray:
        """A matrix whose entry (i, j) says whether switch i must be free whenever j is.

        That is so if i is j, or depends on its outcome.
        """
        every = list(enumerate(self.switches.all))
        return np.array([[j == i or j in x.upstream for j, _ in every] for i, x in every])

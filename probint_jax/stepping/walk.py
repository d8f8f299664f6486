"""One member's way from point to point of its mesh, in steps that it picks itself.

A turn either tries a step, or saves a value. A value is saved by taking the first part of the step
in which it lies, so saves never change the path. Both run the same code, which lets members that
are at different stages run side by side. Times are multiplied by the span's sign, so they rise.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, PyTree

from ..backend import Count, Entry, Flag, Scalar, Vector, is_finite, row_of, select, when_any
from ..noise import Memory
from .control import Control, Pace
from .course import Course
from .saves import Queue
from .scheme import Scheme
from .status import Status
from .stiffness import scored, should_give_up


class Place(NamedTuple):
    """Where a member is.

    Attributes:
        point: The last point of the mesh that it has reached.
        steps, saves: How many it has taken, and made.
        ahead: The end of an accepted step that the member holds until its saves are made.
        onward: The length allowed for the step after that one.
        ideal: The length that would have suited the last accepted step.
        stiffness: How strongly the recent trials suggest that the problem is stiff.
    """

    t: Scalar
    y: Vector
    memory: Memory
    point: Count
    steps: Count
    saves: Count
    pace: Pace
    is_saving: Flag
    holds: Flag
    ahead: Vector
    onward: Scalar
    ideal: Scalar
    stiffness: Count
    status: Count


class Trial(NamedTuple):
    y: Vector
    memory: Memory


class Verdict(NamedTuple):
    """`excess` is the error in tolerances, and `fault` is the status that a failure would give."""

    is_used: Flag
    excess: Scalar
    fault: Count
    looks_stiff: Flag


@dataclass(frozen=True)
class Walker:
    """One member's loop. `normals(number)` gives those of its step of that number."""

    scheme: Scheme
    args: PyTree
    course: Course
    queue: Queue
    control: Control
    normals: Callable[[Count], Array]

    def begin(self, y: Vector, memory: Memory, is_wanted: Flag) -> Place:
        zero, no, t = jnp.int32(0), jnp.array(False), self.course.time(0)
        y = self.course.arrived(self.scheme, zero, y)
        allowed = self.control.first()
        if self.scheme.method.is_implicit:
            allowed = self.control.cautious(allowed, self._speed(self._slope(zero, t, y), y))
        status = jnp.where(is_finite(y), Status.OK, Status.NOT_FINITE)
        status = jnp.where(is_wanted & self.course.mesh.valid, status, Status.INVALID_INPUT)
        pace, is_saving = self._pace(zero, t, allowed, no), self.queue.is_due(zero, zero, t)
        counts, status = (zero,) * 3, status.astype(jnp.int32)
        return Place(
            t,
            y,
            memory,
            *counts,
            pace,
            is_saving,
            no,
            y,
            pace.allowed,
            self.control.shortest(t),
            zero,
            status,
        )

    def is_going(self, place: Place) -> Flag:
        return (place.status == Status.OK) & (place.is_saving | (place.point < self.course.last))

    def attempt(self, place: Place) -> tuple[Trial, Verdict]:
        length = self._end_and_length(place)[1]
        part = jnp.where(place.is_saving, row_of(self.queue.times, place.saves) - place.t, length)
        z, memory = self.scheme.variate(place.memory, self.normals(place.steps))
        step = self.course.step(place.point, place.t, length)
        outcome = self.scheme.advance(self.args, step, place.y, z, self.course.sign * part)
        flow, excess = outcome.flow, lax.stop_gradient(self.scheme.excess(place.y, outcome))

        has_value = is_finite(outcome.y) & ~jnp.isnan(excess)
        is_sound = has_value & ~flow.rootless
        fault = jnp.where(has_value, Status.STEP_TOO_SMALL, Status.NOT_FINITE)
        fault = jnp.where(flow.rootless, Status.NO_ROOT, fault).astype(jnp.int32)
        is_used = self.is_going(place) & is_sound & (place.is_saving | (excess <= 1))
        looks_stiff = ~has_value | (False if flow.looks_stiff is None else flow.looks_stiff)
        verdict = Verdict(is_used, jnp.where(is_sound, excess, jnp.inf), fault, looks_stiff)
        return Trial(outcome.y, memory), verdict

    def settle(self, place: Place, trial: Trial, verdict: Verdict) -> tuple[Place, list[Entry]]:
        is_going = self.is_going(place)
        # A save at the very start of a step needs no value of the field, so it cannot fail.
        is_saved = is_going & place.is_saving & (verdict.is_used | ~place.holds)
        row = jnp.where(is_saved, place.saves, self.queue.count)
        entry = Entry(row, select(verdict.is_used, trial.y, place.y))

        is_accepted = verdict.is_used & ~place.is_saving
        is_refused = is_going & ~is_saved & ~is_accepted
        place = self._judged(place, verdict, is_accepted, is_refused)._replace(
            saves=place.saves + is_saved, ahead=select(is_accepted, trial.y, place.ahead)
        )
        end = jnp.where(place.pace.lands, jnp.inf, self._end_and_length(place)[0])
        waits = place.holds & self.queue.is_inside(place.saves, place.point, end)
        moves = place.holds & ~waits
        place = self._moved(place, trial.memory, moves)

        pace = self._pace(place.point, place.t, place.onward, is_refused)
        is_saving = waits | self.queue.is_due(place.saves, place.point, place.t)
        place = place._replace(pace=select(moves | is_refused, pace, place.pace))
        return self._limited(place._replace(is_saving=is_saving)), [entry]

    def _judged(self, place: Place, verdict: Verdict, is_accepted: Flag, is_refused: Flag) -> Place:
        """What a trial implies for the next. A save that fails makes its whole step fail."""
        is_judged, pace = is_accepted | is_refused, place.pace
        ideal = self.control.ideal(pace, verdict.excess, self.scheme.error_power)
        onward = jnp.where(is_accepted, self.control.after(pace, ideal, place.ideal), ideal)
        is_stuck = is_refused & ~(pace.length > 1.5 * self.control.shortest(place.t))
        stiffness = place.stiffness
        if self.scheme.detects_stiffness:
            stiffness = scored(stiffness, verdict.looks_stiff, is_accepted)
        return place._replace(
            holds=is_accepted | (place.holds & ~is_refused),
            onward=jnp.where(is_judged, onward, place.onward),
            ideal=jnp.where(is_accepted, ideal, place.ideal),
            stiffness=jnp.where(is_judged, stiffness, place.stiffness),
            status=jnp.where(is_stuck, verdict.fault, place.status),
        )

    def _moved(self, place: Place, memory: Memory, moves: Flag) -> Place:
        """The member at the end of the step that it holds, if it `moves`."""
        arrives, counts = moves & place.pace.lands, moves & self.course.has_length(place.point)
        t, point = jnp.where(moves, self._end_and_length(place)[0], place.t), place.point + arrives
        y = select(moves, place.ahead, place.y)
        dosed = select(arrives, self.course.arrived(self.scheme, point, y), y)

        def cautious() -> Scalar:
            change = self._slope(point, t, dosed) - self._slope(place.point, t, y)
            speed = jnp.where(arrives, self._speed(change, dosed), 0)
            return self.control.cautious(place.onward, speed)

        onward = place.onward
        if self.scheme.method.is_implicit and self.course.last > 1:
            onward = when_any(arrives, cautious, onward)
        return place._replace(
            t=t,
            y=dosed,
            memory=select(counts, memory, place.memory),
            point=point,
            steps=place.steps + counts,
            holds=place.holds & ~moves,
            onward=onward,
        )

    def _limited(self, place: Place) -> Place:
        is_spent = place.steps >= self.control.most_steps
        if self.scheme.detects_stiffness:
            left = self.course.time(self.course.last) - place.t
            is_spent |= should_give_up(place.stiffness, place.steps, left, place.pace.allowed)
        needs_step = self.is_going(place) & ~place.is_saving & self.course.has_length(place.point)
        spent = jnp.int32(Status.OUT_OF_STEPS)
        return place._replace(status=jnp.where(is_spent & needs_step, spent, place.status))

    def _end_and_length(self, place: Place) -> tuple[Scalar, Scalar]:
        """Only a step that lands has a derivative in its length. The others shift with `t`."""
        stop, pace = self.course.time(place.point + 1), place.pace
        end = jnp.where(pace.lands, stop, place.t + pace.length)
        return end, jnp.where(pace.lands, stop - place.t, pace.length)

    def _pace(self, point: Count, t: Scalar, allowed: Scalar, is_retry: Flag) -> Pace:
        left = self.course.time(point + 1) - t
        t, left, allowed = lax.stop_gradient((t, left, allowed))
        pace = self.control.pace(t, left, allowed, is_retry)
        # The length must be the one by which the rounded time moves, or errors would pile up.
        exact = (t + pace.length) - t
        return pace._replace(length=jnp.where(pace.lands, left, jnp.minimum(exact, left)))

    def _slope(self, point: Count, t: Scalar, y: Vector) -> Vector:
        step = self.course.step(point, t, jnp.zeros_like(t))
        return lax.stop_gradient(self.scheme.system(self.args, step).rate(step.start, y))

    def _speed(self, slope: Vector, y: Vector) -> Scalar:
        assert self.scheme.tolerance is not None
        return lax.stop_gradient(self.scheme.tolerance.excess(slope, y, y))


def needs_stiff_method(place: Place) -> Flag:
    """Whether an explicit method has failed in a way that stiffness could explain."""
    return (place.status != Status.OK) & (place.stiffness > 0)

"""One member's way from point to point of its mesh, in steps of its own.

A turn either tries a step, or saves a value. A value is saved by taking the first part of the step
in which it lies, so saves never change the path. Both run the same code, which lets members that
are at different stages run side by side. Times are multiplied by the span's sign, so they rise.
"""

from collections.abc import Callable
from dataclasses import dataclass

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, PyTree

from ..backend import Count, Entry, Flag, Scalar, Vector, is_finite, row_of, select, when_any
from ..noise import Memory
from .control import Control, FixedSteps, Pace
from .course import Course
from .mesh import Step
from .place import Place, Trial, Verdict
from .saves import Queue
from .scheme import Scheme
from .status import Status
from .stiffness import scored, should_give_up


@dataclass(frozen=True)
class Walker:
    """One member's loop, for a problem without events.

    Attributes:
        normals: For a step's number, its normals and those for the path inside it.
    """

    scheme: Scheme
    args: PyTree
    course: Course
    queue: Queue
    control: Control | FixedSteps
    normals: Callable[[Count], tuple[Array, Array | None]]

    @property
    def lengths(self) -> list[int]:
        """Of the tables that it fills."""
        return [self.queue.count]

    def begin(self, y: Vector, memory: Memory, is_wanted: Flag) -> Place:
        zero, no, t = jnp.int32(0), jnp.array(False), self.course.time(0)
        y, allowed = self.course.arrived(self.scheme, self.args, zero, y), self.control.first()
        if self._is_cautious:
            allowed = self.control.cautious(allowed, self._speed(self._slope(zero, t, y), y))
        status = jnp.where(is_finite(y), Status.OK, Status.NOT_FINITE)
        status = jnp.where(is_wanted & self.course.mesh.valid, status, Status.INVALID_INPUT)
        is_watched = self.scheme.tolerance is None and self.scheme.noise is not None
        place = Place(
            t=t, y=y, memory=memory, point=zero, steps=zero, saves=zero,
            pace=self._pace(zero, t, allowed, no), is_saving=no, holds=no, ahead=y,
            onward=allowed, ideal=self.control.shortest(t), stiffness=zero,
            status=status.astype(jnp.int32), watch=None,
            peaks=(jnp.zeros_like(y),) * 2 if is_watched else None,
        )  # fmt: skip
        return place._replace(is_saving=self._is_due(place))

    def is_going(self, place: Place) -> Flag:
        return (place.status == Status.OK) & (place.is_saving | (place.point < self.course.last))

    def attempt(self, place: Place) -> tuple[Trial, Verdict]:
        return self._tried(place, self._part(place), is_whole=~place.is_saving)

    def settle(self, place: Place, trial: Trial, verdict: Verdict) -> tuple[Place, list[Entry]]:
        is_going = self.is_going(place)
        is_accepted = verdict.is_used & ~place.is_saving
        place, entry, is_saved = self._saved(place, trial, verdict, is_going)
        is_refused = is_going & ~is_saved & ~is_accepted
        place = self._judged(place, trial, verdict, is_accepted, is_refused)
        end = self._end_and_length(place)[0]
        waits = place.holds & self._has_save_before(
            place, jnp.where(place.pace.lands, jnp.inf, end)
        )
        moves = place.holds & ~waits
        place = self._moved(place, trial, end, moves, moves & place.pace.lands)
        return self._planned(place, moves | is_refused, is_refused, waits), [entry]

    def _part(self, place: Place) -> Scalar:
        """How much of the step this turn takes."""
        length, offset = (
            self._end_and_length(place)[1],
            row_of(self.queue.times, place.saves) - place.t,
        )
        # Rounding may put a save just outside its step. Its derivative stays what it is.
        offset += lax.stop_gradient(jnp.clip(offset, 0, length) - offset)
        return jnp.where(place.is_saving, offset, length)

    def _tried(self, place: Place, part: Scalar, is_whole: Flag) -> tuple[Trial, Verdict]:
        normals, bridge = self.normals(place.steps)
        z, memory = self.scheme.variate(place.memory, normals)
        step = self._step(place.point, place.t, self._end_and_length(place)[1])
        outcome = self.scheme.advance(self.args, step, place.y, z, self.course.sign * part, bridge)
        flow, excess = outcome.flow, lax.stop_gradient(self.scheme.excess(place.y, outcome))

        has_value = is_finite(outcome.y) & ~jnp.isnan(excess)
        is_sound = has_value & ~flow.rootless
        fault = jnp.where(has_value, Status.STEP_TOO_SMALL, Status.NOT_FINITE)
        verdict = Verdict(
            is_used=self.is_going(place) & is_sound & (~is_whole | (excess <= 1)),
            excess=jnp.where(is_sound, excess, jnp.inf),
            fault=jnp.where(flow.rootless, Status.NO_ROOT, fault).astype(jnp.int32),
            looks_stiff=~has_value | (False if flow.looks_stiff is None else flow.looks_stiff),
            amplitude=place.peaks and lax.stop_gradient(outcome.amplitude),
        )
        return Trial(outcome.y, memory), verdict

    def _saved(
        self, place: Place, trial: Trial, verdict: Verdict, is_going: Flag
    ) -> tuple[Place, Entry, Flag]:
        # A save at the very start of a step needs no value of the field, so it cannot fail.
        is_saved = is_going & place.is_saving & (verdict.is_used | ~place.holds)
        row = jnp.where(is_saved, place.saves, self.queue.count)
        entry = Entry(row, select(verdict.is_used, trial.y, place.y))
        return place._replace(saves=place.saves + is_saved), entry, is_saved

    def _judged(
        self, place: Place, trial: Trial, verdict: Verdict, is_accepted: Flag, is_refused: Flag
    ) -> Place:
        """What a trial implies for the next. A part of a step that fails makes the whole fail."""
        is_judged, pace = is_accepted | is_refused, place.pace
        ideal = self.control.ideal(pace, verdict.excess, self.scheme.error_power)
        onward = jnp.where(is_accepted, self.control.after(pace, ideal, place.ideal), ideal)
        is_stuck = is_refused & ~self.control.can_shorten(place.t, pace)
        stiffness = place.stiffness
        if self.scheme.detects_stiffness:
            stiffness = scored(stiffness, verdict.looks_stiff, is_accepted)
        sizes = abs(lax.stop_gradient(place.y)), verdict.amplitude
        peaks = place.peaks and jax.tree.map(jnp.maximum, place.peaks, sizes)
        return place._replace(
            holds=is_accepted | (place.holds & ~is_refused),
            ahead=select(is_accepted, trial.y, place.ahead),
            onward=jnp.where(is_judged, onward, place.onward),
            ideal=jnp.where(is_accepted, ideal, place.ideal),
            stiffness=jnp.where(is_judged, stiffness, place.stiffness),
            status=jnp.where(is_stuck, verdict.fault, place.status),
            peaks=select(is_accepted, peaks, place.peaks),
        )

    def _moved(self, place: Place, trial: Trial, end: Scalar, moves: Flag, arrives: Flag) -> Place:
        """The member at the `end` of the step that it holds, if it `moves`."""
        counts = moves & self.course.has_length(place.point)
        t, point = jnp.where(moves, end, place.t), place.point + arrives
        y = select(moves, place.ahead, place.y)
        dosed = select(arrives, self.course.arrived(self.scheme, self.args, point, y), y)

        def cautious() -> Scalar:
            change = self._slope(point, t, dosed) - self._slope(place.point, t, y)
            return self.control.cautious(place.onward, self._speed(change, dosed))

        has_stops = self._is_cautious and self.course.last > 1
        return place._replace(
            t=t,
            y=dosed,
            memory=select(counts, trial.memory, place.memory),
            point=point,
            steps=place.steps + counts,
            holds=place.holds & ~moves,
            onward=when_any(arrives, cautious, place.onward) if has_stops else place.onward,
        )

    def _planned(self, place: Place, is_new: Flag, is_retry: Flag, waits: Flag) -> Place:
        """With its next turn settled: a save, a step if it `is_new`, or the end of its steps."""
        pace = select(is_new, self._pace(place.point, place.t, place.onward, is_retry), place.pace)
        place = place._replace(pace=pace, is_saving=waits | self._is_due(place))
        is_spent = place.steps >= self.control.most_steps
        if self.scheme.detects_stiffness:
            left = self.course.time(self.course.last) - place.t
            is_spent |= should_give_up(place.stiffness, place.steps, left, pace.allowed)
        is_spent &= self._needs_step(place) & ~place.holds & self.course.has_length(place.point)
        return place._replace(
            status=jnp.where(is_spent, jnp.int32(Status.OUT_OF_STEPS), place.status)
        )

    def _needs_step(self, place: Place) -> Flag:
        return self.is_going(place) & ~place.is_saving

    def _is_due(self, place: Place) -> Flag:
        """Whether the next save is at the member's own time."""
        is_reached = row_of(self.queue.times, place.saves) <= place.t
        is_left = (place.point == self.course.last) & (place.saves < self.queue.count)
        return is_left | (is_reached & self._has_save_before(place, jnp.inf))

    def _has_save_before(self, place: Place, end: Scalar | float) -> Flag:
        """Whether the next save comes before both `end` and the next point."""
        limit = jnp.minimum(self.course.save_limit(place.point, self.queue.rounding), end)
        return (place.saves < self.queue.count) & (row_of(self.queue.times, place.saves) < limit)

    def _end_and_length(self, place: Place) -> tuple[Scalar, Scalar]:
        """Only a step that lands has a derivative in its length. The others shift with `t`."""
        stop, pace = self.course.time(place.point + 1), place.pace
        end = jnp.where(pace.lands, stop, place.t + pace.length)
        return end, jnp.where(pace.lands, stop - place.t, pace.length)

    def _pace(self, point: Count, t: Scalar, allowed: Scalar, is_retry: Flag) -> Pace:
        t, left, allowed = lax.stop_gradient((t, self.course.time(point + 1) - t, allowed))
        return self.control.pace(t, left, allowed, is_retry)

    def _step(self, point: Count, t: Scalar, length: Scalar) -> Step:
        return self.course.step(point, self.course.sign * t, self.course.sign * length)

    def _slope(self, point: Count, t: Scalar, y: Vector) -> Vector:
        """Along the run."""
        step = self._step(point, t, jnp.zeros_like(t))
        slope = self.scheme.system(self.args, step).rate(step.start, y)
        return lax.stop_gradient(self.course.sign * slope)

    @property
    def _is_cautious(self) -> bool:
        return self.scheme.method.is_implicit and self.scheme.tolerance is not None

    def _speed(self, slope: Vector, y: Vector) -> Scalar:
        assert self.scheme.tolerance is not None
        return lax.stop_gradient(self.scheme.tolerance.excess(slope, y, y))

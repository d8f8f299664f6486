"""What a member meets at the points of its mesh, and between them. Every loop over time asks here.

On reaching a point, a member takes any state that replaces its own, and that point's doses. A value
saved at that time comes next, unless a dose waits for it. Then comes the step, during which the
field stays on one side of every jump, and any infusion flows in.
"""

import dataclasses
import functools
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int, PyTree

from ..backend import Count, Flag, Scalar, Vector, row_of, when_any
from ..switching.survey import Roughness
from ..switching.switches import Moment
from ..switching.ties import missed_change, turning
from .mesh import SAME_TIME, Mesh, Step, first_users
from .scheme import Scheme
from .stops import Stops


class Position(NamedTuple):
    """Where a member is: the last point of the mesh that it has reached, its time and its state."""

    point: Count
    t: Scalar
    y: Vector


class Advance(NamedTuple):
    """How a step takes the member on to the time `end` and the state `y`, if it `passes`.

    Attributes:
        save_limit: The time before which saves lie in it.
        aim: If it is positive, the length with which to try again, to end near a root.
    """

    passes: Flag
    hits_breakpoint: Flag
    end: Scalar
    y: Vector
    save_limit: Scalar
    aim: Scalar | None = None


class _Table(NamedTuple):
    """A vector for each point of a mesh, most of which share one."""

    rows: Int[Array, " points"]
    vectors: Float[Array, "rows size"]

    def at(self, point: Count) -> Vector:
        return row_of(self.vectors, row_of(self.rows, point))


class Breakpoints(NamedTuple):
    """A mesh with its doses. Its own times count from `origin`, and rise by `sign`.

    Attributes:
        times: Those of the mesh's points.
        slack: Times this close to a point count as its own, besides their rounding.
        boluses: What is added to the state at each point.
        states: What replaces the state at each point. Most point past its last row, for nothing.
        inflows: What is added to the field after each point.
        troughs: Whether a point's dose waits for a save.
        ties: Whether a point is at the same time as another, if jumps may move.
    """

    mesh: Mesh
    times: Float[Array, " points"]
    origin: Scalar
    sign: Scalar
    slack: Scalar | float
    boluses: _Table | None = None
    inflows: _Table | None = None
    troughs: Bool[Array, " points"] | None = None
    ties: Bool[Array, " points"] | None = None
    states: _Table | None = None

    @classmethod
    def of(cls, mesh: Mesh, stops: Stops, has_steps: bool) -> "Breakpoints":
        bounds = {
            name: lax.stop_gradient(getattr(mesh.steps, name)) for name in ("earliest", "latest")
        }
        slack = SAME_TIME * jnp.abs(lax.stop_gradient(mesh.steps.size)).max() if has_steps else 0.0
        clock = mesh.elapsed(mesh.times, mesh.remainders), mesh.origin, mesh.sign
        found = cls(mesh._replace(steps=mesh.steps._replace(**bounds)), *clock, slack)  # type: ignore[arg-type]
        if stops.jumps_move:
            is_empty = jnp.diff(mesh.counters) == 0
            found = found._replace(ties=jnp.pad(is_empty, (1, 0)) | jnp.pad(is_empty, (0, 1)))
        if not (count := len(stops.after_save)):
            return found
        points = jnp.asarray(mesh.dose_points)
        amounts = jnp.asarray(stops.amounts, mesh.times.dtype)
        is_bolus = jnp.ones(count, bool)
        if stops.durations is not None:
            counters = jnp.asarray(mesh.counters)[points]
            is_bolus = (counters[:count] == counters[count:]) & mesh.doses_inside[count:]
            found = found._replace(inflows=_inflows(mesh, stops, amounts, is_bolus))
        if any(stops.after_save):
            waiting = points[np.flatnonzero(stops.after_save)]
            found = found._replace(troughs=jnp.zeros(len(mesh.times), bool).at[waiting].set(True))
        if stops.states is not None:
            found = found._replace(states=_replacements(mesh, stops.states))
        given = jnp.where((is_bolus & mesh.doses_inside[:count])[:, None], amounts, 0)
        rows = jnp.asarray(first_users(points[:count], len(mesh.times)))
        sums = (
            jnp.zeros((count + 1, given.shape[1]), given.dtype).at[rows[points[:count]]].add(given)
        )
        return found._replace(boluses=_Table(rows, sums))

    @property
    def last(self) -> int:
        return len(self.mesh.times) - 1

    @property
    def span(self) -> Scalar:
        return self.time(self.last) - self.time(0)

    def time(self, point: Count | int) -> Scalar:
        return row_of(self.times, self._clipped(point))

    def problem_time(self, t: Scalar) -> Scalar:
        return self.origin + self.sign * t

    def has_length(self, point: Count) -> Flag:
        """Whether the interval from `point` to the next is longer than rounding."""
        counters = self.mesh.counters
        return row_of(counters, self._clipped(point + 1)) > row_of(counters, self._clipped(point))

    def arrived(self, scheme: Scheme, args: PyTree, point: Count | int, y: Vector) -> Vector:
        """The state `y` after any replacement and boluses at `point`, which it has just reached."""
        if self.ties is not None:
            is_tied = row_of(self.ties, self._clipped(point)) & (point > 0) & (point <= self.last)
            change = functools.partial(self._missed_change, scheme, args, self._clipped(point), y)
            y += when_any(is_tied, change, jnp.zeros_like(y))
        if self.boluses is None:
            return self.consistent(scheme, args, point, y)
        if self.states is not None:
            row, rows = row_of(self.states.rows, self._clipped(point)), len(self.states.vectors)
            y = jnp.where(row < rows, row_of(self.states.vectors, jnp.minimum(row, rows - 1)), y)
        # A dose cannot take away more than there is.
        y = scheme.clamped(y + self.boluses.at(self._clipped(point)))
        return self.consistent(scheme, args, point, y)

    def consistent(
        self, scheme: Scheme, args: PyTree, point: Count | int, y: Vector, t: Scalar | None = None
    ) -> Vector:
        """`y` on any constraints, at a `point` or at a time `t` after it."""
        if not scheme.has_constraints:
            return y
        time = self.problem_time(self.time(point) if t is None else t)
        return scheme.system(args, self.step(jnp.int32(point), time, 0 * time)).consistent(time, y)

    def is_stop(self, point: Count) -> Flag:
        """Whether the field may jump at a `point`, which is else just one of the mesh's."""
        before, after = (self.step(x, 0, 0).earliest for x in (jnp.maximum(point - 1, 0), point))  # type: ignore[arg-type]
        return jnp.asarray(before != after)

    def save_limit(self, point: Count, rounding: Scalar, slack: Scalar) -> Scalar:
        """The time before which saves are made ahead of the next point and its doses.

        It allows for the relative `rounding` and the `slack` of the save times.
        """
        stop = self.time(point + 1)
        margin = rounding * abs(stop) + slack + self.slack + np.finfo(stop.dtype).tiny
        if self.troughs is not None:
            margin = jnp.where(row_of(self.troughs, self._clipped(point + 1)), -margin, margin)
        return lax.stop_gradient(stop - margin)

    def step(self, point: Count, start: Scalar, size: Scalar) -> Step:
        """A step between `point` and the next. `start` and `size` are in the problem's own time."""
        point = self._clipped(point)
        earliest, latest = (row_of(x, point) if np.ndim(x) else x for x in self.mesh.steps[2:4])
        return Step(start, size, earliest, latest, self.inflows and self.inflows.at(point))

    def slope(self, scheme: Scheme, args: PyTree, at: Position) -> Vector:
        """The derivative of the state along the run."""
        step = self.step(at.point, self.problem_time(at.t), jnp.zeros_like(at.t))
        return self.sign * scheme.system(args, step).rate(step.start, at.y)

    def whole_step(self, point: Count) -> Step:
        return self.step(point, *(row_of(x, point) for x in self.mesh.steps[:2]))

    def _missed_change(self, scheme: Scheme, args: PyTree, point: Count, y: Vector) -> Vector:
        t = self.problem_time(self.time(point))
        before, after = (scheme.system(args, self.step(x, t, 0 * t)) for x in (point - 1, point))
        switches = dataclasses.replace(scheme, events=(), roughness=Roughness.JUMPS).switches(args)
        if not switches.all:
            return jnp.zeros_like(y)
        modes, moment = switches.modes(Moment(t, before.clock(t), y)), Moment(t, after.clock(t), y)
        return missed_change(switches, modes, turning(switches, modes, moment), moment, 0 * y)

    def _clipped(self, point: Count | int) -> Count:
        return jnp.minimum(jnp.int32(point), self.last)


def _replacements(mesh: Mesh, states: Array) -> _Table:
    count, points = len(states), len(mesh.times)
    own = jnp.where(mesh.doses_inside[:count], mesh.dose_points[:count], points)
    return _Table(
        jnp.asarray(first_users(own, points + 1))[:-1], jnp.asarray(states, mesh.times.dtype)
    )


def _inflows(mesh: Mesh, stops: Stops, amounts: Array, is_bolus: Array) -> _Table:
    starts, durations = (jnp.asarray(x, amounts.dtype) for x in (stops.dose_times, stops.durations))
    # The rounded end sets the rate, so that the whole amount is given however short the time.
    starts = lax.stop_gradient(jnp.where(jnp.isfinite(starts), starts, 0))
    lengths = lax.optimization_barrier(starts + mesh.sign * durations) - starts
    edges = jnp.asarray(mesh.dose_points)
    if mesh.remainders is not None:
        first, last = jnp.asarray(mesh.elapsed(mesh.times, mesh.remainders))[edges].reshape(2, -1)
        is_whole = jnp.asarray(mesh.doses_inside).reshape(2, -1).all(axis=0)
        lengths = mesh.sign * jnp.where(is_whole, last - first, durations)
    flows = ~is_bolus & (lengths != 0)
    rates = jnp.where(flows[:, None], amounts / jnp.where(flows, lengths, 1)[:, None], 0)
    order = jnp.argsort(edges, stable=True)
    totals = jnp.cumsum(jnp.concatenate([rates, -rates])[order], axis=0)
    # Between infusions, what rounding leaves of their sum must not flow.
    running = jnp.cumsum(jnp.repeat(jnp.array([1, -1]), len(rates))[order])
    totals = jnp.pad(jnp.where(running[:, None] != 0, totals, 0), ((1, 0), (0, 0)))
    rows = jnp.searchsorted(edges[order], jnp.arange(len(mesh.times), dtype=edges.dtype), "right")
    return _Table(rows.astype(np.int32), totals)

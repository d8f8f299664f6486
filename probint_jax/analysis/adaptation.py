"""Chooses a mesh by a pilot run with error control."""

import functools
from dataclasses import dataclass, replace
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PyTree

from ..backend import (
    Count,
    Entry,
    Flag,
    Scalar,
    Table,
    Vector,
    compiled,
    is_finite,
    run_turns,
    select,
)
from ..backend.cache.programs import Packed, jit_while_used
from ..backend.vector import with_row
from ..checks import MAX_STEPS, require_concrete, whole_number
from ..engine import Job, PathCollector, course_of, run, start_of
from ..engine.job import Batch
from ..methods import DOP853, RK4, Method, Rosenbrock
from ..model.members import fill_rows
from ..model.precision import in_own_precision
from ..model.problem import Problem
from ..model.tolerance import Tolerance
from ..noise import step_with_error
from ..simulate import Steps, prepare
from ..simulate.steps import checked_tolerance

# The attempts in one call from the host, between which Ctrl-C is heard.
_ATTEMPTS = 256
# No step is longer than this share of the span, so a quiet start does not hide what follows.
_LONGEST = 1 / 20
# A size is a trough if a later one is this many times as large.
_REBOUND = 100


@in_own_precision
def adapt_mesh(
    problem: Problem,
    *,
    method: Method = RK4(),
    rtol: float = 1e-6,
    atol: PyTree = None,
    max_steps: int = 100_000,
) -> np.ndarray:
    """Step times for `mesh=`, on which each step's estimated error is within the tolerances.

    The mesh includes the jumps and doses, and serves every `PerMember` row. As with any adaptive
    solver, the error at the end of the span can be many times that of one step.

    Args:
        problem: The initial value problem.
        method: The method that will run on the mesh.
        rtol, atol: A step's error in each component is at most `atol + rtol * abs(y)`. `atol` may
            be one number a component. By default it follows each component's own sizes.
        max_steps: The most steps that the mesh may have.

    Raises:
        RuntimeError: The solution blows up, or the mesh needs more than `max_steps` steps.
    """
    require_concrete("adapt_mesh")
    limit = min(whole_number(max_steps, "max_steps", 1), MAX_STEPS)
    ends = list(dict.fromkeys(map(float, getattr(problem, "span", ()))))
    job, members = prepare(problem, method, None, Steps(mesh=ends))
    if job.walks:
        raise ValueError(
            "`adapt_mesh` makes one mesh for all members, which events, `after_save`, and doses or "
            "jumps that differ by member rule out. Leave `mesh` out, and `solve` picks the steps."
        )
    tolerance = checked_tolerance(rtol, atol, job.scheme.structure, roundings=10)
    if tolerance.atol is None:
        tolerance = replace(tolerance, atol=_floors(problem, method, tolerance))
    ids = np.arange(members.size, dtype=np.int32)
    batch = Batch(ids, ids >= 0, members.rows)
    inputs = Packed.of(_Inputs(job, batch, tolerance), job.fingerprint)
    state, times = _begin(inputs), [np.asarray(job.mesh.times[:1])]
    for index, end in enumerate(job.mesh.times[1:]):
        state = _dosed(inputs, state, np.int32(index))
        while state.t != end:
            state = _attempts(inputs, state, np.int32(index), end)
            times.append(np.asarray(state.times)[: int(state.steps)])
            _check_progress(job, state, end, sum(map(len, times)) - 1 > limit, limit)
    return np.concatenate(times)


def _floors(problem: Problem, method: Method, tolerance: Tolerance) -> Array:
    """An `atol` for each component that suits all members, from a solve that follows their sizes.

    A component's floor lies under any trough from which it comes back.
    """
    accurate = Rosenbrock() if method.is_implicit else DOP853()
    job, members = prepare(problem, accurate, None, Steps(rtol=tolerance.rtol))
    structure = job.scheme.structure
    *_, ys, endings = run(job._replace(keeps_scales=True), PathCollector(structure), members)
    assert endings.scales is not None
    sizes = np.nan_to_num(abs(np.asarray(structure.flatten(ys, leading=2))))
    later = np.maximum.accumulate(sizes[:, ::-1], axis=1)[:, ::-1]
    troughs = np.where((sizes > 0) & (later > _REBOUND * sizes), sizes, np.inf).min(axis=1)
    floors = np.fmin(tolerance.floor(endings.scales), tolerance.rtol * troughs)
    # A member that blows up says nothing of its sizes before that.
    floors = np.where((floors > 0) & (np.asarray(endings.status) == 0)[:, None], floors, np.inf)
    return jnp.asarray(np.nan_to_num(floors.min(axis=0), posinf=0), structure.dtype)


class _Inputs(NamedTuple):
    job: Job
    members: Batch
    tolerance: Tolerance


class _State(NamedTuple):
    """The state of the pilot run: its time, its next step size and the members' states.

    Attributes:
        y: It has the members along its last axis.
        worst: The member with the largest error ratio in the last attempt.
        times: It begins with the ends of the `steps` that this call has taken.
    """

    t: Scalar
    size: Scalar
    y: Vector
    worst: Count
    rootless: Flag
    times: Vector
    steps: Count


class _Verdict(NamedTuple):
    is_used: Flag
    error_ratios: Vector
    rootless: Flag


@dataclass(frozen=True)
class _Pilot:
    """The open loop in which all members share each step from a `point` to the `end` after it."""

    job: Job
    members: Batch
    tolerance: Tolerance
    point: Count
    end: Scalar
    tables: tuple[Table, ...] = ()

    def is_going(self, state: _State) -> Flag:
        return (state.t != self.end) & (state.size >= _shortest(state.t))

    def attempt(self, state: _State) -> tuple[tuple[Scalar, Vector], _Verdict]:
        scheme, left = self.job.scheme, abs(self.end - state.t)
        # Halving what is left avoids a sliver of a last step.
        size = jnp.minimum(state.size, left / 2)
        is_last = (left <= state.size) | (size < _shortest(state.t) / 4)
        target = jnp.where(is_last, self.end, state.t + jnp.sign(self.end - state.t) * size)
        step = course_of(self.job).step(self.point, state.t, target - state.t)

        def of_member(rows: tuple[Array, ...], y: Vector) -> tuple[Vector, Scalar, Flag]:
            system = scheme.system(fill_rows(self.job.args, rows), step)
            flow, error = step_with_error(scheme.method, system, step.start, y, step.size)
            ratio = jnp.where(
                is_finite(error), self.tolerance.error_ratio(error, y, flow.y), np.inf
            )
            return scheme.reflected(flow.y), ratio, jnp.asarray(flow.rootless)

        y, error_ratios, rootless = jax.vmap(
            functools.partial(compiled, of_member, width=scheme.structure.size)
        )(self.members.rows, state.y)
        is_used = self.is_going(state) & (error_ratios.max() <= 1)
        return (target, y), _Verdict(is_used, error_ratios, rootless.any())

    def settle(
        self, state: _State, trial: tuple[Scalar, Vector], verdict: _Verdict
    ) -> tuple[_State, list[Entry]]:
        (is_used, error_ratios, rootless), target, ends = verdict, trial[0], self.job.mesh.times
        error_ratio = error_ratios.max()
        factor = jnp.clip(0.85 * error_ratio ** (-1 / (self.job.scheme.method.order + 1)), 0.2, 4)
        longest = jnp.maximum(_LONGEST * abs(ends[-1] - ends[0]), _shortest(target))
        size = jnp.minimum(abs(target - state.t) * factor, longest)
        size = jnp.where(is_used & (target == self.end), jnp.maximum(size, state.size), size)
        worst = jnp.where(error_ratios == error_ratio, self.members.ids, 0).max()
        t, y = select(is_used, trial, (state.t, state.y))
        times, steps = with_row(state.steps, state.times, target), state.steps + is_used
        after = _State(t, size, y, worst, rootless, times, steps)
        return select(self.is_going(state), after, state), []


@jit_while_used
def _begin(inputs: Packed) -> _State:
    job, members, _ = inputs.tree
    y = jax.vmap(lambda member: start_of(job, member.rows))(members)
    (t, end), zero = jnp.asarray(job.mesh.times)[np.array([0, -1])], jnp.int32(0)
    return _State(t, 1e-6 * abs(end - t), y, zero, zero > 0, jnp.full(_ATTEMPTS, t), zero)


@jit_while_used
def _dosed(inputs: Packed, state: _State, point: Count) -> _State:
    job, members, _ = inputs.tree

    def of_member(rows: tuple[Array, ...], y: Vector) -> Vector:
        return course_of(job).arrived(job.scheme, fill_rows(job.args, rows), point, y)

    size = jnp.maximum(state.size, 4 * _shortest(state.t))
    return state._replace(y=jax.vmap(of_member)(members.rows, state.y), size=size)


@jit_while_used
def _attempts(inputs: Packed, state: _State, point: Count, end: Scalar) -> _State:
    """The state after up to `_ATTEMPTS` trials of a step towards `end`."""
    job, members, tolerance = inputs.tree
    pilot, state = _Pilot(job, members, tolerance, point, end), state._replace(steps=jnp.int32(0))
    return run_turns(pilot, state, (), lambda is_going, _, turns: is_going & (turns < _ATTEMPTS))[0]


def _shortest(t: Scalar) -> Scalar:
    precision = np.finfo(t.dtype)
    return 16 * precision.eps * abs(t) + precision.tiny / precision.eps


def _check_progress(job: Job, state: _State, end: Scalar, is_over_limit: bool, limit: int) -> None:
    state = jax.tree.map(np.asarray, state)
    is_stuck = state.t != end and state.size < _shortest(state.t)
    if not (is_stuck or is_over_limit):
        return
    states = state.y
    member = f" in member {state.worst}" if len(states) > 1 else ""
    where = f"at t = {state.t:.9g}{member}, where the state's size is "
    where += f"{abs(states[state.worst]).max():.3g}"
    if is_stuck:
        cause = "Newton finds no root" if state.rootless else "no step meets the tolerances"
        raise RuntimeError(
            f"`adapt_mesh` stopped {where}: {cause}, however short the step. The solution blows "
            "up there, or the field is not finite or has a jump. Shorten the span, declare the "
            "jump in `jumps`, or raise `atol`."
        )
    remedy = "" if job.scheme.method.is_implicit else "use `Radau5()` if the problem is stiff, "
    raise RuntimeError(
        f"`adapt_mesh` passed its limit of {limit:,} steps, and stopped {where} and the step is "
        f"{state.size:.3g}. Loosen the tolerances, {remedy}or raise `max_steps`."
    )

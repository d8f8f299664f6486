"""The state at which a solution comes to rest, as for the start of an experiment.

A state that changes slowly looks like one at rest, on any span that is too short. So the field's
Jacobian sets how long the solve must be, and the field's value at its end must be that of rest.
"""

import contextlib
import contextvars
import functools
from collections.abc import Callable, Iterator
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.extend.core import get_opaque_trace_state
from jaxtyping import Array, PyTree

from ..algebra.traced_field import TracedField
from ..backend import (
    Count,
    Flag,
    HostOrDevice,
    Real,
    Scalar,
    Vector,
    eps_of,
    finite_or_zero,
    select,
)
from ..backend.cache.programs import Packed, jit_while_used
from ..backend.jaxprs.staging import without_derivatives
from ..backend.members import any_member
from ..checks import instance, is_traced, warn
from ..engine import PathCollector, run
from ..methods import Rosenbrock
from ..model.members import PerMember, fill_rows, map_rows, split_rows
from ..model.precision import in_own_precision
from ..model.problem import Problem, refuse_delays_and_mass, structure_of
from ..model.state import as_arrays
from ..model.system import System
from ..model.tolerance import Tolerance
from .periodic import MAX_LANES
from .prepare import prepare, scheme_of
from .steps import LONGEST_SHARE, Steps, checked_tolerance
from .validation.arguments import traceable_args

# A solve is long enough once the fastest rate has acted this many times over, and the slowest that
# many. Much longer, and rounding would drain the amounts that the field conserves.
FASTEST_DECAYS, SLOWEST_DECAYS = 1e4, 100.0
# A field that depends on the time is followed for at least this many spans.
MIN_SPANS = 1000
# Each further solve is longer than the last by a factor between these.
MIN_GROWTH, MAX_GROWTH = 100.0, 1e6
MAX_SOLVES = 16
# At rest, the last nine tenths of a solve change no component by more than this many tolerances.
QUIET = 10
# A field within this many roundings of its terms is zero.
ROUNDINGS = 100
MAX_STEPS = 20_000
# No search loosens the relative tolerance beyond this.
LOOSEST = 1e-5


class Leeway(NamedTuple):
    """Looser tolerances for the steady states of one trace, from a search that needs no better.

    Attributes:
        max_steps, factor: The most steps of a solve, and what the tolerances are multiplied by.
        only_steers: As for a `Tolerance`.
        steps: Each adds its number of steps to this list.
    """

    max_steps: Count | np.int32
    factor: Scalar
    only_steers: bool
    steps: list[Count]
    trace: object


_leeway = contextvars.ContextVar[Leeway | None]("leeway", default=None)


@contextlib.contextmanager
def loosened(
    max_steps: Count | np.int32, factor: Scalar, only_steers: bool
) -> Iterator[list[Count]]:
    """Loosens the tolerances of `steady_state` by `factor`, and yields a list of its step counts.

    This `Leeway` does not hold inside a `jit` of the user's, which would keep the tracer.
    """
    leeway = Leeway(max_steps, factor, only_steers, [], get_opaque_trace_state())
    token = _leeway.set(leeway)
    try:
        yield leeway.steps
    finally:
        _leeway.reset(token)


@in_own_precision
def steady_state(problem: Problem, *, rtol: Real = 1e-8, atol: PyTree = None) -> PyTree:
    """The state at which the solution comes to rest, with its derivatives. It can serve as a `y0`.

    It solves for as long as the field's own time scales ask. Conserved amounts are kept. A member
    that never rests is NaN.

    Args:
        problem: Its span gives the start and the direction. A field that depends on the time is
            followed for at least 1,000 spans. If it holds `PerMember`, the result is `PerMember`.
        rtol, atol: The tolerances of the solve, which also say what counts as no change.
    """
    instance(problem, Problem, "problem", "`Problem(field, y0, span)`")
    if problem.doses:
        raise ValueError("`steady_state` takes no doses. Add them to `y0`, or leave them out.")
    refuse_delays_and_mass(problem, "`steady_state`", "Solve over a long span, and take the end.")
    structure = structure_of(problem.y0)
    if structure.is_single:
        rtol = jnp.maximum(rtol, 1e-5) if is_traced(rtol) else max(rtol, 1e-5)
    tolerance = checked_tolerance(rtol, atol, structure)
    leeway = _leeway.get()
    if leeway := leeway if leeway and leeway.trace == get_opaque_trace_state() else None:
        rtol = jnp.maximum(jnp.minimum(tolerance.rtol * leeway.factor, LOOSEST), tolerance.rtol)
        atol = None if tolerance.atol is None else tolerance.atol * leeway.factor
        tolerance = Tolerance(rtol, atol, only_steers=leeway.only_steers)
    shared, rows = split_rows(problem)
    traits = traceable_args(problem.args, scheme_of(problem, None, None, Steps()))[1]
    states, steps = _rests(
        Packed.of((shared, tolerance), traits.fingerprint),
        rows,
        leeway.max_steps if leeway else np.int32(MAX_STEPS),
    )
    if leeway:
        leeway.steps.append(steps.max())
    if not is_traced(states) and (restless := int(jnp.isnan(states).any(-1).sum())):
        warn(
            f"{restless:,} of {states[..., 0].size:,} members do not come to rest, and are NaN. "
            "Their solutions may oscillate, grow or fail: look at them with `solve`."
        )
    return PerMember(structure.unflatten(states)) if rows else structure.unflatten(states[0])


@jit_while_used
def _rests(inputs: Packed, rows: tuple[Array, ...], max_steps: Count) -> tuple[Array, Array]:
    """The states at rest, and the steps that it took to find them."""
    shared, tolerance = inputs.tree
    columns = MAX_LANES // (len(rows[0]) if rows else 1)

    def rest(rows: tuple[HostOrDevice, ...]) -> tuple[Vector, Count]:
        return _rest(fill_rows(shared, rows), tolerance, columns, max_steps)

    return map_rows(rest, rows)


class _Search(NamedTuple):
    """The `length` of the next solve, and the last state that seemed at rest, or NaN."""

    length: Scalar
    y: Vector
    is_done: Flag


def _rest(
    problem: Problem, tolerance: Tolerance, columns: int, max_steps: Count
) -> tuple[Vector, Count]:
    """One member's state at rest. Each solve goes from the start, so that it knows of troughs."""
    structure = structure_of(problem.y0)
    y0 = structure.flatten(as_arrays(problem.y0))
    start, end = (jnp.asarray(t, structure.dtype) for t in problem.span)
    span = lax.stop_gradient(end - start)
    system = System(problem.field, problem.args, structure, jnp.asarray, False)
    sign = jnp.sign(span)
    shortest = jnp.zeros_like(span)
    if problem.events or TracedField.of(system.rate, start, y0).depends_on_time:
        shortest = MIN_SPANS * abs(span)
        # The span itself takes the short steps of a usual solve.
        marks = lax.stop_gradient(start) + span * np.arange(LONGEST_SHARE, 1.01, LONGEST_SHARE)
        jumps = (*problem.jumps, marks.astype(span.dtype))
        problem = eqx.tree_at(
            lambda x: x.jumps, problem, jumps, is_leaf=lambda x: x is problem.jumps
        )

    def solved(search: _Search) -> tuple[_Search, Count]:
        length = jnp.where(search.is_done, 0, search.length)
        times = start + sign * length * jnp.array([0.1, 1], span.dtype)
        part = eqx.tree_at(lambda x: x.span, problem, (start, times[1]))
        steps = Steps(None, None, tolerance.rtol, tolerance.atol, length, MAX_STEPS)
        job, members = prepare(part, Rosenbrock(), None, steps, save_at=times)
        job = job.with_effort(max_steps, tolerance.only_steers)
        job = job._replace(most_columns=columns, keeps_scales=True)
        *_, ys, stats = run(job, PathCollector(structure), members)
        earlier, y = structure.flatten(ys, leading=2)[0]
        floor = tolerance.floor(abs(y) if stats.scales is None else stats.scales[0])
        rate = functools.partial(system.rate, times[1])
        rests, is_sure, may_be_drift, needed = without_derivatives(
            lambda: _examined(rate, earlier, y, tolerance.rtol * abs(y) + floor, length)
        )
        # A longer solve that fails, or that only rounding has moved, refutes nothing.
        stands = ~jnp.isnan(search.y).any() & ~rests & may_be_drift
        has_failed = jnp.isnan(y).any()
        found = jnp.where(rests, y, jnp.where(stands | has_failed, search.y, jnp.nan))
        longer = jnp.clip(needed, MIN_GROWTH * length, MAX_GROWTH * length)
        after = _Search(longer, found, is_sure | stands | has_failed)
        return select(search.is_done, search, after), stats.steps[0]

    def unless_done(search: _Search, _: None) -> tuple[_Search, Count]:
        going = functools.partial(solved, search)
        return lax.cond(any_member(~search.is_done), going, lambda: (search, jnp.int32(0)))

    rate = functools.partial(system.rate, start)
    fastest = without_derivatives(lambda: _linearised(rate, y0, y0)[1].max())
    length = jnp.where(fastest > 0, 10 * FASTEST_DECAYS / fastest, MIN_SPANS * abs(span))
    first = _Search(jnp.maximum(length, shortest), jnp.full_like(y0, jnp.nan), jnp.array(False))
    last, counts = lax.scan(unless_done, first, length=MAX_SOLVES)
    return last.y, counts.sum(dtype=np.int32)


def _examined(
    rate: Callable[[Vector], Vector], earlier: Vector, y: Vector, allowed: Vector, length: Scalar
) -> tuple[Flag, Flag, Flag, Scalar]:
    """What the end `y` of a solve of this `length` shows, with the state after a tenth of it.

    That is whether it seems at rest, whether it surely is, whether rounding explains its change,
    and how long a solve its time scales need.
    """
    change, rounding = abs(y - earlier), ROUNDINGS * eps_of(y)
    # What has died away stands for zero.
    y = jnp.where((abs(y) <= QUIET * allowed) & (change <= QUIET * allowed), 0, y)
    value, rates, (terms, slack) = _linearised(rate, y, jnp.stack([abs(y), allowed]))
    rests = (change <= QUIET * allowed).all() & ~(abs(value) > QUIET * slack).any()
    slowest = jnp.where(rates > 0, rates, np.inf).min()
    needed = jnp.where(
        rates.max() > 0, jnp.maximum(FASTEST_DECAYS / rates.max(), SLOWEST_DECAYS / slowest), 0
    )
    is_sure = rests & (length >= needed) & ~(abs(value) > rounding * terms + (y == 0) * slack).any()
    may_be_drift = (change <= QUIET * allowed + rounding * terms * length).all()
    return rests, is_sure, may_be_drift, 2 * needed


def _linearised(
    rate: Callable[[Vector], Vector], y: Vector, sizes: Array
) -> tuple[Vector, Vector, Array]:
    """The field at `y`, the diagonal of |Jacobian|, and |Jacobian| times each of `sizes`."""
    value, linear = jax.linearize(rate, y)

    def add(total: Array, index: Count) -> tuple[Array, Scalar]:
        column = finite_or_zero(abs(linear((jnp.arange(len(y)) == index).astype(y.dtype))))
        return total + jnp.tensordot(sizes[..., index], column, 0), column[index]

    products, diagonal = lax.scan(add, jnp.zeros_like(sizes), jnp.arange(len(y)))
    return value, diagonal, products

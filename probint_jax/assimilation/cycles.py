"""The loop over the data's times: forecast, inflate, update and rotate."""

import functools
import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.typing import DTypeLike
from jaxtyping import Array, Bool, Float, Int, PyTree, UInt32

from ..backend import HostOrDevice, Scalar
from ..backend.cache.fingerprint import Fingerprint
from ..backend.cache.programs import Packed, jit_while_used
from ..backend.jaxprs.staging import is_tracing
from ..backend.normals import jax_key, threefry
from ..engine import Job, MemberStats, PathCollector, reader, run
from ..engine.progress import compiling, progress_bar
from ..model.members import fill_rows, split_rows
from ..results.statistics import centred
from ..simulate.validation.outputs import Output
from ..stepping.mesh import Step
from ..stepping.status import Status
from .forecast import ForecastSpan, Layout, SortedStops, forecast_job
from .rotation import rotated
from .taper import Taper
from .update import updated

# Outside a trace the host asks for up to this many cycles at once, if they hold this few numbers.
MAX_CYCLES, MAX_NUMBERS = 128, 2**17
_FORECAST, _ROTATION = np.uint32(1), np.uint32(2)


class Filter(NamedTuple):
    """What all cycles share.

    Attributes:
        job: Its `args` hold their `PerMember`s. Each cycle gives it a start, a mesh and stops.
        output: The user's `of`, or None for the state itself.
        picks: For each column of the data, the entry of that which predicts it.
        words: Those of the key.
    """

    job: Job
    timetable: SortedStops
    layouts: tuple[Layout, ...]
    output: Output | None
    picks: Int[np.ndarray, " columns"]
    taper: Taper | None
    rotates: bool
    words: UInt32[HostOrDevice, " 2"]


class Cycle(NamedTuple):
    """One row of the data with the forecast that leads to it, or arrays of them."""

    number: UInt32[HostOrDevice, "..."]
    interval: ForecastSpan
    values: Float[HostOrDevice, "... columns"]
    sd: Float[HostOrDevice, "... columns"]
    inflation: Float[HostOrDevice, "..."]


class FilterState(NamedTuple):
    """The members after an update, and how their forecasts have ended so far.

    Attributes:
        arrived: Their states before it, if there are events that the change could fire.
    """

    y: Float[Array, "members size"]
    arrived: Float[Array, "members size"] | None
    stats: MemberStats


class Record(NamedTuple):
    """What is kept of a cycle, or arrays of that.

    Attributes:
        surprise: The mean square of the innovations, as a share of its expected size.
    """

    forecast: Float[Array, "members ... size"]
    analysis: Float[Array, "members ... size"]
    log_likelihood: Float[Array, "..."]
    surprise: Float[Array, "..."]


def filtered(
    shared: Filter, y: Float[Array, "members size"], cycles: Cycle, progress: bool | None
) -> tuple[MemberStats, Record]:
    """Take the members `y` through all `cycles`, which one compiled program serves."""
    is_traced = is_tracing()
    of_output = shared.output and shared.output.fingerprint
    packed = Packed.of(shared, Fingerprint.of(shared.job.fingerprint, of_output))
    call = functools.partial(_some_cycles, packed)
    state, total = _first_state(shared.job, y, is_traced), len(cycles.number)
    if is_traced:
        state, records = call(state, cycles, None)
        return state.stats, records
    length, tables = int(np.clip(MAX_NUMBERS // y.size, 1, MAX_CYCLES)), None
    packed.numbers, cycles = jax.device_put(packed.numbers), jax.tree.map(np.asarray, cycles)
    with progress_bar(total, "Assimilating", progress) as bar:
        for start in range(0, total, length):
            rows = start + np.arange(length)
            chosen = jax.tree.map(
                functools.partial(np.take, indices=rows, axis=0, mode="clip"), cycles
            )
            with compiling(progress if tables is None else False):
                state, records = call(state, chosen, rows < total)
            tables = tables or [_table(x, total) for x in records]
            count = min(length, total - start)
            for table, part in zip(tables, records, strict=True):
                new = _cycles_first(np.asarray(part))[:count]
                _cycles_first(table)[start : start + count] = new
            bar.update(count)
    return state.stats, Record(*jax.device_put(tables, may_alias=True))


def _table(part: Array, total: int) -> np.ndarray:
    return np.empty((len(part), total, part.shape[2]) if part.ndim > 1 else total, part.dtype)


def _cycles_first(x: HostOrDevice) -> HostOrDevice:
    """Exchanges the axes of members and of cycles, where there are both."""
    return x.swapaxes(0, 1) if x.ndim > 1 else x


def _first_state(job: Job, y: Float[Array, "members size"], is_traced: bool) -> FilterState:
    def filled(value: float, dtype: DTypeLike, *shape: int) -> Array:
        return jax.device_put(np.full((len(y), *shape), value, dtype))

    scheme, zeros, nans = job.scheme, filled(0, np.int32), filled(np.nan, y.dtype)
    notes_switches = scheme.has_switches and not (scheme.searches_paths or is_traced)
    stats = MemberStats(
        status=zeros,
        failed_at=nans,
        steps=zeros,
        noise_share=None,
        stiff=filled(False, bool) if scheme.detects_stiffness else None,
        event_times=tuple(filled(np.nan, y.dtype, x) for x in scheme.event_capacities),
        event_counts=(zeros,) * len(scheme.events),
        passed=nans if notes_switches else None,
    )
    return FilterState(y, y if scheme.events else None, stats)


@jit_while_used
def _some_cycles(
    shared: Packed,
    state: FilterState,
    cycles: Cycle,
    are_real: Bool[Array, " cycles"] | None,
) -> tuple[FilterState, Record]:
    """Reverse mode keeps each cycle's start alone, and works the rest out again."""
    one_cycle = functools.partial(_cycle, shared.tree)

    def unless_padding(state: FilterState, row: tuple[Cycle, Array]) -> tuple[FilterState, Record]:
        blank = Record(state.y, state.y, *jnp.zeros(2, state.y.dtype))
        return lax.cond(row[1], lambda: one_cycle(state, row[0]), lambda: (state, blank))

    if are_real is None:
        state, records = lax.scan(jax.checkpoint(one_cycle, prevent_cse=False), state, cycles)
    else:
        state, records = lax.scan(unless_padding, state, (cycles, are_real))
    return state, Record(*map(_cycles_first, records))  # type: ignore[arg-type]


def _cycle(shared: Filter, state: FilterState, cycle: Cycle) -> tuple[FilterState, Record]:
    scheme, t = shared.job.scheme, jnp.asarray(cycle.interval.times)[-1]
    number = jnp.asarray(cycle.number)
    keys = [jnp.stack(threefry(shared.words, (number, x))) for x in (_FORECAST, _ROTATION)]
    forecasts = [functools.partial(_forecast, shared, x) for x in shared.layouts]
    arrived, stats = lax.switch(cycle.interval.layout, forecasts, state, cycle.interval, keys[0])
    is_datum, sd = ~jnp.isnan(cycle.values), jnp.asarray(cycle.sd)
    inflated = scheme.reflected(arrived + (cycle.inflation - 1) * centred(arrived, 0)[2])
    inflated = _consistent(shared, t, inflated)
    predicted = _predicted(shared, t, inflated, is_datum)
    is_alive = jnp.isfinite(predicted).all(axis=1) & (stats.status == Status.OK)
    stats = _failed(stats, ~is_alive, jnp.int32(Status.NOT_FINITE), t)
    values = jnp.where(is_datum, cycle.values, 0)
    misfits = (values[None] - _where(is_alive, predicted, 0)) / sd[None]
    forecast, misfits = (_where(is_alive, x, jnp.nan) for x in (inflated, misfits))
    y, marginal, conditional = updated(forecast, misfits, shared.taper)
    y = scheme.reflected(rotated(y, jax_key(keys[1])) if shared.rotates else y)
    y = jnp.where(is_datum.any(), _consistent(shared, t, y), forecast)
    terms = conditional.squares + jnp.log1p(conditional.variances) + jnp.log(2 * math.pi * sd**2)
    surprise = jnp.minimum(marginal.squares.sum(), conditional.squares.sum())
    surprise /= jnp.maximum(is_datum.sum(), 1).astype(y.dtype)
    record = Record(forecast, y, -jnp.where(is_datum, terms, 0).sum() / 2, surprise)
    return FilterState(y, None if state.arrived is None else arrived, stats), record


def _forecast(
    shared: Filter, layout: Layout, state: FilterState, interval: ForecastSpan, key: Array
) -> tuple[Float[Array, "members size"], MemberStats]:
    """A member that has failed starts from NaN, and so ends at once."""
    y, old, structure = state.y, state.stats, shared.job.scheme.structure
    increments = None
    if state.arrived is not None:
        is_alive = old.status == Status.OK
        y, increments = (
            _where(is_alive, state.arrived, jnp.nan),
            _where(is_alive, y - state.arrived, 0),
        )
    job, members = forecast_job(shared.job, shared.timetable, interval, layout, key, y, increments)
    *_, ys, new = run(job, PathCollector(structure), members, notes_switches=old.passed is not None)
    return structure.flatten(ys, leading=2)[:, 0], _continued(old, new)


def _continued(old: MemberStats, new: MemberStats) -> MemberStats:
    """The stats of two runs, one after the other."""

    def appended(times: Array, count: Array, later: Array) -> Array:
        places = np.arange(times.shape[1])[None] - count[:, None]
        return jnp.where(places < 0, times, jnp.take_along_axis(later, places.clip(0), axis=1))

    is_alive = old.status == Status.OK
    return _failed(old, new.status != Status.OK, new.status, new.failed_at)._replace(
        steps=old.steps + jnp.where(is_alive, new.steps, 0),
        stiff=jax.tree.map(lambda x, y: x | (y & is_alive), old.stiff, new.stiff),
        event_times=tuple(map(appended, old.event_times, old.event_counts, new.event_times)),
        event_counts=tuple(map(jnp.add, old.event_counts, new.event_counts)),
        passed=jax.tree.map(jnp.fmin, old.passed, new.passed),
    )


def _failed(stats: MemberStats, fails: Array, status: Array, t: Array) -> MemberStats:
    """With the members that `fails` marks failed at `t`, unless they have failed before."""
    is_new = fails & (stats.status == Status.OK)
    return stats._replace(
        status=jnp.where(is_new, status, stats.status),
        failed_at=jnp.where(is_new, lax.stop_gradient(t), stats.failed_at),
    )


def _predicted(
    shared: Filter, t: Scalar, y: Float[Array, "members size"], is_datum: Bool[Array, " columns"]
) -> Float[Array, "members columns"]:
    """Each member's prediction of a row of the data, and zero in its gaps."""
    if (output := shared.output) is None:
        return jnp.where(is_datum[None], y[:, shared.picks], 0)

    def of_member(t: Scalar, state: PyTree, args: PyTree) -> Float[Array, " columns"]:
        return jnp.where(is_datum, output(t, state, args)[shared.picks], 0)

    args, rows = split_rows(shared.job.args)
    job = shared.job._replace(args=args, saves=shared.job.saves._replace(times=t[None]))
    return reader(job, rows, y[:, None])(of_member)[:, 0]


def _consistent(shared: Filter, t: Scalar, y: Float[Array, "members size"]) -> Array:
    scheme, (args, rows) = shared.job.scheme, split_rows(shared.job.args)
    if not scheme.has_constraints:
        return y

    def of_member(own: tuple) -> Array:
        return scheme.system(fill_rows(args, own[1:]), Step(t, t, t, t)).consistent(t, own[0])

    return jax.vmap(of_member)((y, *rows))


def _where(is_alive: Bool[Array, " members"], rows: Array, otherwise: float) -> Array:
    return jnp.where(is_alive[:, None], rows, otherwise)

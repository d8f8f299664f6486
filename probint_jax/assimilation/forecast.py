"""The run from one time of the data to the next, as a job whose shapes all cycles share.

A point of a mesh costs a turn even where it is only padding. So a cycle takes a window of the
steps, doses and jumps, and the few long cycles of an irregular series get a wider one.
"""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int, PyTree

from ..backend import HostOrDevice, Scalar, eps_of, gate_derivatives
from ..checks import array_module, is_traced
from ..engine import CounterDraws, Job, Members
from ..model.members import PerMember, rejoined, split_rows
from ..model.regimen import Deliveries, joined
from ..stepping.mesh import SAME_TIME, decimal
from ..stepping.saves import Saves
from ..stepping.stops import Stops, marked, with_stops, without_stops

# A second layout must save half of the work, and this many updates of a component.
WORTH_COMPILING = 10**7


class Kinds(NamedTuple):
    """One entry for each kind of point that a forecast meets."""

    steps: PyTree
    replacements: PyTree
    doses: PyTree
    jumps: PyTree


class ForecastSpan(NamedTuple):
    """One forecast's place in time, or arrays of them.

    Attributes:
        times: Its own mesh, padded with its end.
        firsts: Where its windows begin in the `SortedStops`.
        layout: Which of the layouts has room for it.
    """

    times: Float[HostOrDevice, "... points"]
    firsts: Kinds
    layout: Int[HostOrDevice, "..."]
    is_first: Bool[HostOrDevice, "..."]


class SortedStops(NamedTuple):
    """A run's stops, in order of time if that is known. Arrays lead with an axis of members.

    Attributes:
        replacements: Their amounts are the states that replace the members' own.
        slack: A bolus this close to a time of the data is given at that time.
    """

    replacements: Deliveries
    doses: Deliveries
    after_save: Bool[HostOrDevice, "1 doses"]
    jumps: Float[HostOrDevice, "members jumps"]
    slack: Float[HostOrDevice, ""]


class Layout(NamedTuple):
    """The widths of a forecast's windows, and what else about its stops sets the program."""

    widths: Kinds
    has_infusions: bool
    jumps_move: bool


def cut_mesh(
    bounds: np.ndarray, slack: float, dt: float | None, mesh: np.ndarray | None
) -> Float[np.ndarray, "cycles points"]:
    """The step times between each two `bounds`, padded with the later. `dt` starts anew at each."""
    starts, ends = bounds[:-1, None], bounds[1:, None]
    if dt is not None:
        step = decimal(dt)
        inner = starts + step * np.arange(1, np.ceil((ends - starts).max() / step))
        slack += SAME_TIME * step
    elif mesh is not None:
        places = np.searchsorted(mesh, bounds + slack, "right")
        inner = mesh.take(places[:-1, None] + np.arange(np.diff(places).max()), mode="clip")
    else:
        return np.hstack([starts, ends])
    is_inside = (inner > starts + slack) & (inner < ends - slack)
    return np.hstack([starts, np.where(is_inside, inner, ends)[:, is_inside.any(axis=0)], ends])


def plan_forecasts(
    job: Job, members: Members, times: np.ndarray, slack: float
) -> tuple[SortedStops, ForecastSpan, tuple[Layout, ...]]:
    """For the cycles whose meshes are the rows of `times`."""
    stops = rejoined(job.stops, members.rows)
    dtype, reach = job.scheme.structure.dtype, (times[:, 0] - 2 * slack, times[:, -1] + 2 * slack)
    starts, amounts = map(_by_member, (stops.dose_times, stops.amounts))
    amounts = amounts.reshape(*amounts.shape[:2], job.scheme.structure.size)
    lengths = np.zeros(starts.shape) if stops.durations is None else _by_member(stops.durations)
    states = amounts[:, :0] if stops.states is None else _by_member(stops.states)
    count = states.shape[1]
    tables = (
        [starts[:, :count], np.zeros((1, count)), states],
        [x[:, count:] for x in (starts, lengths, amounts, np.array([stops.after_save], bool))],
        [
            joined(
                [np.zeros((1, 0)), *(x.reshape(len(x), -1) for x in map(_by_member, stops.jumps))]
            )
        ],
    )
    (replacements, doses, (jumps,)), firsts, counts = zip(
        *(_windows(x, *reach) for x in tables), strict=True
    )
    steps = np.maximum((np.diff(times) > 0).sum(axis=1), 1)
    widths, layout = _widths(np.stack([steps, *counts], axis=1), members.size * amounts.shape[2])
    timetable = SortedStops(
        Deliveries(*replacements),
        Deliveries(*doses[:3]),
        doses[3],
        jumps,
        np.asarray(slack, dtype),
    )
    is_first = np.arange(len(times)) == 0
    intervals = ForecastSpan(times.astype(dtype), Kinds(None, *firsts), layout, is_first)
    layouts = (Layout(Kinds(*x), stops.durations is not None, stops.jumps_move) for x in widths)
    return timetable, intervals, tuple(layouts)


def _by_member(value: HostOrDevice | PerMember) -> HostOrDevice:
    return value.array if isinstance(value, PerMember) else value[None]


def _windows(
    table: list[HostOrDevice], since: np.ndarray, until: np.ndarray
) -> tuple[list[HostOrDevice], np.ndarray, np.ndarray]:
    """A table of times, any durations and more, sorted, with each cycle's first row and count."""
    starts, count = table[0], table[0].shape[1]
    if is_traced(table[:2]):
        return table, np.zeros(len(since), np.int32), np.full(len(since), count)
    ends = np.asarray(starts + table[1] if table[1:] else starts)
    earliest = np.asarray(starts).min(axis=0)
    latest = np.where(np.isfinite(ends), ends, -np.inf).max(axis=0)
    order = np.argsort(earliest, kind="stable")
    firsts = np.searchsorted(np.maximum.accumulate(latest[order]), since).astype(np.int32)
    counts = np.maximum(np.searchsorted(earliest[order], until, "right") - firsts, 0)
    return [array_module(x).take(x, order, axis=1) for x in table], firsts, counts


def _widths(
    counts: Int[np.ndarray, "cycles kinds"], numbers: int
) -> tuple[list[list[int]], np.ndarray]:
    """One set of widths or two, and the one that each cycle takes. The states hold `numbers`."""
    order = np.argsort(counts.sum(axis=1), kind="stable")
    narrow = np.maximum.accumulate(counts[order])
    savings = (narrow[-1].sum() - narrow.sum(axis=1)) * np.arange(1, len(order) + 1)
    if savings.max() <= max(narrow[-1].sum() * len(order) / 2, WORTH_COMPILING / numbers):
        return [narrow[-1].tolist()], np.zeros(len(order), np.int32)
    widths = narrow[[savings.argmax(), -1]]
    return widths.tolist(), (counts > widths[0]).any(axis=1).astype(np.int32)


def forecast_job(
    job: Job,
    timetable: SortedStops,
    interval: ForecastSpan,
    layout: Layout,
    key: Array,
    y: Float[Array, "members size"],
    increments: Float[Array, "members size"] | None,
) -> tuple[Job, Members]:
    """The run over `interval` from `y`, for a `job` whose `args` still hold their `PerMember`s.

    Any `increments` are added at its start, as a dose is, so that they can fire events.
    """
    times, scheme = jnp.asarray(interval.times)[: layout.widths.steps + 1], job.scheme
    stops = _stops(timetable, interval, layout, times[0], times[-1], increments)
    start = PerMember(scheme.structure.unflatten(y))
    (start, args, stops), rows = split_rows((start, job.args, stops))
    has_steps = scheme.tolerance is None
    if stops.suit_one_mesh and stops.times(1).size:
        mesh = with_stops(times, stops, eps_of(times), times.dtype, has_steps)
    else:
        counters = jnp.cumsum(jnp.diff(times, prepend=times[:1]) > 0, dtype=np.int32)
        mesh = without_stops(times, has_steps)._replace(counters=counters)
    last = np.array([len(mesh.times) - 1], np.int32)
    saves = Saves(times[-1:], last, None, np.ones(1, bool), eps_of(times))  # type: ignore[arg-type]
    mesh = mesh.rounded(times.dtype, job.mesh.valid)
    changes = {"start": start, "args": args, "stops": stops, "mesh": mesh, "saves": saves}
    return job._replace(**changes, draws=CounterDraws.of(key)), Members(len(y), 0, rows)


def _stops(
    timetable: SortedStops,
    interval: ForecastSpan,
    layout: Layout,
    since: Scalar,
    until: Scalar,
    increments: Float[Array, "members size"] | None,
) -> Stops:
    """Each bolus belongs to one forecast: the one that ends at its time, unless it waits."""

    def window(kind: str, table: PyTree) -> PyTree:
        first, width = getattr(interval.firsts, kind), getattr(layout.widths, kind)
        rows = functools.partial(lax.dynamic_slice_in_dim, start_index=first, slice_size=width)
        return jax.tree.map(lambda x: rows(jnp.asarray(x), axis=1), table)

    def given(table: Deliveries, waits: Bool[Array, "1 doses"] | bool) -> Deliveries:
        table = Deliveries(*(jnp.asarray(x, since.dtype) for x in table))
        shift = timetable.slack * jnp.where(table.durations > 0, 0, jnp.where(waits, -1, 1))
        own = table.within(
            since + jnp.where(interval.is_first, -jnp.abs(shift), shift), until + shift
        )
        excess = jnp.where(jnp.isfinite(own.times), own.times - own.times.clip(since, until), 0)
        return own._replace(times=own.times - lax.stop_gradient(excess))

    replacements = given(window("replacements", timetable.replacements), False)
    parts = [replacements._replace(amounts=jnp.zeros_like(replacements.amounts[:1]))]
    if increments is not None:
        parts.append(Deliveries(since[None, None], 0 * since[None, None], increments[:, None]))
    parts.append(given(*window("doses", (timetable.doses, timetable.after_save))))
    doses = Deliveries(*map(joined, zip(*parts, strict=True)))
    jumps = window("jumps", timetable.jumps).astype(since.dtype)
    # A jump at a time of the data bounds both forecasts, and moves only the later.
    jumps = gate_derivatives(jumps < until, jumps)
    return Stops(
        marked(doses.times),
        marked(doses.durations) if layout.has_infusions else None,
        marked(doses.amounts),
        (marked(jumps),),
        (False,) * doses.times.shape[1],
        layout.jumps_move,
        marked(replacements.amounts) if layout.widths.replacements else None,
    )

"""A problem's doses as one table, with their repeats and lags written out.

Each array here starts with an axis of members, of length 1 if they share it, and then one of doses.
Known numbers are worked out by NumPy. Among traced ones, a fault makes a time NaN.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import PyTree

from ..backend import HostOrDevice, Real
from ..checks import array_module, is_traced
from .doses import Dose, Records, Timing, as_table, most_repeats, timing_of
from .members import fill_rows, map_rows, split_rows
from .problem import Problem
from .state import Structure

MAX_REPEATS = 10**6


class Deliveries(NamedTuple):
    """Boluses and infusions. One whose time is infinite is not given."""

    times: HostOrDevice
    durations: HostOrDevice
    amounts: HostOrDevice

    def within(self, since: Real | HostOrDevice, until: Real | HostOrDevice) -> "Deliveries":
        """The part of each delivery that is given from `since` up to, and not at, `until`."""
        xp, ends = array_module(self[:2], since, until), self.times + self.durations
        is_out = (self.times >= until) | ((self.times < since) & (ends <= since))
        is_cut = ~is_out & ((self.times < since) | (ends > until))
        starts = xp.where(self.times < since, since, self.times)
        lengths = xp.where(is_cut, xp.where(ends > until, until, ends) - starts, self.durations)
        shares = xp.where(is_cut, lengths / xp.where(is_cut, self.durations, 1), 1)
        return Deliveries(xp.where(is_out, np.inf, starts), lengths, _scaled(self.amounts, shares))

    def flat(self) -> "Deliveries":
        """The deliveries with their axes of doses and repeats merged, after that of members."""
        shape = self.times.shape[1:]

        def merged(x: HostOrDevice) -> HostOrDevice:
            whole = array_module(x).broadcast_to(x, (len(x), *shape, *x.shape[3:]))
            return whole.reshape(len(x), math.prod(shape), *x.shape[3:])

        return Deliveries(*map(merged, self))


class Cycles(NamedTuple):
    """For each steady dose, its time, its interval, and what is given in the interval before.

    The `deliveries` have an axis of earlier doses, whose times count from the dose's own.
    """

    times: HostOrDevice
    intervals: HostOrDevice
    deliveries: Deliveries


class Regimen(NamedTuple):
    """The table of all of a problem's doses.

    Its first rows replace the state: those of the `cycles`, and then any resets.

    Attributes:
        states: What they replace it with. `regimen_of` gives those of the resets alone.
        superposed: So many of the `cycles`, the last, add to the state instead, in the last rows.
    """

    deliveries: Deliveries = Deliveries(*np.zeros((3, 1, 0)))
    after_save: tuple[bool, ...] = ()
    cycles: Cycles | None = None
    states: HostOrDevice | None = None
    superposed: int = 0

    def with_steady(self, periodic: HostOrDevice, start: HostOrDevice) -> "Regimen":
        """The regimen with its cycles' `periodic` states. One that is superposed adds what it has
        beyond the `start`."""
        first, amounts = periodic.shape[1] - self.superposed, self.deliveries.amounts
        states = joined([periodic[:, :first], *([] if self.states is None else [self.states])])
        if self.superposed:
            amounts = joined([amounts[:, : -self.superposed], periodic[:, first:] - start[:, None]])
        deliveries = self.deliveries._replace(amounts=amounts)
        return self._replace(deliveries=deliveries, states=states if states.shape[1] else None)


@np.errstate(invalid="ignore", divide="ignore")
def regimen_of(problem: Problem, structure: Structure) -> Regimen:
    if not problem.doses:
        return Regimen()
    given, steady, replacing, superposed, cycles, states = [], [], [], [], None, None

    def nothing_at(times: HostOrDevice) -> Deliveries:
        nothing = np.zeros((1, times.shape[1], structure.size), structure.dtype)
        return Deliveries(times, nothing[..., 0], nothing)

    for dose in sorted(problem.doses, key=lambda x: isinstance(x, Records) and x.superposes):
        timing = timing_of(dose)
        if isinstance(dose, Records) and dose.resets:
            replacing.append(timing.times)
            continue
        amounts = flattened(dose.amount, structure)[:, None]
        if isinstance(dose, Records):
            amounts = _scaled(amounts, as_table(dose.units))
        given.append((_repeated(dose, timing, amounts, problem.span), dose.after_save))
        steady += [(*_broadcast(timing), amounts)] if dose.steady else []
        if isinstance(dose, Records) and dose.superposes:
            superposed.append((nothing_at(timing.times), dose.after_save))
    added = sum(x.times.shape[1] for x, _ in superposed)
    if replacing:
        start = flattened(problem.y0, structure)[:, None]
        states = _scaled(start, np.ones((1, joined(replacing).shape[1])))
    if steady:
        *timings, amounts = map(joined, zip(*steady, strict=True))
        reach = max(x.reach if isinstance(x, Records) else 0 for x in problem.doses)
        first = amounts.shape[1] - added
        cycles, late = _cycles(Timing(*timings), amounts, problem.span, first, reach)
        given = [*given, (late, False), *superposed]
        replacing = [cycles.times[:, :first], *replacing]
    given[:0] = [(nothing_at(times), False) for times in replacing]
    deliveries = Deliveries(*map(joined, zip(*(x for x, _ in given), strict=True)))
    after_save = tuple(flag for x, flag in given for _ in range(x.times.shape[1]))
    return Regimen(deliveries, after_save, cycles, states, added)


def joined(parts: Sequence[HostOrDevice]) -> HostOrDevice:
    """Concatenates arrays along the axis of doses, broadcasting that of members."""
    xp, members = array_module(parts), max(map(len, parts))
    return xp.concatenate([xp.broadcast_to(x, (members, *x.shape[1:])) for x in parts], axis=1)


def are_zero(values: HostOrDevice) -> bool:
    """Whether all the values are known to be zero, which traced ones never are."""
    return not is_traced(values) and not values.any()


def _is_open(until: HostOrDevice) -> bool:
    return not is_traced(until) and bool(np.isinf(np.asarray(until)).all())


def _broadcast(timing: Timing) -> list[HostOrDevice]:
    """The arrays of `timing`, each broadcast to have an entry for each dose."""
    return [array_module(x).broadcast_to(x, (len(x), timing.times.shape[1])) for x in timing]


def flattened(state: PyTree, structure: Structure) -> HostOrDevice:
    pointers, rows = split_rows(state)

    def of_member(own: tuple[HostOrDevice, ...]) -> HostOrDevice:
        return structure.flatten_anywhere(structure.conform(fill_rows(pointers, own), "A dose"))

    with jax.ensure_compile_time_eval():
        found = map_rows(of_member, rows)
    return found if is_traced(found) else np.asarray(found)


def _scaled(amounts: HostOrDevice, factors: HostOrDevice) -> HostOrDevice:
    return amounts * factors[..., None].astype(amounts.dtype)


def _repeated(
    dose: Dose, timing: Timing, amounts: HostOrDevice, span: tuple[Real, Real]
) -> Deliveries:
    times, lags, intervals, counts, durations, until = (x[..., None] for x in timing)
    if most_repeats(dose) != 1 or not are_zero(lags):
        xp = array_module(times, lags, intervals, counts, span)
        sign = xp.where(span[1] < span[0], -1.0, 1.0)
        first = xp.where(lags >= 0, times + sign * lags, np.nan)
        rows = _repeats(most_repeats(dose), first, intervals, span)
        numbers = np.arange(rows)[None, None]
        times = xp.where(numbers < counts, first + sign * numbers * intervals, np.inf)
        # A traced time may lie so early that the repeats run out.
        is_short = (rows < counts) & (sign * (span[1] - first) >= rows * intervals)
        times = xp.where((is_short & xp.isfinite(first)) | ~(intervals > 0), np.nan, times)
    given = Deliveries(times, durations, amounts[:, :, None])
    return (given if _is_open(until) else given.within(-np.inf, until)).flat()


def _repeats(
    most: int | None, first: HostOrDevice, intervals: HostOrDevice, span: tuple[Real, Real]
) -> int:
    """How many rows the repeats need. A traced time may lie one interval before the span."""
    count = most or math.inf
    if count > 1 and not is_traced(intervals, span):
        start, end = map(float, span)
        sign = -1 if end < start else 1
        left = abs(end - start) + intervals if is_traced(first) else sign * (end - first)
        is_given = np.isfinite(np.asarray(left))
        count = min(count, np.where(is_given, left / intervals, 0).max() + 1 + 1e-6)
    if count == math.inf:
        raise ValueError(
            "A dose repeats to the end of the span, but `every` or the span is traced, so the "
            "number of doses is not known. Give `count`. Doses past the end are left out."
        )
    if count > MAX_REPEATS + 1:
        raise ValueError(
            f"A dose repeats {count:.3g} times within the span, and the limit is "
            f"{MAX_REPEATS:,}. Check `every`, or give so even a flow as one infusion."
        )
    return max(int(count), 1)


def _cycles(
    timing: Timing, amounts: HostOrDevice, span: tuple[Real, Real], replacing: int, reach: int
) -> tuple[Cycles, Deliveries]:
    """The `Cycles` of the steady doses, and what their earlier doses have yet to deliver.

    That remainder is given after the state has been replaced. The first so many doses are
    `replacing`. Traced lags and durations may add up to two intervals more than the `reach`.
    """
    times, lags, intervals, _, durations, until = timing
    reaches = (lags + durations) / intervals
    if is_traced(reaches):
        earlier = 1 if are_zero(lags) and are_zero(durations) else 2 + reach
    else:
        earlier = int(reaches.max()) + 1
    offsets = lags[..., None] - np.arange(1, earlier + 1)[None, None] * intervals[..., None]
    past = Deliveries(offsets, durations[..., None], amounts[:, :, None])
    cut = np.inf if _is_open(until) else (until - array_module(times).nan_to_num(times))[..., None]
    late = past._replace(times=offsets[..., :-1]).within(0.0, cut)
    late = late._replace(times=late.times + times[..., None]).flat()
    own = array_module(times).where(np.arange(times.shape[1]) < replacing, times, np.inf)
    is_valid = _are_apart(timing._replace(times=own), span) & (reaches < earlier)
    if is_traced(is_valid):
        times = jax.numpy.where(is_valid, times, np.nan)
    return Cycles(times, intervals, past.within(-intervals[..., None], 0.0)), late


def _are_apart(timing: Timing, span: tuple[Real, Real]) -> HostOrDevice:
    """Whether no other steady dose comes while each is repeating, in a span that runs forwards."""
    times, xp = timing.times, array_module(timing)
    lasts = times + (xp.minimum(timing.counts, MAX_REPEATS) - 1) * timing.intervals
    holds = (times[..., None] <= times[:, None]) & (times[:, None] <= lasts[..., None])
    are_apart = (holds.sum(-1) <= 1) | xp.isinf(times)
    if not is_traced(are_apart) and not are_apart.all():
        raise ValueError(
            "A steady dose comes while another steady one is still repeating, and each would "
            "replace the other's steady state. Give doses that share their times as one `Dose`, "
            "end the first with `count`, or leave `steady` out and start the span earlier."
        )
    if not is_traced(span) and span[1] < span[0]:
        raise ValueError("A steady dose needs a span that runs forwards. Leave `steady` out.")
    return are_apart & (span[1] >= span[0])

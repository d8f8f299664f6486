"""Additions to the state at known times."""

from collections.abc import Hashable
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import PyTree

from ..backend import HostOrDevice, Real
from ..checks import is_traced, real_number, whole_number
from .members import PerMember
from .state import as_arrays


class Timing(NamedTuple):
    """When doses are given, as members × doses. What all members share has one row.

    Attributes:
        counts: They are infinite for doses that repeat to the end of the span.
        until: Nothing more of a dose is given from this time on.
    """

    times: HostOrDevice
    lags: HostOrDevice
    intervals: HostOrDevice
    counts: HostOrDevice
    durations: HostOrDevice
    until: HostOrDevice


class Dose(eqx.Module):
    """Adds `amount` to the state when the solver reaches `time`.

    All its numbers may be `PerMember`. A traced or `PerMember` time outside the span has no
    effect, so `math.inf` pads a member that has fewer doses.

    Args:
        time: A time in the span.
        amount: What to add, in the form of `y0`.
        duration: Spreads the amount evenly over this long, as an infusion.
        after_save: Whether a value saved at `time` is the trough. By default it includes the dose.
        every: Repeats the dose at this interval.
        count: The number of doses, the first included. By default they go on to the span's end.
        steady: Whether the dose has been given at that interval for ever before. The periodic
            steady state then replaces the state at `time`.
        lag: Each dose takes effect this much later. A steady state still begins at `time`.
    """

    time: Real | PerMember
    amount: PyTree
    duration: Real | PerMember
    after_save: bool = eqx.field(static=True)
    every: Real | PerMember | None
    count: int | PerMember | None
    steady: bool = eqx.field(static=True)
    lag: Real | PerMember
    # The greatest count, which sets a shape. None if only the span limits it.
    _most: int | None = eqx.field(static=True, repr=False)

    def __init__(
        self,
        time: Real | PerMember,
        amount: PyTree,
        *,
        duration: Real | PerMember = 0,
        after_save: bool = False,
        every: Real | PerMember | None = None,
        count: int | PerMember | None = None,
        steady: bool = False,
        lag: Real | PerMember = 0,
    ) -> None:
        for name, flag in (("after_save", after_save), ("steady", steady)):
            if not isinstance(flag, bool | np.bool_):
                raise TypeError(f"`{name}` must be True or False, but is {flag!r}.")
        if every is None and (steady or count is not None):
            name = "steady" if steady else "count"
            raise ValueError(f"`{name}` needs the interval between the doses. Give `every`.")
        self.time = checked_time(time, "time")
        self.amount = as_arrays(amount)
        self.duration = checked_time(duration, "duration", is_length=True)
        self.lag = checked_time(lag, "lag", is_length=True)
        self.every = None if every is None else _checked_interval(every)
        self.count, self._most = (None, 1) if every is None else _checked_count(count)
        self.after_save, self.steady = bool(after_save), bool(steady)


class Records(Dose):
    """Doses of one kind from a table. Its times, durations and intervals are `PerMember`, or else
    vectors, with an entry for each row.

    Attributes:
        amount: What one of the `units` adds.
        until: When a later reset or steady dose cancels what is left of each.
        resets: Whether they restore the initial state, and add nothing.
        superposes: Whether their steady state adds to the state, and does not replace it.
        reach: The whole intervals that a steady dose's longest infusion lasts, as the table has it.
        groups: The members' labels.
        is_finely_timed: Whether some rows keep their order only by times that float32 would round.
    """

    units: np.ndarray | PerMember
    until: np.ndarray | PerMember
    resets: bool = eqx.field(static=True)
    superposes: bool = eqx.field(static=True)
    reach: int = eqx.field(static=True)
    groups: tuple[Hashable, ...] | None = eqx.field(static=True)
    is_finely_timed: bool = eqx.field(static=True)

    def __init__(
        self,
        table: dict[str, np.ndarray],
        groups: tuple[Hashable, ...] | None,
        amount: PyTree,
        lag: Real | PerMember,
        *,
        after_save: bool,
        steady: int,
        resets: bool,
        reach: int,
        is_finely_timed: bool,
    ) -> None:
        """`table` has members × rows, padded with infinite times. `steady` is NONMEM's SS."""
        super().__init__(
            0, amount, after_save=after_save, every=1, count=1, steady=steady > 0, lag=lag
        )
        own = {
            name: x[0] if groups is None and len(x) == 1 else PerMember(x)
            for name, x in table.items()
        }
        self.time, self.duration, self.every = own["time"], own["duration"], own["every"]  # type: ignore[assignment]
        self.units, self.until = own["units"], own["until"]
        self.superposes, self.reach = steady == 2, reach
        self.resets, self.groups, self.is_finely_timed = resets, groups, is_finely_timed


def most_repeats(dose: Dose) -> int | None:
    """The greatest number of times that a dose is given, or None if only the span limits it."""
    return dose._most


def timing_of(dose: Dose) -> Timing:
    every = 1.0 if dose.every is None else dose.every
    count = (dose._most or np.inf) if dose.count is None else dose.count
    until = dose.until if isinstance(dose, Records) else np.inf
    return Timing(*map(as_table, (dose.time, dose.lag, every, count, dose.duration, until)))


def as_table(value: Real | HostOrDevice | PerMember) -> HostOrDevice:
    """A dose's number or array as floats, with an axis of members and one of doses."""
    given = value.array if isinstance(value, PerMember) else value
    array = (jnp.asarray(given) if is_traced(given) else np.asarray(given)) * 1.0
    return array.reshape(len(array) if isinstance(value, PerMember) else 1, -1)


def _checked_interval(every: Real | PerMember) -> Real | PerMember:
    if not isinstance(every, PerMember):
        return real_number(every, "every", "positive and finite", 0, strict=True)
    checked_time(every, "every", is_length=True)
    if not is_traced(every) and not np.all(every.array):
        raise ValueError("`every` must be positive for each member. For one dose give `count` 1.")
    return every


def _checked_count(count: int | PerMember | None) -> tuple[int | PerMember | None, int | None]:
    """The checked `count` of a dose, and its greatest value if that is known."""
    if not isinstance(count, PerMember):
        return (None, None) if count is None else (whole_number(count, "count", 1),) * 2
    checked_time(count, "count", is_length=True)
    if is_traced(count):
        return count, None
    if np.any(count.array % 1) or not np.all(count.array):
        raise ValueError(f"`count` must hold whole numbers of at least 1, but is {count.array}.")
    return count, int(count.array.max())


def checked_time(
    time: Real | PerMember, name: str, is_length: bool = False, most_axes: int = 1
) -> Real | PerMember:
    if not isinstance(time, PerMember):
        return real_number(time, name, "at least 0", 0) if is_length else real_number(time, name)
    rows = time.array
    is_array = isinstance(rows, np.ndarray | jax.Array)
    if not (is_array and rows.ndim <= most_axes and rows.dtype.kind in "iuf"):
        raise ValueError(
            f"A `PerMember` `{name}` must hold one real number a member, not {rows!r}."
        )
    if is_traced(rows):
        return time
    values = np.asarray(rows)
    is_bad = ~((values >= 0) & (values < np.inf)) if is_length else np.isnan(values)
    if is_bad.any():
        remedy = "finite and at least 0" if is_length else "a number, or `math.inf` for never"
        member = int(np.argwhere(is_bad)[0, 0])
        raise ValueError(f"`{name}` is {values[member]} for member {member}. It must be {remedy}.")
    return time

"""Measured values and the times at which they were taken."""

import datetime
from collections.abc import Callable, Hashable, Iterable, Mapping, Sequence
from dataclasses import dataclass, fields

import numpy as np
from numpy.typing import ArrayLike, NDArray


@dataclass(frozen=True, init=False, repr=False, eq=False)
class Observations:
    """Measurements at a set of times, held as read-only copies and stably sorted by time.

    Args:
        ts: Finite times in any order. Replicates are repeated times. With `groups` it is groups ×
            times, padded with NaN.
        values: Times × columns, or one value a time, after any axis of groups. NaN, `None` and
            masked entries are missing.
        names: One name a column. The default is `"y0"`, `"y1"` and so on.
        groups: One label for each subject or condition. Each has its own times.
        origin: The date at which t is 0, if the times are days. Plots then show dates.
        covariates: By name, one number or text for each group, such as its weight, or a `Forcing`.
        censored: Shaped like `values`: 1 where the truth is below the value, −1 where it is above,
            and else 0.
        limits: Shaped like `values`: the far end of a censored value's interval, or NaN for none.

    The attributes have the same names. `values`, `censored` and `limits` have an axis of columns.
    """

    ts: NDArray[np.float64]
    values: NDArray[np.float64]
    names: tuple[str, ...]
    groups: tuple[Hashable, ...] | None
    origin: datetime.datetime | None
    covariates: dict[str, np.ndarray | Callable]
    censored: NDArray[np.int8]
    limits: NDArray[np.float64]

    def __init__(
        self,
        ts: ArrayLike,
        values: ArrayLike,
        names: str | Iterable[str] | None = None,
        groups: Iterable[Hashable] | None = None,
        origin: datetime.date | None = None,
        covariates: Mapping[str, ArrayLike | Callable] | None = None,
        censored: ArrayLike | None = None,
        limits: ArrayLike | None = None,
    ) -> None:
        labels = None if groups is None else _checked_groups(groups)
        times = _checked_times(ts, labels)
        table = _checked_values(values, times)
        order = np.argsort(times, axis=-1, kind="stable")
        signs, ends = _checked_censoring(censored, limits, table)
        layers = [np.take_along_axis(x, order[..., None], -2) for x in (table, signs, ends)]
        parts = (
            np.take_along_axis(times, order, -1),
            layers[0],
            _checked_names(names, table.shape[-1]),
            labels,
            origin and _checked_origin(origin),
            {k: _checked_covariate(k, x, times.shape[:-1]) for k, x in (covariates or {}).items()},
            *layers[1:],
        )
        for field, value in zip(fields(self), parts, strict=True):
            object.__setattr__(self, field.name, value)
        for array in (x for x in (*parts, *self.covariates.values()) if isinstance(x, np.ndarray)):
            array.flags.writeable = False

    def position_of(self, group: Hashable) -> int:
        """The row of the group with this label."""
        if group not in (groups := self.groups or ()):
            raise ValueError(f"There is no group {group!r}. The data's groups are {groups[:20]}.")
        return groups.index(group)

    def places_among(self, names: Sequence[str]) -> list[int | None]:
        """The place of each column's name among `names`, in any letter case if that is clear."""
        places: dict[str, list[int]] = {}
        for place, name in enumerate(names):
            places.setdefault(name.casefold(), []).append(place)
        alike = (places.get(x.casefold(), []) for x in self.names)
        found = [
            next((i for i in own if len(own) == 1 or names[i] == x), None)
            for x, own in zip(self.names, alike, strict=True)
        ]
        return [
            i if i is None or names[i] == x or names[i] not in self.names else None
            for x, i in zip(self.names, found, strict=True)
        ]

    def __repr__(self) -> str:
        count, is_row = self.ts.shape[-1], ~np.isnan(self.ts)
        times = "1 time" if count == 1 else f"{count} times"
        times = times if self.groups is None else f"{len(self.groups)} groups of up to {times}"
        since = (
            f" days from {self.origin:%Y-%m-%d %H:%M}".removesuffix(" 00:00") if self.origin else ""
        )
        values, censored = self.values[is_row], np.count_nonzero(self.censored)
        return (
            f"Observations({times} in [{np.nanmin(self.ts):g}, {np.nanmax(self.ts):g}]{since}, "
            f"names={self.names}, {np.isnan(values).sum()} of {values.size} values missing"
            + (f", {censored} censored)" if censored else ")")
        )

    def __reduce__(self) -> tuple[type, tuple]:
        # NumPy forgets that an array is read-only when it copies or unpickles one.
        return type(self), tuple(getattr(self, x.name) for x in fields(self))


def _checked_groups(groups: Iterable[Hashable]) -> tuple[Hashable, ...]:
    labels = tuple(x.item() if isinstance(x, np.generic) else x for x in groups)
    if len(set(labels)) < len(labels):
        raise ValueError(
            f"`groups` has repeats: {labels[:20]}. Give one label for each row of `ts`."
        )
    return labels


def _checked_covariate(
    name: str, given: ArrayLike | Callable, shape: tuple[int, ...]
) -> np.ndarray | Callable:
    if not callable(given) and np.shape(given) != shape:
        raise ValueError(
            f"The covariate {name!r} has shape {np.shape(given)}, and not {shape}. Give one value "
            "for each group."
        )
    return given if callable(given) else np.array(given)


def _checked_censoring(
    censored: ArrayLike | None, limits: ArrayLike | None, values: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    signs, ends = (
        np.full(values.shape, default) if x is None else _as_floats(x, name)
        for name, x, default in (("censored", censored, 0), ("limits", limits, np.nan))
    )
    signs, ends = (x[..., None] if x.ndim < values.ndim else x for x in (signs, ends))
    if not (signs.shape == ends.shape == values.shape and np.isin(signs, (-1, 0, 1)).all()):
        raise ValueError(
            "`censored` and `limits` must be shaped like `values`, and `censored` hold 1, 0 or -1."
        )
    if ((signs != 0) & (np.isnan(values) | (signs * np.sign(values - ends) <= 0))).any():
        raise ValueError(
            "A censored value must hold its limit, with any `limits` on the censored side of it."
        )
    return signs.astype(np.int8), np.where((signs != 0) & np.isfinite(ends), ends, np.nan)


def _checked_origin(origin: datetime.date) -> datetime.datetime:
    if not isinstance(origin, datetime.date):
        raise TypeError(f"`origin` must be a date, but is {origin!r}.")
    is_whole = isinstance(origin, datetime.datetime)
    return origin if is_whole else datetime.datetime.combine(origin, datetime.time())  # type: ignore[return-value]


def _as_floats(given: ArrayLike, argument: str) -> NDArray[np.float64]:
    try:
        return _filled(given)
    except (TypeError, ValueError) as error:
        raise ValueError(
            f"`{argument}` must be a rectangular array of real numbers ({error}). Mark gaps with "
            "NaN or None, and use `read_observations` for text, dates and DataFrames."
        ) from None


def _filled(given: ArrayLike) -> NDArray[np.float64]:
    # NumPy overlooks masks inside nested lists, so those are converted entry by entry.
    if isinstance(given, list | tuple):
        return np.array([_filled(entry) for entry in given], dtype=np.float64)
    if isinstance(given, int | float):
        return np.array(given, dtype=np.float64)
    array = np.ma.asarray(given)
    # A cast would drop imaginary parts, guess at text, and turn dates into arbitrary counts.
    if array.dtype.kind in "cmMSU":
        raise TypeError(f"its type is {array.dtype}")
    return np.asarray(np.ma.filled(array.astype(np.float64), np.nan))


def _checked_times(ts: ArrayLike, groups: tuple[Hashable, ...] | None) -> NDArray[np.float64]:
    times = _as_floats(ts, "ts")
    if groups is not None:
        is_timed = times.ndim == 2 and np.isfinite(times).any(1).all() and not np.isinf(times).any()
        if not (is_timed and len(times) == len(groups) > 0):
            raise ValueError(
                f"`ts` has shape {times.shape}, but needs a row for each of {len(groups)} groups, "
                "each with at least one finite time. Pad the shorter rows with NaN."
            )
        return times
    if times.ndim != 1 or times.size == 0:
        raise ValueError(
            f"`ts` must be one-dimensional and not empty, but has shape {times.shape}. "
            "Give one time for each row of `values`, or label several series with `groups`."
        )
    if not np.isfinite(times).all():
        row = np.flatnonzero(~np.isfinite(times))[0]
        raise ValueError(
            f"`ts` must be finite, but ts[{row}] is {times[row]}. "
            "Give that row a time, or remove it."
        )
    return times


def _checked_values(values: ArrayLike, times: NDArray[np.float64]) -> NDArray[np.float64]:
    given = _as_floats(values, "values")
    table = given[..., None] if given.ndim == times.ndim else given
    if table.shape[:-1] != times.shape or table.size == 0:
        is_transposed = given.ndim == 2 and given.shape[1:] == times.shape
        remedy = "Transpose it." if is_transposed else "Give one row a time, with NaN in the gaps."
        raise ValueError(
            f"`values` must have shape {times.shape}, or that and an axis of columns, to match "
            f"`ts`, but has shape {given.shape}. {remedy}"
        )
    if np.isinf(table).any():
        *_, row, column = np.argwhere(np.isinf(table))[0]
        raise ValueError(
            f"`values` is infinite in row {row}, column {column}. Mark a missing value with NaN."
        )
    if not np.isnan(table[np.isnan(times)]).all():
        raise ValueError("`values` holds a number where `ts` is NaN. Give it a time, or remove it.")
    return table


def _checked_names(names: str | Iterable[str] | None, columns: int) -> tuple[str, ...]:
    if names is None:
        return tuple(f"y{column}" for column in range(columns))
    if isinstance(names, set | frozenset):
        raise ValueError("`names` is a set, which has no order. Give a list or a tuple.")
    given = (names,) if isinstance(names, str) or not isinstance(names, Iterable) else tuple(names)
    if len(given) != columns or not all(isinstance(name, str) for name in given):
        raise ValueError(
            f"`names` is {given}, but `values` has {columns} column(s). Give one string a column."
        )
    if len(set(given)) != columns:
        raise ValueError(f"`names` has repeats: {given}. Give each column a name of its own.")
    return tuple(str(name) for name in given)

"""Measured values and the times at which they were taken."""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray


@dataclass(frozen=True, init=False, repr=False, eq=False)
class Observations:
    """Measurements at a set of times, held as read-only copies and stably sorted by time.

    Args:
        ts: Finite times in any order. Replicates are repeated times.
        values: Times × columns, or one value a time. NaN, `None` and masked entries are missing.
        names: One name a column. The default is `"y0"`, `"y1"` and so on.

    Attributes:
        ts: The sorted times, as float64.
        values: Times × columns, as float64, with NaN where a value is missing.
        names: A tuple with one name a column.
    """

    ts: NDArray[np.float64]
    values: NDArray[np.float64]
    names: tuple[str, ...]

    def __init__(
        self, ts: ArrayLike, values: ArrayLike, names: str | Iterable[str] | None = None
    ) -> None:
        times = _checked_times(ts)
        table = _checked_values(values, len(times))
        order = np.argsort(times, kind="stable")
        object.__setattr__(self, "ts", _read_only(times[order]))
        object.__setattr__(self, "values", _read_only(table[order]))
        object.__setattr__(self, "names", _checked_names(names, table.shape[1]))

    def __repr__(self) -> str:
        times = "1 time" if len(self.ts) == 1 else f"{len(self.ts)} times"
        return (
            f"Observations({times} in [{self.ts[0]:g}, {self.ts[-1]:g}], names={self.names}, "
            f"{np.isnan(self.values).sum()} of {self.values.size} values missing)"
        )

    def __reduce__(self) -> tuple[type, tuple[Any, ...]]:
        # NumPy forgets that an array is read-only when it copies or unpickles one.
        return type(self), (self.ts, self.values, self.names)


def _read_only(array: NDArray[np.float64]) -> NDArray[np.float64]:
    array.flags.writeable = False
    return array


def _as_floats(given: Any, argument: str) -> NDArray[np.float64]:
    try:
        return _filled(given)
    except (TypeError, ValueError) as error:
        raise ValueError(
            f"`{argument}` must be a rectangular array of real numbers ({error}). Mark gaps with "
            "NaN or None, and use `read_observations` for text, dates and DataFrames."
        ) from None


def _filled(given: Any) -> NDArray[np.float64]:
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


def _checked_times(ts: ArrayLike) -> NDArray[np.float64]:
    times = _as_floats(ts, "ts")
    if times.ndim != 1 or times.size == 0:
        raise ValueError(
            f"`ts` must be one-dimensional and not empty, but has shape {times.shape}. "
            "Give one time for each row of `values`."
        )
    if not np.isfinite(times).all():
        row = np.flatnonzero(~np.isfinite(times))[0]
        raise ValueError(
            f"`ts` must be finite, but ts[{row}] is {times[row]}. "
            "Give that row a time, or remove it."
        )
    return times


def _checked_values(values: ArrayLike, rows: int) -> NDArray[np.float64]:
    given = _as_floats(values, "values")
    table = given[:, None] if given.ndim == 1 else given
    if table.ndim != 2 or len(table) != rows or table.size == 0:
        is_transposed = given.ndim == 2 and given.shape[1] == rows
        remedy = "Transpose it." if is_transposed else "Give one row a time, with NaN in the gaps."
        raise ValueError(
            f"`values` must have shape ({rows},) or ({rows}, columns) to match `ts`, "
            f"but has shape {given.shape}. {remedy}"
        )
    if np.isinf(table).any():
        row, column = np.argwhere(np.isinf(table))[0]
        raise ValueError(
            f"`values` is infinite in row {row}, column {column}. Mark a missing value with NaN."
        )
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

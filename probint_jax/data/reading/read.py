"""The entry point, which takes a source through the other modules to `Observations`."""

import datetime
import os
import warnings
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from ..observations import Observations
from .files import table_from_file
from .frames import table_from_frame
from .long import name_rows, widen
from .numbers import MissingMarks, infer_decimals, parse_value
from .request import Request
from .selection import measured_columns, refuse_several_conditions, rows_where, without_remarks
from .table import Cell, Table
from .times import Calendar, parse_times

_COMMON_GAP_CODES = (-999.0, -9999.0)


def read_observations(
    source: str | os.PathLike[str] | pd.DataFrame,
    *,
    time: str | None = None,
    columns: str | Iterable[str] | None = None,
    variable: str | None = None,
    value: str | None = None,
    where: Mapping[str, Any] | None = None,
    missing: str | float | Iterable[str | float] = (),
    encoding: str | None = None,
    separator: str | None = None,
    decimal: str | None = None,
    day_first: bool | None = None,
    date_format: str | None = None,
    origin: str | datetime.date | None = None,
) -> Observations:
    """Read measurements from a text file or a DataFrame, wide or long.

    The encoding, separator, header, decimal mark and layout of dates are worked out from the
    source. Names match whatever their letter case. Dates become days since the earliest one.

    Args:
        source: The path of a delimited text file, or a DataFrame.
        time: The column of times. The default is the one named `t`, `time` or `date`. A unit in
            brackets may follow the name, and is not converted.
        columns: The columns to read, in order; in a long table, the variables. The default is
            all that hold numbers.
        variable: In a long table, the column that says what each row measures. A PEtab
            measurement table needs neither this nor `value`.
        value: In a long table, the column of measurements.
        where: Keeps only the rows with the given contents, as in `{"site": "pond"}`.
        missing: Marks for a missing value besides the usual ones, as in `["<LOQ", -999]`.
        encoding: The file's encoding, such as `"cp1251"`.
        separator: The character between cells. `" "` is any run of spaces and tabs.
        decimal: The decimal mark, `"."` or `","`. The other one may then mark thousands.
        day_first: Whether 01/02/2021 is the first of February.
        date_format: The layout of the dates in `strptime` codes, such as `"%y%m%d"`.
        origin: The date that is time zero, as a date or as text such as `"2021-02-27"`.

    Raises:
        ValueError: If the source is ambiguous or unreadable. The message names the line, the
            column and the option that settles it.

    Warns:
        UserWarning: If a line that may be data is skipped or completed.
    """
    names = None if columns is None else tuple(map(str, _as_tuple(columns)))
    request = Request(_as_name(time), names, _as_name(variable), _as_name(value))
    calendar = Calendar(day_first, date_format, origin)
    notation = _Notation(decimal, MissingMarks.including(_as_tuple(missing)), calendar)
    _check_arguments(source, separator, where)
    label = "DataFrame" if isinstance(source, pd.DataFrame) else os.fspath(source)
    try:
        table = _load(source, request, encoding, separator)
        observations = _extract(table, request, where or {}, notation)
    except ValueError as error:
        raise ValueError(f"{label}: {error}") from None
    for message in table.warnings:
        warnings.warn(f"{label}: {message}", stacklevel=2)
    return observations


@dataclass(frozen=True)
class _Notation:
    """How the cells are written, as far as the caller has said."""

    decimal: str | None
    missing: MissingMarks
    calendar: Calendar

    def __post_init__(self) -> None:
        if self.decimal not in (None, ".", ","):
            raise ValueError(f"`decimal` is {self.decimal!r}. Give '.' or ','.")

    def decimals(self, table: Table, times: list[Cell], *values: list[Cell]) -> list[str]:
        """The decimal mark of the times, and of each column of values."""
        if self.decimal is not None:
            return [self.decimal] * (1 + len(values))
        numeric_times = [] if self.calendar.date_format else times
        present = [[cell for cell in cells if cell.content not in self.missing] for cells in values]
        return infer_decimals([numeric_times, *present], table.prefers_point)


def _as_tuple(given: Any) -> tuple[Any, ...]:
    return tuple(given) if isinstance(given, Iterable) and not isinstance(given, str) else (given,)


def _as_name(given: Any) -> str | None:
    # A DataFrame's columns may be labelled by integers.
    return None if given is None else str(given)


def _check_arguments(source: Any, separator: Any, where: Any) -> None:
    if not isinstance(source, str | os.PathLike | pd.DataFrame):
        raise TypeError(
            f"`source` must be a path or a DataFrame, not {type(source).__name__}. "
            "For arrays, use `Observations(ts, values)`."
        )
    if separator is not None and (len(str(separator)) != 1 or separator in '"\r\n'):
        raise ValueError(
            f"`separator` is {separator!r}. Give one character, or ' ' for any run of spaces."
        )
    if where is not None and not isinstance(where, Mapping):
        raise ValueError(f"`where` is {where!r}. Give a dict such as {{'site': 'pond'}}.")


def _load(source: Any, request: Request, encoding: str | None, separator: str | None) -> Table:
    if isinstance(source, pd.DataFrame):
        return table_from_frame(source, request)
    return table_from_file(Path(source).expanduser(), request, encoding, separator)


def _extract(
    table: Table, request: Request, where: Mapping[str, Any], notation: _Notation
) -> Observations:
    time = request.time_position(table)
    table = rows_where(without_remarks(table, time), where)
    refuse_several_conditions(table)
    if long_names := request.long_names(table.header):
        observations = _from_long(table, time, long_names, request.columns, notation)
    else:
        names = request.columns or measured_columns(table, time, list(where), notation.missing)
        observations = _from_wide(table, time, names, notation)
    if request.columns is None:
        _refuse_guessed_names(table, observations.names)
    _warn_of_gap_codes(table, observations)
    return observations


def _from_wide(table: Table, time: int, names: Sequence[str], notation: _Notation) -> Observations:
    times = table.cells(time)
    columns = [table.cells(position) for position in _distinct_positions(table, names)]
    time_decimal, *decimals = notation.decimals(table, times, *columns)
    ts = parse_times(times, time_decimal, notation.calendar)
    values = [
        [parse_value(cell, decimal, notation.missing) for cell in column]
        for column, decimal in zip(columns, decimals, strict=True)
    ]
    return Observations(ts, np.transpose(values), names)


def _distinct_positions(table: Table, names: Sequence[str]) -> list[int]:
    try:
        positions = [table.position(name, "columns") for name in names]
    except ValueError as error:
        raise ValueError(f"{error} A long table needs `variable=` and `value=`.") from None
    if len(set(positions)) < len(positions):
        raise ValueError(f"`columns` is {list(names)}, which names a column twice. Remove one.")
    return positions


def _from_long(
    table: Table,
    time: int,
    long_names: tuple[str, str],
    columns: Sequence[str] | None,
    notation: _Notation,
) -> Observations:
    times = table.cells(time)
    labels = table.cells(table.position(long_names[0], "variable"))
    cells = table.cells(table.position(long_names[1], "value"))
    time_decimal, decimal = notation.decimals(table, times, cells)
    ts = parse_times(times, time_decimal, notation.calendar)
    owners = name_rows(table, labels, ts, columns)
    kept = {row: name for row, name in enumerate(owners) if name is not None}
    values = [parse_value(cells[row], decimal, notation.missing) for row in kept]
    wide = widen([ts[row] for row in kept], list(kept.values()), values)
    names = list(columns or dict.fromkeys(kept.values()))
    return Observations(wide.index.to_numpy(), wide[names].to_numpy(), names)


def _refuse_guessed_names(table: Table, names: Sequence[str]) -> None:
    doubtful = [name for name in names if not name.isascii()]
    if table.encoding_is_guessed and doubtful:
        raise ValueError(
            f"the file is not UTF-8, and a name in the table at {table.header_place} reads as "
            f"{doubtful[0]!r}. Give `encoding='cp1252'` if that is right, or else its encoding."
        )


def _warn_of_gap_codes(table: Table, observations: Observations) -> None:
    for name, column in zip(observations.names, observations.values.T, strict=True):
        for code in _COMMON_GAP_CODES:
            # Among other negative values, such a number may well be a measurement.
            if code in column and np.all(column[column < code / 10] == code):
                table.warnings.append(
                    f"{name!r} holds {code:g}, which is read as a number. "
                    f"Give `missing=[{code:g}]` if it marks a gap."
                )

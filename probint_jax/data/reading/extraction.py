"""From a table's cells to `Observations`, by way of a frame whose index is the group and time."""

import numpy as np
import pandas as pd

from ..observations import Observations
from . import selection
from .long import name_rows, widen
from .numbers import infer_decimals, numbers_in, values_in
from .request import Request, as_tuple
from .table import Column, Table
from .times import are_dates, days, numeric_times

_TOTAL = r"(?i)((grand|sub) ?)?(totals?|sum|summe|gesamt|mean|average):?"
_NOT_A_VALUE = "is not a finite number. Correct it, or give `missing=[{}]` to read it as a gap."


def extract(table: Table, request: Request) -> Observations:
    used = [request.time_position(table)]
    table = selection.rows_where(selection.without_remarks(table, used[0]), request.where)
    used += [table.position(request.group, "group")] if request.group else []
    codes, labels = (
        _groups(table.column(used[1])) if used[1:] else (np.zeros(len(table.rows)), None)
    )
    selection.refuse_several_conditions(table, codes)
    used += [table.position(k, "where") for k, x in request.where.items() if len(as_tuple(x)) == 1]
    variable, names, positions = selection.measured(table, request, used)
    times, columns = table.column(used[0]), list(map(table.column, positions))
    numeric = columns + [times] * (not (is_dated := are_dates(times, request)))
    marks = infer_decimals(numeric, table.prefers_point, request.decimal)
    ts, origin = days(times, request) if is_dated else numeric_times(times, marks[-1], request)
    if labels is None:
        known = (
            used + positions * bool(request.columns)
            if variable is None
            else [*used, variable, *positions]
        )
        selection.warn_of_pooling(table, known, ts)
    rows = pd.DataFrame({"group": codes, "time": ts})
    if variable is None:
        values = map(
            values_in, columns, marks, [request.marks] * len(names), [_NOT_A_VALUE] * len(names)
        )
        wide = pd.DataFrame(dict(zip(names, values, strict=True)), pd.MultiIndex.from_frame(rows))
    else:
        rows["name"] = name_rows(table, table.column(variable), ts, request.columns).to_numpy()
        cells = columns[0]._replace(cells=columns[0].cells[rows["name"].notna().to_numpy()])
        rows = rows.dropna().assign(value=values_in(cells, marks[0], request.marks, _NOT_A_VALUE))
        wide = widen(rows)[list(request.columns or rows["name"].unique())]
    _check_columns(table, wide, request)
    return Observations(*_arrays(wide, labels), origin)


def _groups(column: Column) -> tuple[np.ndarray, list]:
    """Each row's group, in the order of first appearance, and the labels: whole numbers or text."""
    codes, labels = pd.factorize(texts := column.texts)
    column.refuse(texts == "", "gives this row no group. Fill it in, or delete the row.")
    # A total that has several rows is a series like any other.
    is_total = labels.str.fullmatch(_TOTAL) & (np.bincount(codes) == 1)
    column.refuse(is_total[codes], "looks like a row of totals. Delete or rename it.")
    numbers = numbers_in(column._replace(cells=pd.Series(labels, dtype=object)))
    are_whole = ((numbers % 1 == 0) & (abs(numbers) < 2**53)).all() and pd.Index(numbers).is_unique
    return codes, numbers.astype(int).tolist() if are_whole else labels.tolist()


def _arrays(
    wide: pd.DataFrame, labels: list | None
) -> tuple[np.ndarray, np.ndarray, list, list | None]:
    """The times, values, names and groups. Shorter groups are padded."""
    ts, values = wide.index.get_level_values(1).to_numpy(), wide.to_numpy()
    if labels is None:
        return ts, values, list(wide.columns), None
    present, codes = np.unique(wide.index.get_level_values(0), return_inverse=True)
    places = pd.Series(codes).groupby(codes).cumcount().to_numpy()
    padded = np.full((len(present), places.max() + 1, 1 + values.shape[1]), np.nan)
    padded[codes, places] = np.c_[ts, values]
    return padded[..., 0], padded[..., 1:], list(wide.columns), [labels[i] for i in present]


def _check_columns(table: Table, wide: pd.DataFrame, request: Request) -> None:
    for name, column in zip(wide.columns, wide.to_numpy().T, strict=True):
        if table.encoding_is_guessed and request.columns is None and not name.isascii():
            raise ValueError(
                f"the file is not UTF-8, and a name in the table at {table.header_place} reads as "
                f"{name!r}. Give `encoding='cp1252'` if that is right, or else its encoding."
            )
        # Among other negative values, such a number may well be a measurement.
        for code in (x for x in (-999, -9999) if set(column[column < x / 10]) == {x}):
            remedy = f"Give `missing=[{code}]` if it marks a gap."
            table.warnings.append(f"{name!r} holds {code}, which is read as a number. {remedy}")

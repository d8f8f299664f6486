"""The rows that the user has chosen, each with its group and its time."""

import datetime
import re
from typing import NamedTuple

import numpy as np
import pandas as pd

from . import items
from .numbers import Notation, evident_decimal, is_number, labels_in, numbers_in
from .request import Request, as_tuple
from .table import Column, Sheet, fold, listing, matches
from .timeline import timeline
from .times import hours_in, is_date, times_in

_TOTAL = r"(?i)((grand|sub) ?)?(totals?|sum|summe|gesamt|mean|average):?"


class Chosen(NamedTuple):
    """The chosen rows of a table.

    Attributes:
        rows: Each one's `time`, and its `group`: a place among the `labels`, which are None if
            there are no groups. Dosing records have the rest of their `timeline` too.
        used: The names of the columns that give those, or that `where` fixes.
    """

    table: Sheet
    rows: pd.DataFrame
    labels: list | None
    origin: datetime.datetime | None
    notation: Notation
    used: list[str]
    are_records: bool

    def keep(self, where: np.ndarray) -> "Chosen":
        return self._replace(table=self.table.keep(where), rows=self.rows[where])


def choose(table: Sheet, request: Request, are_records: bool = False) -> Chosen:
    """Picks the rows that the `request` asks for. Groups come in the order of their first rows.

    The order and the clock of dosing records are those of the whole table, whichever are chosen.
    """
    keys = request.keys_in(table.header) or [request.time or "time"]
    time = next((x for x in keys if fold(x) != "date"), keys[0])
    table, where = _without_remarks(table, table.column(time, "time")), request.where or {}
    grouping = [table.column(x, "group").name for x in request.group or ()]
    are_records |= items.are_dosing_records(table, _subjects(table, grouping))
    if are_records and fold(table.header[0]) == "c":
        table = table.keep(table.columns[0].texts.str.upper() != "C")
    is_kept = np.ones(len(table.rows), bool)
    for name, wanted in where.items():
        is_kept[is_kept] = _has_any(table.keep(is_kept).column(str(name), "where"), wanted)
    is_read = (
        is_kept | table.column(time).texts.str.contains(r"\d").to_numpy(bool)
        if are_records
        else is_kept
    )
    table, is_kept = table.keep(is_read), is_kept[is_read]
    times, subjects = table.column(time), _subjects(table, grouping)
    named = [time, *(request.long_names(table.header) or request.columns or table.header)]
    witnesses = (
        x
        for x in table.columns
        if are_records or matches(x.name, [*named, *(request.covariates or ())])
    )
    evident = set(filter(None, map(evident_decimal, witnesses)))
    notation = Notation(request.decimal, request.missing, evident, table.prefers_point)
    others = [x for x in keys if x != time and not (are_records and fold(x) == "date")]
    if [*map(fold, others)] == ["date"] and np.isfinite(hours_in(times)).all():
        times = times._replace(cells=table.column("date").texts + " " + times.texts)
    elif others:
        raise ValueError(
            f"{table.header_place} has the columns {listing(keys)}. Say which holds the times "
            "with `time=`."
        )
    if are_records:
        for ids in map(
            table.keep(is_kept).column, matches("ID", table.header) * (request.group is None)
        ):
            ids.refuse(
                ids.texts != ids.texts.iloc[0],
                f"starts a second subject. Give `group={ids.name!r}`.",
            )
        items.refuse_unsupported(
            table.keep(is_kept),
            [*where, *grouping, *(request.covariates or ()), *(request.columns or ())],
        )
        rows, origin = timeline(table, times, subjects, notation, request)
    else:
        ts, origin = times_in(times, notation, request)
        rows = pd.DataFrame({"time": ts})
    _, firsts, groups = np.unique(subjects[is_kept], return_index=True, return_inverse=True)
    table = table.keep(is_kept)
    labels = [_labels(table.column(x), groups)[firsts] for x in grouping]
    listed = list(zip(*labels, strict=True) if len(labels) > 1 else labels[0]) if labels else None
    fixed = [table.column(str(k)).name for k, x in where.items() if len(as_tuple(x)) == 1]
    rows = rows[is_kept].assign(group=groups)
    return Chosen(table, rows, listed, origin, notation, [*keys, *grouping, *fixed], are_records)


def _without_remarks(table: Sheet, times: Column) -> Sheet:
    """The table without units under its header or notes at its end, of which it warns."""

    def is_remark(index: int) -> bool:
        time = str(times.cells.iloc[index])
        return not (
            is_date(time) or re.match(r"\W*\d", time) or any(map(is_number, table.rows.iloc[index]))
        )

    if not (stop := len(table.rows)):
        raise ValueError(f"there are no rows under {table.header_place}. Add the measurements.")
    start, places = int(is_remark(0)), np.arange(stop)
    while stop > start and is_remark(stop - 1):
        stop -= 1
    # If all are remarks the times are unreadable, which is the more useful complaint.
    is_kept = ((places >= start) & (places < stop)) | (start == stop)
    for place in table.rows.index[~is_kept]:
        table.warnings.append(f"{table.unit} {place} has no time and no number, and is skipped.")
    return table.keep(is_kept)


def _has_any(column: Column, wanted: object) -> np.ndarray:
    """Whether each cell has the content that is `wanted`, or one of a list."""
    texts, found = column.texts, np.zeros(len(column.cells), bool)
    distinct = list(texts.unique())
    for choice in as_tuple(wanted) or ["[]"]:
        is_equal = texts.isin(matches(str(choice), distinct)).to_numpy()
        if not isinstance(choice, str) and is_number(choice):
            numbers = numbers_in(column)
            is_equal = np.where(np.isnan(numbers), numbers_in(column, ","), numbers) == choice
        if not is_equal.any():
            raise ValueError(
                f"no row has {choice!r} in the column {column.name!r}. Choose `where=` from "
                f"{listing(distinct)}."
            )
        found |= is_equal
    if isinstance(wanted, str):
        is_near = texts.isin([x for x in distinct if fold(x) == fold(wanted)]).to_numpy() & ~found
        column.refuse(
            is_near, f"resembles {wanted!r}. Give `where=` a list of the spellings to keep."
        )
    return found


def _subjects(table: Sheet, grouping: list[str]) -> np.ndarray:
    """A number for each row's group, in the order of their first rows."""
    texts = [table.column(x).texts for x in grouping]
    return (
        pd.MultiIndex.from_arrays(texts).factorize()[0] if texts else np.zeros(len(table.rows), int)
    )


def _labels(column: Column, groups: np.ndarray) -> np.ndarray:
    column.refuse(column.texts == "", "gives this row no group. Fill it in, or delete the row.")
    # A total that has several rows is a series like any other.
    is_total = column.texts.str.fullmatch(_TOTAL) & (np.bincount(groups)[groups] == 1)
    column.refuse(is_total, "looks like a row of totals. Delete or rename it.")
    return labels_in(column)

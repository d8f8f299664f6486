"""Choosing the rows and columns that hold measurements."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

from .dates import is_date
from .numbers import MissingMarks, is_number, to_number
from .request import PETAB_CONDITIONS, is_petab
from .table import Table, listing, matches

_QUANTITY = re.compile(r"[<>≤≥~$€£(]?\s*[-+−]?[.,]?\d|<")


def without_remarks(table: Table, time: int) -> Table:
    """Skip, with a warning, units under the header and notes under the table."""
    rows = table.rows.to_numpy().tolist()
    start = 1 if rows and _is_remark(rows[0], time) else 0
    stop = len(rows)
    while stop > start and _is_remark(rows[stop - 1], time):
        stop -= 1
    if start == stop:
        if rows:
            return table  # The times are then unreadable, which is the more useful complaint.
        raise ValueError(f"there are no rows under {table.header_place}. Add the measurements.")
    for index in (*range(start), *range(stop, len(rows))):
        table.warnings.append(
            f"{table.rows.index[index]} has no time and no number, and is skipped: "
            f"{listing(filter(None, rows[index]))}. Start it with # to mark it as a comment."
        )
    return replace(table, rows=table.rows.iloc[start:stop])


def _is_remark(row: Sequence[Any], time: int) -> bool:
    has_time = is_date(row[time]) or _QUANTITY.match(str(row[time]))
    return not has_time and not any(map(is_number, row))


def rows_where(table: Table, where: Mapping[str, Any]) -> Table:
    """Keep the rows that have the given content in each of the given columns."""
    for name, wanted in where.items():
        contents = table.rows[table.position(name, "where")].tolist()
        kept = _equal_to(wanted, contents)
        if not kept:
            raise ValueError(
                f"no row has {wanted!r} in the column {name!r}. "
                f"Choose `where=` from {listing(contents)}."
            )
        _warn_of_near_misses(table, name, wanted, contents, set(kept))
        table = replace(table, rows=table.rows.iloc[kept])
    return table


def _equal_to(wanted: Any, contents: Sequence[Any]) -> list[int]:
    if isinstance(wanted, str) or not is_number(wanted):
        return matches(str(wanted), [str(content) for content in contents])
    return [
        index
        for index, content in enumerate(contents)
        if wanted == to_number(content, "," if to_number(content, ".") is None else ".")
    ]


def _warn_of_near_misses(
    table: Table, name: str, wanted: Any, contents: Sequence[Any], kept: set[int]
) -> None:
    others = [str(content) for index, content in enumerate(contents) if index not in kept]
    if near := matches(str(wanted), others):
        table.warnings.append(
            f"`where=` keeps {wanted!r} in the column {name!r} and leaves out "
            f"{listing(others[index] for index in near)}. Spell them alike if they are the same."
        )


def refuse_several_conditions(table: Table) -> None:
    """Stop before a PEtab table's separate experiments are taken for replicates."""
    for name in filter(table.has, PETAB_CONDITIONS if is_petab(table.header) else ()):
        cells = table.cells(table.position(name, "where"))
        if other := next((cell for cell in cells if cell.content != cells[0].content), None):
            raise other.error(
                f"starts a second condition; there are {listing(cell.content for cell in cells)}. "
                f"Choose one, as in `where={{{name!r}: {cells[0].content!r}}}`."
            )


def measured_columns(
    table: Table, time: int, filtered: Sequence[str], missing: MissingMarks
) -> list[str]:
    """The names of the columns of a wide table that are not text."""
    excluded = {time, *(table.position(name, "where") for name in filtered)}
    names = [
        name
        for position, name in enumerate(table.header)
        if name and position not in excluded and _is_measured(list(table.rows[position]), missing)
    ]
    if not names:
        raise ValueError(
            f"no column under {table.header_place} holds numbers, apart from the times. "
            f"The columns are taken to be {listing(table.header)}. Name the measured ones with "
            "`columns=` and the times in full with `time=`, or give `separator=`."
        )
    _refuse_long_layout(table, time, names)
    return names


def _refuse_long_layout(table: Table, time: int, names: Sequence[str]) -> None:
    """Stop before the rows of different variables, or sites, are taken for replicates."""
    times = table.rows[time].nunique()
    for position, name in enumerate(table.header):
        labels = table.rows[position]
        if not name or name in names or position == time or (labels == "").any():
            continue
        pairs = len(table.rows[[time, position]].drop_duplicates())
        if pairs > times and labels.nunique() < len(labels):
            raise ValueError(
                f"{table.header_place}: rows with the same time differ in the column {name!r}. "
                f"For a long table give `variable={name!r}` and `value=`, to keep one group give "
                f"`where=`, and to read them as replicates give `columns={list(names)}`."
            )


def _is_measured(contents: Sequence[Any], missing: MissingMarks) -> bool:
    present = [content for content in contents if content not in missing]
    if not present:
        return any(content != "" for content in contents)
    # A column of "12 mg" or "<0.1" is kept, so that it is refused rather than overlooked.
    return any(map(is_number, present)) or all(
        _QUANTITY.match(str(content)) and not is_date(content) for content in present
    )

"""From a text file to a table whose cells are under the right names."""

from pathlib import Path

import pandas as pd

from .dates import is_date
from .decoding import decode_lines
from .header import Header, find_header
from .numbers import is_number
from .records import SPACES, Record
from .request import Request, is_petab
from .table import Table, fold


def table_from_file(
    path: Path, request: Request, encoding: str | None, separator: str | None
) -> Table:
    """Read the one table in a text file."""
    lines, is_guessed = decode_lines(path.read_bytes(), encoding)
    header = find_header(lines, request, separator, is_guessed)
    warnings: list[str] = []
    rows = _without_comments(list(header.body(lines)), header, warnings)
    for row in rows:
        _refuse_swallowed_rows(row, header)
        _refuse_second_header(row, header)
    names = [" ".join(cell.split()) for cell in header.record.cells]
    if _has_row_names(rows, header, warnings):
        names.insert(0, "")
    _refuse_long_rows(rows, len(names), header)
    _check_short_rows(rows, names, header, warnings)
    _check_unnamed_cells(rows, names, warnings)
    padded = [(row.cells + [""] * len(names))[: len(names)] for row in rows]
    cells = pd.DataFrame(padded, [row.place for row in rows], range(len(names)), dtype=object)
    prefers_point = header.separator == "," or is_petab(names)
    return Table(names, header.record.place, cells, prefers_point, is_guessed, warnings)


def _without_comments(records: list[Record], header: Header, warnings: list[str]) -> list[Record]:
    like_rows = [record for record in records if record.is_comment and _is_like_row(record, header)]
    rows = [record for record in records if not record.is_comment]
    if not rows:
        # When every row starts with #, the first column holds labels such as #1 and #2.
        return [record._replace(cells=_with_mark(record.cells)) for record in like_rows]
    if like_rows:
        warnings.append(
            f"{_places(like_rows)}: skipped as a comment, but looks like data. "
            "Remove the comment mark to read it, or delete the line."
        )
    return rows


def _is_like_row(record: Record, header: Header) -> bool:
    numbers = sum(map(is_number, record.cells))
    fits = len(record.cells) == len(header.record.cells)
    return (fits and numbers > 0) or 2 * numbers > len(record.cells)


def _with_mark(cells: list[str]) -> list[str]:
    return ["#" + cells[0], *cells[1:]]


def _refuse_swallowed_rows(row: Record, header: Header) -> None:
    separators = len(header.record.cells) - 1
    for line in row.source[1:]:
        cells = line.split(header.separator)
        if len(cells) > separators and any(is_number(cell.strip()) for cell in cells[:separators]):
            raise ValueError(
                f"{row.place} opens a quotation that takes in the row {line!r}. "
                "Close or remove the quotation mark."
            )


def _refuse_second_header(row: Record, header: Header) -> None:
    names = header.record.cells
    if len(row.cells) == len(names) and all(
        fold(cell) == fold(name) for cell, name in zip(row.cells, names, strict=True)
    ):
        raise ValueError(
            f"{row.place} repeats the header. Delete it if the rows below belong to the same "
            "experiment, and otherwise keep one table in a file."
        )


def _has_row_names(rows: list[Record], header: Header, warnings: list[str]) -> bool:
    """Whether each row starts with a label that has no header, as R's `write.table` has it."""
    width = len(header.record.cells) + 1
    if any(len(row.cells) != width for row in rows) or not any(row.cells[-1] for row in rows):
        return False
    labels = [row.cells[0] for row in rows]
    if len(set(labels)) < len(labels):
        return False
    if all(_starts_with_quoted_name(row) for row in rows):
        return True
    # Between commas, the extra cell is as likely to be half of a number with a decimal comma.
    if header.separator != "," and labels == [str(count + 1) for count in range(len(rows))]:
        warnings.append(
            f"{header.record.place} has one name fewer than the rows have cells, so the first "
            "cell of each row is taken as its number. Give every column a name to settle it."
        )
        return True
    return False


def _starts_with_quoted_name(row: Record) -> bool:
    # R quotes names and not numbers. Where every cell is quoted, the marks tell nothing.
    is_singled_out = row.source[0].startswith('"') and row.source[0].count('"') < 2 * len(row.cells)
    label = row.cells[0]
    return is_singled_out and not is_date(label) and (label.isdigit() or not is_number(label))


def _refuse_long_rows(rows: list[Record], width: int, header: Header) -> None:
    # In "2,1,026," the surplus cell is empty, yet a comma in a number has shifted the others.
    may_be_shifted = header.separator == "," and len({len(row.cells) for row in rows}) > 1
    for row in rows:
        if any(row.cells[width:]) or (may_be_shifted and len(row.cells) > width):
            raise ValueError(
                f"{_mismatch(row, width, header)} Name every column, put quotation marks around "
                "a cell that contains the separator, or give `separator=`."
            )


def _check_short_rows(
    rows: list[Record], names: list[str], header: Header, warnings: list[str]
) -> None:
    width = max(position for position, name in enumerate(names) if name) + 1
    short = [row for row in rows if len(row.cells) < width and any(map(is_number, row.cells))]
    if short and header.separator == SPACES:
        raise ValueError(
            f"{_mismatch(short[0], width, header)} Spaces do not show which is missing: "
            "write NA in the gap, or give `separator=`."
        )
    if short:
        warnings.append(
            f"{_places(short)}: fewer cells than the header, so the last columns are taken as "
            "missing. Write a separator for every column to settle it."
        )


def _check_unnamed_cells(rows: list[Record], names: list[str], warnings: list[str]) -> None:
    # Unnamed columns on the left hold row numbers; elsewhere they may hold displaced values.
    unnamed = [index for index, name in enumerate(names) if not name and any(names[:index])]
    for position in unnamed:
        if found := [row for row in rows if any(map(is_number, row.cells[position:][:1]))]:
            warnings.append(
                f"{_places(found)}: column {position + 1} holds a number but has no name, so it "
                "is not read. Name it, or give `separator=' '` if tabs only align the columns."
            )


def _mismatch(row: Record, width: int, header: Header) -> str:
    return (
        f"{row.place} has {len(row.cells)} cells, but the header on {header.record.place} "
        f"has {width}: {row.source[0]!r}."
    )


def _places(rows: list[Record]) -> str:
    return rows[0].place + (f" and {len(rows) - 1} more" if len(rows) > 1 else "")

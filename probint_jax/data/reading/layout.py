"""Finds the header among titles and comments, and puts each cell below it under the right name.

The `csv` module splits the lines, since pandas reports neither a row's line nor its length.
"""

import csv
import itertools
import re
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from .numbers import is_number
from .request import Request, is_petab
from .table import Sheet, fold, listing, visible

SPACES = " "
# Earlier ones win ties: commas and spaces also occur inside cells, whereas tabs hardly do.
_SEPARATORS = ("\t", ";", ",", "|", SPACES)
_LINES_SEARCHED = 1000
_WORD = re.compile(r'"((?:[^"]|"")*)"(?![^ \t])|([\d/-]{8,10} \d\d?:[^ \t]+|[^ \t]+)')
# A spreadsheet's error values start with # too, but they are cells.
_COMMENT = re.compile(r'\s*(?:("?)#(?!N/?[AV]\b|[A-Z/0]+[!?])#*|//|%(?=\s)) ?')


class _Record(NamedTuple):
    """The cells on the lines from `line` to `end`. A comment's are those after its mark."""

    line: int
    end: int
    cells: list[str]
    separator: str
    is_comment: bool

    @property
    def is_data(self) -> bool:
        numeric = sum(bool(re.fullmatch(r"[-+.,]*\d[-+.,:/\deET ]*", x)) for x in self.cells)
        return not self.is_comment and 2 * numeric > sum(map(bool, self.cells))


def table_from_text(
    text: str, request: Request, encoding_hint: str = "", typed: Sequence[list] = ()
) -> Sheet:
    """The table in `text`. `typed` are a workbook's own cells, whose numbers need no reading."""
    lines, warnings = re.split("\r*\n|\r", visible(text)), list[str]()
    header = _header(lines, request, encoding_hint)
    names = [" ".join(x.split()) for x in header.cells]
    cells, lengths = _cells(_without_comments(lines, header, warnings), header)
    for line, row in cells[cells[0].isin([names[0], names[0].lower()])].iterrows():
        if list(map(fold, row[: len(names)])) == list(map(fold, names)):
            raise ValueError(f"line {line} repeats the header. Delete it, or split the file there.")
    if typed:
        width = cells.shape[1]
        own = [[*typed[line - 1], *[""] * width][:width] for line in cells.index]
        is_number_cell = [[isinstance(x, float) for x in row] for row in own]
        cells = cells.mask(np.reshape(is_number_cell, cells.shape) == 1, np.array(own, object))
    else:
        names[:0] = [""] * _has_row_names(cells, lengths, lines, header, warnings)
    _check_lengths(cells, lengths.clip(len(names) * bool(typed)), names, header)
    rows = cells.iloc[:, : len(names)].set_axis(names, axis=1).filter(regex=".")
    prefers_point = header.separator == "," or is_petab(names) or bool(typed)
    return Sheet(rows, f"line {header.line}", "line", prefers_point, encoding_hint, warnings)


def _cells(body: list[str], header: _Record) -> tuple[pd.DataFrame, pd.Series]:
    """The rows that are not empty, by their first lines, and how many cells each had.

    One last column takes all that lies beyond a row's name and its cells.
    """
    width, ends, counts, flat = len(header.cells) + 1, [header.end], [], []
    for end, row in _split([*body, ""], header.separator, header.end):
        ends.append(end)
        counts.append(len(row))
        flat += [*row[:width], "".join(row[width:])] if len(row) > width else row
    starts, lengths = np.array(ends[:-1]) + 1, np.array(counts)
    for start, end in np.c_[starts, ends[1:]][starts < ends[1:]]:
        for row in (x.split(header.separator) for x in body[start - header.end : end - header.end]):
            if len(row) >= len(header.cells) and any(is_number(x.strip()) for x in row[:-1]):
                raise ValueError(f"line {start} opens a quotation that takes in rows. Close it.")
    table = np.full((len(starts), width + 1), "", object)
    table[np.arange(width + 1) < lengths[:, None]] = np.array([*map(str.strip, flat)], object)
    is_filled = (table != "").any(1)
    cells = pd.DataFrame(table[is_filled], starts[is_filled], dtype=object)
    return cells, pd.Series(lengths[is_filled], cells.index)


def _split(lines: Sequence[str], separator: str, before: int) -> Iterator[tuple[int, list[str]]]:
    """Each record's last line and its cells, for `lines` that have so many `before` them."""
    if separator == SPACES:
        yield from enumerate(([a or b for a, b in _WORD.findall(x)] for x in lines), before + 1)
        return
    reader = csv.reader((x + "\n" for x in lines), skipinitialspace=True, delimiter=separator)
    end = before
    try:
        for cells in reader:
            yield (end := before + reader.line_num), cells
    except csv.Error:
        raise ValueError(f"line {end + 1} opens a quotation that does not end.") from None


def _record(lines: Sequence[str], start: int, separator: str) -> _Record:
    # The window keeps a stray quotation mark in a title from running to the end.
    window = lines[start : start + 20]
    if comment := _COMMENT.match(window[0]):
        window = [window[0][comment.end() :].replace('"', "", bool(comment[1]))]
    end, cells = next(_split(window, separator, start))
    return _Record(start + 1, end, [x.strip() for x in cells], separator, bool(comment))


def _header(lines: Sequence[str], request: Request, encoding_hint: str) -> _Record:
    """The record that has a key column, and looks most like a header."""
    filled = [i for i, x in enumerate(lines[:_LINES_SEARCHED]) if x.strip()]
    if not filled:
        raise ValueError("the file is empty. It needs a header and at least one row.")
    last = min([_LINES_SEARCHED, *[i for i in filled if lines[i][0].isdigit()][50:]])
    merits, seen = dict[tuple, tuple[_Record, list[_Record]]](), ""
    for separator in [request.separator] if request.separator else _SEPARATORS:
        records = [
            x for i in filled if i <= last and any((x := _record(lines, i, separator)).cells)
        ]
        for record in (x for x in records if sum(map(bool, x.cells)) >= request.fewest_columns):
            cells, keys = record.cells, request.keys_in(record.cells)
            below = next((x.cells for x in records if x.line > record.end and not x.is_comment), [])
            if not (seen or record.is_comment or record.is_data) and any(map(is_number, below)):
                seen = f" The columns on line {record.line} are {listing(cells)}." * (
                    len(cells) > 1
                )
            if keys:
                wanted = request.long_names(cells) or request.columns or ()
                merit = (
                    len({*map(fold, wanted)} & {*map(fold, cells)}),
                    bool(re.search(r"\d", "".join(below[cells.index(keys[0]) :][:1]))),
                    not record.is_comment,
                    not any(map(is_number, cells)),
                    separator != SPACES,
                    len(below) == len(cells),
                    # Of several comments, the last is the header. Of several tables, the first is.
                    record.line * record.is_comment,
                )
                merits.setdefault(merit, (record, records))
    if not merits:
        raise ValueError(request.no_header(seen) + encoding_hint)
    header, records = merits[max(merits)]
    if header.is_data and is_number(request.time):
        raise ValueError(f"line {header.line} holds data. Add a header that names the columns.")
    for x in records:
        if x.line < header.line and x.is_data and sum(map(bool, x.cells)) > 1:
            raise ValueError(
                f"line {x.line} looks like data, but lies above the header. "
                "Keep one table in a file, or start the line with # if it is a remark."
            )
    return header


def _without_comments(lines: Sequence[str], header: _Record, warnings: list[str]) -> list[str]:
    """The lines below the header, with the comments made empty."""
    body, like_rows = list(lines[header.end :]), []
    for index in itertools.compress(itertools.count(), map(_COMMENT.match, body)):
        cells, body[index] = _record(lines, header.end + index, header.separator).cells, ""
        numbers = sum(map(is_number, cells))
        if (len(cells) == len(header.cells) and numbers) or 2 * numbers > len(cells):
            like_rows.append(header.end + index)
    if not any(body):  # The first column then holds labels, such as #1 and #2.
        for index in like_rows:
            body[index - header.end] = lines[index]
    elif like_rows:
        warnings.append(f"line {like_rows[0] + 1}: skipped as a comment, but looks like data.")
    return body


def _has_row_names(
    cells: pd.DataFrame,
    lengths: pd.Series,
    lines: Sequence[str],
    header: _Record,
    warnings: list[str],
) -> bool:
    """Whether each row starts with a label that has no header, as R's `write.table` has it."""
    width, labels = len(header.cells), cells[0]
    if (lengths != width + 1).any() or (cells[width] == "").all() or not labels.is_unique:
        return False
    # R quotes names and not numbers. Between commas, the extra cell may be half of a number.
    if all(lines[i - 1][0] == '"' and lines[i - 1].count('"') <= 2 * width for i in cells.index):
        return header.separator != "," or not re.match(r"[-+]?\d+\D", labels.iloc[0])
    is_numbered = header.separator != "," and [*labels] == [*map(str, range(1, len(labels) + 1))]
    warnings += [
        f"line {header.line} has one name fewer than the rows have cells, so the first cell of "
        "each is taken as its number."
    ] * is_numbered
    return is_numbered


def _check_lengths(
    cells: pd.DataFrame, lengths: pd.Series, names: list[str], header: _Record
) -> None:
    """Refuses rows whose cells may lie under the wrong names."""
    width, is_odd = len(names), (cells.iloc[:, len(names) :] != "").any(axis=1)
    # In "2,1,026," the surplus cell is empty, yet a comma in a number has shifted the others.
    is_odd |= (lengths > width) & (header.separator == "," and lengths.nunique() > 1)
    # Notes may be left off the end of a row, but numbers may not.
    numeric = [i for i in range(width) if names[i] and any(map(is_number, cells[i][:1000]))]
    short = cells[lengths <= (width - 1 if header.separator == SPACES else max(numeric, default=0))]
    is_odd[short.index[short.map(is_number).any(axis=1)]] = True
    for line in cells.index[is_odd][:1]:
        raise ValueError(
            f"line {line} has {lengths[line]} cells, but the header on line {header.line} has "
            f"{width}. Write NA in each gap, and quote any cell that holds a separator, or give "
            "`separator=`."
        )
    # Unnamed columns on the left hold row numbers. Elsewhere they may hold displaced values.
    for position in (i for i, name in enumerate(names) if not name and any(names[:i])):
        for line in (line for line, x in cells[position].items() if x != "" and is_number(x)):
            raise ValueError(
                f"line {line}: column {position + 1} holds a number but has no name. Name it, or "
                "give `separator=' '` if tabs only align the columns."
            )

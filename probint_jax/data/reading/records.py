"""From lines to records of cells.

The `csv` module does the splitting, because `pandas.read_csv` reports neither the line that a row
came from nor how many cells it had, and the checks on rows need both.
"""

import csv
import re
from collections.abc import Iterator, Sequence
from typing import NamedTuple

from .table import trim

SPACES = " "
_WORD = re.compile(r'"((?:[^"]|"")*)"(?![^ \t])|([\d/-]{8,10} \d\d?:[^ \t]+|[^ \t]+)')
# A spreadsheet's error values start with # too, but they are cells.
_COMMENT = re.compile(r'\s*(?:"?#(?!N/?[AV]\b|[A-Z/0]+[!?])#*|//|%(?=\s))\s?')


class Record(NamedTuple):
    """One row of the file, which spans several lines if a quoted cell does."""

    line: int
    source: Sequence[str]
    cells: list[str]
    is_comment: bool

    @property
    def place(self) -> str:
        """Where the record starts, for messages."""
        return f"line {self.line}"


def record_at(lines: Sequence[str], start: int, separator: str) -> Record:
    """The record that starts at `lines[start]`. A comment is split without its mark."""
    if comment := _COMMENT.match(lines[start]):
        rest = lines[start][comment.end() :].replace('"', "", comment[0].count('"'))
        # The space that follows the mark may be the separator of a column named "#".
        rest = separator + rest if comment[0].endswith(separator) and separator != SPACES else rest
        cells, length = _split([rest], 0, separator)
    else:
        cells, length = _split(lines, start, separator)
    source = lines[start : start + length]
    return Record(start + 1, source, [trim(cell) for cell in cells], comment is not None)


def records_from(lines: Sequence[str], start: int, separator: str) -> Iterator[Record]:
    """The records from `lines[start]` on that are not empty."""
    while start < len(lines):
        record = record_at(lines, start, separator)
        start += len(record.source)
        if any(record.cells):
            yield record


def _split(lines: Sequence[str], start: int, separator: str) -> tuple[list[str], int]:
    if separator == SPACES:
        return [quoted or bare for quoted, bare in _WORD.findall(lines[start])], 1
    rest = (lines[index] + "\n" for index in range(start, len(lines)))
    reader = csv.reader(rest, delimiter=separator, skipinitialspace=True)
    try:
        return next(reader), reader.line_num
    except csv.Error:
        raise ValueError(
            f"line {start + 1} starts a cell that does not end. Close or remove its quotation mark."
        ) from None

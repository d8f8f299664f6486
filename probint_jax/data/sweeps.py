"""A table of a problem's own values, with a row for each member."""

import re
from collections.abc import Collection, Sequence
from pathlib import Path

import numpy as np

from .reading.numbers import Notation, evident_decimal, is_gap, is_number
from .reading.read import read_table
from .reading.request import Request
from .reading.table import Sheet, listing

_NOT_A_NUMBER = "is not a finite number. Every member needs a value in every column."


class _SweepRequest(Request):
    def keys_in(self, header: Sequence[str]) -> list[str]:
        return [name for name in header if name in (self.columns or ())]

    def no_header(self, seen: str) -> str:
        return f"no line is a header with any of the names {listing(self.columns or ())}.{seen}"


def read_sweep(path: Path, names: Collection[str]) -> dict[str, np.ndarray]:
    """The columns of a table whose header has some of these `names`."""
    request = _SweepRequest(columns=tuple(dict.fromkeys(filter(None, names))), fewest_columns=1)
    try:
        return read_table(path, request, _columns)
    except ValueError as error:  # A sweep has no options, so the file itself must change.
        raise ValueError(re.sub(r", or give `\w+=.*", ".", str(error))) from None


def _columns(table: Sheet, request: Request) -> dict[str, np.ndarray]:
    if table.rows.empty:
        raise ValueError(f"there are no rows under {table.header_place}. Add one a member.")
    columns = []
    for column in map(table.column, table.header):
        if request.keys_in([column.name]) or any(map(is_number, column.cells)):
            column.refuse(is_gap(column), _NOT_A_NUMBER)
            columns.append(column)
        else:
            table.warnings.append(f"the column {column.name!r} holds no numbers, and is left out.")
    notation = Notation(None, (), set(filter(None, map(evident_decimal, columns))), True)
    return {x.name: notation.values(x, _NOT_A_NUMBER) for x in columns}

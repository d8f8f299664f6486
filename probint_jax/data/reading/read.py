"""The entry points, which take a source through the other modules."""

import datetime
import os
import warnings
from collections.abc import Callable, Iterable, Mapping
from pathlib import Path
from typing import IO, TypeAlias, TypeVar

import pandas as pd

from ..observations import Observations
from .extraction import extract
from .request import Request
from .sources import table_from_file, table_from_frame
from .table import Sheet

Source: TypeAlias = str | os.PathLike[str] | IO | pd.DataFrame
Found = TypeVar("Found")


def read_observations(
    source: Source,
    *,
    time: str | None = None,
    columns: str | Iterable[str] | None = None,
    variable: str | None = None,
    value: str | None = None,
    group: str | Iterable[str] | None = None,
    covariates: str | Iterable[str] = (),
    carry: str | None = None,
    where: Mapping[str, object] | None = None,
    missing: str | float | Iterable[str | float] | None = None,
    encoding: str | None = None,
    separator: str | None = None,
    decimal: str | None = None,
    day_first: bool | None = None,
    date_format: str | None = None,
    origin: str | float | datetime.date | None = None,
    sheet: str | None = None,
) -> Observations:
    """Read measurements from a text file, a workbook or a DataFrame, wide or long.

    The encoding, separator, header, decimal mark and layout of dates are worked out from the
    source. Names match whatever their letter case. Dates become days since the earliest one.
    Of dosing records in the style of NONMEM it reads the measurements, and `read_doses` the rest.

    Args:
        source: A path, an open file or a DataFrame. A file may be .xlsx, or compressed.
        time: The column of times. The default is the one named `t`, `time` or `date`. A unit in
            brackets may follow the name, and is not converted.
        columns: The columns to read, in order; in a long table, the variables. The default is
            all that hold numbers.
        variable: In a long table, the column that says what each row measures. A PEtab
            measurement table needs neither this nor `value`.
        value: In a long table, the column of measurements.
        group: The column of subjects or conditions, each of which keeps its own times, or several
            columns. An empty list pools the rows, whatever tells them apart.
        covariates: Columns that describe each group, such as its weight. One that changes within a
            group comes as a `Forcing`, and with `carry` all that hold numbers do.
        carry: Between two rows such a covariate has the `"next"` value, the `"last"`, or is
            `"linear"`. The default is `"next"` in dosing records, and else `"last"`.
        where: Keeps the rows with the given contents, as in `{"site": "pond", "year": [1, 2]}`.
        missing: Marks for a missing value besides the usual ones, as in `["<LOQ", -999]`.
        encoding: The file's encoding, such as `"cp1251"`.
        separator: The character between cells. `" "` is any run of spaces and tabs.
        decimal: The decimal mark, `"."` or `","`. The other one may then mark thousands.
        day_first: Whether 01/02/2021 is the first of February.
        date_format: The layout of the dates in `strptime` codes, such as `"%y%m%d"`.
        origin: Time zero: a date, text such as `"2021-02-27"`, or a number such as a year.
        sheet: The name of a workbook's sheet, if several hold data.

    Raises:
        ValueError: If the source is ambiguous or unreadable. The message names the line, the
            column and the option that settles it.
    """
    options = dict(locals())
    return read_table(options.pop("source"), Request(**options), extract)


def read_table(
    source: Source, request: Request, interpret: Callable[[Sheet, Request], Found]
) -> Found:
    """What `interpret` makes of the source's table. Errors and warnings name the source."""
    label = "DataFrame"
    try:
        if isinstance(source, pd.DataFrame):
            table = table_from_frame(source, request)
        elif isinstance(source, str | os.PathLike):
            table = table_from_file(
                Path(label := os.fspath(source)).expanduser().read_bytes(), request
            )
        elif hasattr(source, "read"):
            label = getattr(source, "name", "the file")
            start = source.tell() if source.seekable() else None
            table = table_from_file(source.read(), request)
            if start is not None:  # A fit reads its doses more than once.
                source.seek(start)
        else:
            raise TypeError("`source` must be a file or a DataFrame. `Observations` takes arrays.")
        found = interpret(table, request)
    except UnicodeDecodeError as error:
        line = error.object[: error.start].count(b"\n") + 1
        raise ValueError(
            f"{label}: line {line} is not valid {error.encoding}. Give `encoding=`."
        ) from None
    except ValueError as error:
        raise ValueError(f"{label}: {error}") from None
    for message in table.warnings:
        warnings.warn(f"{label}: {message}", stacklevel=3)
    return found

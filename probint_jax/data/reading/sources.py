"""From a file, a workbook or a DataFrame to a table."""

import io
import itertools
import re
from dataclasses import replace

import pandas as pd
from bs4 import UnicodeDammit

from .archives import DAMAGE, ZIP, unpacked
from .layout import table_from_text
from .request import Request
from .table import NOT_UTF8, Sheet, listing, visible

MAX_UNPACKED, MAX_CELLS = 2**28, 10**7
_NOT_TEXT = "Save it as CSV or .xlsx, or load it with pandas (`read_excel`) and pass the DataFrame."


def text_of(data: bytes) -> UnicodeDammit:
    return UnicodeDammit(data, user_encodings=["utf-8", "cp1252"])


def table_from_file(data: bytes | str, request: Request) -> Sheet:
    try:
        if isinstance(data, bytes) and (data := unpacked(data, MAX_UNPACKED)).startswith(ZIP):
            return _table_from_workbook(data, request)
    except (KeyError, SyntaxError, *DAMAGE) as error:
        raise ValueError(f"the file is damaged ({error}). {_NOT_TEXT}") from None
    if request.sheet is not None:
        raise ValueError("this is not a workbook, so `sheet=` does not apply. Leave it out.")
    if isinstance(data, str):
        return table_from_text(data, request)
    if data.startswith((b"\xd0\xcf\x11\xe0", b"\x89HDF", b"PAR1")):
        raise ValueError(f"this is not text. {_NOT_TEXT}")
    if request.encoding:
        return table_from_text(data.decode(request.encoding), request)
    found = text_of(data)
    is_unicode = "utf" in str(found.original_encoding) and not found.contains_replacement_characters
    return table_from_text(found.unicode_markup or "", request, NOT_UTF8 * (not is_unicode))


def table_from_frame(frame: pd.DataFrame, request: Request) -> Sheet:
    """A table of a DataFrame's columns, after the levels of its index that have a name."""
    if frame.columns.empty or isinstance(frame.columns, pd.MultiIndex):
        raise ValueError("it needs columns of times and of values, each with a single name.")
    levels = [x for x in frame.index.names if x is not None and x not in frame.columns]
    header = [visible(str(x)).strip() for x in (*levels, *frame.columns)]
    columns = [*map(frame.index.get_level_values, levels), *(x for _, x in frame.items())]
    is_timed = isinstance(frame.index, pd.DatetimeIndex | pd.TimedeltaIndex | pd.PeriodIndex)
    if is_timed and frame.index.name is None and not request.keys_in(header):
        header, columns = [request.time or "time", *header], [frame.index, *columns]
    rows = pd.concat([_typed(pd.Series(x.array)) for x in columns], axis=1).set_axis(header, axis=1)
    # `read_csv` calls a column without a name, such as a saved index, "Unnamed: 0".
    rows = rows.set_axis(frame.index.to_flat_index()).filter(regex="^(?!Unnamed: ).")
    return Sheet(rows[(rows.notna() & (rows != "")).any(axis=1)], "the header", "row", True)


def _typed(cells: pd.Series) -> pd.Series:
    if isinstance(cells.dtype, pd.PeriodDtype):
        return cells.dt.start_time
    if (cells := cells.infer_objects()).dtype.kind in "iufmM":
        return cells
    given = cells.to_numpy(object, na_value="")
    return pd.Series([visible(x).strip() if isinstance(x, str) else x for x in given], dtype=object)


def _table_from_workbook(data: bytes, request: Request) -> Sheet:
    """pandas's `read_excel` would take errors, and formulas that have no value, for gaps."""
    import openpyxl  # It is slow to import.

    book, written = (openpyxl.load_workbook(io.BytesIO(data), True, data_only=x) for x in (1, 0))
    for sheet in (*book, *written):
        sheet.reset_dimensions()
    names = [x.title for x in written if any(map(any, itertools.islice(x.values, 2**20)))]
    if (name := request.sheet or (names[0] if len(names) == 1 else None)) not in names:
        sheets = listing(names) or "none"
        raise ValueError(f"the sheets with data are {sheets}. Keep one, or give `sheet=`.")
    rows, count = [], 0
    for row, formulas in zip(book[name].rows, written[name].rows, strict=True):
        if (count := count + len(row) + 1) > MAX_CELLS:
            raise ValueError(f"the sheet has more than {MAX_CELLS:,} cells. Save it as CSV.")
        for cell, own in zip(row, formulas, strict=True):
            if (cell.value, cell.data_type, own.data_type) == (None, "n", "f"):
                raise ValueError(
                    f"the formula in {own.coordinate} has no value. Open it, and save."
                )
        rows.append(["" if x.value is None else x.value for x in row])
    text = "\n".join("\t".join(re.sub(r'[\s"]+', " ", str(x)) for x in row) for row in rows)
    return table_from_text(text, replace(request, separator="\t"), typed=rows)

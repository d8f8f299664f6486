"""From a DataFrame to a table."""

import datetime
from decimal import Decimal
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from .request import Request
from .table import Table, trim


def table_from_frame(frame: pd.DataFrame, request: Request) -> Table:
    """The columns of a DataFrame, after the levels of its index that have a name."""
    if frame.columns.empty:
        raise ValueError("there are no columns. It needs one of times and one of values.")
    if isinstance(frame.columns, pd.MultiIndex):
        raise ValueError("the columns have several levels. Give each column a single name.")
    levels = [name for name in frame.index.names if name is not None and name not in frame.columns]
    header = [_name(name) for name in (*levels, *frame.columns)]
    columns = [frame.index.get_level_values(name) for name in levels]
    columns += [column for _, column in frame.items()]
    is_timed = isinstance(frame.index, pd.DatetimeIndex | pd.TimedeltaIndex)
    if is_timed and frame.index.name is None and not request.time_names(header):
        header, columns = [request.time or "time", *header], [frame.index, *columns]
    contents = {position: list(map(_content, column)) for position, column in enumerate(columns)}
    rows = pd.DataFrame(contents, [f"row {label}" for label in frame.index], dtype=object)
    return Table(header, "the header", rows[(rows != "").any(axis=1)], prefers_point=True)


def _name(label: Any) -> str:
    name = trim(str(label))
    # This is what `read_csv` calls a column without a name, such as a saved index.
    return "" if name.startswith("Unnamed: ") else name


def _content(entry: Any) -> Any:
    if pd.api.types.is_scalar(entry) and pd.isna(entry):
        return ""
    if isinstance(entry, datetime.timedelta | np.timedelta64):
        return pd.Timedelta(entry)
    if isinstance(entry, datetime.date | np.datetime64):
        return pd.Timestamp(entry)
    if isinstance(entry, pd.Period):
        return entry.start_time
    if isinstance(entry, Real | Decimal) and not isinstance(entry, bool):
        return entry if isinstance(entry, int) else float(entry)
    return trim(str(entry))

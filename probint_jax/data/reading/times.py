"""The column of times: numbers as they are, dates and durations as days.

pandas parses dates. It would guess the order of day and month anew in each cell, so that is settled
here for the whole column.
"""

import datetime
import re
from numbers import Real

import numpy as np
import pandas as pd

from .numbers import Notation, is_gap, is_number
from .request import Request
from .table import Column

_CLOCK = r"(?i)^(\d+):([0-5]\d)(?::([0-5]\d(?:\.\d+)?))? ?([ap]m)?$"
_DAY = pd.Timedelta(days=1)
_DATE = re.compile(
    r"(?i)(?<![\d.])\d{1,4}([-/.]) ?\d\d?\1 ?(\d\d?|\d{4})(?![\d.]\d)|^\d{4}([-/]\d\d$|年)"
    r"|^(19|20)\d\d(0[1-9]|1[0-2])[0-3]\d(\.0)?($|[T ])"
    r"|(?<![a-z])(jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*\W*\d"
)
_NUMERIC = r"(?<![\d:])(?P<a>\d{1,4})[-/.年] ?(?P<b>\d\d?)[-/.月] ?(?P<c>\d{1,4})日?(?![\d:])"
_ZONE = r"(?i):\d\d(?:[.,]\d+)?\s*(?:[ap]m\s*)?(?:z|utc|gmt|[-+]\d\d)"
_LAYOUT = "give its layout with `date_format=`, such as '%d.%m.%Y %H:%M'"
_NOT_A_TIME = f"is not a finite time. Correct it or `time=`, start a remark with #, or {_LAYOUT}."
_PERIODS = "Give `date_format=`, with %Y and %m for months, or %G and %V for ISO weeks."
NO_TIME = "gives this row no time. Fill it in, or delete the row."


def is_date(text: str) -> bool:
    return bool(_DATE.search(text))


def times_in(
    column: Column, notation: Notation, request: Request
) -> tuple[np.ndarray, datetime.datetime | None]:
    """The times since the origin, and the origin's date if they are dates."""
    texts = column._replace(cells=column.cells[:200]).texts
    dates, numbers = texts.map(is_date).astype(bool), texts.map(is_number).astype(bool)
    # Numbers such as 20210227 are dates only if all of them are.
    if request.date_format or dates.all() or (dates & ~numbers).sum() > (numbers & ~dates).sum():
        stamps = stamps_in(column, request)
        origin = stamps.min() if request.origin is None else _origin(request.origin, stamps.iloc[0])
        return ((stamps - origin) / _DAY).to_numpy(), origin.to_pydatetime(warn=False)
    if column.cells.dtype.kind == "m":
        column = column._replace(cells=column.cells / _DAY)
    ts = notation._replace(missing=()).values(column, _NOT_A_TIME)
    column.refuse(np.isnan(ts), NO_TIME)
    is_period = (ts % 1 == 0) & (ts > 180_000) & (ts < 210_000) & (ts % 100 >= 1) & (ts % 100 <= 53)
    if is_period.all() and (np.ptp(ts) > 53 or re.search("date|month|week", column.name, re.I)):
        complaint = f"looks like a month or a week. {_PERIODS} For plain numbers give `origin=0`."
        column.refuse(is_period & (request.origin is None), complaint)
    is_dated = np.full(len(ts), not isinstance(request.origin, Real | None))
    column.refuse(is_dated, "is not a date, so that `origin=` does not apply. Give a number.")
    return ts - np.asarray(request.origin or 0, float), None


def hours_in(column: Column) -> np.ndarray:
    """Clock times as hours. They are NaN where a cell holds none."""
    parts = column.texts.str.extract(_CLOCK)
    hours, half = parts[0].astype(float), parts[3].fillna("").str.lower()
    hours = hours.where(half == "", hours % 12 + 12 * (half == "pm"))
    return (
        hours + parts[1].astype(float) / 60 + parts[2].astype(float).fillna(0) / 3600
    ).to_numpy()


def stamps_in(column: Column, request: Request, order: str | None = None) -> pd.Series:
    """A column's dates. `order`, such as "dmy", is that of their numbers if it is known."""
    if column.cells.dtype.kind == "M":
        column.refuse(column.cells.isna(), NO_TIME)
        return column.cells
    column.refuse(is_gap(column), NO_TIME)
    texts = column.texts.str.replace(r"^(\d+)\.0$", r"\1", regex=True)
    if layout := request.date_format:
        if re.search("%[VWU]", layout) and not re.search(
            "%[uwaA]", layout
        ):  # A week is its Monday.
            texts, layout = texts + " 1", layout + (" %u" if "%V" in layout else " %w")
        stamps = pd.to_datetime(texts, format=layout, errors="coerce", utc="%z" in layout.lower())
        column.refuse(stamps.isna(), f"does not fit `date_format={request.date_format!r}`.")
        return stamps
    if re.search(r"week|woche|semaine|quart|\b(wk|kw|qtr)\b", column.name, re.I):
        column.refuse(
            texts.str.fullmatch(r"\d{4}[-/]\d\d"), f"may be a week or a month. {_PERIODS}"
        )
    has_zone = texts.str.contains(_ZONE).to_numpy(bool)
    column.refuse(has_zone != has_zone[0], "and the first date differ in having a time zone.")
    if order != "ydm" and texts.str.match(r"\d{4}-\d\d-\d\d").all():
        readings = [pd.to_datetime(texts, format="ISO8601", errors="coerce", utc=has_zone[0])]
    else:
        column.refuse(
            ~texts.map(is_date), f"is not a date like the others. Correct it, or {_LAYOUT}."
        )
        # Two-digit years come first in some countries, but not where dots part the numbers.
        usual = ["dmy", "mdy", "ymd"][: 3 - bool(re.search(r"\.\d+\.", texts.iloc[0]))]
        orders = {None: usual, True: ["dmy"], False: ["mdy"]}[request.day_first]
        readings = [_in_order(texts, x, has_zone[0]) for x in ([order] if order else orders)]
    best = min(readings, key=lambda x: x.isna().sum())
    column.refuse(
        best.isna(),
        "is not a date in the order that `day_first=` or the other rows give. Correct it, or "
        f"{_LAYOUT}.",
    )
    for rival in (x for x in readings if x.notna().all() and (x != best).any()):
        both = " or ".join(f"{x[rival != best].iloc[0]:%d %B %Y}" for x in (best, rival))
        column.refuse(
            rival != best,
            f"may be {both}. Give `day_first=True` or `day_first=False`, or else `date_format=`.",
        )
    if best.max().year - best.min().year > 50:
        remedy = "Write the years in full, or give `date_format=` with %y, which is 1969 to 2068."
        column.refuse(
            ~texts.str.contains(r"\d{4}"),
            f"has a two-digit year, among dates that span over 50 years. {remedy}",
        )
    return best


def _in_order(texts: pd.Series, order: str, utc: bool) -> pd.Series:
    def iso(match: re.Match[str]) -> str:
        own = "ymd" if len(match["a"]) == 4 and order[0] != "y" else order
        year, month, day = (match.groups()[own.index(x)] for x in "ymd")
        year = {2: "19" if year >= "69" else "20", 4: ""}.get(len(year), "?") + year
        return f"{year}-{month:0>2}-{day:0>2}" if int(month) <= 12 and len(day) < 3 else "?"

    given = texts.str.replace(_NUMERIC, iso, n=1, regex=True)
    stamps = pd.to_datetime(given, format="mixed", errors="coerce", utc=utc)
    is_late = (stamps.dt.year > 2068) & ~texts.str.contains(r"\d{4}")
    return stamps.mask(is_late, stamps - pd.DateOffset(years=100)).where(stamps.dt.year > 1000)


def _origin(given: str | float | datetime.date, first: pd.Timestamp) -> pd.Timestamp:
    try:  # pandas would also accept 01/02/2021, and guess its order.
        text = f"{given}-01-01" if re.fullmatch(r"\d{4}", str(given)) else str(given).strip()
        stamp = pd.Timestamp(datetime.datetime.fromisoformat(text))
    except ValueError:
        raise ValueError(f"`origin` is {given!r}. Give a date such as '2021-02-27'.") from None
    if (stamp.tzinfo is None) != (first.tzinfo is None):
        raise ValueError(f"Give a time zone for both `origin` and {first}, or for neither.")
    return stamp

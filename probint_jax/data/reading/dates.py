"""Dates, and the order of their day, month and year."""

import re
from collections.abc import Sequence
from typing import NamedTuple

import pandas as pd

from .table import Cell

_MONTH_NAMES = (
    *("january", "february", "march", "april", "may", "june"),
    *("july", "august", "september", "october", "november", "december"),
)
_WEEKDAY = re.compile(r"^(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*\.?,?\s*")
_CLOCK = re.compile(
    r"(?:t|,?\s+(?:at\s+)?)(?P<hour>\d\d?):(?P<minute>[0-5]\d)(?::(?P<second>[0-5]\d(?:[.,]\d+)?))?"
    r"\s*(?:(?P<half>[ap])\.?m\.?)?\s*(?P<zone>z|utc|gmt|[-+]\d\d(?::?\d\d)?)?$"
)
_FORMAT_HINT = "give its layout with `date_format=`, such as '%d.%m.%Y %H:%M'"


class _Date(NamedTuple):
    """A cell taken apart: three numbers, the orders they may be in, and the time of day."""

    parts: tuple[str, ...]
    orders: tuple[str, ...]
    clock: str = "00:00:00.0"
    zone: str = ""


def is_date(content: object) -> bool:
    """Whether a cell has the form of a date."""
    return isinstance(content, pd.Timestamp) or _take_apart(str(content)) is not None


def parse_dates(cells: Sequence[Cell], day_first: bool | None) -> list[pd.Timestamp]:
    """Read dates in the one order of day, month and year that fits the whole column."""
    dates = [_checked_parts(cell) for cell in cells]
    orders = {None: ("dmy", "mdy", "ymd"), True: ("dmy",), False: ("mdy",)}[day_first]
    # Year first is a rival only where every date that is open to doubt allows it.
    orders = tuple(
        order
        for order in orders
        if all(order in date.orders for date in dates if len(date.orders) > 1)
    )
    readings = [[_timestamp(date, order) for date in dates] for order in orders]
    complete = [reading for reading in readings if not any(map(pd.isna, reading))]
    if not complete:
        raise _impossible(cells, readings)
    _refuse_rivals(cells, complete)
    _refuse_unknown_century(cells, dates, complete[0])
    return complete[0]


def parse_formatted_dates(cells: Sequence[Cell], date_format: str) -> list[pd.Timestamp]:
    """Read dates whose layout the caller gave."""
    if "%" not in date_format:
        raise ValueError(f"`date_format={date_format!r}` has no codes. Write it like '%d/%m/%Y'.")
    contents = [
        cell.content if isinstance(cell.content, pd.Timestamp) else str(cell.content)
        for cell in cells
    ]
    has_zone = "%z" in date_format.lower()
    stamps = pd.to_datetime(contents, format=date_format, errors="coerce", utc=has_zone)
    for cell, stamp in zip(cells, stamps, strict=True):
        if pd.isna(stamp):
            raise cell.error(f"does not fit `date_format={date_format!r}`. Correct one of them.")
    return list(stamps)


def _checked_parts(cell: Cell) -> _Date:
    if (date := _take_apart(str(cell.content))) is None:
        raise cell.error(
            "is not a date like the others. Correct it, start the line with # if it is not a "
            f"measurement, or {_FORMAT_HINT}."
        )
    return date


def _take_apart(text: str) -> _Date | None:
    text = _WEEKDAY.sub("", " ".join(text.casefold().split()))
    clock = _CLOCK.search(text)
    date = _calendar_parts(text[: clock.start()] if clock else text)
    if date is None or clock is None:
        return date
    hour = int(clock["hour"])
    if clock["half"] and hour <= 12:
        hour = hour % 12 + 12 * (clock["half"] == "p")
    second = (clock["second"] or "00").replace(",", ".")
    zone = "Z" if (clock["zone"] or "").isalpha() else clock["zone"] or ""
    return date._replace(clock=f"{hour:02}:{clock['minute']}:{second}", zone=zone)


def _calendar_parts(text: str) -> _Date | None:
    if compact := re.fullmatch(
        r"((?:19|20)\d\d)(0[1-9]|1[0-2])(0[1-9]|[12]\d|3[01])(?:\.0)?", text
    ):
        return _Date(compact.groups(), ("ymd",))
    if month := re.fullmatch(r"(\d{4})[-/](\d\d)", text):
        return _Date((*month.groups(), "1"), ("ymd",))
    words = re.split(r"[-/.,\s年月日]+", re.sub(r"(?<=\d)(?:st|nd|rd|th)\b", "", text))
    words = [part for word in words for part in re.findall(r"\d+|\D+", word)]
    shape = "".join(map(_kind, words))
    parts = tuple(_month_number(word) or word for word in words)
    if shape == "MY":
        return _Date(("1", *parts), ("dmy",))
    # Two-digit years come first in some countries, but not where dots part the numbers.
    short_orders = ("dmy", "mdy") if "." in text else ("dmy", "mdy", "ymd")
    orders = {
        **dict.fromkeys(("Ynn", "YMn"), ("ymd",)),
        **dict.fromkeys(("nMY", "nMn"), ("dmy",)),
        **dict.fromkeys(("MnY", "Mnn"), ("mdy",)),
        "nnY": ("dmy", "mdy"),
        "nnn": short_orders,
    }
    return _Date(parts, orders[shape]) if shape in orders else None


def _kind(word: str) -> str:
    """Y for a full year, M for a month's name, n for a short number."""
    if word.isdecimal():
        return {1: "n", 2: "n", 4: "Y"}.get(len(word), "?")
    return "M" if _month_number(word) else "?"


def _month_number(word: str) -> str | None:
    numbers = (str(index + 1) for index, name in enumerate(_MONTH_NAMES) if name.startswith(word))
    return next(numbers, None) if len(word) >= 3 else None


def _timestamp(date: _Date, order: str) -> pd.Timestamp:
    fields = dict(zip(order if len(date.orders) > 1 else date.orders[0], date.parts, strict=True))
    year, month, day = (int(fields[letter]) for letter in "ymd")
    if len(fields["y"]) == 1:
        return pd.NaT
    if len(fields["y"]) == 2:
        year += 1900 if year >= 69 else 2000
    try:
        # This fails on a month above 12, which parsing the text might swap with the day.
        pd.Timestamp(year=year, month=month, day=day)
        return pd.Timestamp(f"{year:04}-{month:02}-{day:02}T{date.clock}{date.zone}")
    except ValueError:
        return pd.NaT


def _impossible(cells: Sequence[Cell], readings: list[list[pd.Timestamp]]) -> ValueError:
    best = min(readings, key=lambda reading: sum(map(pd.isna, reading)))
    cell = next(cell for cell, stamp in zip(cells, best, strict=True) if pd.isna(stamp))
    return cell.error(
        "is not a date with day and month in the order that `day_first=` or the other rows give. "
        f"Correct it, or {_FORMAT_HINT}."
    )


def _refuse_rivals(cells: Sequence[Cell], readings: list[list[pd.Timestamp]]) -> None:
    for cell, *stamps in zip(cells, *readings, strict=True):
        if len(rivals := dict.fromkeys(f"{stamp:%d %B %Y}" for stamp in stamps)) > 1:
            raise cell.error(
                f"may be {' or '.join(rivals)}. Is the day or the month first? Give "
                "`day_first=True` or `day_first=False`, or `date_format=` for any other layout."
            )


def _refuse_unknown_century(
    cells: Sequence[Cell], dates: list[_Date], stamps: list[pd.Timestamp]
) -> None:
    years = [stamp.year for stamp in stamps]
    if max(years) - min(years) <= 50:
        return
    for cell, date in zip(cells, dates, strict=True):
        if max(map(len, date.parts)) < 4:
            raise cell.error(
                "has a two-digit year, and the dates span more than 50 years. Write the years in "
                "full, or give `date_format=` with %y, which reads them as 1969 to 2068."
            )

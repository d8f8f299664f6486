"""The column of times: numbers as they are, dates and durations as days."""

import datetime
import math
from collections.abc import Sequence
from dataclasses import dataclass

import pandas as pd

from .dates import is_date, parse_dates, parse_formatted_dates
from .numbers import MissingMarks, is_number, to_number
from .table import Cell

_DAY = pd.Timedelta(days=1)


@dataclass(frozen=True)
class Calendar:
    """The options of `read_observations` that concern dates."""

    day_first: bool | None
    date_format: str | None
    origin: str | datetime.date | None

    def __post_init__(self) -> None:
        if self.day_first not in (None, True, False):
            raise ValueError(f"`day_first` is {self.day_first!r}. Give True or False.")

    def applies_to(self, cells: Sequence[Cell]) -> bool:
        """Whether these times are dates. Numbers such as 20210227 are only if all of them are."""
        dates = [cell.content for cell in cells if is_date(cell.content)]
        if self.date_format is not None or len(dates) == len(cells):
            return True
        others = sum(is_number(cell.content) and not is_date(cell.content) for cell in cells)
        return sum(not is_number(date) for date in dates) > others


def parse_times(cells: Sequence[Cell], decimal: str, calendar: Calendar) -> list[float]:
    """The time of each row."""
    for cell in cells:
        if cell.content in MissingMarks():
            raise cell.error("gives this row no time. Fill it in, or delete the row.")
    if calendar.applies_to(cells):
        return _days(cells, calendar)
    if calendar.origin is not None:
        raise cells[0].error("is not a date, so `origin=` does not apply. See `date_format=`.")
    if all(isinstance(cell.content, pd.Timedelta) for cell in cells):
        return [cell.content / _DAY for cell in cells]
    return [_number(cell, decimal) for cell in cells]


def _number(cell: Cell, decimal: str) -> float:
    number = to_number(cell.content, decimal)
    if number is None and is_number(cell.content):
        raise cell.error(f"is not a number with `decimal={decimal!r}`. Correct it or the option.")
    if number is None or not math.isfinite(number):
        raise cell.error(
            "is not a finite time. Correct it, start the line with # if it is not a measurement, "
            "or give `date_format=` if the times are dates or clock times."
        )
    return number


def _days(cells: Sequence[Cell], calendar: Calendar) -> list[float]:
    if all(isinstance(cell.content, pd.Timestamp) for cell in cells):
        stamps = [cell.content for cell in cells]
    elif calendar.date_format is not None:
        stamps = parse_formatted_dates(cells, calendar.date_format)
    else:
        stamps = parse_dates(cells, calendar.day_first)
    for cell, stamp in zip(cells, stamps, strict=True):
        if (stamp.tzinfo is None) != (stamps[0].tzinfo is None):
            raise cell.error(
                f"and {cells[0]} differ in having a time zone. Give one for all rows or for none."
            )
    origin = min(stamps) if calendar.origin is None else _origin(calendar.origin, stamps[0])
    return [(stamp - origin) / _DAY for stamp in stamps]


def _origin(given: str | datetime.date, first: pd.Timestamp) -> pd.Timestamp:
    try:
        origin = given if isinstance(given, datetime.date) else _from_iso(str(given))
    except ValueError:
        raise ValueError(f"`origin` is {given!r}. Give a date such as '2021-02-27'.") from None
    stamp = pd.Timestamp(origin)
    if (stamp.tzinfo is None) != (first.tzinfo is None):
        raise ValueError(
            f"`origin` is {given!r} and the first date is {first}. Give a time zone for both, "
            "as in '2021-02-27T00:00+01:00', or for neither."
        )
    return stamp


def _from_iso(text: str) -> datetime.datetime:
    # pandas would also accept 01/02/2021, and guess its order.
    return datetime.datetime.fromisoformat(text.strip())

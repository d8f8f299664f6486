"""Numbers and gaps as people write them."""

import math
import re
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

from .table import Cell

# "ND" and "<LOQ" are left out on purpose: they say that a value is small, not that it is unknown.
_MISSING = frozenset(
    {"", ".", "..", "...", "…", "-", "--", "---", "–", "—", "−", "?", "\\n", "missing"}
    | {"na", "n/a", "n.a.", "n.a", "<na>", "#n/a", "#na", "#nv", "nan", "-nan", "nat"}
    | {"null", "(null)", "none", "nil"}
)
_PLAIN = re.compile(r"-?\d+(?:\.\d+)?")
_SIGNS_AND_SPACES = str.maketrans("−–－＋．，’\u00a0\u2009\u202f", "---+.,'   ")
# Spreadsheets keep a number as text by writing '12 or ="12".
_KEPT_AS_TEXT = re.compile(r"""^(?:="(.*)"|'(.*?)'?)$""")


def _pattern(decimal: str, thousands: str) -> re.Pattern[str]:
    grouped = (
        rf"[1-9]\d{{0,2}}(?P<mark>[{thousands} '])\d{{3}}(?:(?P=mark)\d{{3}})*"
        rf"|[1-9]\d?(?:[{thousands}]\d\d)+[{thousands}]\d{{3}}"  # As in India: 1,02,600.
    )
    return re.compile(
        rf"(?P<sign>[-+]?)(?=[{decimal}]?\d)(?P<whole>\d*|{grouped})"
        rf"(?:[{decimal}](?P<fraction>\d*))?(?:[eE](?P<power>[-+]?\d+)|[dD](?P<fortran>[-+]\d+))?"
    )


_PATTERNS = {".": _pattern(".", ","), ",": _pattern(",", ".")}


def to_number(content: Any, decimal: str) -> float | None:
    """The number that a cell holds if `decimal` is the decimal mark, or `None`."""
    if not isinstance(content, str):
        return float(content) if isinstance(content, int | float) else None
    if decimal == "." and _PLAIN.fullmatch(content):
        return float(content)  # Most cells are like this, and need none of the work below.
    text = _KEPT_AS_TEXT.sub(lambda match: match[1] or match[2] or "", content)
    parts = _PATTERNS[decimal].fullmatch(text.translate(_SIGNS_AND_SPACES))
    if parts is None:
        return None
    whole = re.sub(r"\D", "", parts["whole"])
    power = parts["power"] or parts["fortran"] or 0
    return float(f"{parts['sign']}{whole}.{parts['fraction'] or 0}e{power}")


def is_number(content: Any) -> bool:
    """Whether a cell holds a number under either decimal mark."""
    return any(to_number(content, decimal) is not None for decimal in _PATTERNS)


@dataclass(frozen=True)
class MissingMarks:
    """The usual marks for a missing value, with the caller's own."""

    texts: frozenset[str] = _MISSING
    numbers: frozenset[float] = frozenset()

    @classmethod
    def including(cls, marks: Sequence[Any]) -> "MissingMarks":
        """Add marks. A number matches however it is written: -999 matches -999.0."""
        texts = {str(mark).strip().casefold() for mark in marks}
        numbers = {to_number(text, ".") for text in texts}
        return cls(_MISSING | texts, frozenset(number for number in numbers if number is not None))

    def __contains__(self, content: Any) -> bool:
        return str(content).casefold() in self.texts


def infer_decimals(columns: Sequence[Sequence[Cell]], prefers_point: bool) -> list[str]:
    """Each column's decimal mark, from the cells that can be read in only one way."""
    own = [_evident_decimal(column) for column in columns]
    evident = {mark for mark in own if mark is not None}
    if len(evident) == 1:
        return [*evident] * len(columns)
    # Where the columns disagree, neither they nor the format can vouch for one another.
    for column, mark in zip(columns, own, strict=True):
        if mark is None:
            _refuse_ambiguous(column, prefers_point and not evident)
    return [mark or "." for mark in own]


def _evident_decimal(column: Sequence[Cell]) -> str | None:
    witnesses: dict[str, Cell] = {}
    for cell in column:
        marks = [mark for mark in _PATTERNS if to_number(cell.content, mark) is not None]
        if len(marks) == 1:
            witnesses.setdefault(marks[0], cell)
    if len(witnesses) > 1:
        raise witnesses[","].error(
            f"has a decimal comma, but {witnesses['.']} has a decimal point. Write both in the "
            "same way; `decimal=` finds the cells that differ."
        )
    return next(iter(witnesses), None)


def _refuse_ambiguous(column: Sequence[Cell], prefers_point: bool) -> None:
    for cell in column:
        with_point, with_comma = to_number(cell.content, "."), to_number(cell.content, ",")
        if with_point != with_comma and not (prefers_point and "." in cell.content):
            raise cell.error(
                f"is ambiguous. Give `decimal='.'` if it is {with_point:g}, "
                f"or `decimal=','` if it is {with_comma:g}."
            )


def parse_value(cell: Cell, decimal: str, missing: MissingMarks) -> float:
    """A measured value, or NaN if the cell is marked as missing."""
    if cell.content in missing:
        return math.nan
    number = to_number(cell.content, decimal)
    if number is None and is_number(cell.content):
        raise cell.error(f"is not a number with `decimal={decimal!r}`. Correct it or the option.")
    if number is None or not math.isfinite(number):
        raise cell.error(
            f"is not a finite number. Correct it, give `missing=[{str(cell.content)!r}]` to read "
            "it as a gap, or leave it out of `columns=`."
        )
    return math.nan if number in missing.numbers else number

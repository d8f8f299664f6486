"""Numbers and gaps as people write them."""

import itertools
import re
from decimal import Decimal
from numbers import Real
from typing import NamedTuple

import numpy as np
import pandas as pd

from .table import Column

# "ND" and "<LOQ" are left out on purpose: they say that a value is small, not that it is unknown.
MISSING = frozenset(
    {"", ".", "..", "...", "…", "-", "--", "---", "–", "—", "−", "?", "\\n", "missing"}
    | {"na", "n/a", "n.a.", "n.a", "<na>", "#n/a", "#na", "#nv", "nan", "-nan", "nat"}
    | {"null", "(null)", "none", "nil"}
)
_SIGNS_AND_SPACES = str.maketrans("−–－＋．，’\u00a0\u2009\u202f", "---+.,'   ")
_SWAPPED = str.maketrans(".,．，", ",.,.")
# Spreadsheets keep a number as text by writing '12 or ="12".
_KEPT_AS_TEXT = re.compile(r"""^(?:="(.*)"|'(.*?)'?)$""")
_NUMBER = re.compile(
    r"(?P<sign>[-+]?)(?=\.?\d)(?P<whole>\d*|[1-9]\d{0,2}(?P<mark>[, '])\d{3}(?:(?P=mark)\d{3})*"
    r"|[1-9]\d?(?:,\d\d)+,\d{3})"  # As in India: 1,02,600.
    r"(?:\.(?P<fraction>\d*))?(?:[eE](?P<power>[-+]?\d+)|[dD](?P<fortran>[-+]\d+))?"
)
NOT_A_VALUE = "is not a finite number. Correct it, or give `missing=[{}]` to read it as a gap."


def to_number(cell: object, decimal: str = ".") -> float:
    """The number in a cell if `decimal` is the decimal mark, or NaN."""
    if not isinstance(cell, str):
        return (
            float(cell) if isinstance(cell, Real | Decimal) and type(cell) is not bool else np.nan
        )
    text = _KEPT_AS_TEXT.sub(lambda match: match[1] or match[2] or "", cell)
    text = (text if decimal == "." else text.translate(_SWAPPED)).translate(_SIGNS_AND_SPACES)
    if (parts := _NUMBER.fullmatch(text)) is None:
        return np.nan
    whole, power = re.sub(r"\D", "", parts["whole"]), parts["power"] or parts["fortran"] or 0
    return float(f"{parts['sign']}{whole}.{parts['fraction'] or 0}e{power}")


def is_number(cell: object) -> bool:
    """Whether a cell holds a number under either decimal mark."""
    return any(not np.isnan(to_number(cell, decimal)) for decimal in ".,")


def numbers_in(column: Column, decimal: str = ".") -> np.ndarray:
    """The number in each of a column's cells, or NaN where a cell holds none."""
    if column.cells.dtype.kind in "iuf":
        return column.cells.to_numpy(float, True, np.nan)
    codes, cells = pd.factorize(column.cells, use_na_sentinel=False)
    is_plain = re.compile(rf"-?[0-9]+(?:[{decimal}][0-9]*)?").fullmatch
    found = [
        float(x.replace(",", ".")) if type(x) is str and is_plain(x) else to_number(x, decimal)
        for x in cells.tolist()
    ]
    return np.array(found, float)[codes]


def is_gap(column: Column, marks: tuple[str, ...] | None = None) -> np.ndarray:
    own = MISSING | {x.strip().casefold() for x in marks or ()}
    return column.texts.map(str.casefold).isin(own).to_numpy()


def labels_in(column: Column) -> np.ndarray:
    """The cells as whole numbers if they all are, and else as text."""
    texts, numbers = column.texts, numbers_in(column)
    are_whole = ((np.floor(numbers) == numbers) & (abs(numbers) < 2**53)).all()
    are_whole &= len(set(numbers)) == texts.nunique()
    return numbers.astype(int).astype(object) if are_whole else texts.to_numpy()


def evident_decimal(column: Column) -> str | None:
    """The decimal mark of the first cell that can be read in only one way."""
    marked = (x for x in column.cells.tolist() if type(x) is str and re.search("[.,．，]\\d", x))
    readings = (
        [x for x in ".," if np.isfinite(to_number(y, x))] for y in itertools.islice(marked, 1000)
    )
    return next((x[0] for x in readings if len(x) == 1), None)


class Notation(NamedTuple):
    """How a table writes numbers: the user's options, and the decimal marks seen in its columns."""

    decimal: str | None
    missing: tuple[str, ...] | None
    evident: set[str]
    prefers_point: bool

    def values(self, column: Column, complaint: str = NOT_A_VALUE) -> np.ndarray:
        """A column's numbers, with NaN in its gaps. Any other cell gets the `complaint`."""
        decimal = self.decimal or evident_decimal(column) or self._shared_decimal(column)
        found = numbers_in(column, decimal)
        rest = column.keep(~np.isfinite(found))
        for text in rest.texts[is_bad := ~is_gap(rest, self.missing)][:1]:
            if is_number(text) and np.isnan(to_number(text, decimal)):
                complaint = (
                    f"is not a number with {decimal!r} as the decimal mark. Write all alike, or "
                    "give `decimal=`."
                )
            rest.refuse(is_bad, complaint.replace("{}", repr(text)))
        codes = np.array([to_number(x, y) for x in self.missing or () for y in (".", decimal)])
        if column.cells.dtype.kind == "f":  # A narrow column holds the mark as it has rounded it.
            with np.errstate(over="ignore"):
                codes = codes.astype(f"f{column.cells.dtype.itemsize}")
        found[np.isinf(found) | np.isin(found, codes)] = np.nan
        # Among other negative values, such a number may well be a measurement.
        for code in (-99, -999, -9999) * (self.missing != ()):
            remedy = f"Give `missing=[{code}]` if it is one, and else `missing=[]`."
            if set(found[found < code / 10]) == {code}:
                column.refuse(found == code, f"looks like the mark of a gap. {remedy}")
        return found

    def _shared_decimal(self, column: Column) -> str:
        """The decimal mark for a column that does not show its own."""
        if len(self.evident) == 1:
            return str(*self.evident)
        # Where the columns disagree, neither they nor the format can vouch for one another.
        doubtful = "[,，]" if self.prefers_point and not self.evident else "[.,．，]"
        if column.cells.dtype.kind == "O":
            marked = column.keep(column.texts.str.contains(doubtful).astype(bool))
            marked.refuse(
                abs(numbers_in(marked, ".") - numbers_in(marked, ",")) > 0,
                "is ambiguous, since its mark may set off thousands. Write a fourth decimal or no "
                "mark, or give `decimal=`.",
            )
        return "."

"""What every source is turned into: named columns of cells that know where they came from."""

import re
import unicodedata
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np
import pandas as pd

_INVISIBLE = re.compile(r"\x1b\[[\d;]*m|[\x00\x1a\u00ad\u200b-\u200f\u202a-\u202e\u2060\ufeff]")
NOT_UTF8 = " The file is not UTF-8, so it may need `encoding=`."


class Column(NamedTuple):
    """A named column of text, numbers or dates. Its index counts in `unit`s: lines or rows."""

    name: str
    cells: pd.Series
    unit: str

    def keep(self, where: np.ndarray | pd.Series) -> "Column":
        return self._replace(cells=self.cells[np.asarray(where)])

    def refuse(self, where: np.ndarray | pd.Series, complaint: str) -> None:
        """Raises a `ValueError` with the place and the content of the first flagged cell."""
        for place, cell in self.keep(where).texts[:1].items():
            raise ValueError(f"{self.unit} {place}, column {self.name!r}: {cell!r} {complaint}")

    @property
    def texts(self) -> pd.Series:
        return self.cells.astype(object).where(self.cells.notna(), "").map(str).astype(object)


@dataclass(frozen=True)
class Sheet:
    """Rows under a header, whose names may repeat.

    Attributes:
        prefers_point: Whether the source's format makes 1.026 a fraction, other signs lacking.
        encoding_hint: What to add to a message, if names may have been decoded wrongly.
        warnings: What the user has to be told about lines that were skipped.
    """

    rows: pd.DataFrame
    header_place: str
    unit: str
    prefers_point: bool
    encoding_hint: str = ""
    warnings: list[str] = field(default_factory=list)

    @property
    def header(self) -> list[str]:
        return list(self.rows.columns)

    @property
    def columns(self) -> list[Column]:
        return [Column(name, cells, self.unit) for name, cells in self.rows.items()]

    def keep(self, where: np.ndarray | pd.Series) -> "Sheet":
        return replace(self, rows=self.rows[np.asarray(where)])

    def column(self, name: str, option: str = "columns") -> Column:
        """The one column that `option` refers to as `name`."""
        if len(found := matches(name, self.header)) == 1:
            return Column(found[0], self.rows[found[0]], self.unit)
        raise ValueError(
            f"{self.header_place} has {len(found)} columns named {found[0]!r}. Give each its own "
            "name."
            if found
            else f"{self.header_place} has no column {name!r}. Choose `{option}=` from "
            f"{listing(self.header)}.{self.encoding_hint}"
            + " A long table needs `variable=` and `value=`."
            * (option == "columns")
        )


def visible(text: str) -> str:
    """`text` without its invisible characters, in Unicode's composed form."""
    return unicodedata.normalize("NFC", _INVISIBLE.sub("", text))


def fold(name: str) -> str:
    """The form in which names are compared: without case, spaces, underscores or single quotes."""
    plain = unicodedata.normalize("NFKC", visible(name).strip()).casefold()
    return re.sub(r"[\s_]", "", re.sub(r"^'(.*)'$", r"\1", plain))


def matches(name: str, names: Sequence[str]) -> list[str]:
    """Those of `names` that `name` means. Exact spelling wins, since S and s may be two species."""
    return [x for x in names if x == name] or [x for x in names if fold(x) == fold(name)]


def listing(items: Iterable[object], limit: int = 12) -> str:
    """The distinct items, shortened to fit in a message."""
    distinct = [repr(item) for item in dict.fromkeys(items)]
    rest = f" and {len(distinct) - limit} more" if len(distinct) > limit else ""
    return ", ".join(distinct[:limit]) + rest

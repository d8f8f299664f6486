"""What every source is turned into: named columns of cells that know where they came from."""

import re
import unicodedata
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import pandas as pd

_INVISIBLE = re.compile(r"\x1b\[[\d;]*m|[\x00\u00ad\u200b-\u200f\u202a-\u202e\u2060\ufeff]")


class Cell(NamedTuple):
    """Trimmed text, or a number, date or duration that a DataFrame held as such."""

    place: str
    column: str
    content: Any

    def error(self, complaint: str) -> ValueError:
        """An error that says where this cell is and what it holds."""
        return ValueError(f"{self} {complaint}")

    def __str__(self) -> str:
        return f"{self.place}, column {self.column!r}: {self.content!r}"


@dataclass
class Table:
    """A header and the rows under it.

    Attributes:
        header: The columns' names, which may be empty or repeated.
        header_place: Where the header is, for messages.
        rows: The cells, indexed by place ("line 3") and by the position of the column.
        prefers_point: Whether the source's format makes 1.026 a fraction, other signs lacking.
        encoding_is_guessed: Whether letters outside ASCII may have been decoded wrongly.
        warnings: What the user has to be told about rows that were skipped or completed.
    """

    header: list[str]
    header_place: str
    rows: pd.DataFrame
    prefers_point: bool
    encoding_is_guessed: bool = False
    warnings: list[str] = field(default_factory=list)

    def cells(self, position: int) -> list[Cell]:
        """The cells of one column."""
        name = self.header[position]
        return [Cell(place, name, content) for place, content in self.rows[position].items()]

    def has(self, name: str) -> bool:
        """Whether some column goes by this name."""
        return bool(matches(name, self.header))

    def position(self, name: str, option: str) -> int:
        """The position of the one column that `option` refers to as `name`."""
        found = matches(name, self.header)
        if not found:
            raise ValueError(
                f"{self.header_place} has no column {name!r}. Choose `{option}=` from "
                f"{listing(filter(None, self.header))}.{encoding_hint(self.encoding_is_guessed)}"
            )
        if len(found) > 1:
            raise ValueError(
                f"{self.header_place} has {len(found)} columns named {name!r}. "
                "Give each a name of its own."
            )
        return found[0]


def trim(text: str) -> str:
    """Remove the spaces around text, and the characters in it that nobody can see."""
    if text.isascii() and text.isprintable():
        return text.strip()
    return unicodedata.normalize("NFC", _INVISIBLE.sub("", text)).strip()


def fold(name: str) -> str:
    """The form in which names are compared: without case, spaces, underscores or single quotes."""
    plain = unicodedata.normalize("NFKC", trim(name)).casefold()
    return re.sub(r"[\s_]", "", re.sub(r"^'(.*)'$", r"\1", plain))


def matches(name: str, names: Sequence[str]) -> list[int]:
    """The positions of `name`. Exact spelling wins, since S and s may be different species."""
    exact = [position for position, other in enumerate(names) if other == name]
    return exact or [position for position, other in enumerate(names) if fold(other) == fold(name)]


def listing(items: Iterable[Any], limit: int = 12) -> str:
    """The distinct items, shortened to fit in a message."""
    distinct = [repr(item) for item in dict.fromkeys(items)]
    rest = f" and {len(distinct) - limit} more" if len(distinct) > limit else ""
    return ", ".join(distinct[:limit]) + rest


def encoding_hint(is_guessed: bool) -> str:
    """A sentence to add when a name may have been missed because it was decoded wrongly."""
    return " The file is not UTF-8, so it may need `encoding=`." if is_guessed else ""

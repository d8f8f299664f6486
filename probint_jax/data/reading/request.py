"""What the caller has said of the table."""

import datetime
import re
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass

from .table import fold, listing

_UNIT = re.compile(r"[(\[][^()\[\]]*[)\]]$")
PETAB_VARIABLE, PETAB_VALUE = "observableId", "measurement"


@dataclass(frozen=True)
class Request:
    """The options of `read_observations`, with names as text."""

    time: str | None = None
    columns: tuple[str, ...] | None = None
    variable: str | None = None
    value: str | None = None
    group: tuple[str, ...] | None = None
    covariates: tuple[str, ...] | None = None
    carry: str | None = None
    where: Mapping[str, object] | None = None
    missing: tuple[str, ...] | None = None
    encoding: str | None = None
    separator: str | None = None
    decimal: str | None = None
    day_first: bool | None = None
    date_format: str | None = None
    origin: str | float | datetime.date | None = None
    sheet: str | None = None
    fewest_columns: int = 2

    def __post_init__(self) -> None:
        # A DataFrame's columns may be labelled by integers.
        for name in ("time", "variable", "value", "columns", "group", "covariates", "missing"):
            if (given := getattr(self, name)) is not None:
                is_single = name in ("time", "variable", "value")
                texts = str(given) if is_single else tuple(map(str, as_tuple(given)))
                object.__setattr__(self, name, texts)
        names, mark = self.columns, str(self.separator or ",")
        for name, is_valid, remedy in (
            ("value", (self.variable is None) == (self.value is None), "both it and `variable`"),
            ("columns", names is None or 0 < len(set(names)) == len(names), "each name once"),
            ("carry", self.carry in (None, "next", "last", "linear"), "'next', 'last' or 'linear'"),
            ("separator", len(mark) == 1 and mark not in '"\r\n', "one character, such as ' '"),
            ("where", isinstance(self.where, Mapping | None), "a dict such as {'site': 'pond'}"),
            ("decimal", self.decimal in (None, ".", ","), "'.' or ','"),
            ("day_first", self.day_first in (None, True, False), "True or False"),
            ("date_format", "%" in (self.date_format or "%"), "codes, as in '%d/%m/%Y'"),
        ):
            if not is_valid:
                raise ValueError(f"`{name}` is {getattr(self, name)!r}. Give {remedy}.")

    def keys_in(self, header: Sequence[str]) -> list[str]:
        """The names by which a line is known as the header: those that may hold the times."""
        usual = [["t", "time", "date"], ["day"]]
        # PEtab fixes the name, so the same call reads a wide file and its PEtab form.
        for wanted in [[fold(self.time)], ["time"] * is_petab(header)] if self.time else usual:
            exact = [x for x in header if x == self.time]
            if found := exact or [
                x for x in header if {fold(x), fold(_UNIT.sub("", x))} & {*wanted}
            ]:
                return found
        return []

    def no_header(self, seen: str) -> str:
        wanted = listing([self.time] if self.time else ["t", "time", "date"])
        return (
            f"no line is a header with a time column ({wanted}) and another column.{seen} "
            "Name the time column with `time=`, or give `separator=`."
        )

    def long_names(self, header: Sequence[str]) -> tuple[str, ...]:
        """The variable and value columns, or nothing for a wide table."""
        if self.variable is not None and self.value is not None:
            return self.variable, self.value
        return (PETAB_VARIABLE, PETAB_VALUE) * is_petab(header)


def is_petab(header: Sequence[str]) -> bool:
    """Whether this is the header of a PEtab measurement table."""
    return {fold(PETAB_VARIABLE), PETAB_VALUE} <= set(map(fold, header))


def as_tuple(given: object) -> tuple:
    return tuple(given) if isinstance(given, Iterable) and not isinstance(given, str) else (given,)

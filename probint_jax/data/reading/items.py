"""The columns that have a meaning in NONMEM, nlmixr2, mrgsolve and Monolix."""

import re
from collections.abc import Iterable

import numpy as np
import pandas as pd

from .numbers import is_gap, numbers_in
from .table import Column, Sheet, fold, matches

# Each item's names, in order of precedence.
NAMES = {x: (x,) for x in ("EVID", "MDV", "RATE", "ADDL", "II", "SS", "LIMIT")} | {
    "AMT": ("AMT", "AMOUNT"),
    "DUR": ("DUR", "TINF"),
    "CMT": ("CMT", "ADM"),
    "DV": ("DV", "Y", "OBSERVATION"),
    "DVID": ("DVID", "YTYPE", "OBSID", "OBSERVATIONID"),
    "CENS": ("CENS", "CENSORING", "BLQ", "BQL", "BLOQ"),
    "LLOQ": ("LLOQ", "LOQ"),
    "OCC": ("OCC", "OCCASION", "PERIOD"),
    "DATE": ("DAT1", "DAT2", "DAT3", "DATE"),
}
_UNSUPPORTED = re.compile(r"(?i)L2|PCMT|CALL|CONT|XVID\d|(MRG|RAW|RPT|REPL)_|TEMPLT|IGNORE(D.*)?")
NOT_A_CODE = "is not a number. Correct it, or write . for no value."


def item(table: Sheet, *items: str) -> Column | None:
    """The column of the first of these items that the table has. Any others must add nothing."""
    found = [table.column(x) for name in items for x in NAMES[name] if matches(x, table.header)]
    for other in found[1:] if items != ("DV",) else ():
        texts, first = other.texts, found[0]
        is_new = texts != texts.groupby(first.texts.to_numpy()).transform("first")
        other.refuse(is_new, f"tells rows apart that {first.name!r} does not. Keep one of the two.")
    return found[0] if found else None


def names_any(names: Iterable[str] | None, *items: str) -> bool:
    return not {*map(fold, names or ())}.isdisjoint(fold(x) for y in items for x in NAMES[y])


def codes(table: Sheet, name: str, is_strict: bool = True) -> np.ndarray:
    """An item's numbers, under either decimal mark. They are NaN where it has none."""
    if (column := item(table, name)) is None:
        return np.full(len(table.rows), np.nan)
    found = np.where(np.isnan(found := numbers_in(column)), numbers_in(column, ","), found)
    rest = column.keep(np.isnan(found) & is_strict)
    rest.refuse(~is_gap(rest), NOT_A_CODE)
    return found


def event_ids(table: Sheet, is_strict: bool = True) -> np.ndarray:
    """Each row's EVID. Where it has none, a row with an amount is a dose."""
    if not np.isnan(given := codes(table, "EVID", is_strict)).any():
        return given
    has_amount = np.nan_to_num(codes(table, "AMT", is_strict)) != 0
    return np.where(np.isnan(given), has_amount | (codes(table, "SS", is_strict) > 0), given)


def are_dosing_records(table: Sheet, subjects: np.ndarray) -> bool:
    """Whether the table plainly holds dosing records. An amount may also be a covariate."""
    present = {x for x in ("AMT", "EVID", "MDV", "DV") if len(matches(x, table.header)) == 1}
    if names_any(table.header, "AMT") and names_any(table.header, "ADDL", "II", "DVID", "CENS"):
        present |= {"AMT", "DV"}
    if present != {"AMT", "DV"}:
        return len(present) > 1
    amounts, values = (np.nan_to_num(codes(table, x, is_strict=False)) for x in ("AMT", "DV"))
    rows = pd.DataFrame({"is_dose": amounts > 0, "value": np.where(values, values, np.nan)})
    by_subject = rows.groupby(subjects)
    is_covariate = by_subject["is_dose"].all() & (by_subject["value"].nunique() > 1)
    return bool(amounts.any() and not is_covariate.any())


def refuse_unsupported(table: Sheet, named: Iterable[str]) -> None:
    """Refuses the items that are not honoured, unless they are empty or are `named`."""
    for column in table.columns:
        if _UNSUPPORTED.fullmatch(column.name) and not matches(column.name, list(named)):
            is_set = ~is_gap(column) & (numbers_in(column) != 0)
            column.refuse(
                is_set, "is not supported. Rename the column, or choose rows by it with `where=`."
            )

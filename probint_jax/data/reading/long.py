"""Long tables, in which each row holds one value of one variable."""

from collections.abc import Sequence
from difflib import SequenceMatcher
from itertools import product

import pandas as pd

from .table import Cell, Table, encoding_hint, fold, listing, matches


def name_rows(
    table: Table, labels: Sequence[Cell], ts: Sequence[float], columns: Sequence[str] | None
) -> list[str | None]:
    """The column of the result that each row belongs to, or `None` if it is not wanted."""
    for cell in labels:
        if cell.content == "":
            raise cell.error("does not say what this row measures. Fill it in, or delete the row.")
    spellings = [str(cell.content) for cell in labels]
    distinct = list(dict.fromkeys(spellings))
    names = columns or _first_spellings(distinct)
    owners = {label: names[found[0]] for label in distinct if (found := matches(label, names))}
    for name in names:
        if name not in owners.values():
            raise ValueError(
                f"no row has {name!r} in the column {labels[0].column!r}. Choose `columns=` from "
                f"{listing(distinct)}.{encoding_hint(table.encoding_is_guessed)}"
            )
        merged = [label for label, owner in owners.items() if owner == name]
        if len(merged) > 1:
            _check_merge(table, labels, ts, merged)
    _warn_of_misspellings(table, labels, ts, owners)
    return [owners.get(label) for label in spellings]


def _first_spellings(labels: Sequence[str]) -> list[str]:
    first: dict[str, str] = {}
    for label in labels:
        first.setdefault(fold(label), label)
    return list(first.values())


def _check_merge(
    table: Table, labels: Sequence[Cell], ts: Sequence[float], merged: list[str]
) -> None:
    """Spellings that differ in case are one variable, unless they are measured side by side."""
    remedy = "Spell them alike if they are one variable, and otherwise name each in `columns=`."
    seen: dict[float, str] = {}
    for cell, time in zip(labels, ts, strict=True):
        if cell.content in merged and seen.setdefault(time, cell.content) != cell.content:
            raise cell.error(f"and {seen[time]!r} are measured at the same time. {remedy}")
    table.warnings.append(f"{listing(merged)} are read as one variable. {remedy}")


def _warn_of_misspellings(
    table: Table, labels: Sequence[Cell], ts: Sequence[float], owners: dict[str, str]
) -> None:
    """Point out a rare label that resembles a wanted one and falls exactly in its gaps."""
    times: dict[str, set[float]] = {}
    first: dict[str, Cell] = {}
    for cell, time in zip(labels, ts, strict=True):
        label = owners.get(str(cell.content), str(cell.content))
        times.setdefault(label, set()).add(time)
        first.setdefault(label, cell)
    wanted = list(dict.fromkeys(owners.values()))
    for label, name in product([label for label in times if label not in wanted], wanted):
        fills_gaps = len(times[label]) < len(times[name]) and times[label].isdisjoint(times[name])
        if fills_gaps and _resembles(fold(label), fold(name)):
            table.warnings.append(
                f"{first[label]} is left out, but resembles {name!r}. Correct it if it is a "
                "misspelling, and otherwise name it in `columns=`."
            )


def _resembles(label: str, name: str) -> bool:
    return name in label or SequenceMatcher(None, label, name).ratio() >= 0.75


def widen(ts: Sequence[float], names: Sequence[str], values: Sequence[float]) -> pd.DataFrame:
    """One column a variable, indexed by time. The nth replicates at a time share a row."""
    frame = pd.DataFrame({"time": ts, "name": names, "value": values})
    frame["replicate"] = frame.groupby(["time", "name"]).cumcount()
    wide = frame.pivot(index=["time", "replicate"], columns="name", values="value")
    return wide.droplevel("replicate")

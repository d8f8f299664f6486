"""From a table's cells to `Observations`, by way of a frame whose index is the group and time."""

from dataclasses import replace

import numpy as np
import pandas as pd

from ..observations import Observations
from . import dosing, selection
from .long import name_rows, widen
from .numbers import values_in
from .request import Request, as_tuple
from .subjects import Chosen, choose, covariate
from .table import Table, matches

_NOT_A_VALUE = "is not a finite number. Correct it, or give `missing=[{}]` to read it as a gap."


def extract(table: Table, request: Request) -> Observations:
    chosen = choose(table, request)
    table, used, groups, labels, _ = chosen
    selection.refuse_several_conditions(table, groups)
    used = used + [
        table.position(k, "where") for k, x in request.where.items() if len(as_tuple(x)) == 1
    ]
    described = {x: table.position(x, "covariates") for x in request.covariates or ()}
    used += described.values()
    is_kept = np.ones(len(groups), bool)
    if chosen.order and not (is_kept := dosing.is_measurement(table, request)).all():
        table, request = _measurements(table, is_kept, request)
    variable, names, positions = selection.measured(table, request, used)
    columns = list(map(table.column, positions))
    others = list(map(chosen.table.column, described.values()))
    every_time, origin, marks = chosen.times(columns + others, request)
    ts = every_time[is_kept]
    if labels is None:
        known = (
            used + positions * bool(request.columns)
            if variable is None
            else [*used, variable, *positions]
        )
        selection.warn_of_pooling(table, known, ts)
    if chosen.order:
        _warn_of_restarts(chosen, every_time)
    rows = pd.DataFrame({"group": groups[is_kept], "time": ts})
    if variable is None:
        values = map(
            values_in, columns, marks, [request.marks] * len(names), [_NOT_A_VALUE] * len(names)
        )
        wide = pd.DataFrame(dict(zip(names, values, strict=True)), pd.MultiIndex.from_frame(rows))
    else:
        rows["name"] = name_rows(table, table.column(variable), ts, request.columns).to_numpy()
        cells = columns[0]._replace(cells=columns[0].cells[rows["name"].notna().to_numpy()])
        rows = rows.dropna().assign(value=values_in(cells, marks[0], request.marks, _NOT_A_VALUE))
        wide = widen(rows)[list(request.columns or rows["name"].unique())]
        wide = wide.droplevel("replicate")
    _check_columns(table, wide, request)
    if chosen.order:
        wide = _with_every_group(wide, groups, every_time)
    present = np.unique(wide.index.get_level_values(0))
    covariates = {
        name: covariate(chosen, column, mark, request)[present if labels else ...]
        for name, column, mark in zip(described, others, marks[len(columns) :], strict=True)
    }
    return Observations(*_arrays(wide, labels), origin, covariates)


def _measurements(table: Table, is_kept: np.ndarray, request: Request) -> tuple[Table, Request]:
    """The kept rows of dosing records, and a request that defaults to their column DV."""
    if not is_kept.any():
        raise ValueError(
            "every row is a dose, another event or marked as missing, so there is no measurement. "
            "Read doses with `read_doses`, or choose such rows with `where=`, as in {'EVID': 1}."
        )
    if not (request.columns or request.long_names(table.header)):
        items = {i for name in dosing.DOSE_ITEMS for i in matches(name, table.header)}
        own = [table.header[i] for i in matches("DV", table.header)]
        request = replace(request, columns=tuple(own) or None)
        table = replace(table, header=[x * (i not in items) for i, x in enumerate(table.header)])
    return replace(table, rows=table.rows[is_kept]), request


def _warn_of_restarts(chosen: Chosen, ts: np.ndarray) -> None:
    if (goes_back := dosing.restarts(chosen.table, ts, chosen.groups)).any():
        chosen.table.warnings.append(
            f"{chosen.table.column(chosen.used[0]).describe(goes_back)} goes back in time at a "
            "reset, so the periods are pooled. Add the time that has passed, or give each period "
            "its own group."
        )


def _with_every_group(wide: pd.DataFrame, groups: np.ndarray, ts: np.ndarray) -> pd.DataFrame:
    """Adds a row of gaps to `wide` for each subject that has doses alone.

    The groups then stay those of `read_doses`.
    """
    firsts = pd.DataFrame({"group": groups, "time": ts}).drop_duplicates("group")
    absent = firsts[~firsts["group"].isin(wide.index.get_level_values(0))]
    gaps = pd.DataFrame(np.nan, pd.MultiIndex.from_frame(absent), wide.columns)
    return pd.concat([wide, gaps]) if len(gaps) else wide


def _arrays(
    wide: pd.DataFrame, labels: list | None
) -> tuple[np.ndarray, np.ndarray, list, list | None]:
    """The times, values, names and groups for `Observations`. Shorter groups are padded."""
    ts, values = wide.index.get_level_values(1).to_numpy(), wide.to_numpy()
    if labels is None:
        return ts, values, list(wide.columns), None
    present, codes = np.unique(wide.index.get_level_values(0), return_inverse=True)
    places = pd.Series(codes).groupby(codes).cumcount().to_numpy()
    padded = np.full((len(present), places.max() + 1, 1 + values.shape[1]), np.nan)
    padded[codes, places] = np.c_[ts, values]
    return padded[..., 0], padded[..., 1:], list(wide.columns), [labels[i] for i in present]


def _check_columns(table: Table, wide: pd.DataFrame, request: Request) -> None:
    for name, column in zip(wide.columns, wide.to_numpy().T, strict=True):
        if table.encoding_is_guessed and request.columns is None and not name.isascii():
            raise ValueError(
                f"the file is not UTF-8, and a name in the table at {table.header_place} reads as "
                f"{name!r}. Give `encoding='cp1252'` if that is right, or else its encoding."
            )
        # Among other negative values, such a number may well be a measurement.
        for code in (x for x in (-999, -9999) if set(column[column < x / 10]) == {x}):
            remedy = f"Give `missing=[{code}]` if it marks a gap."
            table.warnings.append(f"{name!r} holds {code}, which is read as a number. {remedy}")

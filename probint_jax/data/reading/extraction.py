"""From a table's cells to `Observations`."""

import re
from difflib import SequenceMatcher

import numpy as np
import pandas as pd

from ..observations import Observations
from . import items
from .covariates import covariate
from .numbers import is_gap, is_number, labels_in
from .request import Request, is_petab
from .selection import Chosen, choose
from .table import Column, Sheet, fold, listing, matches
from .times import is_date

_QUANTITY = re.compile(r"[<>≤≥~$€£(]?\s*[-+−]?[.,]?\d[\d.,]*\s*\S{0,12}|[<>].*|#[A-Z/0]+[!?]")
_GROUP = re.compile(r"(?i)subj|patient|indiv|animal|mouse|group|site|condition|(^|[\W_])id$")
_PETAB_CONDITION = re.compile("(?i)(simulation|preequilibration)conditionid|experimentid")


def extract(table: Sheet, request: Request) -> Observations:
    every = choose(table, request)
    described = {x: every.table.column(x, "covariates") for x in request.covariates or ()}
    every.used.extend(x.name for x in described.values())
    chosen = every.keep(_is_measurement(every.table, request)) if every.are_records else every
    variable, wanted, columns = _measured(chosen, request)
    if variable is None:
        names, rows = wanted, chosen.rows.assign(name=0, replicate=range(len(chosen.rows)))
    else:
        names, places = _variables(chosen, variable, wanted)
        chosen = chosen.keep(places >= 0)
        columns, rows = [columns[0].keep(places >= 0)], chosen.rows.assign(name=places[places >= 0])
        rows["replicate"] = rows.groupby(["group", "time", "name"]).cumcount()
    for name in (x for x in names if table.encoding_hint and not (request.columns or x.isascii())):
        raise ValueError(f"a name in the table reads as {name!r}.{table.encoding_hint}")
    _refuse_pooling(chosen, rows, [x.name for x in (*columns, variable) if x], request)
    # A subject with doses alone keeps its place, so that the groups are those of `read_doses`.
    present = np.unique((every if every.are_records else chosen).rows["group"])
    slots = rows.groupby(["group", "time", "replicate"], sort=False).ngroup()
    at = (
        present.searchsorted(rows["group"]),
        slots.groupby(rows["group"]).rank(method="dense").to_numpy(int) - 1,
    )
    ts = np.full((len(present), at[1].max() + 1), np.nan)
    ts[:, 0] = every.rows.groupby("group")["time"].first()[present]
    ts[at], layers = rows["time"], np.full((3, *ts.shape, len(names)), np.nan)
    for place in range(len(names)):
        own = (rows["name"] == place).to_numpy() | (variable is None)
        column = columns[0 if variable else place].keep(own)
        layers[:, at[0][own], at[1][own], place] = _censored(
            chosen.keep(own), column, len(columns), request
        )
    covariates = {k: covariate(every, x, present, request) for k, x in described.items()}
    labels, own = every.labels and [every.labels[i] for i in present], ... if every.labels else 0
    values, censored, limits = (x[own] for x in layers)
    return Observations(
        ts[own], values, names, labels, every.origin, covariates, np.nan_to_num(censored), limits
    )


def _is_measurement(table: Sheet, request: Request) -> np.ndarray:
    """Doses, other events and rows marked as missing are not, unless the user has chosen them."""
    is_event, is_missing = items.event_ids(table) != 0, items.codes(table, "MDV") > 0
    found = ~(is_event | is_missing) | (is_event & items.names_any(request.where, "EVID", "AMT"))
    found |= is_missing & items.names_any(request.where, "MDV")
    found |= items.names_any(request.columns, "AMT")
    if not found.any():
        raise ValueError(
            "every row is a dose, another event or marked as missing, so there is no measurement. "
            "Read doses with `read_doses`, or choose such rows with `where=`, as in {'EVID': 1}."
        )
    return found


def _measured(chosen: Chosen, request: Request) -> tuple[Column | None, list[str], list[Column]]:
    """Any column that says what each row measures, the names that are wanted, and the values."""
    table, wanted = chosen.table, list(request.columns or ())
    if long := request.long_names(table.header):
        return table.column(long[0], "variable"), wanted, [table.column(long[1], "value")]
    is_clinical = chosen.are_records or bool(matches("DV", table.header))
    variable = items.item(table, "DVID", *["CMT"] * is_clinical)
    if variable and items.names_any([*wanted, *(request.group or ())], "DVID", "CMT"):
        variable = None
    labels = list(dict.fromkeys(map(str, labels_in(variable)))) if variable else []
    chooses = bool(wanted) and all(
        matches(x, labels) and not matches(x, table.header) for x in wanted
    )
    has_value = chosen.are_records or len(labels) > 1 or chooses
    names = wanted * (not chooses) or [x.name for x in [items.item(table, "DV")] if x and has_value]
    columns = list(map(table.column, names := names or _numeric_columns(chosen, request)))
    if len({x.name for x in columns}) < len(columns):
        raise ValueError(f"`columns` is {wanted}, which names a column twice. Remove one.")
    if variable is None or not (len(labels) > 1 or chooses):
        return None, names, columns
    if len(columns) > 1:
        raise ValueError(
            f"the column {variable.name!r} tells the endpoints {listing(labels)} apart. Name one "
            "column of values in `columns=`, or choose an endpoint with `where=`."
        )
    labels = sorted(labels, key=lambda x: int(x) if x.isdecimal() else 0)
    return (
        variable._replace(cells=pd.Series(labels_in(variable), variable.cells.index)),
        wanted if chooses else labels,
        columns,
    )


def _numeric_columns(chosen: Chosen, request: Request) -> list[str]:
    def is_measured(column: Column) -> bool:
        if column.cells.dtype.kind != "O" or any(map(is_number, column.cells[:50])):
            return column.cells.dtype.kind in "iufO" and bool(column.cells.notna().any())
        present = column.texts[~is_gap(column, request.missing)].unique()
        # A column of "12 mg", "<0.1" or "#DIV/0!" is kept, to be refused rather than overlooked.
        are_quantities = all(_QUANTITY.fullmatch(x) and not is_date(x) for x in present)
        return (are_quantities and bool((column.cells != "").any())) or any(map(is_number, present))

    table, has_flags = chosen.table, items.names_any(chosen.table.header, "CENS")
    known = (
        items.NAMES.keys() - {"DV"}
        if chosen.are_records
        else {"DVID", *["CENS", "LIMIT", "LLOQ"] * has_flags}
    )
    free = (
        x
        for x in table.columns
        if x.name not in chosen.used and not items.names_any([x.name], *known)
    )
    if not (names := [x.name for x in free if is_measured(x)]):
        raise ValueError(
            f"no column under {table.header_place} holds numbers, apart from the times. "
            f"The columns are taken to be {listing(table.header)}. Name the measured ones with "
            "`columns=` and the times in full with `time=`, or give `separator=`."
        )
    return names


def _variables(chosen: Chosen, column: Column, wanted: list[str]) -> tuple[list[str], np.ndarray]:
    """The names of a long table's variables, and each row's place among them, or else -1."""
    texts = column.texts
    column.refuse(
        texts == "", "does not say what this row measures. Fill it in, or delete the row."
    )
    labels = list(texts.unique())
    names = wanted or list({fold(x): x for x in reversed(labels)}.values())
    names = wanted or sorted(names, key=labels.index)
    places = {}
    for place, name in enumerate(names):
        if not (found := matches(name, labels)):
            raise ValueError(
                f"no row has {name!r} in the column {column.name!r}. Choose `columns=` from "
                f"{listing(labels)}.{chosen.table.encoding_hint}"
            )
        places[found[0]] = place
    times = chosen.rows["time"].groupby(texts.to_numpy()).agg(set)
    for label, name in ((x, y) for x in labels if x not in places for y in places):
        is_alike = (
            fold(name) in fold(label)
            or SequenceMatcher(None, fold(label), fold(name)).ratio() >= 0.75
        )
        fills_gaps = len(times[label]) < len(times[name]) and times[label].isdisjoint(times[name])
        column.refuse(
            (texts == label) & (fold(label) == fold(name) or (is_alike and fills_gaps)),
            f"resembles {name!r}. Spell them alike if they are one variable. Otherwise name both "
            "in `columns=`, or list those to keep in `where=`.",
        )
    return names, texts.map(places).fillna(-1).to_numpy(int)


def _refuse_pooling(chosen: Chosen, rows: pd.DataFrame, read: list[str], request: Request) -> None:
    """Stops before the rows of different subjects, conditions or variables become replicates."""
    table, series = chosen.table, rows.groupby(["group", "name"]).ngroup().to_numpy()
    steps = rows["time"].groupby(series).diff().to_numpy()
    moments = [series, rows["time"].to_numpy()]
    if request.group == () or not ((steps <= 0).any() or is_petab(table.header)):
        return
    for column in sorted(table.columns, key=lambda x: not _GROUP.search(x.name)):
        name, (codes, labels) = column.name, pd.factorize(column.cells)
        if name in chosen.used or (name in read and (request.columns or len(read) == 1)):
            continue
        own = pd.Series(codes)
        changes = own.groupby(series).diff().fillna(0) != 0
        splits = own != own.groupby(moments).transform("first")
        restarts = (
            0 < changes.sum() <= (len(labels) - 1) * (series.max() + 1)
            and (steps[changes] < 0).all()
        )
        is_series = 1 < len(labels) <= len(codes) / 2 and not re.match("(?i)rep", name)
        if chosen.labels is None:
            is_pooled = is_series and (restarts or (_GROUP.search(name) and splits.any()))
        else:
            is_pooled = restarts and items.names_any([name], "OCC") and not chosen.are_records
        is_label = not (
            request.columns
            or chosen.are_records
            or request.long_names(table.header)
            or name in read
        )
        is_label = (
            is_label and splits.any() and 1 < len(labels) < len(codes) and not is_gap(column).any()
        )
        if is_pooled or is_label or _PETAB_CONDITION.fullmatch(name):
            column.refuse(
                own != own.groupby(rows["group"].to_numpy()).transform("first"),
                f"starts another series, among {listing(column.texts)}. Give "
                f"`group={[*request.group, name] if request.group else name!r}` for subjects or "
                f"conditions, `variable={name!r}` and `value=` for a long table, `where=` for one "
                "of them, or `group=[]` to pool them.",
            )


def _censored(chosen: Chosen, column: Column, count: int, request: Request) -> np.ndarray:
    """One of `count` columns' values, their censoring, and the far ends of censored intervals."""
    table, notation = chosen.table, chosen.notation
    flags = None if items.names_any(request.columns, "CENS") else items.item(table, "CENS")
    if flags is None or (count > 1 and matches("DV", table.header) and fold(column.name) != "dv"):
        return notation.values(column) + np.array([[0], [np.nan], [np.nan]])
    words = flags.texts.str.casefold().map(
        {"yes": 1, "y": 1, "true": 1, "no": 0, "n": 0, "false": 0}
    )
    signs = np.nan_to_num(
        notation.values(
            flags._replace(cells=flags.cells.astype(object).where(words.isna(), words)),
            items.NOT_A_CODE,
        )
    )
    flags.refuse(~np.isin(signs, (-1, 0, 1)), "is not supported. The codes are 1, 0 and -1.")
    flags.refuse(
        (signs != 0) & (count > 1 and fold(column.name) != "dv"),
        "may censor any of the columns. Name the one in `columns=`.",
    )
    lowest, limits = (
        notation.values(x) if (x := items.item(table, name)) else np.nan * signs
        for name in ("LLOQ", "LIMIT")
    )
    values, is_limited = lowest.copy(), (signs == 1) & np.isfinite(lowest)
    values[~is_limited] = notation.values(column.keep(~is_limited))
    is_unknown = np.isnan(values) | ((values == 0) & (fold(flags.name)[:4] != "cens"))
    column.refuse(
        (signs != 0) & is_unknown,
        f"is censored by {flags.name!r}, but gives no limit. Write the limit here, or in a column "
        "LLOQ.",
    )
    column.refuse(
        signs * (values - limits) < (signs != 0) * 1e-300,
        "is censored, but LIMIT lies on its other side. Correct one of them.",
    )
    return np.array([values, signs, np.where(signs, limits, np.nan)])

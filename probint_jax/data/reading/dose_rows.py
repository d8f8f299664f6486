"""The doses and resets in a NONMEM-style table, with any additional doses written out."""

import numpy as np
import pandas as pd

from .items import NOT_A_CODE, codes, event_ids, item
from .numbers import is_gap, labels_in
from .request import Request
from .selection import Chosen, choose
from .table import Sheet, listing
from .times import hours_in

MAX_DOSES = 10**7
# The values of RATE that leave the rate, or the duration, to the model.
MODELLED_RATE, MODELLED_DURATION = -1, -2


def dose_rows(table: Sheet, request: Request) -> tuple[pd.DataFrame, list | None]:
    """The doses and resets of all subjects, sorted by time, and the groups' labels.

    Besides the `timeline`, a row has its `place`, `group`, `compartment`, `units`, `rate`,
    `duration`, `every`, its code `steady`, whether it `resets`, and the time `until` which it goes
    on.
    """
    if item(table, "AMT") is None:
        raise ValueError(
            f"{table.header_place} has no column AMT, so it holds no doses. Give that name to the "
            f"amounts. The columns are {listing(table.header)}."
        )
    chosen = choose(table, request, are_records=True)
    table, rows, ids = chosen.table, chosen.rows, event_ids(chosen.table)
    _refuse(table, "EVID", ~np.isin(ids, range(5)), "is not supported. The codes are 0 to 4.")
    if column := item(table, "CMT"):
        column.refuse(
            column.texts.str.match("-[^-]"),
            "turns a compartment off, which is not supported. Use EVID 3 to reset all of them, "
            "or an `Event`.",
        )
    if chosen.origin is not None and request.origin is None:
        raise ValueError(
            "the times are dates, so the doses and the measurements need the same time zero. "
            "Give `origin=data.origin`, or a date."
        )
    doses = _doses(chosen.keep(np.isin(ids, (1, 4))))
    washouts = rows.drop_duplicates(["group", "washout"]).dropna().assign(after_save=False)
    is_reset = np.isin(ids, (3, 4)) & ~rows.index.isin(doses.index[doses["steady"] == 1])
    resets = pd.concat([rows[is_reset], washouts.assign(time=washouts["washout"])])
    # An additional dose comes after any row at its time.
    doses = doses.loc[doses.index.repeat(doses["more"] + 1)].assign(since=lambda x: x["time"])
    number = doses.groupby(level=0).cumcount()
    doses["time"] += number * doses["every"]
    doses["after_save"] |= number > 0
    doses["steady"] *= number == 0
    resets = resets.assign(units=0.0, rate=0.0, duration=0.0, every=1.0, steady=0, resets=True)
    found = pd.concat([resets, doses.assign(resets=False)], ignore_index=True)
    found = found.assign(until=_cancellations(found), is_moved=rows["is_moved"].any())
    return found.sort_values("time", kind="stable"), chosen.labels


def _refuse(table: Sheet, name: str, where: np.ndarray, complaint: str) -> None:
    if column := item(table, name):
        column.refuse(where, complaint)


def _doses(chosen: Chosen) -> pd.DataFrame:
    table, zeros = chosen.table, np.zeros(len(chosen.rows))

    def sizes(name: str) -> np.ndarray:
        if (column := item(table, name)) is None:
            return zeros
        found = hours_in(column).copy()
        found[np.isnan(found)] = chosen.notation.values(column.keep(np.isnan(found)), NOT_A_CODE)
        return found

    rates, durations, intervals = (np.nan_to_num(sizes(x)) for x in ("RATE", "DUR", "II"))
    more, steady = (np.nan_to_num(codes(table, x)) for x in ("ADDL", "SS"))
    is_constant = (steady > 0) & (rates != 0) & (intervals == 0) & ~(sizes("AMT") > 0)
    amounts = np.where(is_constant, 0, sizes("AMT"))
    flowing = amounts / np.where(rates > 0, rates, np.inf)
    disagree = (rates * durations != 0) & ~np.isclose(flowing, durations, 1e-3)
    has_hours = chosen.origin is not None and bool((chosen.rows["time"].round(6) % 1).any())
    unit = (
        "may count in hours, but dates count in days. Split them into DATE and TIME for hours, "
        "or give the times as numbers."
    )
    for name, is_bad, complaint in (
        ("SS", ~np.isin(steady, (0, 1, 2)), "is not supported. The codes are 0 to 2."),
        ("RATE", (rates < 0) & ~np.isin(rates, (-1, -2)), "is no code. Those are -1 and -2."),
        ("RATE", (rates != 0) & (amounts == 0) & ~is_constant, "flows for ever. Give AMT."),
        ("RATE", is_constant & (rates == -2), "needs an amount. Give AMT and II."),
        ("AMT", ~(amounts >= 0), "is not the amount of a dose. Give 0 or more, or set EVID to 2."),
        ("DUR", durations < 0, "is negative. For a fitted duration, set RATE to -2."),
        ("DUR", disagree, "is not AMT / RATE. Give one of them."),
        ("ADDL", (more < 0) | (more % 1 > 0), "is not a number of further doses. Give 0 or more."),
        ("ADDL", (more > 0) & (intervals <= 0), "needs the interval between the doses. Give II."),
        ("ADDL", np.cumsum(more) > MAX_DOSES, f"makes over {MAX_DOSES:,} doses. Correct it."),
        ("SS", (steady > 0) & (intervals <= 0) & ~is_constant, "needs the interval. Give II."),
        *((name, (sizes(name) > 0) & has_hours, unit) for name in ("II", "RATE", "DUR")),
    ):  # fmt: skip
        _refuse(table, name, is_bad, complaint)
    column = item(table, "CMT")  # The default compartment is 0.
    compartments = (
        labels_in(column._replace(cells=column.texts.mask(is_gap(column), "0"))) if column else 0
    )
    every = np.where(intervals > 0, intervals, 1)
    places = [f"{table.unit} {x}" for x in table.rows.index]
    return chosen.rows.assign(
        place=places,
        units=amounts,
        rate=rates,
        duration=durations * (rates == 0),
        every=every,
        more=more.astype(int),
        steady=steady.astype(int),
        compartment=compartments,
    )


def _cancellations(rows: pd.DataFrame) -> np.ndarray:
    """For each dose, the time of the next row that replaces its subject's state."""
    until = np.full(len(rows), np.inf)
    is_replacing = (rows["resets"] | (rows["steady"] == 1)).to_numpy(bool)
    ts, since = rows["time"].to_numpy(), rows["since"].fillna(np.inf).to_numpy()
    for own in rows.groupby("group").indices.values():
        stops = np.append(np.sort(ts[own[is_replacing[own]]]), [np.inf, np.inf])
        until[own] = stops[np.searchsorted(stops[:-1], since[own], "right")]
    return until

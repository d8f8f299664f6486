"""One clock for each subject of dosing records, on which the rows keep their order."""

import datetime
import enum

import numpy as np
import pandas as pd

from .items import codes, event_ids, item
from .numbers import Notation, numbers_in
from .request import Request
from .table import Column, Sheet
from .times import hours_in, stamps_in, times_in

# Rows that must follow one another at one time lie this share of the table's times apart.
INSTANT = 2.5e-10
_DATE_ORDERS = {"DAT1": "dmy", "DAT2": "ymd", "DAT3": "ydm"}


class _Kind(enum.IntEnum):
    OTHER, MEASUREMENT, DOSE, REPLACEMENT = range(4)


def timeline(
    table: Sheet, times: Column, subjects: np.ndarray, notation: Notation, request: Request
) -> tuple[pd.DataFrame, datetime.datetime | None]:
    """Each row's `time`, and the origin's date if the times are dates.

    The frame also has the time of the `washout` before the row's period, whether the row `is_moved`
    by an instant, and whether it is a dose that comes `after_save`.
    """
    ts, origin = _elapsed(table, times, subjects, notation, request)
    ids, is_steady = event_ids(table, False), codes(table, "SS", False) == 1
    is_measured = (ids == 0) & ~(codes(table, "MDV", False) > 0)
    replaces = np.isin(ids, (3, 4)) | ((ids == 1) & is_steady)
    kinds = np.select([replaces, ids == 1, is_measured], list(_Kind)[:0:-1], _Kind.OTHER)
    # All periods have one length: the next number of two digits above the range of the times.
    unit = 10 ** np.floor(np.log10(np.ptp(ts) or 1) - 1)
    length, periods = unit * (np.ptp(ts) // unit + 2), _periods(table, ts, subjects, ids)
    washouts = np.where(periods, periods * length + ts.min() - unit / 2, np.nan)
    rows = pd.DataFrame({"time": ts + periods * length, "washout": washouts, "after_save": False})
    seen = rows.assign(dose=kinds >= _Kind.DOSE, sample=is_measured).groupby(subjects)
    is_amid = (seen["dose"].cumsum() > 1) & (seen["sample"].cumsum() > 0)
    times.refuse(
        (rows["time"] < seen["time"].cummax()) & (replaces | (is_amid & (ids == 1))),
        "goes back in time at a dose. Sort each subject's rows. If another subject starts there, "
        "give it its own ID. If a period does, give the row EVID 4, or add a column OCC.",
    )
    keys = rows[["time"]].assign(subject=subjects)[kinds != _Kind.OTHER]
    tied, instants = keys[keys.duplicated(keep=False)], np.zeros(len(ts))
    (first, last), after_save = rows["time"].agg(["min", "max"]), np.zeros(len(ts), bool)
    for (time, _), own in tied.groupby(["time", "subject"]).groups.items():
        instants[own], after_save[own] = _instants(kinds[own])
        instants[own] -= instants[own[-1]] * (first < time == last)  # The span may end here.
    rows["time"] += instants * INSTANT * (max(-first, last) or 10)
    return rows.assign(after_save=after_save, is_moved=instants != 0), origin


def _elapsed(
    table: Sheet, times: Column, subjects: np.ndarray, notation: Notation, request: Request
) -> tuple[np.ndarray, datetime.datetime | None]:
    """Clock times, and days in a column of their own, count in hours from a subject's first row."""
    hours, dates = hours_in(times), item(table, "DATE")
    dates = dates if dates and dates.name != times.name else None
    if np.isnan(hours).all():
        hours, origin = times_in(times, notation, Request() if dates else request)
        if dates is None or origin:
            return hours, origin
        goes_back = (pd.Series(hours).groupby(subjects).diff() < 0).any()
        if dates.name.upper() not in _DATE_ORDERS and (hours.max() > 24 or not goes_back):
            changes = dates.texts != dates.texts.groupby(subjects).transform("first")
            remedy = "Write a time of day as 08:00, and else rename this column."
            dates.refuse(changes & (hours.max() < 24), f"may or may not add to the times. {remedy}")
            return times_in(times, notation, request)
    else:
        hours = np.where(np.isnan(hours), numbers_in(times), hours)
        times.refuse(np.isnan(hours), "is not a clock time, as the others are. Write it as 08:00.")
    if dates is None:
        is_early = pd.Series(hours).groupby(subjects).diff() < 0
        times.refuse(is_early, "goes back on the clock. Sort the rows, or add a column DATE.")
    elif (days := numbers_in(dates)).max() < 1e7:
        hours = hours + 24 * days
    else:
        stamps = stamps_in(dates, request, _DATE_ORDERS.get(dates.name.upper())).dt.normalize()
        hours = hours + ((stamps - stamps.min()) / pd.Timedelta(hours=1)).to_numpy()
    return np.round(hours - pd.Series(hours).groupby(subjects).transform("min").to_numpy(), 9), None


def _periods(table: Sheet, ts: np.ndarray, subjects: np.ndarray, ids: np.ndarray) -> np.ndarray:
    """How often each row's clock has started again: with an occasion, or at a reset."""
    occasions = item(table, "OCC")
    rows = pd.DataFrame(
        {
            "subject": subjects,
            "time": ts,
            "occasion": occasions.texts.to_numpy() if occasions else 0,
        }
    )
    by_occasion = rows.groupby(["subject", "occasion"], sort=False)
    spans = by_occasion["time"].agg(["min", "max"])
    restarts = spans["min"] < spans.mean(axis=1).groupby("subject").shift()
    is_unsorted = (rows.groupby("subject")["time"].diff() < 0).groupby(subjects).transform("any")
    rows["period"] = (
        restarts.groupby("subject").cumsum().to_numpy()[by_occasion.ngroup()] * is_unsorted
    )
    resets = np.isin(ids, (3, 4)) & (rows.groupby(["subject", "period"])["time"].diff() < 0)
    count = rows["period"] * len(rows) + resets.groupby([subjects, rows["period"]]).cumsum()
    return count.groupby(subjects).rank(method="dense").to_numpy() - 1


def _instants(kinds: np.ndarray) -> tuple[list[int], list[bool]]:
    """One time holds measurements and then doses, or the reverse. Further rows move on by an
    instant, and so does a reset or steady dose that is not the first."""
    instants, after_save, count, runs = [], [], 0, list[bool]()
    for kind in kinds:
        is_dose = kind != _Kind.MEASUREMENT
        if (runs and kind == _Kind.REPLACEMENT) or runs[1:] == [not is_dose]:
            count, runs = count + 1, []
        runs += [is_dose] * (runs[-1:] != [is_dose])
        instants.append(count)
        after_save.append(is_dose and not runs[0])
    return instants, after_save

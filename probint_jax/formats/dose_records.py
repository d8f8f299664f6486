"""The dosing records of a NONMEM-style table, as doses for a `Problem`."""

import datetime
from collections.abc import Hashable, Iterable, Mapping
from typing import TypeAlias

import numpy as np
import pandas as pd
from jaxtyping import PyTree

from ..backend import Real
from ..checks import array_module, is_traced
from ..data.reading.dose_rows import MODELLED_DURATION, MODELLED_RATE, dose_rows
from ..data.reading.read import Source, read_table
from ..data.reading.request import Request
from ..data.reading.table import fold, listing
from ..model.doses import Dose, Records, as_table, checked_time
from ..model.members import PerMember

ByCompartment: TypeAlias = Real | PerMember | Mapping[int | str, Real | PerMember]

_KIND = ["steady", "after_save", "is_constant"]
_PADDING = {
    "time": np.inf,
    "until": np.inf,
    "every": 1.0,
    "units": 0.0,
    "duration": 0.0,
    "rate": 0.0,
}


def read_doses(
    source: Source,
    into: PyTree,
    *,
    group: str | Iterable[str] | None = None,
    members: Iterable[Hashable] | None = None,
    lag: ByCompartment = 0,
    bioavailability: ByCompartment = 1,
    rate: ByCompartment | None = None,
    duration: ByCompartment | None = None,
    time: str | None = None,
    where: Mapping[str, object] | None = None,
    encoding: str | None = None,
    separator: str | None = None,
    decimal: str | None = None,
    day_first: bool | None = None,
    date_format: str | None = None,
    origin: str | float | datetime.date | None = None,
    sheet: str | None = None,
) -> list[Dose]:
    """Read the doses and resets of a table in the style of NONMEM, for `Problem(doses=…)`.

    `into`, `lag`, `bioavailability`, `rate` and `duration` are each a value, or a dict of values
    by `CMT`, and may be fitted or `PerMember`. The options that are not listed here are those of
    `read_observations`.

    Args:
        source: A path, an open file or a DataFrame.
        into: What one unit of `AMT` adds to the state.
        group: The column of subjects, or several columns. They are the members, in the order of
            `read_observations`.
        members: The subjects' labels in another order, such as the `groups` of data from another
            file. One that has no rows gets no dose.
        lag: How much later each dose takes effect.
        bioavailability: The share of each dose that arrives. An infusion keeps its rate if it has
            one, and so gets shorter.
        rate: That of the doses whose `RATE` is −1.
        duration: That of the doses whose `RATE` is −2.

    Raises:
        ValueError: If the source is unreadable, or has a code that is not supported. The message
            names the line and the column.
    """
    notation = {"encoding": encoding, "separator": separator, "decimal": decimal, "sheet": sheet}
    dates = {"day_first": day_first, "date_format": date_format, "origin": origin}
    request = Request(time=time, group=group, where=where, **notation, **dates)  # type: ignore[arg-type]
    rows, labels = read_table(source, request, dose_rows)
    if members is not None:
        rows, labels = _reordered(rows, labels, members := list(members)), members
    groups = None if labels is None else tuple(labels)
    present = list(rows.loc[~rows["resets"], "compartment"].unique())
    options = {
        "into": into,
        "lag": lag,
        "bioavailability": bioavailability,
        "rate": rate,
        "duration": duration,
    }
    values = {name: _by_compartment(x, present, name) for name, x in options.items()}
    rows = rows.assign(is_constant=(rows["units"] == 0) & (rows["rate"] != 0))
    doses = list[Dose]()
    for compartment in present:
        own = {name: x[compartment] for name, x in values.items()}
        given = _lagged(rows[rows["compartment"] == compartment], own["lag"])
        doses += [_records(groups, x, **own) for _, x in given.groupby(_KIND)]
    return doses + ([_records(groups, resets, None)] if len(resets := rows[rows["resets"]]) else [])


def _reordered(rows: pd.DataFrame, labels: list | None, members: list) -> pd.DataFrame:
    places = {label: place for place, label in enumerate(members)}
    if labels is None or len(places) < len(members) or places.keys().isdisjoint(labels):
        raise ValueError(
            f"`members` must name subjects of the column in `group=`, each once, but holds "
            f"{listing(members)}. The table's subjects are {listing(labels or ['none'])}."
        )
    new = np.array([places.get(label, -1) for label in labels])[rows["group"].to_numpy(int)]
    return rows.assign(group=new)[new >= 0]


def _by_compartment(given: PyTree, present: list[int | str], name: str) -> dict[int | str, PyTree]:
    """The value of the option `name` for each compartment that is `present`.

    A dict counts as one value, such as a state, unless a key is a number or a compartment.
    """
    keys = {fold(str(key)): key for key in given} if isinstance(given, Mapping) else {}
    wanted = {x: fold(str(x)) for x in present}
    if not any(key.isdigit() or key in wanted.values() for key in keys):
        if name == "into" and len(set(present) - {0}) > 1:
            raise ValueError(
                f"The doses go into the compartments {listing(present)}. Give `into` as a dict "
                "with an entry for each, such as `{1: [1, 0], 2: [0, 1]}`."
            )
        return dict.fromkeys(present, given)
    # As in NONMEM, a dose that names no compartment goes into the first.
    keys.setdefault("0", keys.get("1"))
    absent = [x for x in present if keys.get(wanted[x]) is None]
    if absent and name == "into":
        raise ValueError(
            f"`into` has the keys {listing(given)}, but there are doses whose CMT is "
            f"{listing(x or 'empty' for x in absent)}. Give an entry for each, with 0 for empty."
        )
    if name != "into" and (
        unknown := [
            x for key, x in keys.items() if x and not key.isdigit() and key not in wanted.values()
        ]
    ):
        raise ValueError(
            f"`{name}` has the key {unknown[0]!r}, but the doses go into {listing(present)}."
        )
    default = {"lag": 0, "bioavailability": 1}.get(name)
    return {x: default if x in absent else given[keys[wanted[x]]] for x in present}


def _lagged(rows: pd.DataFrame, lag: Real | PerMember) -> pd.DataFrame:
    """The rows under a known lag. As in NONMEM, a late dose comes before a sample at its time."""
    if is_traced(lag):
        return rows
    lags = as_table(checked_time(lag, "lag", is_length=True))[:, 0].take(rows["group"], mode="clip")
    for place in rows["place"][
        (rows["steady"] > 0) & ~rows["is_constant"] & (lags > rows["every"])
    ]:
        raise ValueError(
            f"{place}, column 'SS': the lag is longer than II, for which NONMEM defines no steady "
            "state. Write out the earlier doses with ADDL, or use a steady `Dose`."
        )
    return rows.assign(after_save=rows["after_save"] & (lags == 0))


def _records(
    groups: tuple[Hashable, ...] | None,
    rows: pd.DataFrame,
    into: PyTree,
    lag: Real | PerMember = 0,
    bioavailability: Real | PerMember = 1,
    rate: Real | PerMember | None = None,
    duration: Real | PerMember | None = None,
) -> Records:
    """The `Records` for dose `rows` that are all of one kind, padded to a row for each group."""
    places = rows["group"].to_numpy(int), rows.groupby("group").cumcount().to_numpy()
    shape = len(groups or [None]), places[1].max() + 1
    table = {name: np.full(shape, padding) for name, padding in _PADDING.items()}
    for name, array in table.items():
        array[places] = rows[name].to_numpy(float)
    kind, rates = rows.iloc[0], table.pop("rate")
    is_rated = (rates > 0) | (rates == MODELLED_RATE)
    reach = (table["duration"] + table["units"] / np.where(rates > 0, rates, np.inf)) / table[
        "every"
    ]
    for name, code, given in (
        ("duration", MODELLED_DURATION, duration),
        ("rate", MODELLED_RATE, rate),
    ):
        if len(asking := rows[rows["rate"] == code]):
            if given is None:
                raise ValueError(
                    f"{asking['place'].iloc[0]}, column 'RATE': {code} leaves the {name} to the "
                    f"model. Give `{name}=`, with an entry for this row's CMT if it is a dict."
                )
            own = as_table(checked_time(given, name, is_length=True))
            if name == "rate" and not is_traced(own) and not own.all():
                raise ValueError("`rate` must be positive. For a bolus, set RATE to 0.")
            table[name] = array_module(own).where(rates == code, own, table.get(name, rates))
    rates = table.pop("rate", rates)
    if kind["is_constant"]:  # It has flowed for ever, and ends with its row.
        table, lag = table | {"units": rates, "duration": table["every"], "until": table["time"]}, 0
    else:
        share = as_table(checked_time(bioavailability, "bioavailability", is_length=True))
        table["units"] = table["units"] * share
        if is_rated.any():
            xp = array_module(table, rates)
            table["duration"] = xp.where(
                is_rated, table["units"] / xp.where(is_rated, rates, 1), table["duration"]
            )
    return Records(
        table,
        groups,
        into,
        lag,
        after_save=bool(kind["after_save"]),
        steady=int(kind["steady"]),
        resets=bool(kind["resets"]),
        reach=int(reach.max()) if kind["steady"] else 0,
        is_finely_timed=bool(kind["is_moved"]),
    )

"""The dosing records of a NONMEM-style table, as doses for a `Problem`."""

import datetime
import functools
from collections.abc import Hashable, Iterable, Mapping

import numpy as np
import pandas as pd
from jaxtyping import PyTree

from ..backend import Real
from ..data.reading.dose_rows import dose_rows
from ..data.reading.numbers import MISSING
from ..data.reading.read import Source, read_table
from ..data.reading.request import Request
from ..data.reading.table import fold, listing
from ..model.doses import Dose, Records
from ..model.members import PerMember

_KIND = ["resets", "steady", "after_save"]
_PADDING = {"time": np.inf, "until": np.inf, "every": 1.0, "units": 0.0, "duration": 0.0}


def read_doses(
    source: Source,
    into: PyTree,
    *,
    group: str | None = None,
    members: Iterable[Hashable] | None = None,
    lag: Real | PerMember | Mapping[int | str, Real | PerMember] = 0,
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

    It reads `AMT`, `RATE`, `DUR`, `CMT`, `EVID`, `ADDL`, `II` and `SS`. The options that are not
    listed here are those of `read_observations`.

    Args:
        source: A path, an open file or a DataFrame.
        into: What one unit of `AMT` adds to the state, or a dict of those by `CMT`. It may be
            `PerMember`, and may hold a fitted bioavailability.
        group: The column of subjects. They are the members, in the order of `read_observations`.
        members: The subjects' labels in another order, such as the `groups` of data from another
            file. One that has no rows gets no dose.
        lag: How much later each dose takes effect, or a dict of those by `CMT`. It may be fitted.

    Raises:
        ValueError: If the source is unreadable, or has a code that is not supported. The message
            names the line and the column.
    """
    notation = MISSING, separator, decimal, day_first, date_format, origin
    request = Request(None, where or {}, *notation, time, None, None, group)
    rows, labels, is_finely_timed = read_table(source, request, encoding, sheet, dose_rows)
    if members is not None:
        rows, labels = _reordered(rows, labels, members := list(members)), members
    groups = None if labels is None else tuple(labels)
    present = list(rows.loc[~rows["resets"], "compartment"].unique())
    amounts, lags = _by_compartment(into, present, "into"), _by_compartment(lag, present, "lag")
    made, doses = functools.partial(_records, groups, is_finely_timed), list[Dose]()
    for compartment in present:
        own = rows[rows["compartment"] == compartment].groupby(_KIND)
        doses += [made(x, amounts[compartment], lags[compartment]) for _, x in own]
    resets = rows[rows["resets"]]
    return doses + ([made(resets, None, 0)] if len(resets) else [])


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
    return {x: 0 if x in absent else given[keys[wanted[x]]] for x in present}


def _records(
    groups: tuple[Hashable, ...] | None,
    is_finely_timed: bool,
    rows: pd.DataFrame,
    amount: PyTree,
    lag: Real | PerMember,
) -> Records:
    """The `Records` for dose `rows` that are all of one kind, padded to a row for each group."""
    places = rows["group"].to_numpy(int), rows.groupby("group").cumcount().to_numpy()
    shape = len(groups or [None]), places[1].max() + 1
    table = {name: np.full(shape, padding) for name, padding in _PADDING.items()}
    for name, array in table.items():
        array[places] = rows[name].to_numpy(float)
    kind = {x: bool(rows[x].iloc[0]) for x in _KIND}
    return Records(table, groups, amount, lag, is_finely_timed=is_finely_timed, **kind)

"""What a column says of each group: one value, or a function of time."""

from collections.abc import Callable

import numpy as np

from .numbers import is_gap, is_number
from .request import Request
from .selection import Chosen
from .table import Column


def covariate(
    chosen: Chosen, column: Column, groups: np.ndarray, request: Request
) -> np.ndarray | Callable:
    """One value for each of the `groups`, or a `Forcing` if it changes. Any rows may give it."""
    is_numeric = any(map(is_number, column.cells.unique()))
    rows = chosen.rows.assign(
        value=chosen.notation.values(column)
        if is_numeric
        else column.texts.mask(is_gap(column, request.missing)).to_numpy()
    )
    firsts = rows.groupby("group")["value"].transform("first")
    column.refuse(
        firsts.isna(),
        "leaves this subject with no value. Fill one in, or leave the subject out with `where=`.",
    )
    changes = rows["value"].notna() & (rows["value"] != firsts)
    if not (changes.any() or (request.carry and is_numeric)):
        found = np.array(firsts.groupby(rows["group"]).first()[groups].tolist())
        return found if chosen.labels else found.reshape(())
    column.refuse(
        changes & (not is_numeric), "changes within a subject. Code the column as numbers."
    )
    from ...model.forcing import forcing_by_group  # It brings JAX, which is slow to import.

    carry = request.carry or ("next" if chosen.are_records else "last")
    rows = rows.dropna(subset="value").sort_values("time", kind="stable")
    rows = rows.drop_duplicates(["group", "time"], keep="first" if carry == "next" else "last")
    tables = [
        x[["time", "value"]].to_numpy().T for group, x in rows.groupby("group") if group in groups
    ]
    return forcing_by_group(tables, carry.replace("last", "step"), chosen.labels is not None)

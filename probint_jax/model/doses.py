"""Additions to the state at known times."""

import equinox as eqx
import jax
import numpy as np
from jaxtyping import PyTree

from ..backend import Real
from ..checks import is_traced, real_number
from .members import PerMember
from .state import as_arrays


class Dose(eqx.Module):
    """Adds `amount` to the state when the solver reaches `time`.

    The time, the amount and the duration may each be `PerMember`. A traced or `PerMember` time
    outside the span has no effect, so `math.inf` pads a member that has fewer doses.

    Args:
        time: A time in the span.
        amount: What to add, in the form of `y0`.
        duration: Spreads the amount evenly over this long, as an infusion.
        after_save: Whether a value saved at `time` is the trough. By default it includes the dose.
    """

    time: Real | PerMember
    amount: PyTree
    duration: Real | PerMember
    after_save: bool = eqx.field(static=True)

    def __init__(
        self,
        time: Real | PerMember,
        amount: PyTree,
        *,
        duration: Real | PerMember = 0,
        after_save: bool = False,
    ) -> None:
        if not isinstance(after_save, bool | np.bool_):
            raise TypeError(f"`after_save` must be True or False, but is {after_save!r}.")
        self.time = checked_time(time, "time")
        self.amount = as_arrays(amount)
        self.duration = checked_time(duration, "duration", is_length=True)
        self.after_save = bool(after_save)


def checked_time(
    time: Real | PerMember, name: str, is_length: bool = False, most_axes: int = 1
) -> Real | PerMember:
    if not isinstance(time, PerMember):
        return real_number(time, name, "at least 0", 0) if is_length else real_number(time, name)
    rows = time.array
    is_array = isinstance(rows, np.ndarray | jax.Array)
    if not (is_array and rows.ndim <= most_axes and rows.dtype.kind in "iuf"):
        raise ValueError(
            f"A `PerMember` `{name}` must hold one real number a member, not {rows!r}."
        )
    if is_traced(rows):
        return time
    values = np.asarray(rows)
    is_bad = ~((values >= 0) & (values < np.inf)) if is_length else np.isnan(values)
    if is_bad.any():
        remedy = "finite and at least 0" if is_length else "a number, or `math.inf` for never"
        member = int(np.argwhere(is_bad)[0, 0])
        raise ValueError(f"`{name}` is {values[member]} for member {member}. It must be {remedy}.")
    return time

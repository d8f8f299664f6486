"""The checks of what a filter needs besides a problem that can be solved."""

import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike
from jaxtyping import Float, Int

from ..backend import HostOrDevice, Real, Times
from ..checks import array_module, instance, is_traced, real_number
from ..data.observations import Observations
from ..model.members import count_members
from ..model.problem import Problem


def check_problem(problem: Problem, mesh: Times | None) -> None:
    instance(problem, Problem, "problem", "`Problem(field, y0, span)`")
    if (count_members(problem.y0) or 0) < 2:
        raise ValueError(
            "A filter starts from a sample of the first state. Give `y0=PerMember(sample)`, with "
            "a row for each of at least two members."
        )
    if problem.delays:
        raise ValueError(
            "A filter updates the state, and not its past. With `delays`, use `calibrate`."
        )
    if any(event.stop for event in problem.events):
        raise ValueError(
            "A member that an event has stopped cannot be updated by later data. Leave `stop` "
            "out, and let the event's `reset` set a flag in the state that holds the field at zero."
        )
    if is_traced(problem.span, mesh):
        raise TypeError(
            "The span and `mesh` are cut at the data's times, so they cannot be traced. Give "
            "Python numbers and a NumPy array."
        )


def cycle_bounds(problem: Problem, data: Observations, eps: float) -> tuple[np.ndarray, float]:
    """The span's start and then the data's times, and how far rounding may have moved any."""
    instance(data, Observations, "data", "`Observations(ts, values)`")
    if data.groups is not None:
        raise ValueError(
            "A filter follows one system, but the data have groups. Assimilate each group's rows "
            "in a call of its own, or give the groups as columns of one table."
        )
    if data.censored.any():
        raise ValueError(
            "A filter cannot use censored data. Mark them as missing, or use `calibrate`."
        )
    start, end = map(float, problem.span)
    slack = 4 * eps * max(abs(start), abs(end))
    if data.ts[0] < start - slack or data.ts[-1] > end + slack or end < start:
        raise ValueError(
            f"The data run from t = {data.ts[0]:g} to {data.ts[-1]:g}, but the span from "
            f"{start:g} to {end:g}. It must run forwards, from the time of `y0`, and hold them all."
        )
    return np.append(start, data.ts.clip(start, end)), slack


def picks_of(
    data: Observations, names: tuple[str, ...], written: np.ndarray, source: str
) -> Int[np.ndarray, " columns"]:
    """Which of the values with these `names` predicts each column: by name, or as `written`."""
    places = data.places_among(names)
    if None not in places:
        return np.array(places, np.int32)
    is_in_order = all(x in (None, own) for x, own in zip(places, written, strict=False))
    if len(names) != len(data.names) or not is_in_order:
        raise ValueError(
            f"The data have {len(data.names):,} columns ({_listed(data.names)}), but {source} "
            f"{len(names):,} values ({_listed(names)}). Name each column after one of those, or "
            "give an `of(t, y, args)` that returns one value a column, in their order."
        )
    return written


def _listed(names: tuple[str, ...]) -> str:
    return ", ".join(names[:8] + ("…",) * (len(names) > 8))


def checked_sd(sd: ArrayLike, data: Observations) -> Float[HostOrDevice, "times columns"]:
    """One for each entry of the data, and 1 in the gaps."""
    xp, shape = array_module(sd), data.values.shape
    try:
        given = xp.asarray(sd)
    except ValueError:
        given = np.asarray(None)
    given = given[:, None] if (*given.shape, 1) == shape else given
    if given.dtype.kind not in "iuf" or given.shape not in (
        (),
        (1,),
        shape[1:],
        (shape[0], 1),
        shape,
    ):
        raise ValueError(
            f"`sd` must be one number, one for each of the data's {shape[1]:,} columns, or a "
            f"table of their shape, {shape}. It has shape {given.shape} and type {given.dtype}."
        )
    table = xp.where(np.isnan(data.values), 1, xp.broadcast_to(given, shape))
    is_valid = (table > 0) & (table < np.inf)
    if xp is np and not is_valid.all():
        raise ValueError(
            f"`sd` must be positive and finite, but holds {table[~is_valid][0]:g}. Give an exact "
            "measurement a tiny `sd`, and mark one that is missing with NaN in the data."
        )
    return table if xp is np else jnp.where(is_valid, table, jnp.nan)


def inflations(inflation: Real, data: Observations) -> Float[HostOrDevice, " times"]:
    """It applies once at each time that has data, however many rows that time has."""
    inflation = real_number(inflation, "inflation", "a factor of at least 1, such as 1.02", 1)
    rows = np.flatnonzero(~np.isnan(data.values).all(axis=1))
    applies = np.isin(np.arange(len(data.ts)), rows[np.unique(data.ts[rows], return_index=True)[1]])
    return array_module(inflation).where(applies, inflation, 1)

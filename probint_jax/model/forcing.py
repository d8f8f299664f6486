"""A table of values against time, whose knots the steps land on."""

import contextlib
import contextvars
import functools
from collections.abc import Iterator, Sequence

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike
from jaxtyping import Array, PyTree

from ..backend import Count, HostOrDevice, Real, Scalar, row_of
from ..checks import is_traced
from .members import PerMember, fill_rows, first_member_of, is_per_member, split_rows
from .state import as_arrays

# The shares of an interval at which a table is tested for a cycle.
_PROBES = (np.arange(64) + 2**-0.5) / 64
_called: contextvars.ContextVar[list["Forcing"] | None] = contextvars.ContextVar(
    "called", default=None
)


class Forcing(eqx.Module):
    """A table that the field calls as `forcing(t)`.

    As a leaf of `args` it makes the steps land on its knots, so that none can skip an entry.
    Before the first knot and after the last it keeps their values.

    Args:
        ts: The knots, which must rise. They may be `PerMember`, as may the values.
        values: One value a knot, or one row of them.
        kind: `"linear"` joins the values by lines. `"step"` keeps each until the next knot.
            `"next"` gives each the time since the knot before, up to and including its own.
    """

    ts: HostOrDevice | PerMember
    values: HostOrDevice | PerMember
    kind: str = eqx.field(static=True)
    is_even: bool = eqx.field(static=True)

    def __init__(
        self,
        ts: ArrayLike | PerMember,
        values: ArrayLike | PerMember,
        kind: str = "linear",
    ) -> None:
        if kind not in ("linear", "step", "next"):
            raise ValueError(f'`kind` must be "linear", "step" or "next", but is {kind!r}.')
        self.ts, self.values, self.kind = _numbers(ts, "ts"), _numbers(values, "values"), kind
        knots, rows = first_member_of((self.ts, self.values))
        if knots.ndim != 1 or not len(knots) or rows.shape[:1] != knots.shape:
            raise ValueError(
                f"A `Forcing` needs one value a knot, but `ts` has shape {knots.shape} and "
                f"`values` has shape {rows.shape}. Put time along the first axis of both."
            )
        (every,) = jax.tree.leaves(self.ts)
        if not is_traced(every) and not (np.diff(every) > 0).all():
            raise ValueError("A `Forcing`'s `ts` must rise strictly. Sort them, and drop repeats.")
        self.is_even = not is_traced(every) and _are_even(np.asarray(every))

    def __call__(self, t: Real) -> Array:
        if (called := _called.get()) is not None:
            called.append(self)
        table, rows = split_rows(self)
        if rows and np.shape(t)[:1] != (len(rows[0]),):
            raise TypeError(
                "A `Forcing` that holds `PerMember` must reach the field through `args`. Elsewhere "
                "call it with a row of times for each member, such as the data's `ts`."
            )
        if rows:
            return jax.vmap(lambda own, t: fill_rows(table, own)._at_each(t))(
                rows, jnp.nan_to_num(t)
            )
        return self._at_each(t)

    def held(self, t: Scalar, interval: HostOrDevice) -> "Forcing":
        """The table with its value at `t` throughout, unless it cycles in the intervals before."""
        last, earlier = (self._at_each(t - (back + _PROBES) * interval) for back in (0, 1))
        cycles = jnp.isclose(last, earlier, 1e-4, 0).all() & (last != last[:1]).any()
        return eqx.tree_at(
            lambda x: x.values, self, jnp.where(cycles, jnp.asarray(self.values), self._at(t)[None])
        )

    def _at_each(self, t: Real) -> Array:
        return (
            jax.vmap(self._at_each)(jnp.asarray(t))
            if np.ndim(t)
            else self._at(jnp.asarray(t) * 1.0)
        )

    def _at(self, t: Scalar) -> Array:
        ts, values = jnp.asarray(self.ts, t.dtype), jnp.asarray(self.values)
        if self.kind == "next" and len(ts) > 1:  # It is a step in reversed time.
            return row_of(values, len(ts) - 1 - self._knot_before(-ts[::-1], -t, len(ts) - 1))
        if self.kind == "step" or len(ts) == 1:
            return row_of(values, self._knot_before(ts, t, len(ts) - 1))
        knot = self._knot_before(ts, t, len(ts) - 2)
        left, right = row_of(ts, knot), row_of(ts, knot + 1)
        share = (t - left) / (right - left)
        share = jnp.where(share < 0, 0, jnp.where(share > 1, 1, share)).astype(values.real.dtype)
        return (1 - share) * row_of(values, knot) + share * row_of(values, knot + 1)

    def _knot_before(self, ts: Array, t: Scalar, last: int) -> Count:
        return jnp.clip(_knots_up_to(ts, t, self.is_even) - 1, 0, last)


@functools.partial(jax.jit, static_argnums=2)
def _knots_up_to(ts: Array, t: Scalar, is_even: bool) -> Count:
    """How many of the knots are at or before `t`."""
    if not is_even:
        return jnp.searchsorted(ts, t, side="right").astype(np.int32)
    spacing = (ts[-1] - ts[0]) / (len(ts) - 1)
    nearest = jnp.clip((t - ts[0]) / spacing + 0.5, 0, len(ts) - 1).astype(np.int32)
    return nearest + (t >= row_of(ts, nearest)).astype(np.int32)


# The name by which that search is known in a jaxpr.
KNOT_SEARCH = "_knots_up_to"


def forcing_by_group(tables: Sequence[np.ndarray], kind: str, is_grouped: bool) -> Forcing:
    """One `Forcing` from each group's rows of times and of values, without the idle knots."""
    kept = []
    for table in tables:
        changes = np.diff(table[1]) != 0
        starts, ends = np.append(True, changes), np.append(changes, True)
        kept.append(table[:, {"step": starts, "next": ends, "linear": starts | ends}[kind]])
    # The padding lies past all times, where it costs no step.
    length, far = max(x.shape[1] for x in kept), 2 * max(abs(x[0]).max() for x in tables) + 1
    ts, values = np.stack([np.pad(x, ((0, 0), (0, length - x.shape[1])), "edge") for x in kept], 1)
    ts = np.where(np.diff(ts, prepend=-np.inf) > 0, ts, far * np.arange(length))
    return Forcing(*(PerMember(x) if is_grouped else x[0] for x in (ts, values)), kind)  # type: ignore[call-arg, arg-type]


def knots_in(tree: PyTree) -> list[HostOrDevice | PerMember]:
    """The knots of each `Forcing` in `tree`."""
    nodes = jax.tree.leaves(tree, is_leaf=lambda x: isinstance(x, Forcing | PerMember))
    own = [PerMember(ts) for x in nodes if is_per_member(x) for ts in knots_in(x.array)]
    return [x.ts for x in nodes if isinstance(x, Forcing)] + own


@contextlib.contextmanager
def noting_calls() -> Iterator[list[Forcing]]:
    """Yields a list of each `Forcing` that is called inside the `with` block.

    That finds those that a field closes over.
    """
    called: list[Forcing] = []
    token = _called.set(called)
    try:
        yield called
    finally:
        _called.reset(token)


def _numbers(given: ArrayLike | PerMember, name: str) -> HostOrDevice | PerMember:
    if isinstance(given, PerMember):
        return PerMember(_numbers(given.array, name))
    array = jnp.asarray(as_arrays(given)) if is_traced(given) else np.array(given)
    if array.dtype.kind not in ("iuf" if name == "ts" else "biufc"):
        raise ValueError(f"A `Forcing`'s `{name}` must be an array of numbers, but is {given!r}.")
    if not is_traced(array) and not np.isfinite(np.asarray(array)).all():
        raise ValueError(f"A `Forcing`'s `{name}` hold NaN or infinity. Fill or drop those rows.")
    return array * 1.0


def _are_even(ts: np.ndarray) -> bool:
    """Whether each knot is so near to where equal spacing would put it that no search is needed."""
    if ts.ndim > 1 or len(ts) < 2:
        return False
    even, spacing = np.linspace(ts[0], ts[-1], len(ts), retstep=True)
    rounding = 4 * np.finfo(np.float32).eps * abs(ts).max()
    return bool(abs(ts - even).max() + rounding < spacing / 4)

"""A table of values against time, whose knots the steps land on."""

import contextlib
import contextvars
import functools
from collections.abc import Iterator
from typing import Literal

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike
from jaxtyping import Array, PyTree

from ..backend import Count, HostOrDevice, Real, Scalar, row_of
from ..checks import is_traced
from .members import PerMember, first_member_of, is_per_member
from .state import as_arrays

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
    """

    ts: HostOrDevice | PerMember
    values: HostOrDevice | PerMember
    kind: str = eqx.field(static=True)
    is_even: bool = eqx.field(static=True)

    def __init__(
        self,
        ts: ArrayLike | PerMember,
        values: ArrayLike | PerMember,
        kind: Literal["linear", "step"] = "linear",
    ) -> None:
        if kind not in ("linear", "step"):
            raise ValueError(f'`kind` must be "linear" or "step", but is {kind!r}.')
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
        if is_per_member(self.ts) or is_per_member(self.values):
            raise TypeError(
                "A `Forcing` that holds `PerMember` must reach the field through `args`."
            )
        return jax.vmap(self)(jnp.asarray(t)) if np.ndim(t) else self._at(jnp.asarray(t) * 1.0)

    def _at(self, t: Scalar) -> Array:
        ts, values = jnp.asarray(self.ts, t.dtype), jnp.asarray(self.values)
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

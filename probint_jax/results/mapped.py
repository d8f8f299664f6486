"""A function of each member's whole path."""

from collections.abc import Callable

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PyTree

from ..backend import Times, gate_derivatives
from ..model.state import Structure, as_arrays
from ..model.system import call_user
from .statistics import Statistics


class Mapped(eqx.Module):
    """What `Ensemble.map` returns. It is a PyTree, and NumPy takes it for its `ys`.

    Attributes:
        ys: The function's values. Each leaf leads with the members, and is NaN for failed ones.
    """

    ys: PyTree
    # The same values with an axis of times, which has length 1 unless they form a series.
    _series: Statistics
    _is_series: bool = eqx.field(static=True)

    def mean(self, skip_failed: bool = False) -> PyTree:
        return self._in_own_form(self._series.mean(skip_failed), 0)

    def std(self, skip_failed: bool = False) -> PyTree:
        return self._in_own_form(self._series.std(skip_failed), 0)

    def quantile(self, q: Times, skip_failed: bool = False) -> PyTree:
        """The quantile `q` of each value. Several values of `q` add a leading axis."""
        return self._in_own_form(self._series.quantile(q, skip_failed), jnp.asarray(q).ndim)

    def plot(self, **options: object) -> object:
        """As `Ensemble.plot`, for values with one row a save time, or one row fewer."""
        if not self._is_series:
            raise ValueError(
                "Only values with one row a save time, or one row fewer, can be drawn against "
                "time. For others draw a histogram of `ys`."
            )
        return self._series.plot(**options)  # type: ignore[arg-type]

    @property
    def shape(self) -> tuple[int, ...]:
        return np.shape(self.ys)

    def __array__(self, dtype: np.dtype | None = None, copy: bool | None = None) -> np.ndarray:
        return np.array(self.ys, dtype, copy=copy)

    def __repr__(self) -> str:
        shapes = [x.shape for x in jax.tree.leaves(self.ys)]
        forms = ", ".join(str(shape[1:]) for shape in shapes)
        return f"Mapped({shapes[0][0]:,} members, values of shape {forms})"

    def _in_own_form(self, values: PyTree, axis: int) -> PyTree:
        return values if self._is_series else jax.tree.map(lambda x: x.squeeze(axis), values)


def values_of(function: Callable[..., PyTree], ts: Array, ys: PyTree, ok: Array) -> PyTree:
    def of_member(path: PyTree, is_ok: Array) -> PyTree:
        path = gate_derivatives(is_ok, path)
        values = as_arrays(call_user(function, "fn", ts=ts, ys=path))
        return jax.tree.map(lambda x: jnp.where(is_ok, x, jnp.nan), values)

    values = jax.vmap(of_member)(ys, ok)
    if not sum(x.size for x in jax.tree.leaves(values)):
        raise ValueError("`fn(ts, ys)` returned no numbers. Return an array or a PyTree of them.")
    return values


def as_series(values: PyTree, ts: Array) -> tuple[PyTree, Array | None, Structure]:
    """The values with an axis of times, those times if they form a series, and their structure."""
    lengths = {x.shape[1:2] for x in jax.tree.leaves(values)}
    if lengths in ({(len(ts),)}, {(len(ts) - 1,)}):
        return values, ts[len(ts) - lengths.pop()[0] :], Structure.of(values, leading=2)
    return jax.tree.map(lambda x: x[:, None], values), None, Structure.of(values, leading=1)

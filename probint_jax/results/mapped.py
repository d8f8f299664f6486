"""A function of each member's whole path."""

import itertools
from collections.abc import Callable

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PyTree

from ..backend import Times, gate_derivatives
from ..checks import is_traced, plotting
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
        """As `Ensemble.plot`, for values with one row a save time, or one row fewer.

        Other values get a histogram each, with the options of `Posterior.plot`.
        """
        if not self._is_series:
            values = {k: x[np.isfinite(x)] for k, x in self._by_name().items()}
            ax, chosen = options.pop("ax", None), options.pop("components", None)
            return plotting().marginals(values, {}, ax, chosen, ylabel="density", **options)
        return self._series.plot(**options)  # type: ignore[arg-type]

    @property
    def shape(self) -> tuple[int, ...]:
        return np.shape(self.ys)

    def __array__(self, dtype: np.dtype | None = None, copy: bool | None = None) -> np.ndarray:
        return np.array(self.ys, dtype, copy=copy)

    def __repr__(self) -> str:
        shapes = [x.shape for x in jax.tree.leaves(self.ys)]
        forms = ", ".join(str(shape[1:]) for shape in shapes)
        facts = f"{shapes[0][0]:,} members, values of shape {forms}"
        if self._is_series or is_traced(self.ys):
            return f"Mapped({facts})"
        rows = (
            f"  {name} = {x.mean():.6g} ± {x.std(ddof=len(x) > 1):.2g}, 95% in "
            f"[{np.quantile(x, 0.025):.6g}, {np.quantile(x, 0.975):.6g}]"
            for name, x in itertools.islice(self._by_name().items(), 8)
        )
        return "\n".join([f"Mapped({facts})", *rows])

    def _by_name(self) -> dict[str, np.ndarray]:
        structure = self._series.structure
        values = np.asarray(structure.flatten_anywhere(self.ys, leading=1))
        return dict(
            zip(self._series.names if values.shape[1] > 1 else ["value"], values.T, strict=True)
        )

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

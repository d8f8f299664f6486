"""The paths of an ensemble."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int, PyTree

from ..backend import HostOrDevice
from ..backend.xla.device import targets_cpu
from ..backend.xla.settings import own_settings
from ..checks import is_traced, plotting
from ..model.precision import in_own_precision
from ..stepping.status import Status
from .mapped import Mapped, as_series, values_of
from .statistics import Statistics, centred, per_degree_of_freedom

# The numbers in one block of paths, for statistics that are taken block by block.
BLOCK = 2**21


class Ensemble(Statistics):
    """Randomised paths, as `solve` returns them. It is a PyTree.

    Attributes:
        ts: The save times.
        ys: The states. Each leaf is members × times × state, and NaN from a member's failure on.
        mesh: The step times. Where members pick their own steps, the times on which all land.
        status: One `Status` code a member.
        failed_at: The first time at which a member had no value, or NaN if it did not fail.
        steps: The number of steps that each member took.
        stiff: Whether each member went to the stiff method. None if the method was not left open.
        event_times: For each event, its times as members × `most`, with NaN where unused.
        event_counts: For each event, how often it fired in each member.
        names: One name a component.
    """

    ys: PyTree
    mesh: Float[Array, " points"]
    status: Int[Array, " members"]
    failed_at: Float[Array, " members"]
    steps: Int[Array, " members"]
    stiff: Bool[Array, " members"] | None = None
    event_times: tuple[Float[Array, "members most"], ...] = ()
    event_counts: tuple[Int[Array, " members"], ...] = ()

    @property
    def ok(self) -> Bool[Array, " members"]:
        """Whether each member reached the end of the span."""
        return self.status == Status.OK

    @in_own_precision
    def __getitem__(self, name: str) -> Float[Array, "members times"]:
        """The paths of the component with this name."""
        if not isinstance(name, str):
            raise TypeError(f"Give a component's name, not {name!r}. For members, index `ys`.")
        if name not in self.names:
            shown = ", ".join(self.names[:20] + ("…",) * (len(self.names) > 20))
            raise KeyError(f"There is no component {name!r}. Choose from {shown}.")
        return self._paths()[..., self.names.index(name)]

    # Python would otherwise take it for a sequence.
    __iter__ = None

    def _ipython_key_completions_(self) -> tuple[str, ...]:
        return self.names

    def _paths(self) -> Float[Array, "members times size"]:
        return self.structure.flatten(self.ys, leading=self.ts.ndim + 1)

    def _means(self) -> Array:
        return self._in_blocks(_mean)

    def _variances(self) -> Array:
        return self._in_blocks(_variance)

    def _in_blocks(self, statistic: Callable[..., Array]) -> Array:
        """A statistic of a few times at once, so that it takes little memory beside large paths."""
        times, numbers = self.ts.shape[-1], sum(x.size for x in jax.tree.leaves(self.ys))
        if is_traced(self.ys) or numbers <= BLOCK or not targets_cpu():
            return statistic(self._paths())
        paths = self.structure.flatten_anywhere(self.ys, self.ts.ndim + 1)
        step = max(BLOCK * times // numbers, 1)
        blocks = np.split(paths, range(step, times, step), axis=-2)
        return jnp.asarray(np.concatenate([np.asarray(statistic(x)) for x in blocks], axis=-2))

    def _survivors(self) -> Array:
        return _survivors(self._paths())

    def _covariances(self) -> Array:
        return _covariance(self._paths())

    def _quantiles(self, q: HostOrDevice) -> Array:
        paths = self._paths()
        xp = jnp if is_traced(paths, q) else np  # NumPy sorts many times faster on a CPU.
        ordered = xp.sort(xp.moveaxis(xp.asarray(paths), -3, 0), axis=0)
        last = xp.maximum((~xp.isnan(ordered)).sum(axis=0, keepdims=True) - 1, 0)
        rank = xp.reshape(q, (-1,) + (1,) * (paths.ndim - 1)) * last
        below, above = (
            xp.take_along_axis(ordered, f(rank).astype(int), axis=0) for f in (xp.floor, xp.ceil)
        )
        values = below + (above - below) * (rank % 1).astype(paths.dtype)
        return jnp.asarray(values.reshape(np.shape(q) + ordered.shape[1:]))

    @in_own_precision
    @own_settings()
    def map(self, fn: Callable[..., PyTree]) -> Mapped:
        """Apply `fn(ts, ys)` to each member's path, for the bands of a peak or of daily cases.

        The result has `ys`, `mean()`, `std()`, `quantile(q)` and `plot()`.
        """
        values = values_of(fn, self.ts, self.ys, self.ok)
        ys, ts, structure = as_series(values, self.ts)
        changes = {"ys": ys, "structure": structure, "names": structure.component_names(None)}
        times = self.ts[:1] if ts is None else ts
        series = dataclasses.replace(self, ts=times, _solver_error=None, **changes)
        return Mapped(values, series, ts is not None)

    @in_own_precision
    def plot_phase(
        self, x: str | int = 0, y: str | int = 1, *, ax: Any = None, paths: int = 30
    ) -> Any:
        """Draw sample paths and all members' last states in a plane, and return the axes.

        Args:
            x, y: The components on the two axes, by name or position.
            ax: The axes to draw on. The default is a new figure.
            paths: How many members' paths to draw.
        """
        return plotting().phase(self, x, y, ax=ax, paths=paths)

    @in_own_precision
    def to_xarray(self) -> Any:
        """An `xarray.Dataset` with `ys` as member × time × component, ready for NetCDF."""
        variables = {
            "ys": (("member", "time", "component"), self._paths()),
            "status": ("member", self.status),
            "failed_at": ("member", self.failed_at),
            "steps": ("member", self.steps),
            "mesh": ("point", self.mesh),
        }
        for index, (times, counts) in enumerate(
            zip(self.event_times, self.event_counts, strict=True)
        ):
            variables[f"event_times_{index}"] = ("member", f"firing_{index}"), times
            variables[f"event_counts_{index}"] = "member", counts
        return self._dataset(variables, member=np.arange(len(self.status)))

    def _counts(self) -> tuple[int, Array]:
        return self.status.shape[-1], (~self.ok).sum()


@jax.jit
def _survivors(paths: Array) -> Array:
    return (~jnp.isnan(paths)).sum(-3, dtype=np.int32)


@jax.jit
def _mean(paths: Array) -> Array:
    count, mean, _ = centred(paths, -3)
    return jnp.where(count > 0, mean, jnp.nan).squeeze(-3)


@jax.jit
def _variance(paths: Array) -> Array:
    count, _, deviations = centred(paths, -3)
    return per_degree_of_freedom((deviations**2).sum(-3), count.squeeze(-3))


@jax.jit
def _covariance(paths: Array) -> Array:
    count, _, deviations = centred(paths, -3)
    products = jnp.einsum("...mti,...mtj->...tij", deviations, deviations, precision="highest")
    return per_degree_of_freedom(products, count.squeeze(-3)[..., None])

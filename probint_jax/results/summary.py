"""The statistics of an ensemble whose paths were not stored."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Int, PyTree, UInt32

from ..checks import instance, is_traced
from .histogram import MOST_BINS, OCTAVES, Grid, Histogram
from .moments import MOST_COVARIANCES, Moments
from .statistics import Statistics, checked_levels, per_degree_of_freedom

_STORED_LEVELS = (0.005, 0.025, 0.05, 0.25, 0.5, 0.75, 0.95, 0.975, 0.995)


class Summary(Statistics):
    """Statistics over members, as `summarize` returns them. It is a PyTree.

    Attributes:
        ts: The save times.
        count: The number of members that were run.
        failures: How many of them failed.
        names: One name a component.
    """

    count: Int[Array, ""]
    failures: Int[Array, ""]
    mesh: Array
    _grid: Grid
    _moments: Moments
    _histogram: Histogram
    # For each job that was merged in: its key's two words, its first member and its count.
    _jobs: UInt32[Array, "jobs 4"]

    @property
    def alive(self) -> Int[Array, " times"]:
        """The number of members behind the statistics at each time."""
        return self._moments.members

    def _means(self) -> Array:
        mean = self._grid.centre + self._moments.mean
        return jnp.where(self.alive[..., None] > 0, mean, jnp.nan)

    def _variances(self) -> Array:
        squares = self._moments.squares
        squares = jnp.diagonal(squares, 0, -2, -1) if self._has_covariance else squares
        return per_degree_of_freedom(squares, self.alive[..., None])

    def cov(self) -> Array:
        """The sample covariance between the components, which are in the order of `names`."""
        if not self._has_covariance:
            raise ValueError(
                f"A summary keeps at most {MOST_COVARIANCES:,} covariances, and this one has only "
                "variances. Give fewer times in `save_at`, or pick components with `of`."
            )
        return per_degree_of_freedom(self._moments.squares, self.alive[..., None, None])

    def _quantiles(self, q: Any) -> Array:
        return self._quantile(q)[0]

    def quantile_error(self, q: Any) -> PyTree:
        """A bound on how far `quantile(q)` is from what the stored paths would have given."""
        return self.structure.unflatten(self._quantile(checked_levels(q))[1])

    def merge(self, other: "Summary") -> "Summary":
        """The summary of both jobs' members, which must be different ones of the same run."""
        instance(other, Summary, "other", "what `summarize` returns")
        _check_mergeable(self, other)
        moments, histogram = _merged(self, other)
        return dataclasses.replace(
            self,
            provenance=self.provenance.merge(other.provenance),
            count=self.count + other.count,
            failures=self.failures + other.failures,
            _moments=moments,
            _histogram=histogram,
            _jobs=jnp.concatenate([self._jobs, other._jobs]),
        )

    def to_xarray(self) -> Any:
        """An `xarray.Dataset` of the counts, moments and nine quantiles, ready for NetCDF."""
        table = ("time", "component")
        variables = {
            "count": ((), self.count),
            "failures": ((), self.failures),
            "alive": ("time", self.alive),
            "mean": (table, self._means()),
            "std": (table, np.sqrt(self._variances())),
        }
        coordinates: dict[str, Any] = {}
        if self._has_covariance:
            variables["cov"] = (*table, "other"), self.cov()
            coordinates["other"] = list(self.names)
        if self._histogram.per_octave:
            values, errors = self._quantile(np.array(_STORED_LEVELS))
            variables["quantile"] = ("level", *table), values
            variables["quantile_error"] = ("level", *table), errors
            coordinates["level"] = list(_STORED_LEVELS)
        return self._dataset(variables, **coordinates)

    def _counts(self) -> tuple[Array, Array]:
        return self.count, self.failures

    @property
    def _has_covariance(self) -> bool:
        return self._moments.squares.ndim > self._moments.mean.ndim

    def _quantile(self, q: Any) -> tuple[Array, Array]:
        if not self._histogram.per_octave:
            raise ValueError(
                f"A summary keeps quantiles of at most {MOST_BINS // (8 * OCTAVES):,} values, "
                "times × components. Give fewer times in `save_at`, or pick components with `of`."
            )
        values, errors = _quantile(self._grid, self._histogram, q.reshape(-1))
        values = _without_derivative(values, self._moments.mean)
        return values.reshape(q.shape + values.shape[1:]), errors.reshape(
            q.shape + errors.shape[1:]
        )


@jax.jit
def _quantile(grid: Grid, histogram: Histogram, q: Array) -> tuple[Array, Array]:
    offsets, errors = histogram.quantile(grid, q)
    values = grid.centre[None] + offsets
    # A distance is rounded to float32 on its way to a bin.
    rounding = 1e-6 * (abs(offsets) + grid.spread[None] * (errors > 0))
    return values, errors + rounding + jnp.finfo(values.dtype).eps * abs(values)


@jax.custom_jvp
def _without_derivative(quantiles: Array, mean: Array) -> Array:
    """The counts have no derivative, so `mean` is what reveals that one is being taken."""
    return quantiles


@_without_derivative.defjvp
def _refuse_derivative(primals: Any, tangents: Any) -> Any:
    raise TypeError(
        "A summary's quantiles come from counts, and have no derivative. Differentiate its "
        "`mean`, `std` or `cov`, or use `solve` and `Ensemble.quantile`."
    )


@jax.jit
def _merged(first: Summary, second: Summary) -> tuple[Moments, Histogram]:
    shift = second._grid.centre - first._grid.centre
    moments = second._moments._replace(mean=second._moments.mean + shift)
    histogram = second._histogram.moved(second._grid, first._grid)
    return first._moments.merge(moments), first._histogram.merge(histogram)


def _check_mergeable(first: Summary, second: Summary) -> None:
    facts: dict[str, Any] = {"components": lambda x: (x.names, x.structure)}
    if not is_traced(first, second):
        facts["save times"] = lambda x: np.asarray(x.ts).tobytes()
        facts["meshes"] = lambda x: np.asarray(x.mesh).tobytes()
        facts["methods or noises"] = lambda x: (
            x.provenance.first_method,
            x.provenance.switched is None,
            x.provenance.noise,
        )
        facts["tolerances"] = lambda x: x.provenance.tolerance_texts
    for name, fact in facts.items():
        if fact(first) != fact(second):
            raise ValueError(
                f"These summaries have different {name}. Run both jobs with the same arguments, "
                "apart from `members` and `first_member`."
            )
    if is_traced(first, second) or first.provenance.key is None:
        return
    for *key, start, count in np.asarray(first._jobs).tolist():
        for *other_key, other_start, other_count in np.asarray(second._jobs).tolist():
            if key == other_key and max(start, other_start) < min(
                start + count, other_start + other_count
            ):
                raise ValueError(
                    f"Both summaries hold member {max(start, other_start):,} of the same key, "
                    f"which would count twice. Start the second at `first_member={start + count}`."
                )

"""The statistics of an ensemble whose paths were not stored."""

import dataclasses
import functools
import operator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Int, PyTree, UInt32

from ..backend import HostOrDevice, Times
from ..backend.xla.settings import own_settings
from ..checks import instance, is_traced
from ..model.precision import in_own_precision
from .moments import MAX_COVARIANCES, Moments
from .ranks import FEWEST_KNOTS, MAX_IN_ALL, Ranks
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
    _centre: Array
    _moments: Moments
    _ranks: Ranks
    # For each job that was merged in: its key's two words, its first member and its count.
    _jobs: UInt32[Array, "jobs 4"]

    @property
    def alive(self) -> Int[Array, " times"]:
        """The number of members that have a value at each time."""
        return self._moments.members

    def _means(self) -> Array:
        mean = self._centre + self._moments.mean
        return jnp.where(self.alive[..., None] > 0, mean, jnp.nan)

    def _variances(self) -> Array:
        squares = self._moments.squares
        squares = jnp.diagonal(squares, 0, -2, -1) if self._has_covariance else squares
        return per_degree_of_freedom(squares, self.alive[..., None])

    def _survivors(self) -> Array:
        return self.alive[..., None]

    def _covariances(self) -> Array:
        if not self._has_covariance:
            raise ValueError(
                f"A summary keeps at most {MAX_COVARIANCES:,} covariances, and this one has only "
                "variances. Give fewer times in `save_at`, or pick components with `of`."
            )
        return per_degree_of_freedom(self._moments.squares, self.alive[..., None, None])

    def _quantiles(self, q: HostOrDevice) -> Array:
        return self._quantile(q)[0]

    @in_own_precision
    @own_settings()
    def quantile_error(self, q: Times, skip_failed: bool = False) -> PyTree:
        """A bound on how far `quantile(q)` is from what the stored paths would have given."""
        errors = self._quantile(checked_levels(q))[1]
        return self.structure.unflatten(self._unless_failed(errors, skip_failed))

    @in_own_precision
    @own_settings()
    def merge(self, other: "Summary") -> "Summary":
        """The summary of both jobs' members, which must be different ones of the same run."""
        instance(other, Summary, "other", "what `summarize` returns")
        _check_mergeable(self, other)
        moments, ranks = _merged(self, other)
        return dataclasses.replace(
            self,
            provenance=self.provenance.merge(other.provenance),
            count=self.count + other.count,
            failures=self.failures + other.failures,
            _solver_error=jax.tree.map(operator.add, self._solver_error, other._solver_error),
            _moments=moments,
            _ranks=ranks,
            _jobs=jnp.concatenate([self._jobs, other._jobs]),
        )

    @in_own_precision
    @own_settings()
    def to_xarray(self, skip_failed: bool = False) -> Any:
        """An `xarray.Dataset` of the counts, moments and nine quantiles, ready for NetCDF."""
        whole = functools.partial(self._unless_failed, skip_failed=skip_failed)
        table = ("time", "component")
        variables = {
            "count": ((), self.count),
            "failures": ((), self.failures),
            "alive": ("time", self.alive),
            "mean": (table, whole(self._means())),
            "std": (table, np.sqrt(whole(self._variances()))),
        }
        coordinates: dict[str, Any] = {}
        if self._has_covariance:
            variables["cov"] = (*table, "other"), self.cov(skip_failed)
            coordinates["other"] = list(self.names)
        if self._ranks.knots.size:
            values, errors = map(whole, self._quantile(np.array(_STORED_LEVELS)))
            variables["quantile"] = ("level", *table), values
            variables["quantile_error"] = ("level", *table), errors
            coordinates["level"] = list(_STORED_LEVELS)
        return self._dataset(variables, **coordinates)

    def _counts(self) -> tuple[Array, Array]:
        return self.count, self.failures

    @property
    def _has_covariance(self) -> bool:
        return self._moments.squares.ndim > self._moments.mean.ndim

    def _quantile(self, q: HostOrDevice) -> tuple[Array, Array]:
        if not self._ranks.knots.size:
            raise ValueError(
                f"A summary keeps quantiles of at most {MAX_IN_ALL // FEWEST_KNOTS:,} values, "
                "times × components. Give fewer times in `save_at`, or pick components with `of`."
            )
        values, errors = _quantile(self._ranks, q.reshape(-1), self.alive)
        values = _without_derivative(values, self._moments.mean)
        return values.reshape(q.shape + values.shape[1:]), errors.reshape(
            q.shape + errors.shape[1:]
        )


_quantile = jax.jit(Ranks.quantile)


@jax.custom_jvp
def _without_derivative(quantiles: Array, mean: Array) -> Array:
    """The counts have no derivative, so `mean` is what reveals that one is being taken."""
    return quantiles


@_without_derivative.defjvp
def _refuse_derivative(
    primals: tuple[Array, Array], tangents: tuple[Array, Array]
) -> tuple[Array, Array]:
    raise TypeError(
        "A summary's quantiles come from counts, and have no derivative. Differentiate its "
        "`mean`, `std` or `cov`, or use `solve` and `Ensemble.quantile`."
    )


@jax.jit
def _merged(first: Summary, second: Summary) -> tuple[Moments, Ranks]:
    moments = second._moments._replace(mean=second._moments.mean + (second._centre - first._centre))
    ranks = first._ranks.merge(first.alive, second._ranks, second.alive)
    return first._moments.merge(moments), ranks


def _check_mergeable(first: Summary, second: Summary) -> None:
    facts: dict[str, Any] = {"components": lambda x: (x.names, x.structure)}
    facts["uses of `PerMember`"] = lambda x: x.provenance.shares_inputs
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

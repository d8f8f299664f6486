"""The statistics of an ensemble, in memory that does not grow with its size."""

import dataclasses
from collections.abc import Callable
from typing import ClassVar, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PyTree

from ..backend import STATIC, HostOrDevice, Real, Times, record
from ..backend.jaxprs.staging import is_tracing
from ..backend.normals import Key
from ..backend.xla.settings import own_settings
from ..checks import array_module, is_traced, warn
from ..engine import Collector, Health, Job, Members, Paths, run
from ..methods import Method
from ..model.precision import in_own_precision
from ..model.problem import Problem
from ..model.state import Structure
from ..noise import LocalError, Randomisation
from ..results import Summary
from ..results.moments import Moments
from ..results.ranks import BinCounts, Ranks, knots_of
from ..results.statistics import SolverError
from .health import report_health
from .prepare import prepare
from .solve import provenance_of
from .steps import Steps
from .twins import solver_error
from .validation.outputs import Output, checked_output

# The bounds on the sample of members that places the knots for the quantiles.
FEWEST_SAMPLED, MAX_SAMPLED, MAX_SAMPLED_NUMBERS = 128, 4096, 2**23


@in_own_precision
def summarize(
    problem: Problem,
    *,
    method: Method | None = None,
    noise: Randomisation | None = LocalError(),
    rtol: Real | None = None,
    atol: PyTree = None,
    max_step: Real | None = None,
    max_steps: int | None = None,
    dt: Real | None = None,
    mesh: Times | None = None,
    members: int | None = None,
    key: Key | None = None,
    save_at: Times | None = None,
    of: Callable[..., PyTree] | None = None,
    progress: bool | None = None,
    first_member: int = 0,
) -> Summary:
    """The mean, covariance and quantiles of the ensemble that `solve` would return.

    It stores no paths, so any number of members fits in memory. The other arguments are those
    of `solve`, except `digits`.

    Args:
        first_member: The number of the first member. Jobs that cover different members under
            one key `merge` into the summary of them all.
    """
    steps = Steps(dt, mesh, rtol, atol, max_step, max_steps)
    options = {"members": members, "key": key, "save_at": save_at, "first_member": first_member}
    with own_settings():
        job, chosen = prepare(problem, method, noise, steps, **options)  # type: ignore[arg-type]
        output = checked_output(of, job, chosen)
        structure = (output or job.scheme).structure
        health, collector, (moments, counts, undefined), error = _collected(
            job, chosen, _ValueCollector(output, structure), progress
        )
        ranks = _ranks(collector.knots, counts)
    report_health(health, job.scheme, job.mesh.times)
    _report_undefined(undefined)
    provenance = provenance_of(job, chosen, health)
    words = jnp.zeros(2, jnp.uint32) if provenance.key is None else provenance.key
    return Summary(
        ts=jnp.asarray(job.saves.times),
        provenance=provenance,
        names=structure.component_names(
            problem.names if of is None else getattr(of, "names", None)
        ),
        structure=structure,
        count=health.statuses.sum(),
        failures=health.statuses[1:].sum(),
        mesh=jnp.asarray(job.mesh.times),
        _centre=jnp.asarray(collector.centre),
        _solver_error=error,
        _moments=moments,
        _ranks=ranks,
        _jobs=jnp.append(words, np.array([chosen.first, chosen.size], np.uint32))[None],
    )


_Total: TypeAlias = tuple[Moments, BinCounts, Array]


@record
class _ValueCollector(Collector):
    """Keeps each member's values, and whether `of` has lost any."""

    of: Output | None
    structure: Structure = dataclasses.field(metadata=STATIC)

    def values(self, paths: Paths) -> tuple[Float[Array, "members times size"], Array]:
        """A tile's values at the save times, and for which members `of` has lost any.

        A value is NaN in all components where one is not finite.
        """
        if self.of is None:
            return paths.ys, jnp.zeros_like(paths.real)
        values = paths.read(self.of)
        is_defined = jnp.isfinite(values).all(2, keepdims=True)
        is_lost = (~is_defined[..., 0] & ~jnp.isnan(paths.ys[..., 0])).any(1)
        return jnp.where(is_defined, values, jnp.nan), is_lost

    def add(self, total: PyTree, paths: Paths) -> tuple[PyTree, PyTree]:
        return None, self.values(paths)


@record
class _SummaryCollector(_ValueCollector):
    """Accumulates the moments, and the counts at the `knots` that give the quantiles.

    Moments are taken about a rough `centre`, which keeps a tiny spread from being rounded.
    """

    keeps_rows: ClassVar[bool] = False
    centre: Float[Array, "times size"]
    knots: Float[Array, "times size knots"]

    def empty(self) -> _Total:
        moments = Moments.empty(*self.centre.shape, self.structure.dtype)  # type: ignore[call-arg, arg-type]
        return moments, BinCounts.empty(self.knots), jnp.zeros((), jnp.int32)

    def add(self, total: _Total, paths: Paths) -> tuple[_Total, None]:
        values, is_lost = self.values(paths)
        return self.added(
            total, jnp.where(paths.real[:, None, None], values, jnp.nan), is_lost & paths.real
        ), None

    def added(self, total: _Total, values: Array, is_lost: Array) -> _Total:
        (moments, counts, undefined), values = total, jnp.moveaxis(values, 0, -1)
        moments = moments.add(values - self.centre[..., None])
        return moments, counts.add(self.knots, values), undefined + is_lost.sum(dtype=jnp.int32)

    def merge(self, first: _Total, second: _Total) -> _Total:
        return first[0].merge(second[0]), first[1].merge(second[1]), first[2] + second[2]


def _collected(
    job: Job, members: Members, reader: _ValueCollector, progress: bool | None
) -> tuple[Health, _SummaryCollector, _Total, SolverError | None]:
    """Runs the members, and returns their health, a collector, its total and the solver's error.

    A sample of the members places the knots. If it holds them all, no more is run.
    """
    fits = MAX_SAMPLED_NUMBERS // (len(job.saves.times) * reader.structure.size)
    size = min(members.size, int(np.clip(fits, FEWEST_SAMPLED, MAX_SAMPLED)))
    is_all, sample = size == members.size, members
    if not is_all:
        # Rows may be in any order, so they are drawn at random. Noise alone needs no draw.
        drawn = (
            np.random.default_rng(0).choice(members.size, size, replace=False)
            if members.rows
            else None
        )
        sample = Members(size, members.first, tuple(x[drawn] for x in members.rows))
    health, _, (values, is_lost), _ = run(
        job, reader, sample, progress if is_all else progress and None
    )
    fixed = jax.lax.stop_gradient(values) if is_traced(values) else np.asarray(values)
    collector = _SummaryCollector(reader.of, reader.structure, _centre(fixed), knots_of(fixed))
    error = solver_error(
        job,
        sample,
        lambda rows: array_module(values).asarray(values)[rows],
        lambda job, twins: run(job, reader, twins).rows[0],
        members.size,
    )
    if is_all:
        total = _total_of(dataclasses.replace(collector, of=None), values, is_lost)
    else:
        health, total, *_ = run(job, collector, members, progress)
    return health, collector, total, error


def _centre(sample: HostOrDevice) -> Array:
    xp = array_module(sample)
    is_there = ~xp.isnan(sample)
    count = xp.maximum(is_there.sum(0), 1).astype(sample.dtype)
    return (xp.where(is_there, sample, 0) / count[None]).sum(0)


@jax.jit
def _total_of(collector: _SummaryCollector, values: Array, is_lost: Array) -> _Total:
    return collector.added(collector.empty(), values, is_lost)


_ranks = jax.jit(Ranks.of)


def _report_undefined(members: Array) -> None:
    if not is_tracing() and members:
        warn(
            f"`of` was infinite or NaN for {int(members):,} living members at some time, and the "
            "statistics there are NaN, without `skip_failed=True`. Check the domain of `of`."
        )

"""The statistics of an ensemble, in memory that does not grow with its size."""

import dataclasses
from collections.abc import Callable
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PyTree

from ..backend import STATIC, Real, Times, record
from ..backend.bits import Key
from ..backend.staging import is_tracing
from ..checks import warn
from ..engine import Collector, Members, Paths, run
from ..methods import Method
from ..model.problem import Problem
from ..model.state import Structure
from ..noise import LocalError, Randomisation
from ..results import Summary
from ..results.histogram import Grid, Histogram
from ..results.moments import Moments
from .health import report_health
from .outputs import Output, checked_output
from .prepare import prepare
from .solve import provenance_of
from .steps import Steps

PILOT_MEMBERS = 16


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
    of `solve`.

    Args:
        first_member: The number of the first member. Jobs that cover different members under
            one key `merge` into the summary of them all.
    """
    job, chosen = prepare(
        problem,
        method,
        noise,
        Steps(dt, mesh, rtol, atol, max_step, max_steps),
        members=members,
        key=key,
        save_at=save_at,
        first_member=first_member,
    )
    output = checked_output(of, job, chosen)
    structure = (output or job.scheme).structure
    # Every job of a key runs the same pilot, and so counts into the same bins.
    rows = tuple(x[:PILOT_MEMBERS] for x in chosen.rows)
    pilot = Members(len(rows[0]) if rows else PILOT_MEMBERS if noise else 1, 0, rows)
    grid = _grid(run(job, _ValueCollector(output, structure), pilot, progress and None).rows)
    health, (moments, histogram, undefined), *_ = run(
        job, _SummaryCollector(output, structure, grid), chosen, progress
    )
    report_health(health, job.scheme, job.mesh.times)
    _report_undefined(undefined)
    provenance = provenance_of(job, chosen, health)
    words = jnp.zeros(2, jnp.uint32) if provenance.key is None else provenance.key
    return Summary(
        ts=jnp.asarray(job.saves.times),
        provenance=provenance,
        names=structure.component_names(problem.names if of is None else None),
        structure=structure,
        count=health.statuses.sum(),
        failures=health.statuses[1:].sum(),
        mesh=jnp.asarray(job.mesh.times),
        _grid=grid,
        _moments=moments,
        _histogram=histogram,
        _jobs=jnp.append(words, np.array([chosen.first, chosen.size], np.uint32))[None],
    )


@record
class _ValueCollector(Collector):
    of: Output | None
    structure: Structure = dataclasses.field(metadata=STATIC)

    def values(self, paths: Paths) -> Array:
        """Times × size × members, NaN in all components where one is not finite."""
        if self.of is None:
            return paths.ys
        values = paths.read(self.of)
        return jnp.where(jnp.isfinite(values).all(1, keepdims=True), values, jnp.nan)

    def add(self, total: Any, paths: Paths) -> tuple[Any, Any]:
        return None, jnp.moveaxis(self.values(paths), -1, 0)


@record
class _SummaryCollector(_ValueCollector):
    keeps_rows: ClassVar[bool] = False
    grid: Grid

    def empty(self) -> tuple[Moments, Histogram, Array]:
        sizes: Any = *self.grid.centre.shape, self.structure.dtype
        return Moments.empty(*sizes), Histogram.empty(*sizes), jnp.zeros((), jnp.int32)

    def add(self, total: Any, paths: Paths) -> tuple[Any, None]:
        moments, histogram, undefined = total
        values, real = self.values(paths), paths.real[None, None, :]
        offsets = jnp.where(real, values - self.grid.centre[..., None], jnp.nan)
        if self.of is not None:
            lost = (jnp.isnan(values[:, 0]) & ~jnp.isnan(paths.ys[:, 0])).any(0) & paths.real
            undefined += lost.sum(dtype=jnp.int32)
        return (moments.add(offsets), histogram.add(self.grid, offsets), undefined), None

    def merge(self, first: Any, second: Any) -> Any:
        return first[0].merge(second[0]), first[1].merge(second[1]), first[2] + second[2]


@jax.jit
def _grid(values: Array) -> Grid:
    return Grid.of(jnp.moveaxis(values, 0, -1))


def _report_undefined(members: Array) -> None:
    if not is_tracing() and members:
        warn(
            f"`of` was infinite or NaN for {int(members):,} living members at some time, and the "
            "statistics there leave them out; `alive` counts the rest. Check the domain of `of`."
        )

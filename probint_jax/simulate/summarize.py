"""The statistics of an ensemble, in memory that does not grow with its size."""

import dataclasses
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PyTree

from ..backend.staging import Packed, is_tracing
from ..checks import warn
from ..engine import Collector, Job, Members, Paths, fill_rows, run
from ..methods import RK4, Method
from ..model.problem import Problem
from ..model.state import Structure, as_arrays
from ..model.system import call_user
from ..noise import LocalError, Randomisation
from ..results import Summary
from ..results.histogram import Grid, Histogram
from ..results.moments import Moments
from .health import report_health
from .prepare import prepare
from .solve import provenance_of

PILOT_MEMBERS = 16


def summarize(
    problem: Problem,
    *,
    method: Method = RK4(),
    noise: Randomisation | None = LocalError(),
    dt: Any = None,
    mesh: Any = None,
    members: int | None = None,
    key: Any = None,
    save_at: Any = None,
    progress: bool | None = None,
    of: Callable[..., PyTree] | None = None,
    first_member: int = 0,
) -> Summary:
    """The mean, covariance and quantiles of the ensemble that `solve` would return.

    It stores no paths, so any number of members fits in memory. The other arguments are those
    of `solve`.

    Args:
        of: A function `of(t, y, args)` to summarise in place of the state.
        first_member: The number of the first member. Jobs that cover different members under
            one key `merge` into the summary of them all.
    """
    job, chosen = prepare(
        problem,
        method,
        noise,
        dt=dt,
        mesh=mesh,
        members=members,
        key=key,
        save_at=save_at,
        first_member=first_member,
    )
    structure = job.scheme.structure if of is None else _structure_of_values(job, chosen, of)
    # Every job of a key runs the same pilot, and so counts into the same bins.
    rows = tuple(x[:PILOT_MEMBERS] for x in chosen.rows)
    pilot = Members(len(rows[0]) if rows else PILOT_MEMBERS if noise else 1, 0, rows)
    grid = _grid(run(job, _ValueCollector(of, structure), pilot, progress and None)[2])
    health, (moments, histogram, undefined), _ = run(
        job, _SummaryCollector(of, structure, grid), chosen, progress
    )
    report_health(health, noise, job.mesh.times)
    _report_undefined(undefined)
    provenance = provenance_of(job)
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


class _ValueCollector(Collector):
    of: Callable[..., PyTree] | None
    structure: Structure = eqx.field(static=True)

    def values(self, paths: Paths) -> Array:
        """Times × size × members, NaN in all components where one is not finite."""
        if self.of is None:
            return paths.ys
        values = paths.read(lambda *x: self.structure.flatten(_evaluate(self.of, *x)))
        return jnp.where(jnp.isfinite(values).all(1, keepdims=True), values, jnp.nan)

    def add(self, total: Any, paths: Paths) -> tuple[Any, Any]:
        return None, jnp.moveaxis(self.values(paths), -1, 0)


class _SummaryCollector(_ValueCollector):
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


def _evaluate(of: Any, t: Array, y: PyTree, args: PyTree) -> PyTree:
    return as_arrays(call_user(of, "of", t=t, y=y, args=args))


def _structure_of_values(job: Job, members: Members, of: Any) -> Structure:
    if not callable(of):
        raise TypeError(f"`of` must be a function `of(t, y, args)`, but is {of!r}.")
    inputs = Packed.of((of, job.scheme.structure, job.args, [x[0] for x in members.rows]))
    shapes = _example_value.eval_shape(inputs)
    if not sum(x.size for x in jax.tree.leaves(shapes)):
        raise ValueError(
            "`of(t, y, args)` returned no numbers. Return an array or a PyTree of them."
        )
    zeros = jax.tree.map(lambda x: np.zeros(x.shape, x.dtype), shapes)
    return dataclasses.replace(Structure.of(zeros), dtype=job.scheme.structure.dtype)


@jax.jit
def _example_value(inputs: Packed) -> PyTree:
    of, structure, args, rows = inputs.tree
    flat = jnp.zeros(structure.size, structure.dtype)
    return _evaluate(of, flat[0], structure.unflatten(flat), fill_rows(args, rows))


def _report_undefined(members: Array) -> None:
    if not is_tracing() and members:
        warn(
            f"`of` was infinite or NaN for {int(members):,} living members at some time, and the "
            "statistics there leave them out; `alive` counts the rest. Check the domain of `of`."
        )

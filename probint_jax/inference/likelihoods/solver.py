"""How a calibration solves its problem, for one experiment or for each of several groups."""

import dataclasses
import math
import operator
from collections.abc import Callable
from typing import NamedTuple, TypeAlias

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ...backend import HostOrDevice, Times
from ...backend.jaxprs.staging import as_traced
from ...engine import GivenDraws, Job, Members, MemberStats, PathCollector, draw_shapes, run
from ...methods import Method
from ...model.problem import Problem
from ...model.state import Structure
from ...noise import LocalError, Randomisation
from ...simulate import Steps, prepare
from ...stepping.saves import locate_saves

# The finer of two solves has steps of half the length, or at most this much less tolerance.
MAX_TIGHTENED = 32


class Solution(NamedTuple):
    """A solve's flat states, which are NaN from a failure on, and how it ended.

    With groups, all arrays lead with an axis of those.
    """

    states: Float[Array, "*groups times size"]
    stats: MemberStats


class Simulation(NamedTuple):
    """A solve that is ready to run, for one experiment or for each of `groups`.

    `times` are the groups' own save times.
    """

    job: Job
    members: Members
    groups: int | None
    times: Float[np.ndarray, "groups times"] | None

    @property
    def structure(self) -> Structure:
        return self.job.scheme.structure

    @property
    def normals(self) -> int:
        """The number of standard normals in one group's `GivenDraws`."""
        return sum(map(math.prod, draw_shapes(self.job)))

    def solved(self, normals: Array | None = None, records_noise: bool = False) -> Solution:
        """Runs the solve for every group. Under a noise, `normals` has one row a group."""

        def of_group(
            rows: tuple[HostOrDevice, ...], times: HostOrDevice | None, own: Array | None
        ) -> Solution:
            job = self.job
            if times is not None:
                has_steps = job.scheme.tolerance is None
                job = job._replace(saves=locate_saves(job.mesh, times, has_steps))
            if own is not None:
                job = job._replace(draws=given_draws(job, own))
            return _solution(job, tuple(x[None] for x in rows), records_noise)

        if self.groups is None:
            return of_group((), None, normals)
        normals = None if normals is None else normals.reshape(self.groups, -1)
        return jax.vmap(of_group, axis_size=self.groups)(self.members.rows, self.times, normals)


def _solution(job: Job, rows: tuple[HostOrDevice, ...], records_noise: bool) -> Solution:
    structure = job.scheme.structure
    *_, ys, stats = run(
        job, PathCollector(structure), Members(1, 0, rows), records_noise=records_noise
    )
    return jax.tree.map(lambda x: x[0], Solution(structure.flatten(ys, leading=2), stats))


def given_draws(job: Job, normals: Array) -> GivenDraws:
    """Splits a flat vector of `normals` into the draws that `job` takes."""
    shapes = draw_shapes(job)
    parts = jnp.split(normals, np.cumsum([math.prod(shape) for shape in shapes])[:-1])
    return GivenDraws(*map(jnp.reshape, parts, shapes))


class Solver(eqx.Module):
    """The method, noise and steps of a calibration, as the keywords of `solve` give them.

    Attributes:
        tolerances: Those that bound the steps, if no `dt` or `mesh` fixes them.
        step_count: For a span that moves with the parameters, the equal steps in place of `dt`.
        most_columns, switches_method: As for a `Job`.
    """

    method: Method | None
    noise: Randomisation | None
    tolerances: Steps
    dt: float | None = eqx.field(static=True)
    mesh: tuple[float, ...] | None = eqx.field(static=True)
    step_count: int | None = eqx.field(static=True)
    most_columns: int = eqx.field(static=True, default=0)
    switches_method: bool = eqx.field(static=True, default=True)

    @property
    def has_fixed_steps(self) -> bool:
        return self.dt is not None or self.mesh is not None

    def simulation(self, problem: Problem, ts: Times | None, groups: int | None) -> Simulation:
        """Prepares the solve of `problem`, with saves at `ts`, which may have one row a group."""
        steps = self.tolerances._replace(dt=self.dt, mesh=self.mesh)
        if self.step_count is not None:
            steps = Steps(mesh=jnp.linspace(*problem.span, self.step_count + 1))
        own = np.array(ts) if isinstance(ts, tuple) and np.ndim(ts) == 2 else None
        # Groups may have times between the steps, so the job's own must be laid out for that.
        save_at = ts if own is None else as_traced(own[0])
        job, members = prepare(problem, self.method, self.noise, steps, key=0, save_at=save_at)
        job = job._replace(most_columns=self.most_columns, falls_back=self.switches_method)
        return Simulation(job, members, groups, own)

    def halved(self) -> "Solver":
        """This solver with fixed steps of half the length."""
        mesh = self.mesh
        if mesh is not None:
            places = np.arange(2 * len(mesh) - 1) / 2
            mesh = tuple(np.interp(places, np.arange(len(mesh)), mesh).tolist())
        return dataclasses.replace(
            self,
            dt=self.dt and self.dt / 2,
            mesh=mesh,
            step_count=self.step_count and 2 * self.step_count,
        )

    def with_error(
        self, simulation_of: Callable[["Solver"], Simulation]
    ) -> tuple[Solution, Solution]:
        """The solution without noise, and its error: what a better solve says that it lacks."""
        if self.has_fixed_steps:
            both = _corrected(simulation_of(dataclasses.replace(self, noise=LocalError())))
            removed = 1.0
        else:
            both, removed = _refined(simulation_of(dataclasses.replace(self, noise=None)))
        plain, better = (jax.tree.map(operator.itemgetter(i), both) for i in range(2))

        def lacking(rough: Array, improved: Array) -> Array:
            return (improved - rough) / removed

        times = tuple(map(lacking, plain.stats.event_times, better.stats.event_times))
        return plain, Solution(
            lacking(plain.states, better.states), better.stats._replace(event_times=times)
        )


# A function that prepares one problem's solve for any solver.
Simulate: TypeAlias = Callable[[Solver], Simulation]


def _corrected(simulation: Simulation) -> Solution:
    """The paths at ζ = 0 and ζ = 1, where each step gains its own estimated error.

    Extrapolating two whole solves would not do at a coarse step, since the error is then far from
    linear in the step: a peak that comes late would turn into one of the wrong shape.
    """
    normals = np.zeros((2, simulation.groups or 1, simulation.normals))
    normals[1, :, 0] = 1
    return jax.vmap(simulation.solved)(jnp.asarray(normals.reshape(2, -1)))


def _refined(simulation: Simulation) -> tuple[Solution, float]:
    """The paths at two tolerances, and the share of the error that the tighter one removes."""
    ratio, removed = refinement(simulation)
    solved = jax.vmap(lambda x: simulation._replace(job=simulation.job.shortened(x)).solved())
    return solved(np.array([1, ratio])), removed


def refinement(simulation: Simulation) -> tuple[float, float]:
    """The factor on a better solve's step lengths, and the share of error that it removes."""
    ratio = max(0.5, MAX_TIGHTENED ** (-1 / simulation.job.scheme.error_power))
    return ratio, 1 - ratio**simulation.job.scheme.method.order

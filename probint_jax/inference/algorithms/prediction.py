"""Paths under the posterior, each with its own parameters and its own solver noise."""

import dataclasses
import functools
from collections.abc import Callable

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PyTree

from ...backend import Times
from ...backend.normals import Key, jax_key, key_words
from ...checks import is_traced
from ...engine import GivenDraws, Health, MemberStats
from ...model.problem import Problem, member_count
from ...model.state import Structure
from ...noise import LocalError
from ...results import Ensemble, Provenance
from ...simulate import check_output_fits, report_health
from ...stepping.mesh import fixed_times
from ...stepping.scheme import Scheme
from ..likelihoods.choices import STEPS_UNKNOWN, step_count
from ..likelihoods.direction import has_one_direction
from ..likelihoods.model import Model
from ..likelihoods.solver import Simulation, Solution, Solver, given_draws
from ..model.inverse import InverseProblem, any_problem_at, on_example, problem_at
from ..model.priors import Parameters
from .density import Density
from .pointwise import for_each_point
from .randomness import split_key


def replicate(density: Density, positions: np.ndarray, key: Key) -> np.ndarray:
    """Simulates new data for each posterior draw. They are NaN for one whose solve fails."""
    keys = split_key(key, len(positions))
    return for_each_point(_replicate, density, positions[0], keys[0])(positions, keys)


def _replicate(density: Density, position: Array, key: Array) -> Array:
    model, (parameters, latent, *_) = density.model, density.unpacked(position)
    path_key, data_key = jax.random.split(jax_key(key))
    states = _Paths(None, None, at_data=True).solution(model, parameters, latent, path_key).states
    y = model.simulation(parameters).job.scheme.structure.unflatten(states)
    values = model.measurement(y, parameters).sample(data_key, model.values)
    return jnp.where(jnp.isnan(states).any(), jnp.nan, values)


def pointwise_log_likelihood(density: Density, positions: np.ndarray) -> np.ndarray:
    """For each draw, each datum's log density given that draw and all the other data."""
    return for_each_point(_pointwise, density, positions[0])(positions)


def _pointwise(density: Density, position: Array) -> Array:
    return density.model.pointwise(*density.unpacked(position)[:2])


def with_problem(
    inverse: InverseProblem, density: Density, problem: Callable[[Parameters], Problem]
) -> Density:
    """The density with `problem` in place of the fitted one, for predictions alone.

    It has no data.
    """
    if not callable(problem):
        raise TypeError(
            "`problem` must be a function of the parameters, as in `problem=lambda p: "
            f"Problem(field, y0, span, args=p)`, but is a {type(problem).__name__}."
        )
    groups = on_example(inverse, lambda p: member_count(any_problem_at(problem, p)))
    solver = density.model.solver
    solver = dataclasses.replace(solver, step_count=step_count(inverse, problem, solver.dt))
    values = np.full((groups, 1, 1) if groups else (1, 1), np.nan)
    changes = {"problem": problem, "observe": None, "values": values, "solver": solver}
    return dataclasses.replace(density, model=dataclasses.replace(density.model, **changes))  # type: ignore[arg-type]


def predict(
    inverse: InverseProblem,
    density: Density,
    positions: np.ndarray,
    ts: Times | None,
    mesh: Times | None,
    key: Key | None,
    group: int | None,
) -> Ensemble:
    """An ensemble of predicted paths, with one member for each row of `positions`."""
    model = density.model
    if key is None and model.solver.noise is not None:
        raise ValueError("A prediction draws the solver's noise, so it needs a `key`, such as 0.")
    paths = _Paths(fixed_times(ts, "ts"), fixed_times(mesh, "mesh"))

    def describe(parameters: Parameters) -> tuple[Scheme, tuple[str, ...] | None]:
        job = paths.simulation(model, parameters, model.solver).job
        check_output_fits(job, len(positions) * (model.groups or 1), job.scheme.structure)
        # No tracer may leave this function.
        scheme = jax.tree.map(lambda x: None if is_traced(x) else x, job.scheme)
        return scheme, model.problem(parameters).names

    scheme, names = on_example(inverse, describe)
    words = key_words(0 if key is None else key)
    keys = split_key(words, len(positions))
    (states, stats), times, points = for_each_point(paths, density, positions[0], keys[0])(
        positions, keys
    )
    if group is not None:
        states, stats = jax.tree.map(lambda x: x[:, group], (states, stats))
    ys = scheme.structure.unflatten(jnp.asarray(states))
    if states.ndim == 4:
        ys, names = jax.tree.map(lambda x: x.swapaxes(1, 2), ys), None
        stats = _of_all_groups(stats)
    made = Provenance.of(scheme.method, scheme.noise, words)
    if stats.stiff is not None:
        made = made.with_steps(None, (stats.stiff.sum(), np.array(len(positions))), False)
    health = Health.of(stats._replace(stiff=None))
    # The parameters spread these paths, so noise that rounds away does not mislead.
    report_health(health._replace(faint=0 * health.faint), scheme, points[0])
    structure, ends = Structure.of(ys, leading=2), jax.tree.map(jnp.asarray, stats._asdict())
    del ends["noise_share"], ends["passed"], ends["scales"], ends["step_ends"]
    times, points = jnp.asarray(times[0]), jnp.asarray(points[0])
    return Ensemble(times, made, structure.component_names(names), structure, ys, points, **ends)


def _of_all_groups(stats: MemberStats) -> MemberStats:
    """Reduces the stats of each member's groups to that of its worst group.

    The events keep their axis of groups.
    """
    worst = np.argmax(stats.status, axis=1)
    own = jax.tree.map(lambda x: x[np.arange(len(x)), worst], stats[:5])
    return MemberStats(*own, *stats[5:])  # type: ignore[call-arg]


@dataclasses.dataclass(frozen=True)
class _Paths:
    ts: tuple[float, ...] | None
    mesh: tuple[float, ...] | None
    at_data: bool = False

    def __call__(self, density: Density, position: Array, key: Array) -> PyTree:
        model, (parameters, latent, *_) = density.model, density.unpacked(position)
        job = self.simulation(model, parameters, model.solver).job
        return (
            self.solution(model, parameters, latent, jax_key(key)),
            job.saves.times,
            job.mesh.times,
        )

    def solution(
        self, model: Model, parameters: Parameters, latent: Array | None, key: Array
    ) -> Solution:
        """One draw's solution, with fresh solver noise except for what the data tell of it."""
        simulation = self.simulation(model, parameters, model.solver)
        has_data = model.observe is not None
        if model.solver.noise is None or (self.at_data and latent is not None):
            return simulation.solved(latent)
        if model.is_one_direction if has_data else simulation.job.has_own_steps:
            return self._along_error(model, parameters, key)
        fresh = jax.random.normal(key, (model.groups or 1, simulation.normals))
        if not has_data:
            return simulation.solved(fresh.ravel(), records_noise=True)
        if latent is not None:
            carry = functools.partial(_carried_over, model.simulation(parameters), simulation)
            fresh = jax.vmap(carry)(latent.reshape(len(fresh), -1), fresh)
        elif isinstance(model.solver.noise, LocalError):
            belief = model.filtered(model.simulation(parameters), parameters)
            index = simulation.job.scheme.structure.size
            spread = jnp.sqrt(jnp.maximum(belief.covariance[index, index], 0))
            fresh = fresh.at[0, 0].set(belief.mean[index] + spread * fresh[0, 0])
        return simulation.solved(fresh.ravel(), records_noise=True)

    def _along_error(self, model: Model, parameters: Parameters, key: Array) -> Solution:
        if not has_one_direction(model.solver.noise):
            raise ValueError(STEPS_UNKNOWN)
        z = jax.random.normal(key, model.values.shape[:-2])
        if model.observe is not None:
            plain, error = model.with_error(functools.partial(model.simulation, parameters))
            structure = model.simulation(parameters).job.scheme.structure
            _, mean, precision = model.integrated(parameters, structure, plain, error)
            z = mean + z / jnp.sqrt(precision)
        if not self.at_data:
            ts = self.ts or self.simulation(model, parameters, model.solver).job.saves.times
            plain, error = model.with_error(
                functools.partial(self.simulation, model, parameters, ts=ts)
            )
        pairs = zip(plain.stats.event_times, error.stats.event_times, strict=True)
        times = tuple(x + z[..., None] * jnp.nan_to_num(change) for x, change in pairs)
        worse = jax.tree.map(
            functools.partial(jnp.where, plain.stats.status == 0),
            error.stats[:2],
            plain.stats[:2],
        )
        stats = plain.stats._replace(status=worse[0], failed_at=worse[1], event_times=times)
        return Solution(plain.states + z[..., None, None] * error.states, stats)

    def simulation(
        self, model: Model, parameters: Parameters, solver: Solver, ts: Times | None = None
    ) -> Simulation:
        """The calibration's own run, continued as far as the last time that is asked for."""
        if self.at_data:
            return model.simulation(parameters, solver)
        problem = problem_at(model.problem, parameters, model.groups)
        start, end = problem.span
        if self.mesh is not None:
            solver = dataclasses.replace(solver, dt=None, mesh=self.mesh, step_count=None)
            end = self.mesh[-1]
        elif self.ts and not is_traced(end):
            last = (max if is_traced(start) or end >= start else min)(float(end), *self.ts)
            if last != end and solver.mesh is not None:
                raise ValueError(
                    f"The calibration's mesh ends at {end:g}, but `ts` reaches {last:g}. "
                    "Give `predict` a longer `mesh`."
                )
            end = last
        moving = [(x.time, x.lag, x.every, x.duration) for x in problem.doses], problem.jumps
        if self.ts is None and is_traced(start, end, moving if solver.has_fixed_steps else ()):
            raise ValueError("The mesh moves with the parameters, so `predict` needs times `ts`.")
        problem = eqx.tree_at(lambda x: x.span, problem, (start, end))
        return solver.simulation(problem, self.ts if ts is None else ts, model.groups)


def _carried_over(
    fitted: Simulation, simulation: Simulation, latent: Array, normals: Array
) -> Array:
    """A prediction's normals, with the fitted `latent` ones in place of the fresh `normals`.

    A step's normals carry over for as long as the two meshes agree.
    """
    known, fresh = given_draws(fitted.job, latent), given_draws(simulation.job, normals)
    old, new = fitted.job.mesh.times, simulation.job.mesh.times
    steps = min(len(known.for_steps), len(fresh.for_steps))
    same = jnp.cumprod(jnp.asarray(old[1 : steps + 1] == new[1 : steps + 1]))[:, None] == 1
    head = jnp.where(same, known.for_steps[:steps], fresh.for_steps[:steps])
    draws = GivenDraws(known.for_run, fresh.for_steps.at[:steps].set(head), fresh.for_bridges)
    return jnp.concatenate([x.ravel() for x in jax.tree.leaves(draws)])

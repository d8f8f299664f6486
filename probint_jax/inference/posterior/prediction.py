"""Paths under the posterior, each with its own parameters and its own solver noise."""

import dataclasses
import functools
import math
from collections.abc import Callable, Hashable, Sequence

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PyTree

from ...backend import Times
from ...backend.normals import Key, jax_key, key_words
from ...checks import is_traced
from ...engine import Health, MemberStats
from ...model.members import fill_rows, map_rows, split_rows
from ...model.problem import Problem, member_count
from ...model.state import Structure, as_arrays
from ...model.system import call_user
from ...results import Ensemble, Provenance
from ...simulate import check_output_fits, report_health
from ...stepping.mesh import fixed_times
from ...stepping.scheme import Scheme
from ..likelihoods.choices import step_count
from ..likelihoods.errors import fresh_path
from ..likelihoods.model import Model
from ..likelihoods.solver import Simulation, Solver
from ..model.inverse import InverseProblem, any_problem_at, on_example, problem_at
from ..model.priors import Parameters
from ..target.batching import for_each_point
from ..target.density import Density
from ..target.randomness import split_key


def replicate(
    density: Density, positions: np.ndarray, key: Key, is_new: bool = False
) -> np.ndarray:
    """Simulates data for each draw, with a solver noise that `is_new` or is that of the data.

    They are NaN for a group whose solve fails.
    """
    keys = split_key(key, len(positions))
    return for_each_point(_Replicate(is_new), density, positions[0], keys[0])(positions, keys)


@dataclasses.dataclass(frozen=True)
class _Replicate:
    is_new: bool

    def __call__(self, density: Density, position: Array, key: Array) -> Array:
        model, (p, latent, *_) = density.model, density.unpacked(position)
        path_key, data_key = jax.random.split(jax_key(key))
        if self.is_new:
            states = fresh_path(model, path_key, model.simulator(p)).states
        else:
            states = model.error.path(model, p, latent, path_key, None).states
        measurement = model.measurement(model.simulation(p).structure.unflatten(states), p)
        has_failed = jnp.isnan(states).any((-2, -1), keepdims=True)
        return jnp.where(has_failed, jnp.nan, measurement.sample(data_key, model.values))


def pointwise_log_likelihood(density: Density, positions: np.ndarray) -> np.ndarray:
    """For each draw, each datum's log density given that draw and all the other data."""
    return for_each_point(_pointwise, density, positions[0])(positions)


def _pointwise(density: Density, position: Array) -> Array:
    return density.model.error.left_out(density.model, *density.unpacked(position)[:2])


def with_problem(
    inverse: InverseProblem, density: Density, problem: Callable[[Parameters], Problem]
) -> Density:
    """The density with `problem` in place of the fitted one, for predictions. It has no data."""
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
    of: Callable[..., PyTree] | None,
) -> Ensemble:
    """An ensemble of predicted paths, with one member for each row of `positions`."""
    model = density.model
    if key is None and model.solver.noise is not None:
        raise ValueError("A prediction draws the solver's noise, so it needs a `key`, such as 0.")
    if not (of is None or callable(of)):
        raise TypeError(f"`of` must be a function `of(t, y, args)`, but is {of!r}.")
    own = _own_times(ts, model.groups)
    paths = _Paths(
        fixed_times(ts, "ts") if own is None else tuple(map(tuple, own.tolist())),
        fixed_times(mesh, "mesh"),
    )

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
    times = times[0] if own is None else own
    ys = scheme.structure.unflatten(jnp.asarray(states))
    if of is not None:
        every = np.broadcast_to(times, states.shape[1:-1])
        ys = jax.jit(jax.vmap(functools.partial(_outputs, of, density, every)))(positions, ys)
        names = getattr(of, "names", None)
    if group is not None:
        rows = slice(None if own is None else np.isfinite(np.asarray(ts, float)[group]).sum())
        ys = jax.tree.map(lambda x: x[:, group, rows], ys)
        stats = jax.tree.map(lambda x: x[:, group], stats)
        times = times if own is None else own[group, rows]
    elif model.groups:
        labels = inverse.data.groups if model.observe else range(model.groups)
        names = _by_group(Structure.of(ys, leading=3), names, labels or ())
        ys, stats = jax.tree.map(lambda x: x.swapaxes(1, 2), ys), _of_all_groups(stats)
        times = times if own is None else np.arange(1.0, own.shape[1] + 1)
    made = Provenance.of(scheme.method, scheme.noise, words)
    if stats.stiff is not None:
        made = made.with_steps(None, (stats.stiff.sum(), np.array(len(positions))), False)
    health = Health.of(stats._replace(stiff=None))
    # The parameters spread these paths, so noise that rounds away does not mislead.
    report_health(health._replace(faint=0 * health.faint), scheme, points[0])
    structure, ends = Structure.of(ys, leading=2), jax.tree.map(jnp.asarray, stats._asdict())
    del ends["noise_share"], ends["passed"], ends["scales"], ends["step_ends"]
    names, points = structure.component_names(names), jnp.asarray(points[0])
    return Ensemble(jnp.asarray(times), made, names, structure, ys, points, **ends)


def _own_times(ts: Times | None, groups: int | None) -> np.ndarray | None:
    """A row of times for each group, padded with its last, or None if the groups share theirs."""
    if np.ndim(ts) < 2:  # type: ignore[arg-type]
        return None
    own = np.where(np.isnan(given := np.asarray(ts, float)), np.fmax.accumulate(given, -1), given)
    if own.shape[:-1] != (groups,) or not (np.isfinite(own).all() and (np.diff(own) >= 0).all()):
        raise ValueError(
            f"`ts` has shape {own.shape}. Give one list of times, or a rising row for each of the "
            f"{groups or 0} groups, padded with NaN as the data's `ts` are."
        )
    return own


def _outputs(
    of: Callable[..., PyTree], density: Density, ts: np.ndarray, position: Array, ys: PyTree
) -> PyTree:
    args, rows = split_rows(density.model.problem(density.unpacked(position).parameters).args)

    def of_group(own: tuple) -> PyTree:
        given = fill_rows(args, own[2:])
        return jax.vmap(lambda t, y: as_arrays(call_user(of, "of", t=t, y=y, args=given)))(*own[:2])

    found = map_rows(of_group, (ts, ys, *rows)) if density.model.groups else of_group((ts, ys))
    return jax.tree.map(lambda x: x * 1.0, found)


def _by_group(
    structure: Structure, names: Sequence[str] | None, labels: Sequence[Hashable]
) -> tuple[str, ...]:
    """The entries' names once each leaf leads with an axis of groups."""
    ends = np.cumsum(list(map(math.prod, structure.shapes)))
    leaves = np.split(np.array(names or structure.entry_names()), ends[:-1])
    return tuple(f"{name}[{label}]" for own in leaves for label in labels for name in own)


def _of_all_groups(stats: MemberStats) -> MemberStats:
    """The stats of each member's worst group. The events keep their axis of groups."""
    worst = np.argmax(stats.status, axis=1)
    own = jax.tree.map(lambda x: x[np.arange(len(x)), worst], stats[:5])
    return MemberStats(*own, *stats[5:])  # type: ignore[call-arg]


@dataclasses.dataclass(frozen=True)
class _Paths:
    ts: tuple | None
    mesh: tuple[float, ...] | None

    def __call__(self, density: Density, position: Array, key: Array) -> PyTree:
        model, (p, latent, *_) = density.model, density.unpacked(position)
        job = self.simulation(model, p, model.solver).job
        # A finer mesh must save at the same times.
        simulate = functools.partial(self.simulation, model, p, ts=self.ts or job.saves.times)
        if model.observe is None:
            found = fresh_path(model, jax_key(key), simulate)
        else:
            found = model.error.path(model, p, latent, jax_key(key), simulate)
        return found, job.saves.times, job.mesh.times

    def simulation(
        self, model: Model, parameters: Parameters, solver: Solver, ts: Times | None = None
    ) -> Simulation:
        """The calibration's own run, continued as far as the last time that is asked for."""
        problem = problem_at(model.problem, parameters, model.groups)
        start, end = problem.span
        if self.mesh is not None:
            solver = dataclasses.replace(solver, dt=None, mesh=self.mesh, step_count=None)
            end = self.mesh[-1]
        elif self.ts and not is_traced(end):
            last = (max if is_traced(start) or end >= start else min)(
                float(end), *np.ravel(self.ts).tolist()
            )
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

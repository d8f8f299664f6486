"""The filter's entry point."""

import dataclasses
import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike
from jaxtyping import Array, PyTree

from ..backend import Real, Times
from ..backend.cache.programs import Packed, jit_while_used
from ..backend.jaxprs.staging import is_tracing
from ..backend.normals import Key, hashed, key_words
from ..backend.xla.settings import own_settings
from ..checks import warn
from ..data.observations import Observations
from ..engine import Health, Job, MemberStats, start_of
from ..methods import Method
from ..model.members import map_rows, rejoined
from ..model.precision import in_own_precision
from ..model.problem import Problem, structure_of
from ..noise import LocalError, Randomisation
from ..results import Assimilation
from ..simulate import Steps, check_output_fits, prepare, report_health
from ..simulate.firings import with_all_firings
from ..simulate.solve import ensemble_of
from ..simulate.validation.outputs import checked_output
from ..stepping.mesh import resolution, step_times
from .cycles import Cycle, Filter, filtered
from .divergence import divergence
from .forecast import cut_mesh, plan_forecasts
from .inputs import check_problem, checked_sd, cycle_bounds, inflations, picks_of
from .taper import Matrix, Taper


@in_own_precision
def assimilate(
    problem: Problem,
    data: Observations,
    *,
    sd: ArrayLike,
    of: Callable[..., PyTree] | None = None,
    inflation: Real = 1.0,
    taper: Matrix | None = None,
    rotate: bool = False,
    method: Method | None = None,
    noise: Randomisation | None = LocalError(),
    rtol: Real | None = None,
    atol: PyTree = None,
    digits: None = None,
    max_step: Real | None = None,
    max_steps: int | None = None,
    dt: Real | None = None,
    mesh: Times | None = None,
    members: int | None = None,
    key: Key | None = None,
    save_at: None = None,
    progress: bool | None = None,
) -> Assimilation:
    """Follow a system through its data, with a square-root ensemble Kalman filter.

    The members are solved from each time of the data to the next, with noise for the solver's
    error, and then updated. The result is an `Ensemble` of the updated states, which also has
    `forecast` and `log_likelihood`. It works under `jit`, `vmap` and `grad`.

    Args:
        problem: Its `y0` is a `PerMember` sample of the state at the start of the span.
        data: The measurements. A row with nothing but gaps gets a forecast and no update.
        sd: The standard deviation of their independent, normal errors: one number, one a column,
            or a table of the data's shape.
        of: A function `of(t, y, args)` that predicts a row of the data. The default is the state.
            Columns that are all named after its values are matched by name.
        inflation: Multiplies the members' deviations from their mean before each time's update.
        taper: A dense or sparse matrix of components × columns. Each weight, from 0 to 1,
            multiplies the precision that a column has in that component's update.
        rotate: Whether to mix the members at random after each update, which keeps their mean
            and covariance.
        method, noise, rtol, atol, max_step, mesh, members, key, progress: As for `solve`.
        dt, max_steps: As for `solve`, in each forecast.
        digits, save_at: A filter refuses these two of `solve`'s.
    """
    _refuse_options(digits, save_at, rotate, key)
    check_problem(problem, mesh)
    with own_settings():
        structure = structure_of(problem.y0)
        dtype, eps = structure.dtype, resolution(structure.dtype, *problem.span, mesh)
        bounds, slack = cycle_bounds(problem, data, eps)
        steps = Steps(dt, mesh, rtol, atol, max_step, max_steps)
        job, chosen = prepare(
            problem, method, noise, steps, members=members, key=key, save_at=bounds[1:]
        )
        check_output_fits(job, 2 * chosen.size, structure)
        given = None if mesh is None else np.asarray(step_times(problem.span, None, mesh, dtype)[0])
        times = cut_mesh(bounds, slack, dt, given)  # type: ignore[arg-type]
        timetable, intervals, layouts = plan_forecasts(job, chosen, times, slack)
        output = checked_output(of, job, chosen)
        if output is None:
            written = structure.places_as_written(problem._key_order)
            picks = picks_of(
                data, structure.component_names(problem.names), written, "the state has"
            )
        else:
            names = output.structure.component_names(getattr(of, "names", None))
            picks = picks_of(
                data, names, output.structure.places_as_written(output.key_order), "`of` returns"
            )
        shape = structure.size, len(picks)
        shared = Filter(
            _without_times(job._replace(args=rejoined(job.args, chosen.rows))),
            timetable,
            layouts,
            output,
            picks,
            None if taper is None else Taper.of(taper, shape, chosen.size, dtype),
            bool(rotate),
            hashed(key_words(0 if key is None else key)),
        )
        tables = data.values, checked_sd(sd, data), inflations(inflation, data)
        numbers = np.arange(len(data.ts), dtype=np.uint32)
        cycles = Cycle(numbers, intervals, *(x.astype(dtype) for x in tables))
        y = _starts(Packed.of(_without_times(job, job.start), job.fingerprint), chosen.rows)
        records, stats = with_all_firings(
            shared.job,
            chosen.size,
            lambda x: filtered(shared._replace(job=x), y, cycles, progress)[::-1],
        )
        health = _health(stats if is_tracing() else jax.device_get(stats))
        points = np.unique(times).astype(dtype)
        ensemble = functools.partial(
            ensemble_of, job, chosen, health, stats, structure, problem.names, points
        )
        # The filter drops a member that fails, and goes on with the others.
        analysis, forecast = (
            dataclasses.replace(ensemble(structure.unflatten(x)), _keeps_survivors=True)
            for x in records[1::-1]
        )
        total = jnp.where(health.statuses[0] > 1, records.log_likelihood.sum(), -np.inf)
    report_health(health, job.scheme, points)
    if not is_tracing() and health.statuses[0] > 1:
        counts = np.isfinite(data.values).sum(axis=1)
        if message := divergence(data.ts, np.asarray(records.surprise), counts):
            warn(message)
    return Assimilation(**vars(analysis), forecast=forecast, log_likelihood=total)


def _refuse_options(digits: object, save_at: object, rotate: bool, key: Key | None) -> None:
    if digits is not None:
        raise ValueError(
            "`digits` needs a spread that is the solver's alone, and a filter's is not. "
            "Lower `rtol` and `atol`."
        )
    if save_at is not None:
        raise ValueError(
            "A filter saves at the data's times. For other times, add rows of NaN to the data."
        )
    if not isinstance(rotate, bool | np.bool_):
        raise TypeError(f"`rotate` must be True or False, but is {rotate!r}.")
    if rotate and key is None:
        raise ValueError("Random rotations need a `key`, such as `key=0`.")


def _health(stats: MemberStats) -> Health:
    """A member that has needed the stiff method is finished, and so counts like any other."""
    return Health.of(stats._replace(stiff=None))._replace(switched=Health.of(stats).switched)


def _without_times(job: Job, start: PyTree = None) -> Job:
    """`job` without the arrays whose shapes would tie a program to one set of data."""
    mesh, saves = jax.tree.map(lambda x: None if np.ndim(x) else x, (job.mesh, job.saves))
    return job._replace(start=start, stops=None, mesh=mesh, saves=saves)  # type: ignore[arg-type]


@jit_while_used
def _starts(job: Packed, rows: tuple[Array, ...]) -> Array:
    return map_rows(functools.partial(start_of, job.tree), rows)

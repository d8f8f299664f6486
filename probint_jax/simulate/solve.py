"""An ensemble of paths."""

import dataclasses
import functools
from collections.abc import Callable

import jax
import numpy as np
from jaxtyping import PyTree

from ..backend import HostOrDevice, Real, Times
from ..backend.normals import Key
from ..backend.xla.settings import own_settings
from ..checks import array_module, instance, warn
from ..engine import Health, Job, Members, MemberStats, PathCollector, Run, run
from ..methods import Method
from ..model.precision import in_own_precision
from ..model.problem import Problem
from ..model.state import Structure
from ..noise import LocalError, Randomisation
from ..results import Ensemble, Provenance
from ..switching.survey import Roughness
from .digits import Attempt, checked_digits, refined, sizer
from .firings import with_all_firings
from .health import report_health
from .prepare import prepare
from .steps import Steps
from .twins import solver_error
from .validation.memory import check_output_fits
from .validation.outputs import checked_output


@in_own_precision
def solve(
    problem: Problem,
    *,
    method: Method | None = None,
    noise: Randomisation | None = LocalError(),
    rtol: Real | None = None,
    atol: PyTree = None,
    digits: int | None = None,
    max_step: Real | None = None,
    max_steps: int | None = None,
    dt: Real | None = None,
    mesh: Times | None = None,
    members: int | None = None,
    key: Key | None = None,
    save_at: Times | None = None,
    of: Callable[..., PyTree] | None = None,
    progress: bool | None = None,
) -> Ensemble:
    """Solve `problem` many times over, with noise that shows the solver's error.

    Each member picks its own steps, unless `dt` or `mesh` fixes them. It works under `jit`,
    `vmap`, `grad`, `jacfwd` and `hessian`. A member that fails is flagged and harms no other.

    Args:
        problem: The initial value problem.
        method: The one-step method. By default each member tries `DOP853()`, or in float32
            `Tsit5()`, and starts again with `Rosenbrock()` if it proves stiff. On fixed steps the
            default is `RK4()`.
        noise: How each step is randomised. None gives the deterministic method.
        rtol, atol: Each step's error is at most `atol + rtol * abs(y)`. `rtol` is 1e-6 by
            default, or 1e-5 in float32. `atol` may be one number a component. By default it follows
            each component's own sizes, so that units do not matter.
        digits: Tighten `rtol` and `atol`, run after run, until the error of the answer is within
            10 ** -digits of each component's largest size. It cannot be traced.
        max_step: The longest step. The default is a tenth of the span.
        max_steps: The most steps that a member may take. The default is 100,000, besides those
            that jumps, doses and `max_step` force.
        dt: A fixed step. Where it does not divide the span, the last step is short.
        mesh: In place of `dt`, the step times from one end of the span to the other.
        members: The ensemble's size. The default is the length of the `PerMember` axis, else
            100, or 1 without noise.
        key: An integer or a JAX key. Member i's path depends on it and on i alone.
        save_at: Any times in the span, in any order. The default is 401 equal times, or on fixed
            steps the whole mesh.
        of: A function `of(t, y, args)` whose values are kept in place of the state.
        progress: Whether to show a bar. By default a long run shows one in a terminal or a
            notebook.
    """
    steps = Steps(dt, mesh, rtol, atol, max_step, max_steps)
    attempt = functools.partial(_attempt, problem, method, noise, members, key, progress)
    if digits is None:
        found, shortfall = attempt(save_at, of, steps), None
    else:
        instance(problem, Problem, "problem", "`Problem(field, y0, span)`")
        digits = checked_digits(digits, noise, steps)
        sketch = functools.partial(_attempt, problem, method, None, None, None, False, None)
        sizes = sizer(functools.partial(sketch, steps=steps), save_at is not None, of)
        own = functools.partial(attempt, save_at, of)
        found, shortfall = refined(problem, own, sizes, steps, digits)
    found.report()
    if shortfall:
        warn(shortfall)
    return found.ensemble


def _attempt(
    problem: Problem,
    method: Method | None,
    noise: Randomisation | None,
    members: int | None,
    key: Key | None,
    progress: bool | None,
    save_at: Times | None,
    of: Callable[..., PyTree] | None,
    steps: Steps,
) -> Attempt:
    with own_settings():
        job, chosen = prepare(
            problem, method, noise, steps, members=members, key=key, save_at=save_at
        )
        output = checked_output(of, job, chosen)
        structure = (output or job.scheme).structure
        check_output_fits(job, chosen.size, structure)
        collector = PathCollector(structure, output)

        def results(job: Job) -> tuple[Run, MemberStats]:
            return (found := run(job, collector, chosen, progress)), found.stats

        (health, _, ys, _), stats = with_all_firings(job, chosen.size, results)

        def flat(ys: PyTree, rows: np.ndarray | slice = slice(None)) -> HostOrDevice:
            xp = array_module(ys)
            return structure.flatten_anywhere(jax.tree.map(lambda x: xp.asarray(x)[rows], ys), 2)

        error = solver_error(
            job,
            chosen,
            functools.partial(flat, ys),
            lambda job, twins: flat(run(job, collector, twins).rows),
            chosen.size,
        )
    names = problem.names if of is None else getattr(of, "names", None)
    ensemble = ensemble_of(job, chosen, health, stats, structure, names, job.mesh.times, ys)
    ensemble = dataclasses.replace(ensemble, _solver_error=error)
    return Attempt(ensemble, functools.partial(report_health, health, job.scheme, job.mesh.times))


def ensemble_of(
    job: Job,
    members: Members,
    health: Health,
    stats: MemberStats,
    structure: Structure,
    names: tuple[str, ...] | None,
    mesh: HostOrDevice,
    ys: PyTree,
) -> Ensemble:
    """Builds the `Ensemble` of a run whose saved values, `ys`, have this `structure`."""
    ts, points = jax.device_put((job.saves.times, mesh))
    return Ensemble(
        ts=ts,
        provenance=provenance_of(job, members, health),
        names=structure.component_names(names),
        structure=structure,
        mesh=points,
        ys=ys,
        status=stats.status,
        failed_at=stats.failed_at,
        steps=stats.steps,
        stiff=stats.stiff,
        event_times=stats.event_times,
        event_counts=stats.event_counts,
    )


def provenance_of(job: Job, members: Members, health: Health) -> Provenance:
    scheme = job.scheme
    made = Provenance.of(scheme.method, scheme.noise, getattr(job.draws, "key", None))
    counts = (health.switched, health.statuses.sum()) if scheme.detects_stiffness else None
    is_sampled = bool(scheme.roughness & (Roughness.UNREAD | Roughness.UNBOUNDED))
    return made.with_steps(scheme.tolerance, counts, not members.rows, is_sampled)

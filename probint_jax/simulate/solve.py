"""An ensemble of paths."""

from typing import Any

import jax.numpy as jnp

from ..engine import Job, PathCollector, run
from ..methods import RK4, Method
from ..model.problem import Problem
from ..noise import LocalError, Randomisation
from ..results import Ensemble, Provenance
from .health import report_health
from .memory import check_output_fits
from .prepare import prepare


def solve(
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
) -> Ensemble:
    """Solve `problem` many times over, with noise that shows the solver's error.

    It works under `jit`, `vmap`, `grad`, `jacfwd` and `hessian`. A member that fails is flagged
    and harms no other.

    Args:
        problem: The initial value problem.
        method: The one-step method.
        noise: How each step is randomised. None gives the deterministic method.
        dt: The step. Where it does not divide the span, the last step is short.
        mesh: In place of `dt`, the step times from one end of the span to the other.
        members: The ensemble's size. The default is the length of the `PerMember` axis, else
            100, or 1 without noise.
        key: An integer or a JAX key. Member i's path depends on it and on i alone.
        save_at: Any times in the span, in any order. The default is the whole mesh.
        progress: Whether to show a bar. By default a long run shows one in a terminal or a
            notebook.
    """
    job, chosen = prepare(
        problem, method, noise, dt=dt, mesh=mesh, members=members, key=key, save_at=save_at
    )
    structure = job.scheme.structure
    check_output_fits(job, chosen.size)
    health, _, (ys, status, failed_at) = run(job, PathCollector(structure), chosen, progress)
    report_health(health, noise, job.mesh.times)
    return Ensemble(
        ts=jnp.asarray(job.saves.times),
        provenance=provenance_of(job),
        names=structure.component_names(problem.names),
        structure=structure,
        ys=ys,
        mesh=jnp.asarray(job.mesh.times),
        status=status,
        failed_at=failed_at,
    )


def provenance_of(job: Job) -> Provenance:
    return Provenance.of(job.scheme.method, job.scheme.noise, getattr(job.draws, "key", None))

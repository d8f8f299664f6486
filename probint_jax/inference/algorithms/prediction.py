"""Paths under the posterior, each with its own parameters and its own solver noise."""

import dataclasses
import math
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from ...backend.bits import key_words
from ...checks import is_traced
from ...engine import (
    CounterDraws,
    Draws,
    GivenDraws,
    Health,
    Job,
    Members,
    PathCollector,
    draw_shapes,
    run,
)
from ...noise import LocalError
from ...results import Ensemble, Provenance
from ...simulate import Steps, check_output_fits, prepare, report_health
from ...stepping.mesh import fixed_times
from ..likelihoods.directions import SteeredDraws
from ..likelihoods.likelihood import Model, given_draws
from ..model.inverse import InverseProblem, on_example, problem_at
from ..model.priors import Parameters
from .keys import jax_key
from .target import Target, compiled


def predict(
    inverse: InverseProblem, target: Target, positions: np.ndarray, ts: Any, mesh: Any, key: Any
) -> Ensemble:
    """One member for each row of `positions`."""
    if key is None and target.model.noise is not None:
        raise ValueError("A prediction draws the solver's noise, so it needs a `key`, such as 0.")
    paths = _Paths(fixed_times(ts, "ts"), fixed_times(mesh, "mesh"))

    def describe(parameters: Parameters) -> Any:
        job = paths.job(target.model, parameters)
        check_output_fits(job, len(positions), job.scheme.structure)
        # No tracer may leave this function.
        scheme = jax.tree.map(lambda x: None if is_traced(x) else x, job.scheme)
        return scheme, problem_at(inverse.problem, parameters).names

    scheme, names = on_example(inverse, describe)
    words = key_words(0 if key is None else key)
    (ys, endings), times, points = compiled(paths, target, positions, words)(positions, words)
    health = Health.of(jax.tree.map(np.asarray, endings._replace(stiff=None)))
    structure, made = scheme.structure, Provenance.of(scheme.method, scheme.noise, words)
    if scheme.detects_stiffness:
        made = made.with_steps(None, (endings.stiff.sum(), np.array(len(positions))), False)
    # The parameters spread these paths, so noise that rounds away does not mislead.
    report_health(health._replace(faint=0 * health.faint), scheme, points)
    return Ensemble(
        ts=times,
        provenance=made,
        names=structure.component_names(names),
        structure=structure,
        ys=ys,
        mesh=points,
        status=endings.status,
        failed_at=endings.failed_at,
        steps=endings.steps,
        stiff=endings.stiff,
        event_times=endings.event_times,
        event_counts=endings.event_counts,
    )


@dataclasses.dataclass(frozen=True)
class _Paths:
    ts: tuple[float, ...] | None
    mesh: tuple[float, ...] | None

    def __call__(self, target: Target, positions: Array, words: Array) -> Any:
        def member(inputs: tuple[Array, Array]) -> Any:
            parameters, latent, _ = target.unpacked(inputs[0])
            job = self.job(target.model, parameters)
            if job.scheme.noise is not None:
                job = job._replace(draws=_draws(target.model, job, parameters, latent, inputs[1]))
            rows = run(job, PathCollector(job.scheme.structure), Members(1), watch=True)[2:]
            return jax.tree.map(lambda x: x[0], rows), job.saves.times, job.mesh.times

        keys = jax.random.split(jax_key(words), len(positions))
        rows, times, points = jax.lax.map(member, (positions, keys))
        return rows, times[0], points[0]

    def job(self, model: Model, parameters: Parameters) -> Job:
        """The calibration's own run, continued as far as the last time that is asked for."""
        problem = problem_at(model.problem, parameters)
        if self.mesh is not None:
            problem = eqx.tree_at(lambda x: x.span, problem, (problem.span[0], self.mesh[-1]))
        elif self.ts and not is_traced(problem.span[1]):
            start, end = problem.span[0], float(problem.span[1])
            last = (max if is_traced(start) or end >= start else min)(end, *self.ts)
            if last != end and model.mesh is not None:
                raise ValueError(
                    f"The calibration's mesh ends at {end:g}, but `ts` reaches {last:g}. "
                    "Give `predict` a longer `mesh`."
                )
            problem = eqx.tree_at(lambda x: x.span, problem, (start, last))
        steps = model.steps(problem) if self.mesh is None else Steps(mesh=self.mesh)
        moving = [dose.time for dose in problem.doses], problem.jumps
        if self.ts is None and is_traced(problem.span, moving if steps.are_fixed else ()):
            raise ValueError("The mesh moves with the parameters, so `predict` needs times `ts`.")
        return prepare(problem, model.method, model.noise, steps, key=0, save_at=self.ts)[0]


def _draws(model: Model, job: Job, parameters: Parameters, latent: Any, key: Array) -> Draws:
    """Fresh normals, except for those about which the data have told us something."""
    if job.walks:
        return _steered(model, job, parameters, key)
    count = sum(map(math.prod, draw_shapes(job)))
    fresh = given_draws(job, jax.random.normal(key, (count,)))
    if latent is not None:
        fitted = model.job(parameters)
        known, old, new = given_draws(fitted, latent), fitted.mesh.times, job.mesh.times
        steps = min(len(known.for_steps), len(fresh.for_steps))
        # A step's normals carry over for as long as the two meshes agree.
        same = jnp.cumprod(jnp.asarray(old[1 : steps + 1] == new[1 : steps + 1]))[:, None] == 1
        head = jnp.where(same, known.for_steps[:steps], fresh.for_steps[:steps])
        return GivenDraws(known.for_run, fresh.for_steps.at[:steps].set(head), fresh.for_bridges)
    if isinstance(model.noise, LocalError):
        belief, index = model.filtered(model.job(parameters), parameters), job.scheme.structure.size
        spread = jnp.sqrt(jnp.maximum(belief.covariance[index, index], 0))
        return dataclasses.replace(fresh, for_run=belief.mean[index] + spread * fresh.for_run)
    return fresh


def _steered(model: Model, job: Job, parameters: Parameters, key: Array) -> Draws:
    fitted, draws = model.job(parameters), CounterDraws.of(key)
    if not fitted.walks:
        return draws
    _, mean, covariance = model.integrated(fitted, parameters)
    spreads = jnp.stack([jnp.sqrt(covariance[0, 0]), jnp.ones_like(mean[0])])
    return SteeredDraws.along(draws, mean.at[1:].set(0), spreads)

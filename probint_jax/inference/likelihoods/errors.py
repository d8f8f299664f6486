"""The ways of treating the solver's error in a likelihood, and in the paths that it predicts."""

import functools
from dataclasses import dataclass
from typing import ClassVar

import jax
import jax.numpy as jnp
from jaxtyping import Array

from ...engine import GivenDraws
from ...noise import LocalError
from ..model.priors import Parameters
from . import direction, filtering
from .direction import PerGroup
from .model import ErrorModel, Model, unless_failed
from .solver import Simulate, Simulation, Solution, given_draws

STEPS_UNKNOWN = (
    "To a tolerance, or with events, `after_save` or doses that differ by group, the steps are not "
    'known beforehand. That rules out `marginalize="latent"`, and all noises but `LocalError` with '
    'numbers as its scale. Use that with "auto", or `noise=None`.'
)


@dataclass(frozen=True)
class Ignored(ErrorModel):
    """There is no noise, so the solution counts as exact."""

    def by_group(self, model: Model, p: Parameters, latent: Array | None) -> PerGroup:
        simulation = model.simulation(p)
        return model.log_density(p, simulation.structure, unless_failed(simulation.solved(latent)))

    def left_out(self, model: Model, p: Parameters, latent: Array | None) -> Array:
        simulation = model.simulation(p)
        return model.terms(p, simulation.structure, simulation.solved(latent).states)

    def path(
        self,
        model: Model,
        p: Parameters,
        latent: Array | None,
        key: Array,
        simulate: Simulate | None,
    ) -> Solution:
        return (simulate or model.simulator(p))(model.solver).solved(latent)


@dataclass(frozen=True)
class Latent(Ignored):
    """The normals behind the noise are unknowns, beside the parameters."""

    name: ClassVar = "latent"

    def path(
        self,
        model: Model,
        p: Parameters,
        latent: Array | None,
        key: Array,
        simulate: Simulate | None,
    ) -> Solution:
        if simulate is None or latent is None:
            return super().path(model, p, latent, key, None)
        simulation = simulate(model.solver)
        fresh = _normals(simulation, key)
        carry = functools.partial(_carried_over, model.simulation(p), simulation)
        return simulation.solved(
            jax.vmap(carry)(latent.reshape(len(fresh), -1), fresh).ravel(), True
        )


@dataclass(frozen=True)
class KalmanFilter(ErrorModel):
    """An extended Kalman filter integrates the noise out, step by step.

    If it `takes_few_rows`, `observe` gives the same for a time on its own as in the series.
    """

    takes_few_rows: bool = False
    name: ClassVar = "filter"

    def by_group(self, model: Model, p: Parameters, latent: Array | None) -> PerGroup:
        return filtering.run_filter(*model.filter_inputs(p, self.takes_few_rows)).log_likelihood

    def left_out(self, model: Model, p: Parameters, latent: Array | None) -> Array:
        return filtering.left_out(*model.filter_inputs(p, self.takes_few_rows))

    def path(
        self,
        model: Model,
        p: Parameters,
        latent: Array | None,
        key: Array,
        simulate: Simulate | None,
    ) -> Solution:
        simulation = (simulate or model.simulator(p))(model.solver)
        fresh = _normals(simulation, key)
        if isinstance(model.solver.noise, LocalError):  # The data tell of its run-long factor.
            belief = filtering.run_filter(*model.filter_inputs(p, self.takes_few_rows))
            index = simulation.structure.size
            spread = jnp.sqrt(jnp.maximum(belief.covariance[index, index], 0))
            fresh = fresh.at[0, 0].set(belief.mean[index] + spread * fresh[0, 0])
        return simulation.solved(fresh.ravel(), records_noise=True)


@dataclass(frozen=True)
class Direction(ErrorModel):
    """The noise is integrated out along the global error, which a second, better solve measures."""

    name: ClassVar = "filter"

    def by_group(self, model: Model, p: Parameters, latent: Array | None) -> PerGroup:
        pair = model.with_error(model.simulator(p))
        return model.integrated(p, model.simulation(p).structure, *pair).log_likelihood

    def left_out(self, model: Model, p: Parameters, latent: Array | None) -> Array:
        pair, structure = model.with_error(model.simulator(p)), model.simulation(p).structure
        centre, error = map(unless_failed, pair)
        return direction.left_out(
            lambda z: model.terms(p, structure, centre + z[..., None, None] * error),
            model.integrated(p, structure, *pair),
        )

    def path(
        self,
        model: Model,
        p: Parameters,
        latent: Array | None,
        key: Array,
        simulate: Simulate | None,
    ) -> Solution:
        pair = model.with_error(model.simulator(p))
        _, mean, precision = model.integrated(p, model.simulation(p).structure, *pair)
        z = mean + jax.random.normal(key, mean.shape) / jnp.sqrt(precision)
        return _along_error(*(model.with_error(simulate) if simulate else pair), z)


def fresh_path(model: Model, key: Array, simulate: Simulate) -> Solution:
    """A path whose noise no data have told of."""
    simulation = simulate(model.solver)
    if model.solver.noise is None:
        return simulation.solved()
    if not simulation.job.has_own_steps:
        return simulation.solved(_normals(simulation, key).ravel(), records_noise=True)
    if not direction.has_one_direction(model.solver.noise):
        raise ValueError(STEPS_UNKNOWN)
    return _along_error(
        *model.with_error(simulate), jax.random.normal(key, model.values.shape[:-2])
    )


def _normals(simulation: Simulation, key: Array) -> Array:
    return jax.random.normal(key, (simulation.groups or 1, simulation.normals))


def _along_error(plain: Solution, error: Solution, z: PerGroup) -> Solution:
    pairs = zip(plain.stats.event_times, error.stats.event_times, strict=True)
    times = tuple(x + z[..., None] * jnp.nan_to_num(change) for x, change in pairs)
    is_ok = plain.stats.status == 0
    worse = jax.tree.map(functools.partial(jnp.where, is_ok), error.stats[:2], plain.stats[:2])
    stats = plain.stats._replace(status=worse[0], failed_at=worse[1], event_times=times)
    return Solution(plain.states + z[..., None, None] * error.states, stats)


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

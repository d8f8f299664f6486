"""The likelihood with what a Gauss–Newton search needs, from a solve of adjustable effort."""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from ...backend import Count, Flag, Scalar
from ...simulate.steady import loosened
from ..model.measurement import Statistics
from ..model.priors import Parameters
from .direction import PerGroup
from .model import Model, unless_failed
from .solver import Simulation, Solution, refinement


class Effort(NamedTuple):
    """How hard a solve to a tolerance tries.

    Attributes:
        is_rough: Whether to leave the solver's error out, and to loosen a tight tolerance.
        most_steps: A point that needs more counts as impossible.
        tightening: Otherwise, what the tolerances are divided by.
    """

    is_rough: Flag | np.bool_ = np.False_
    most_steps: Count | np.int32 = np.int32(2**30)
    tightening: Count | np.int32 = np.int32(1)


class Cost(NamedTuple):
    """The `work` of the slowest group's solve, and whether the explicit method has given up on one.

    Its unit is about a tenth of a microsecond.
    """

    work: Scalar
    is_stiff: Flag


# The solve that the user has asked for.
EXACT = Effort()
# A rough solve may have this relative tolerance.
ROUGH = 1e-5


def has_information(model: Model, parameters: Parameters) -> bool:
    """Whether the data have a Fisher matrix that a Gauss–Newton search can use.

    On a mesh the solver's noise is part of the model, so with noise that matrix would mislead.
    """
    if model.solver.has_fixed_steps and model.solver.noise is not None:
        return False
    structure = model.simulation(parameters).job.scheme.structure
    states = jnp.ones((*model.values.shape[:-1], structure.size), structure.dtype)
    measurement = model.measurement(structure.unflatten(states), parameters)
    return measurement.statistics(jnp.asarray(model.values)) is not None


def informed(
    model: Model, parameters: Parameters, effort: Effort
) -> tuple[PerGroup, Statistics, Cost]:
    """Each group's log-likelihood, with the data's statistics at the plain solution."""
    with loosened(jnp.where(effort.is_rough, 1e3, 1)) as steps_to_rest:
        simulation = model.simulation(parameters, dataclasses.replace(model.solver, noise=None))
    structure = simulation.job.scheme.structure
    if model.solver.has_fixed_steps:
        plain = simulation.solved()
    elif model.solver.noise is None:
        plain = _solved(simulation, _loosening(simulation, effort), effort.most_steps)
    else:
        plain, error = _with_error(simulation, effort)
    states = unless_failed(plain)
    if model.solver.noise is None:
        value = model.log_density(parameters, structure, states)
    else:
        scaled = model.with_scale(structure, error)
        value = model.integrated(parameters, structure, plain, scaled).log_likelihood
    stiff = plain.stats.stiff
    steps = plain.stats.steps.max() + sum(steps_to_rest) / (model.groups or 1)
    work = (steps + 30.0) * (structure.size + 6)
    cost = Cost(work, jnp.array(False) if stiff is None else stiff.any())
    return value, model.statistics(parameters, structure, states), cost


def fisher_matrix(
    slopes: Float[Array, "*data parameters"], weights: Float[Array, "*data"]
) -> Float[Array, "parameters parameters"]:
    """The Fisher matrix of some data, from the `slopes` and the `weights` of their `Statistics`."""
    slopes, weights = slopes.reshape(weights.size, slopes.shape[-1]), weights.reshape(-1, 1)
    rows = jnp.where(weights > 0, slopes * jnp.sqrt(weights), 0)
    return jnp.matmul(rows.T, rows, precision="highest")


def _loosening(simulation: Simulation, effort: Effort) -> Scalar:
    """The factor by which `effort` lengthens or shortens the steps."""
    scheme = simulation.job.scheme
    assert scheme.tolerance is not None
    factor = jnp.clip(ROUGH / scheme.tolerance.rtol, 1, 100)
    return jnp.where(effort.is_rough, factor, 1 / effort.tightening) ** (1 / scheme.error_power)


def _solved(simulation: Simulation, ratio: Scalar, most_steps: Count | np.int32) -> Solution:
    return simulation._replace(job=simulation.job.with_effort(ratio, most_steps)).solved()


def _with_error(simulation: Simulation, effort: Effort) -> tuple[Solution, Solution]:
    """The solution without noise, and its error as estimated by a tighter solve.

    Unlike `Solver.with_error` it solves in turn, so that a rough evaluation pays for one solve.
    """
    ratio, removed = refinement(simulation)
    ratios = _loosening(simulation, effort) * jnp.array([1, ratio])
    limits = jnp.stack([effort.most_steps, jnp.where(effort.is_rough, 0, np.int32(2**30))])
    both = lax.map(lambda x: _solved(simulation, *x), (ratios, limits))
    plain, better = (jax.tree.map(lambda x, i=i: x[i], both) for i in range(2))

    def chosen(rough: Array, fine: Array) -> Array:
        return jnp.where(effort.is_rough, rough, fine)

    better = jax.tree.map(chosen, plain, better)
    return plain, better._replace(states=(better.states - plain.states) / removed)

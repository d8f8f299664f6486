"""The likelihood with what a Gauss–Newton search needs, from a solve of adjustable accuracy."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, PyTree

from ...backend import Count, Flag, Scalar
from ...simulate.steady import loosened
from ..model.endpoint import Endpoint
from ..model.measurement import Measurement
from ..model.priors import Parameters
from .direction import PerGroup
from .model import Model, unless_failed
from .solver import Simulation, Solution, refinement


class Accuracy(NamedTuple):
    """How hard a solve to a tolerance tries.

    Attributes:
        is_rough: Whether to leave the solver's error out, and to loosen a tight tolerance.
        max_steps: A point that needs more counts as impossible.
        tightening: Otherwise, what the tolerances are divided by.
        is_plain: Whether to leave the solver's error out, at any tolerance.
    """

    is_rough: Flag | np.bool_ = np.False_
    max_steps: Count | np.int32 = np.int32(2**30)
    tightening: Count | np.int32 = np.int32(1)
    is_plain: Flag | np.bool_ = np.False_


class Cost(NamedTuple):
    """The `work` of the slowest group's solve, and whether the explicit method has given up on one.

    Its unit is about a tenth of a microsecond.
    """

    work: Scalar
    is_stiff: Flag


# The solve that the user has asked for.
EXACT = Accuracy()
# A rough solve may have this relative tolerance.
ROUGH = 1e-5


def has_gauss_newton(model: Model) -> bool:
    """On a mesh the solver's noise is part of the model, so the data's curvature would mislead."""
    return not model.solver.has_fixed_steps or model.solver.noise is None


def has_information(model: Model, parameters: Parameters) -> bool:
    """Whether the data have a Fisher matrix, at least roughly, that a search can use."""
    if not has_gauss_newton(model):
        return False
    structure = model.simulation(parameters).job.scheme.structure
    states = jnp.ones((*model.values.shape[:-1], structure.size), structure.dtype)
    measurement = model.measurement(structure.unflatten(states), parameters)
    return measurement.statistics(jnp.asarray(model.values)) is not None


def informed(
    model: Model, parameters: Parameters, accuracy: Accuracy, only_steers: bool
) -> tuple[PerGroup, Measurement, Cost]:
    """Each group's log-likelihood, with the data's distribution at the plain solution.

    `only_steers` is as for a `Tolerance`.
    """
    factor = jnp.where(accuracy.is_rough, 1e3, 1)
    with loosened(accuracy.max_steps, factor, only_steers) as steps_to_rest:
        simulation = model.simulation(parameters, dataclasses.replace(model.solver, noise=None))
    structure = simulation.job.scheme.structure
    if model.solver.has_fixed_steps:
        plain = simulation.solved()
    elif model.solver.noise is None:
        plain = _solved(
            simulation, _loosening(simulation, accuracy), accuracy.max_steps, only_steers
        )
    else:
        plain, error = _with_error(simulation, accuracy, only_steers)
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
    return value, model.measurement(structure.unflatten(states), parameters), cost


def gauss_newton(
    model: Model,
    function: Callable[[Array], tuple[Array, Measurement, PyTree]],
    x: Array,
    is_exact: bool,
) -> tuple[Array, Array, PyTree]:
    """The gradient of `function`'s value at `x`, the data's information, and its last result.

    The information is Fisher's matrix. If it `is_exact` it is each group's, and a family that has
    none in closed form gives the Hessian of its log density, with its parameters linear in `x`.
    """
    values = jnp.asarray(model.values)

    def differentiated(x: Array) -> tuple[tuple, tuple]:
        value, measurement, rest = function(x)
        known, others = list[Any](), []
        for endpoint, own in measurement.parts(values):
            if endpoint.has_exact_fisher or not is_exact:
                known.append(endpoint.statistics(own))
            else:
                others.append((endpoint, own))
        numbers = [eqx.filter(endpoint, eqx.is_inexact_array) for endpoint, _ in others]
        return (value, [x.values for x in known], numbers), (
            [x.weights for x in known],
            others,
            rest,
        )

    (gradient, jacobians, tangents), (weights, others, rest) = jax.jacfwd(
        differentiated, has_aux=True
    )(x)
    fisher = jax.vmap(_fisher_matrix, in_axes=1) if is_exact else _fisher_matrix
    hessians = [_hessians(a, b, own, x) for (a, b), own in zip(others, tangents, strict=True)]
    return gradient, functools.reduce(jnp.add, [*map(fisher, jacobians, weights), *hessians]), rest


def _fisher_matrix(
    jacobian: Float[Array, "*data parameters"], weights: Float[Array, "*data"]
) -> Float[Array, "parameters parameters"]:
    jacobian, weights = jacobian.reshape(weights.size, jacobian.shape[-1]), weights.reshape(-1, 1)
    rows = jnp.where(weights > 0, jacobian * jnp.sqrt(weights), 0)
    return jnp.matmul(rows.T, rows, precision="highest")


def _hessians(endpoint: Endpoint, values: Array, jacobians: Endpoint, x: Array) -> Array:
    """Each group's Hessian of minus a log density, whose numbers have these `jacobians`."""

    def potential(move: Array) -> PerGroup:
        changes = jax.tree.map(lambda j: jnp.where(jnp.isfinite(j), j, 0) @ move, jacobians)
        return -eqx.apply_updates(endpoint, changes).log_densities(values).sum((-2, -1))

    return jax.jacfwd(jax.jacfwd(potential))(jnp.zeros_like(x))


def _loosening(simulation: Simulation, accuracy: Accuracy) -> Scalar:
    """The factor by which `accuracy` lengthens or shortens the steps."""
    scheme = simulation.job.scheme
    assert scheme.tolerance is not None
    factor = jnp.clip(ROUGH / scheme.tolerance.rtol, 1, 100)
    return jnp.where(accuracy.is_rough, factor, 1 / accuracy.tightening) ** (1 / scheme.error_power)


def _solved(
    simulation: Simulation, ratio: Scalar, max_steps: Count | np.int32, only_steers: bool
) -> Solution:
    job = simulation.job.shortened(ratio).with_effort(max_steps, only_steers)
    return simulation._replace(job=job).solved()


def _with_error(
    simulation: Simulation, accuracy: Accuracy, only_steers: bool
) -> tuple[Solution, Solution]:
    """The solution without noise, and its error as estimated by a tighter solve.

    Unlike `Solver.with_error` it solves in turn, so that a rough evaluation pays for one solve.
    """
    ratio, removed = refinement(simulation)
    ratios = _loosening(simulation, accuracy) * jnp.array([1, ratio])
    is_plain = accuracy.is_rough | accuracy.is_plain
    limits = jnp.stack([accuracy.max_steps, jnp.where(is_plain, 0, np.int32(2**30))])
    both = lax.map(lambda x: _solved(simulation, x[0], x[1], only_steers), (ratios, limits))
    plain, better = (jax.tree.map(lambda x, i=i: x[i], both) for i in range(2))

    def chosen(rough: Array, fine: Array) -> Array:
        return jnp.where(is_plain, rough, fine)

    better = jax.tree.map(chosen, plain, better)
    return plain, better._replace(states=(better.states - plain.states) / removed)

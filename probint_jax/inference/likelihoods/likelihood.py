"""The likelihood of the parameters, with the solver's noise integrated out or as an unknown."""

import dataclasses
import functools
import math
from collections.abc import Callable, Mapping
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PyTree

from ...backend.staging import Packed, Staged, moved_only
from ...checks import instance, is_traced, real_number
from ...engine import GivenDraws, Job, Members, PathCollector, draw_shapes, run
from ...methods import RK4, Method
from ...model.state import Structure
from ...noise import LocalError, Randomisation
from ...simulate import Steps, prepare
from ...stepping.mesh import decimal, fixed_times
from ...stepping.status import Status
from ..model.inverse import (
    LATENT,
    InverseProblem,
    Parameters,
    example_parameters,
    on_example,
    problem_at,
)
from ..model.measurement import (
    Measurement,
    NormalForm,
    filter_obstacle,
    measurement_of,
    trial_states,
)
from .filtering import Belief, run_filter

# Above this many components the filter's Jacobians cost more than sampling the noise does.
MOST_FILTERED = 32


class Model(eqx.Module):
    """An inverse problem with its solver. New data at the same times need no new compilation.

    Attributes:
        takes_one_row: Whether `observe` gives the same for a time on its own as in the series.
    """

    problem: Callable[..., Any]
    observe: Callable[..., Any]
    values: Float[Array, "times columns"]
    method: Method
    noise: Randomisation | None
    ts: tuple[float, ...] = eqx.field(static=True)
    dt: float | None = eqx.field(static=True)
    mesh: tuple[float, ...] | None = eqx.field(static=True)
    marginalize: str | None = eqx.field(static=True, default=None)
    latent_size: int = eqx.field(static=True, default=0)
    takes_one_row: bool = eqx.field(static=True, default=False)

    def job(self, parameters: Parameters) -> Job:
        problem, steps = problem_at(self.problem, parameters), Steps(self.dt, self.mesh)
        return prepare(problem, self.method, self.noise, steps, key=0, save_at=self.ts)[0]

    def log_likelihood(self, parameters: Parameters, latent: Array | None) -> Array:
        """It is −∞ where the solve fails, and its derivatives there are zero."""
        function, constants = Staged.of(self._unguarded, parameters, latent)
        return _finite_or_impossible(function, (constants, parameters, latent))

    def measurement(self, y: PyTree, parameters: Parameters) -> Measurement:
        shape = len(jax.tree.leaves(y)[0]), self.values.shape[1]
        return measurement_of(self.observe, y, parameters, shape)

    def filtered(self, parameters: Parameters) -> Belief:
        job, values = self.job(parameters), jnp.asarray(self.values)
        structure = job.scheme.structure
        form_at = functools.partial(self.form_of_row, parameters, structure)
        return run_filter(job, form_at, ~jnp.isnan(values))

    def form_of_row(self, p: Parameters, structure: Structure, row: Array, x: Array) -> NormalForm:
        pick = functools.partial(jax.lax.dynamic_index_in_dim, index=row)
        values = pick(self.values) if self.takes_one_row else jnp.asarray(self.values)
        y = structure.unflatten(jnp.broadcast_to(x, (len(values), len(x))))
        form = self.measurement(y, p).normal_form(values)
        return jax.tree.map(
            lambda part: (part if self.takes_one_row else pick(part))[0].astype(x.dtype), form
        )

    def _unguarded(self, parameters: Parameters, latent: Array | None) -> Array:
        if self.marginalize == "filter":
            return self.filtered(parameters).log_likelihood
        job = self.job(parameters)
        if latent is not None:
            job = job._replace(draws=given_draws(job, latent))
        *_, ys, (status, *_) = run(job, PathCollector(job.scheme.structure), Members(1))
        y = jax.tree.map(lambda x: x[0], ys)
        value = self.measurement(y, parameters).log_density(jnp.asarray(self.values))
        return jnp.where((status[0] == Status.OK) & job.saves.valid.all(), value, -jnp.inf)


def given_draws(job: Job, latent: Array) -> GivenDraws:
    shapes = draw_shapes(job)
    parts = jnp.split(latent, np.cumsum([math.prod(shape) for shape in shapes])[:-1])
    return GivenDraws(*map(jnp.reshape, parts, shapes))


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _finite_or_impossible(function: Callable[..., Array], inputs: Any) -> Array:
    return _or_impossible(function(*inputs))


def _or_impossible(value: Array) -> Array:
    return jnp.where(jnp.isfinite(value), value, -jnp.inf)


@functools.partial(_finite_or_impossible.defjvp, symbolic_zeros=True)
def _finite_or_impossible_jvp(function: Callable[..., Array], primals: Any, tangents: Any) -> Any:
    # Masking on both sides of the linear map keeps its NaN out of forward and reverse mode.
    of_moved, inputs, directions = moved_only(lambda x: function(*x), *primals, *tangents)
    value, linear = jax.linearize(of_moved, *inputs)
    ok = jnp.isfinite(value)
    change = linear(*(jnp.where(ok, x, 0) for x in directions))
    return _or_impossible(value), jnp.where(ok, change, 0)


def model_of(
    inverse: InverseProblem, method: Any, noise: Any, dt: Any, mesh: Any, marginalize: str
) -> Model:
    """Check the arguments, and settle how the solver's noise is handled."""
    instance(inverse, InverseProblem, "inverse", "`InverseProblem(problem, priors, observe, data)`")
    if marginalize not in ("auto", "filter", "latent"):
        raise ValueError(
            f'`marginalize` must be "auto", "filter" or "latent", not {marginalize!r}.'
        )
    if dt is None and mesh is None:
        raise ValueError("Give either `dt`, the step, or `mesh`, an array of step times.")
    if is_traced(dt, mesh):
        raise TypeError("A likelihood's `dt` or `mesh` cannot be traced. Pass plain numbers.")
    model = Model(
        inverse.problem,
        inverse.observe,
        inverse.data.values,  # type: ignore[arg-type]
        method,
        noise,
        tuple(inverse.data.ts.tolist()),
        None if dt is None else decimal(real_number(dt, "dt")),
        fixed_times(mesh, "mesh"),
    )

    def sizes(parameters: Parameters) -> tuple[Structure, int]:
        job = model.job(parameters)
        return job.scheme.structure, sum(map(math.prod, draw_shapes(job)))

    structure, latent_size = on_example(inverse, sizes)
    if noise is None:
        return model
    if marginalize == "filter" or (marginalize == "auto" and structure.size <= MOST_FILTERED):
        with jax.core.eval_context():
            obstacle = _obstacle(inverse, model, structure)
            if obstacle is None:
                one_row = _takes_one_row(inverse, model, structure)
                return dataclasses.replace(model, marginalize="filter", takes_one_row=one_row)
        if marginalize == "filter":
            raise ValueError(f'The filter does not apply: {obstacle}. Use `marginalize="latent"`.')
    return dataclasses.replace(model, marginalize="latent", latent_size=latent_size)


def _obstacle(inverse: InverseProblem, model: Model, structure: Structure) -> str | None:
    if not getattr(model.noise, "is_normal", False):
        return f"{type(model.noise).__name__} does not add normal noise"

    def form_at(y: PyTree) -> NormalForm | None:
        measurement = model.measurement(y, example_parameters(inverse.priors))
        return measurement.normal_form(jnp.asarray(model.values))

    return filter_obstacle(form_at, structure, len(model.ts))


def _takes_one_row(inverse: InverseProblem, model: Model, structure: Structure) -> bool:
    """If so the filter's cost is linear in the times. It is not if `observe` holds covariates."""

    def both(states: Array) -> Any:
        p, values = example_parameters(inverse.priors), jnp.asarray(model.values)
        alone = dataclasses.replace(model, takes_one_row=True).form_of_row
        rows = jax.vmap(functools.partial(alone, p, structure))(jnp.arange(len(states)), states)
        return rows, model.measurement(structure.unflatten(states), p).normal_form(values)

    try:
        rows, series = jax.jit(both)(trial_states(structure, len(model.ts))[0])
    except (TypeError, ValueError, IndexError):
        return False
    return bool(np.allclose(rows, series, rtol=1e-5, atol=0))


class LogLikelihood:
    """A pure function of the dict of parameters.

    Attributes:
        marginalize: `"filter"`, `"latent"`, or None without noise.
        latent_size: Under `"latent"`, the dict also needs `"solver_noise"`: a vector of this
            length, whose prior is standard normal.
    """

    def __init__(self, model: Model) -> None:
        self._model = model
        self.marginalize, self.latent_size = model.marginalize, model.latent_size

    def __call__(self, parameters: Mapping[str, Any]) -> Array:
        arrays = {name: jnp.asarray(value) * 1.0 for name, value in parameters.items()}
        latent = arrays.pop(LATENT, None)
        expected = (self.latent_size,) if self.marginalize == "latent" else None
        if (given := getattr(latent, "shape", None)) != expected:
            raise ValueError(
                f"With marginalize={self.marginalize!r}, the shape of {LATENT!r} among the "
                f"parameters must be {expected}, but is {given}. Under 'latent', sample it from a "
                "standard normal along with the others; otherwise leave it out."
            )
        return _evaluate(Packed.of(self._model), arrays, latent)

    def __repr__(self) -> str:
        return f"LogLikelihood(marginalize={self.marginalize!r}, latent_size={self.latent_size})"


@jax.jit
def _evaluate(model: Packed, parameters: Parameters, latent: Array | None) -> Array:
    return model.tree.log_likelihood(parameters, latent)


def log_likelihood(
    inverse: InverseProblem,
    *,
    method: Method = RK4(),
    noise: Randomisation | None = LocalError(),
    dt: Any = None,
    mesh: Any = None,
    marginalize: str = "auto",
) -> LogLikelihood:
    """The log-likelihood as a pure function of the parameter dict, for samplers and optimisers.

    It is −∞, with zero gradient, where the solve fails. The arguments are those of `calibrate`.
    The result's `marginalize` says how the solver's noise is handled. Under `"latent"` the dict
    also needs `"solver_noise"`, a standard normal vector of the result's `latent_size`.
    """
    return LogLikelihood(model_of(inverse, method, noise, dt, mesh, marginalize))

"""The likelihood of the parameters, with the solver's noise integrated out or as an unknown."""

import dataclasses
import functools
import math
from collections.abc import Callable, Mapping

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import ClosedJaxpr
from jaxtyping import Array, Float, PyTree

from ...backend import Real, Times, row_of
from ...backend.programs import Packed, jit_while_used
from ...backend.staging import Staged, moved_only
from ...checks import instance, is_traced, real_number
from ...engine import CounterDraws, GivenDraws, Job, Members, PathCollector, draw_shapes, run
from ...methods import RK4, Method
from ...model.problem import Problem
from ...model.state import Structure
from ...noise import LocalError, Randomisation
from ...simulate import Steps, prepare
from ...stepping.mesh import decimal, fixed_times
from ...stepping.status import Status
from ..model.gaps import with_finite_slopes
from ..model.inverse import (
    LATENT,
    InverseProblem,
    on_example,
    problem_at,
)
from ..model.measurement import Measurement, NormalForm, measurement_of
from ..model.priors import Parameters, constrained, typical_draws
from ..model.structure import FEW_ROWS, filter_obstacle, treats_rows_alike
from .directions import Integral, SteeredDraws, integrate
from .filtering import Belief, run_filter

# Above this many components the filter's Jacobians cost more than sampling the noise does.
MOST_FILTERED = 32


class Model(eqx.Module):
    """An inverse problem with its solver. New data at the same times need no new compilation.

    Attributes:
        tolerances: The keywords of `solve` that bound the steps, if no `dt` or `mesh` fixes them.
        step_count: For a span that moves with the parameters, the equal steps in place of `dt`.
        takes_few_rows: Whether `observe` gives the same for a time on its own as in the series.
    """

    problem: Callable[[Parameters], Problem]
    observe: Callable[[PyTree, Parameters], PyTree]
    values: Float[Array, "times columns"]
    method: Method | None
    noise: Randomisation | None
    tolerances: Steps
    ts: tuple[float, ...] = eqx.field(static=True)
    dt: float | None = eqx.field(static=True)
    mesh: tuple[float, ...] | None = eqx.field(static=True)
    has_gaps: bool = eqx.field(static=True)
    step_count: int | None = eqx.field(static=True, default=None)
    marginalize: str | None = eqx.field(static=True, default=None)
    latent_size: int = eqx.field(static=True, default=0)
    takes_few_rows: bool = eqx.field(static=True, default=False)

    def steps(self, problem: Problem) -> Steps:
        if self.step_count is None:
            return self.tolerances._replace(dt=self.dt, mesh=self.mesh)
        return Steps(mesh=jnp.linspace(*problem.span, self.step_count + 1))

    def job(self, parameters: Parameters) -> Job:
        problem = problem_at(self.problem, parameters)
        return prepare(
            problem, self.method, self.noise, self.steps(problem), key=0, save_at=self.ts
        )[0]

    def log_likelihood(self, parameters: Parameters, latent: Array | None) -> Array:
        """It is −∞ where the solve fails, and its derivatives there are zero."""
        function, constants = Staged.of(self._unguarded, parameters, latent)
        return _finite_or_impossible(function, (constants, parameters, latent))

    def measurement(self, y: PyTree, parameters: Parameters) -> Measurement:
        shape = len(jax.tree.leaves(y)[0]), self.values.shape[1]
        return measurement_of(self.observe, y, parameters, shape)

    def filtered(self, job: Job, parameters: Parameters) -> Belief:
        form_at = functools.partial(self._form_of_row, parameters, job.scheme.structure)
        return run_filter(job, form_at, ~jnp.isnan(jnp.asarray(self.values)))

    def integrated(self, job: Job, parameters: Parameters) -> Integral:
        """For a member that walks."""
        draws, dtype = CounterDraws.of(0), job.scheme.structure.dtype

        def path(weights: Array) -> PyTree:
            return _path(
                job._replace(draws=SteeredDraws.along(draws, weights, jnp.zeros(2, dtype)))
            )

        return integrate(path, functools.partial(self._log_density, parameters), dtype)

    def form(self, p: Parameters, structure: Structure, states: Array, values: Array) -> NormalForm:
        return self._safely(
            lambda x: self.measurement(structure.unflatten(x), p).normal_form(values), states
        )

    def _form_of_row(self, p: Parameters, structure: Structure, row: Array, x: Array) -> NormalForm:
        values = jnp.asarray(self.values)
        if self.takes_few_rows:
            values, row = jnp.tile(row_of(values, row), (FEW_ROWS, 1)), jnp.int32(0)
        form = self.form(p, structure, jnp.broadcast_to(x, (len(values), len(x))), values)
        return jax.tree.map(lambda part: row_of(part, row).astype(x.dtype), form)

    def _log_density(self, parameters: Parameters, y: PyTree) -> Array:
        values = jnp.asarray(self.values)
        density = self._safely(lambda y: self.measurement(y, parameters).log_density(values), y)
        has_failed = sum(jnp.isnan(x).sum() for x in jax.tree.leaves(y)) > 0
        return jnp.where(has_failed, -jnp.inf, density)

    def _safely(self, function: Callable[[PyTree], PyTree], y: PyTree) -> PyTree:
        return with_finite_slopes(function, y) if self.has_gaps else function(y)

    def _unguarded(self, parameters: Parameters, latent: Array | None) -> Array:
        job = self.job(parameters)
        if self.marginalize == "filter":
            return (self.integrated if job.walks else self.filtered)(job, parameters).log_likelihood
        if latent is not None:
            job = job._replace(draws=given_draws(job, latent))
        return self._log_density(parameters, _path(job))


def _path(job: Job) -> PyTree:
    """One member's saved states, which are all NaN if it fails anywhere."""
    *_, ys, endings = run(job, PathCollector(job.scheme.structure), Members(1))
    return jax.tree.map(lambda x: jnp.where(endings.status[0] == Status.OK, x[0], jnp.nan), ys)


def given_draws(job: Job, latent: Array) -> GivenDraws:
    shapes = draw_shapes(job)
    parts = jnp.split(latent, np.cumsum([math.prod(shape) for shape in shapes])[:-1])
    return GivenDraws(*map(jnp.reshape, parts, shapes))


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _finite_or_impossible(function: Callable[..., Array], inputs: tuple) -> Array:
    return _or_impossible(function(*inputs))


def _or_impossible(value: Array) -> Array:
    return jnp.where(jnp.isfinite(value), value, -jnp.inf)


@functools.partial(_finite_or_impossible.defjvp, symbolic_zeros=True)
def _finite_or_impossible_jvp(
    function: Callable[..., Array], primals: tuple, tangents: tuple
) -> tuple[Array, Array]:
    # Masking on both sides of the linear map keeps its NaN out of forward and reverse mode.
    of_moved, inputs, directions = moved_only(lambda x: function(*x), *primals, *tangents)
    value, linear = jax.linearize(of_moved, *inputs)
    ok = jnp.isfinite(value)
    change = linear(*(jnp.where(ok, x, 0) for x in directions))
    return _or_impossible(value), jnp.where(ok, change, 0)


def model_of(
    inverse: InverseProblem,
    method: Method | None,
    noise: Randomisation | None,
    steps: Steps,
    marginalize: str,
) -> Model:
    """Check the arguments, and settle how the solver's noise is handled."""
    instance(inverse, InverseProblem, "inverse", "`InverseProblem(problem, priors, observe, data)`")
    if marginalize not in ("auto", "filter", "latent"):
        raise ValueError(
            f'`marginalize` must be "auto", "filter" or "latent", not {marginalize!r}.'
        )
    if is_traced(steps.dt, steps.mesh):
        raise TypeError("A likelihood's `dt` or `mesh` cannot be traced. Pass plain numbers.")
    dt = None if steps.dt is None else decimal(real_number(steps.dt, "dt"))
    model = Model(
        inverse.problem,
        inverse.observe,
        inverse.data.values,  # type: ignore[arg-type]
        method or (RK4() if steps.are_fixed else None),
        noise,
        steps._replace(dt=None, mesh=None),
        tuple(inverse.data.ts.tolist()),
        dt,
        fixed_times(steps.mesh, "mesh"),
        bool(np.isnan(inverse.data.values).any()),
        _step_count(inverse, dt),
    )
    if noise is None:
        on_example(inverse, model.job)
        return model
    return on_example(inverse, functools.partial(_with_noise, model, marginalize))


def _step_count(inverse: InverseProblem, dt: float | None) -> int | None:
    """Enough steps that they are no longer than `dt` for 99% of the prior."""
    if (
        dt is None
        or dt <= 0
        or not on_example(inverse, lambda p: is_traced(problem_at(inverse.problem, p).span))
    ):
        return None

    def length(free: Array) -> Array:
        start, end = problem_at(inverse.problem, constrained(inverse.priors, free)[0]).span
        return jnp.abs(end - start)

    with jax.core.eval_context():
        longest = np.nanquantile(jax.jit(jax.vmap(length))(typical_draws(inverse.priors)), 0.99)
    return max(math.ceil(longest / dt), 1)


def _with_noise(model: Model, marginalize: str, parameters: Parameters) -> Model:
    job = model.job(parameters)
    if job.walks:
        if marginalize == "latent" or not isinstance(model.noise, LocalError):
            raise ValueError(
                "To a tolerance, or with events or `after_save`, the steps are not known "
                'beforehand. That rules out `marginalize="latent"` and noises of a fixed scale. '
                'Use `marginalize="auto"`, with the default noise or `noise=None`.'
            )
        return dataclasses.replace(model, marginalize="filter")
    structure = job.scheme.structure
    if marginalize == "filter" or (marginalize == "auto" and structure.size <= MOST_FILTERED):
        obstacle = _obstacle(model, parameters, structure)
        if obstacle is None:
            is_alike = treats_rows_alike(
                functools.partial(_traced, model, parameters, structure), len(model.ts)
            )
            return dataclasses.replace(model, marginalize="filter", takes_few_rows=is_alike)
        if marginalize == "filter":
            raise ValueError(f'The filter does not apply: {obstacle}. Use `marginalize="latent"`.')
    latent_size = sum(map(math.prod, draw_shapes(job)))
    return dataclasses.replace(model, marginalize="latent", latent_size=latent_size)


def _obstacle(model: Model, parameters: Parameters, structure: Structure) -> str | None:
    if not getattr(model.noise, "is_normal", False):
        return f"{type(model.noise).__name__} does not add normal noise"

    def form_at(y: PyTree) -> NormalForm | None:
        return model.measurement(y, parameters).normal_form(jnp.asarray(model.values))

    return filter_obstacle(form_at, structure, model.values.shape)


def _traced(model: Model, parameters: Parameters, structure: Structure, rows: int) -> ClosedJaxpr:
    kinds = [
        jax.ShapeDtypeStruct((rows, n), structure.dtype)
        for n in (structure.size, model.values.shape[1])
    ]
    return jax.make_jaxpr(lambda p, *x: model.form(p, structure, *x))(parameters, *kinds)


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

    def __call__(self, parameters: Mapping[str, Times]) -> Array:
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


@jit_while_used
def _evaluate(model: Packed, parameters: Parameters, latent: Array | None) -> Array:
    return model.tree.log_likelihood(parameters, latent)


def log_likelihood(
    inverse: InverseProblem,
    *,
    method: Method | None = None,
    noise: Randomisation | None = LocalError(),
    rtol: Real | None = None,
    atol: PyTree = None,
    max_step: Real | None = None,
    max_steps: int | None = None,
    dt: Real | None = None,
    mesh: Times | None = None,
    marginalize: str = "auto",
) -> LogLikelihood:
    """The log-likelihood as a pure function of the parameter dict, for samplers and optimisers.

    It is −∞, with zero gradient, where the solve fails. The arguments are those of `calibrate`.
    The result's `marginalize` says how the solver's noise is handled. Under `"latent"` the dict
    also needs `"solver_noise"`, a standard normal vector of the result's `latent_size`.
    """
    steps = Steps(dt, mesh, rtol, atol, max_step, max_steps)
    return LogLikelihood(model_of(inverse, method, noise, steps, marginalize))

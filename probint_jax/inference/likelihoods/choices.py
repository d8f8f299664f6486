"""Checks a calibration's arguments, and settles how it is solved and how its noise is handled."""

import dataclasses
import functools
import math
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PyTree

from ...backend.cache.fingerprint import Fingerprint
from ...backend.cache.programs import QUICK_TO_COMPILE, Packed
from ...backend.jaxprs.interpreter import AnyJaxpr
from ...backend.jaxprs.staging import equations_in, is_tracing, stage
from ...checks import instance, is_traced, real_number
from ...engine import breakpoints_of, start_of
from ...methods import RK4, Method, Rosenbrock
from ...model.members import fill_rows
from ...model.problem import Problem
from ...model.state import Structure
from ...noise import Randomisation
from ...simulate import Steps
from ...stepping.mesh import decimal, fixed_times
from ..model.endpoint import NormalForm
from ..model.inverse import InverseProblem, on_example
from ..model.measurement import Columns
from ..model.priors import Parameters, Priors, constrained, typical_draws
from ..model.structure import VARYING_SPREAD, filter_obstacle, treats_rows_alike
from .direction import has_one_direction
from .errors import STEPS_UNKNOWN, Direction, Ignored, KalmanFilter, Latent
from .model import Model
from .solver import Simulation, Solver

# Above this many components the filter's Jacobians cost more than sampling the noise does.
MAX_FILTERED = 32
# In forward mode each parameter of each group is one more member, and this many are nearly free.
FREE_MEMBERS = 32
# This many more are worth it, if one program then gives both the value and the derivatives.
SPARE_COLUMNS = 4
# A problem is surely stiff if a mode decays this many times over within the span.
STIFF_DECAYS = 1000


def model_of(
    inverse: InverseProblem,
    method: Method | None,
    noise: Randomisation | None,
    steps: Steps,
    marginalize: str,
) -> Model:
    """Checks a calibration's arguments, and makes the `Model` that gives its likelihood."""
    instance(inverse, InverseProblem, "inverse", "`InverseProblem(problem, priors, observe, data)`")
    if marginalize not in ("auto", "filter", "latent"):
        raise ValueError(
            f'`marginalize` must be "auto", "filter" or "latent", not {marginalize!r}.'
        )
    data = inverse.data
    times = np.fmax.accumulate(data.ts, axis=-1).tolist()
    model = Model(
        inverse.problem,
        inverse.observe,
        data.values,  # type: ignore[arg-type]
        on_example(inverse, lambda p: Columns.of(data, inverse.problem(p))),
        _solver(inverse, method, noise, steps),
        tuple(times if data.groups is None else map(tuple, times)),
        bool(np.isnan(data.values).any()),
        Ignored(),
    )
    model = on_example(inverse, functools.partial(_settled, model, marginalize))
    if model.solver.method is None and _is_stiff(inverse, model):
        solver = dataclasses.replace(model.solver, method=Rosenbrock())
        return dataclasses.replace(model, solver=solver)
    return model


def _solver(
    inverse: InverseProblem, method: Method | None, noise: Randomisation | None, steps: Steps
) -> Solver:
    if is_traced(steps.dt, steps.mesh):
        raise TypeError("A likelihood's `dt` or `mesh` cannot be traced. Pass plain numbers.")
    dt = None if steps.dt is None else decimal(real_number(steps.dt, "dt"))
    if method is None and on_example(inverse, lambda p: inverse.problem(p).mass) is not None:
        method = Rosenbrock()
    method = method or (RK4() if steps.are_fixed else None)
    mesh, tolerances = fixed_times(steps.mesh, "mesh"), steps._replace(dt=None, mesh=None)
    return Solver(method, noise, tolerances, dt, mesh, step_count(inverse, inverse.problem, dt))


def step_count(
    inverse: InverseProblem, problem: Callable[[Parameters], Problem], dt: float | None
) -> int | None:
    """The number of equal steps for a span that moves with the parameters, or else None.

    It is enough that they are no longer than `dt` for 99% of the prior.
    """
    if dt is None or dt <= 0 or not on_example(inverse, lambda p: is_traced(problem(p).span)):
        return None

    priors = Priors.of(inverse.priors)

    def length(free: Array) -> Array:
        start, end = problem(constrained(priors, free).parameters).span
        return jnp.abs(end - start)

    with jax.core.eval_context():
        longest = np.nanquantile(jax.jit(jax.vmap(length))(typical_draws(priors)), 0.99)
    return max(math.ceil(longest / dt), 1)


def _is_stiff(inverse: InverseProblem, model: Model) -> bool:
    """Whether much of the prior is stiff from the start. Then one method compiles, and not two.

    A wrong answer costs time alone: `Rosenbrock` suits any problem, and otherwise each solve still
    switches to it when it must.
    """

    priors = Priors.of(inverse.priors)

    def stretch(free: Array) -> Array:
        job, members, *_ = model.simulation(constrained(priors, free).parameters)
        rows = [x[0] for x in members.rows]
        step = breakpoints_of(job, rows).whole_step(jnp.int32(0))
        system = job.scheme.system(fill_rows(job.args, rows), step)
        slopes = jax.jacfwd(system.rate, 1)(step.start, start_of(job, rows))
        return slopes * (job.mesh.times[-1] - job.mesh.times[0])

    if (
        is_tracing()
        or on_example(inverse, lambda p: model.simulation(p).job.scheme.structure.size) > 200
    ):
        return False
    if on_example(inverse, lambda p: _solves(inverse.problem, p)):
        return True  # It starts from a steady state, and to find that would compile for long.
    light = jax.jit(jax.vmap(stretch), compiler_options=QUICK_TO_COMPILE)
    try:
        matrices = np.asarray(light(typical_draws(priors)[:32]))
    except (TypeError, ValueError, NotImplementedError):  # The field has no Jacobian.
        return False
    decays = -np.linalg.eigvals(np.where(np.isfinite(matrices), matrices, 0)).real.min(axis=1)
    return bool(np.median(decays) > STIFF_DECAYS)


def _solves(function: Callable[[Parameters], Problem], parameters: Parameters) -> bool:
    """Whether the function that states the problem runs a solver itself."""
    jaxpr = stage(lambda p: Packed.of(function(p), Fingerprint.of()).numbers, parameters)[0]
    return any(x.primitive.name == "probint_program" for x in equations_in(jaxpr))


def _settled(model: Model, marginalize: str, parameters: Parameters) -> Model:
    simulation, noise = model.simulation(parameters), model.solver.noise
    forward = max(FREE_MEMBERS // (model.groups or 1), 4) if simulation.job.has_own_steps else 0
    # A group's own solve may have far fewer inputs than there are parameters.
    columns = min(forward, sum(map(np.size, parameters.values())) + SPARE_COLUMNS)
    structure = simulation.job.scheme.structure
    ones = structure.unflatten(
        jnp.ones((*model.values.shape[:-1], structure.size), structure.dtype)
    )
    measurement = model.measurement(ones, parameters)
    has_counts = measurement.has_counts or measurement.is_censored
    is_masked = any(x.mask is not None for x in measurement.endpoints)
    model = dataclasses.replace(
        model,
        solver=dataclasses.replace(model.solver, most_columns=columns),
        drops_values=model.drops_values or has_counts or is_masked,
    )
    choose = functools.partial(dataclasses.replace, model, most_forward=forward)
    if noise is None:
        return choose()
    has_direction = has_one_direction(noise)
    if simulation.job.has_own_steps and (marginalize == "latent" or not has_direction):
        raise ValueError(STEPS_UNKNOWN)
    if marginalize != "latent":
        obstacle = _obstacle(model, parameters, simulation, has_counts)
        if obstacle is None and (marginalize == "filter" or structure.size <= MAX_FILTERED):
            trace = functools.partial(_traced, model, parameters, structure)
            return choose(error=KalmanFilter(treats_rows_alike(trace, len(model.ts))))
        is_suited = (
            simulation.job.has_own_steps or model.groups or obstacle in (VARYING_SPREAD, _COUNTS)
        )
        if has_direction and (is_suited or marginalize == "filter"):
            return choose(error=Direction())
        if marginalize == "filter":
            raise ValueError(f'The filter does not apply: {obstacle}. Use `marginalize="latent"`.')
    return choose(error=Latent(latent_size=simulation.normals * (model.groups or 1)))


_COUNTS = "the data are counts, or are censored"


def _obstacle(
    model: Model, parameters: Parameters, simulation: Simulation, has_counts: bool
) -> str | None:
    """Why the filter cannot carry a whole covariance from step to step, or None if it can."""
    structure, noise = simulation.job.scheme.structure, model.solver.noise
    if simulation.job.has_own_steps or model.groups:
        return "there is no one mesh, or there are groups"
    if not getattr(noise, "is_normal", False):
        return f"{type(noise).__name__} does not add normal noise"
    if has_counts:
        return _COUNTS

    def form_at(y: PyTree) -> NormalForm | None:
        return model.measurement(y, parameters).normal_form(jnp.asarray(model.values))

    return filter_obstacle(form_at, structure, model.values.shape)


def _traced(model: Model, parameters: Parameters, structure: Structure, rows: int) -> AnyJaxpr:
    widths = structure.size, model.values.shape[1]
    kinds = [jax.ShapeDtypeStruct((rows, n), structure.dtype) for n in widths]
    return jax.make_jaxpr(lambda p, *x: model.form(p, structure, *x))(parameters, *kinds)

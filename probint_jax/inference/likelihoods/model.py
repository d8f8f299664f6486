"""The likelihood of the parameters, with the solver's noise integrated out or as an unknown."""

import abc
import functools
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike
from jaxtyping import Array, Float, PyTree

from ...backend import Scalar, row_of
from ...backend.cache.fingerprint import Fingerprint, Unchanging
from ...backend.cache.programs import Packed
from ...backend.derivatives.singular import with_finite_slopes
from ...backend.jaxprs.staging import stage
from ...engine import Job
from ...model.members import first_member_of
from ...model.problem import Problem
from ...model.state import Structure
from ...simulate import Steps
from ...simulate.prepare import scheme_of
from ...simulate.validation.traces import exercised, is_own
from ...stepping.status import Status
from ..model.endpoint import NormalForm
from ..model.inverse import problem_at
from ..model.measurement import Columns, Measurement, measurement_of
from ..model.priors import Parameters
from ..model.structure import FEW_ROWS
from .direction import Integral, PerGroup, integrate
from .gradient import finite_or_impossible
from .solver import Simulate, Simulation, Solution, Solver


@dataclass(frozen=True)
class ErrorModel(abc.ABC):
    """A way of treating the solver's error. Its `name` is the value of `marginalize`."""

    latent_size: int = field(default=0, kw_only=True)
    name: ClassVar[str | None] = None

    @abc.abstractmethod
    def by_group(self, model: "Model", p: Parameters, latent: Array | None) -> PerGroup:
        """Each group's log-likelihood. Where that is not finite, its derivatives may be NaN."""

    @abc.abstractmethod
    def left_out(self, model: "Model", p: Parameters, latent: Array | None) -> Array:
        """Each datum's log density given all the others, which leave-one-out validation needs."""

    @abc.abstractmethod
    def path(
        self,
        model: "Model",
        p: Parameters,
        latent: Array | None,
        key: Array,
        simulate: Simulate | None,
    ) -> Solution:
        """A draw of the solution given the data: at their times, or as `simulate` prepares it."""

    def best_path(self, model: "Model", p: Parameters, latent: Array | None) -> Array:
        """The states at the data's times, with any latent noise and no other."""
        solver = model.solver if latent is not None else replace(model.solver, noise=None)
        return model.simulation(p, solver).solved(latent).states


class Model(eqx.Module):
    """An inverse problem with its solver. New data at the same times need no new compilation.

    Attributes:
        observe: None for a model that only predicts.
        ts: The data's times. With groups, a row for each, padded with its last.
        drops_values: Whether some of `observe`'s values go unused, as in a gap or below a floor.
        most_forward: Up to this many parameters, the gradient is taken in forward mode.
    """

    problem: Callable[[Parameters], Problem]
    observe: Callable[[PyTree, Parameters], PyTree] | None
    values: Float[Array, "*groups times columns"]
    columns: Columns
    solver: Solver
    ts: tuple = eqx.field(static=True)
    drops_values: bool = eqx.field(static=True)
    error: ErrorModel = eqx.field(static=True)
    most_forward: int = eqx.field(static=True, default=0)

    @property
    def groups(self) -> int | None:
        return len(self.values) if self.values.ndim == 3 else None

    def simulation(self, parameters: Parameters, solver: Solver | None = None) -> Simulation:
        problem = problem_at(self.problem, parameters, self.groups)
        return (solver or self.solver).simulation(problem, self.ts, self.groups)

    def simulator(self, parameters: Parameters) -> Simulate:
        return functools.partial(self.simulation, parameters)

    def calls(self, problem: Problem, fill: ArrayLike) -> tuple[Structure, list[PyTree]]:
        """The state's structure, and what the problem's functions give where all is `fill`."""
        steps = Steps(dt=1.0) if self.solver.has_fixed_steps else Steps()
        scheme = scheme_of(problem, self.solver.method, self.solver.noise, steps)
        y = jnp.full(scheme.structure.size, fill, scheme.structure.dtype)
        return scheme.structure, exercised(scheme, first_member_of(problem.args), y[0], y)

    def fingerprint(self, parameters: Parameters) -> Fingerprint:
        """The fingerprint of all that the user's functions compute, for parameters of this form."""
        owners = [getattr(x, "__self__", None) for x in (self.problem, self.observe)]
        solver, forms = self.solver, list[object]()
        has_functions = any(map(callable, jax.tree.leaves(solver)))
        has_functions |= not is_own(solver.method, solver.noise)

        def trace(parameters: Parameters) -> PyTree:
            problem = problem_at(self.problem, parameters, self.groups)
            packed = Packed.of(problem, Fingerprint.of())
            (structure, calls) = self.calls(problem, 1.0)
            forms.append(packed.rest)
            if self.observe is None:
                return packed.numbers, calls
            states = jnp.ones((*self.values.shape[:-1], structure.size), structure.dtype)
            found = self.measurement(structure.unflatten(states), parameters)
            forms.extend(type(x.distribution) for x in found.endpoints)
            return packed.numbers, calls, found.log_densities(jnp.ones(self.values.shape))

        if all(isinstance(x, Unchanging) for x in owners) and not has_functions:
            return Fingerprint.of(self.problem, self.observe)
        try:
            jaxpr, constants, tree = stage(trace, parameters)
        except Exception:  # The run itself will report it.
            return Fingerprint.unique()
        return Fingerprint.of(jaxpr, tuple(constants), tree, *forms)

    def log_likelihood(self, parameters: Parameters, latent: Array | None) -> Scalar:
        """The data's log-likelihood. Where the solve fails it is −∞, with zero derivatives."""
        return finite_or_impossible(self._unguarded, parameters, latent, forward=self.most_forward)

    def measurement(self, y: PyTree, parameters: Parameters) -> Measurement:
        assert self.observe is not None
        lengths = jax.tree.leaves(y)[0].shape[: self.values.ndim - 1]
        return measurement_of(self.observe, y, parameters, lengths, self.columns)

    def with_error(self, simulation_of: Simulate) -> tuple[Solution, Solution]:
        """The plain solution, and the direction in which the noise moves it."""
        plain, error = self.solver.with_error(simulation_of)
        return plain, self.with_scale(simulation_of(self.solver).job.scheme.structure, error)

    def with_scale(self, structure: Structure, error: Solution) -> Solution:
        """The `error`, times the noise's scale."""
        assert self.solver.noise is not None
        scale = structure.per_component(self.solver.noise.scale, "The noise's `scale`")
        return error._replace(states=error.states * jnp.broadcast_to(scale, error.states.shape))

    def integrated(
        self, parameters: Parameters, structure: Structure, plain: Solution, error: Solution
    ) -> Integral:
        centre, change = unless_failed(plain), unless_failed(error)

        def along(z: PerGroup) -> PerGroup:
            return self.log_density(parameters, structure, centre + z[..., None, None] * change)

        return integrate(along, jnp.zeros(centre.shape[:-2], centre.dtype))

    def form(self, p: Parameters, structure: Structure, states: Array, values: Array) -> NormalForm:
        return self._safely(
            lambda x: self.measurement(structure.unflatten(x), p).normal_form(values), states
        )

    def filter_inputs(
        self, p: Parameters, takes_few_rows: bool
    ) -> tuple[Job, Callable[[Array, Array], NormalForm], Array]:
        job = self.simulation(p).job
        form_at = functools.partial(self._form_of_row, p, job.scheme.structure, takes_few_rows)
        return job, form_at, ~jnp.isnan(jnp.asarray(self.values))

    def _form_of_row(
        self, p: Parameters, structure: Structure, takes_few_rows: bool, row: Array, x: Array
    ) -> NormalForm:
        values = jnp.asarray(self.values)
        if takes_few_rows:
            values, row = jnp.tile(row_of(values, row), (FEW_ROWS, 1)), jnp.int32(0)
        form = self.form(p, structure, jnp.broadcast_to(x, (len(values), len(x))), values)
        return jax.tree.map(lambda part: row_of(part, row).astype(x.dtype), form)

    def log_density(self, parameters: Parameters, structure: Structure, states: Array) -> PerGroup:
        total = self.terms(parameters, structure, states).sum((-2, -1)).astype(states.dtype)
        return jnp.where(jnp.isnan(states).any((-2, -1)), -np.inf, total)

    def terms(self, parameters: Parameters, structure: Structure, states: Array) -> Array:
        def terms(states: Array) -> Array:
            measurement = self.measurement(structure.unflatten(states), parameters)
            return measurement.log_densities(jnp.asarray(self.values))

        return self._safely(terms, states)

    def _safely(self, function: Callable[[Array], PyTree], states: Array) -> PyTree:
        return with_finite_slopes(function, states) if self.drops_values else function(states)

    def _unguarded(self, parameters: Parameters, latent: Array | None) -> Scalar:
        return self.error.by_group(self, parameters, latent).sum()


def unless_failed(solution: Solution) -> Array:
    """The states, which are all NaN for a group that fails anywhere."""
    is_ok = solution.stats.status == Status.OK
    return jnp.where(is_ok[..., None, None], solution.states, jnp.nan)

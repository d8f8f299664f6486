"""A calibration problem, as the user states it."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PyTree
from numpyro.distributions import Distribution

from ...backend.jaxprs.staging import Result
from ...checks import instance, is_traced
from ...data.observations import Observations
from ...model.doses import Records
from ...model.problem import Problem, member_count, structure_of
from ...model.state import Structure
from ...model.system import call_user
from .measurement import Columns, measurement_of
from .priors import Parameters, example_parameters
from .structure import sources_of

LATENT = "solver_noise"


@dataclass(frozen=True, eq=False, repr=False)
class InverseProblem:
    """Unknown parameters, the ODE that they define, and measurements of its solution.

    Args:
        problem: A function from a dict of parameters to a `Problem`.
        priors: A continuous NumPyro distribution for each parameter, by name.
        observe: A function `observe(y, p)` that returns the NumPyro distribution of the data,
            shaped times × columns, or a dict with one for each column by its name. `y` is the state
            at the data's times, with times first.
        data: The measurements. Columns that are named for components are put where `observe`
            predicts those. If they have groups, `PerMember` in the problem holds one row a
            group, and `y` and the distribution lead with an axis of groups.
        nominal: Values of the parameters that come with the problem, as those of a PEtab file do.
        start_priors: For any of the parameters, the distribution from which the search for the
            best point draws its starts, in place of the prior.
    """

    problem: Callable[[Parameters], Problem]
    priors: Mapping[str, Distribution]
    observe: Callable[[PyTree, Parameters], Distribution]
    data: Observations
    nominal: Mapping[str, float] | None = None
    start_priors: Mapping[str, Distribution] | None = None

    def __post_init__(self) -> None:
        instance(self.data, Observations, "data", "`Observations(ts, values)`")
        if not callable(self.problem) or not callable(self.observe):
            raise TypeError(
                "`problem` and `observe` must be functions, as in `problem=lambda p: "
                'Problem(field, y0, span, args=p)` and `observe=lambda y, p: Normal(y, p["sd"])`.'
            )
        object.__setattr__(self, "priors", _checked_priors(self.priors))
        if self.start_priors and _checked_priors(self.start_priors).keys() - self.priors.keys():
            raise ValueError(f"`start_priors` may name only the parameters {list(self.priors)}.")
        if np.isnan(self.data.values).all():
            raise ValueError("Every value in `data` is missing, so there is nothing to fit.")
        on_example(self, lambda p: _check_model(self, p))

    def __repr__(self) -> str:
        return f"InverseProblem(parameters ({', '.join(self.priors)}), {self.data})"


def any_problem_at(function: Callable[[Parameters], Problem], parameters: Parameters) -> Problem:
    """Calls the user's `function` for the problem at `parameters`, with any number of members."""
    problem = call_user(function, "problem", p=parameters)
    instance(problem, Problem, "problem(p)", "`Problem(field, y0, span, args=p)`")
    return problem


def problem_at(
    function: Callable[[Parameters], Problem], parameters: Parameters, groups: int | None
) -> Problem:
    """Calls the user's `function` for the problem at `parameters`, and checks its members.

    It must have one member for each of the data's `groups`, or none of its own.
    """
    problem = any_problem_at(function, parameters)
    if (rows := member_count(problem)) not in (None, groups):
        have = f"{groups} groups" if groups else "no groups: read them with `group=`"
        raise ValueError(
            f"In a calibration, `PerMember` holds one row for each group of the data. The problem "
            f"has {rows} rows, but the data have {have}."
        )
    return problem


def on_example(inverse: InverseProblem, function: Callable[[Parameters], Result]) -> Result:
    """Calls `function` on abstract parameters and returns its result, without compiling."""
    results = []
    jax.eval_shape(lambda: results.append(function(example_parameters(inverse.priors))))
    return results[0]


def _checked_priors(priors: Mapping[str, Distribution]) -> dict[str, Distribution]:
    if not isinstance(priors, Mapping) or not priors or LATENT in priors:
        raise ValueError(
            f"`priors` must be a dict from names other than {LATENT!r} to NumPyro distributions, "
            f"but is {priors!r}."
        )
    for name, prior in priors.items():
        if not isinstance(prior, Distribution) or prior.is_discrete:
            raise TypeError(
                f"The prior of {name!r} must be a continuous NumPyro distribution, but is "
                f"{prior!r}. Put a known value into `problem` or `observe` itself."
            )
    return dict(priors)


def _check_model(inverse: InverseProblem, parameters: Parameters) -> None:
    try:
        problem = problem_at(inverse.problem, parameters, len(inverse.data.groups or ()) or None)
        _check_times(problem, inverse.data.ts)
        _check_subjects(problem, inverse.data)
        structure: Structure = structure_of(problem.y0)
        y = structure.unflatten(jnp.ones((*inverse.data.ts.shape, structure.size), structure.dtype))
        columns = Columns.of(inverse.data, problem)
        if not measurement_of(
            inverse.observe, y, parameters, inverse.data.ts.shape, columns
        ).is_named:
            object.__setattr__(
                inverse, "data", _matched_by_name(inverse, parameters, problem, structure)
            )
        columns = Columns.of(data := inverse.data, problem)
        measurement_of(inverse.observe, y, parameters, data.ts.shape, columns).check(data)
    except KeyError as error:
        raise ValueError(
            f"The model asks for {error}, but the priors are {list(inverse.priors)}. "
            "Give each parameter a prior."
        ) from error


def _matched_by_name(
    inverse: InverseProblem, parameters: Parameters, problem: Problem, structure: Structure
) -> Observations:
    """The data, with a column that is named for a component where `observe` predicts that."""
    data, components = inverse.data, structure.component_names(problem.names)
    named = {i: x for i, x in enumerate(data.places_among(components)) if x is not None}
    if not named:
        return data

    def densities(y: PyTree) -> Array:
        columns = Columns.of(data, problem)
        found = measurement_of(inverse.observe, y, parameters, data.ts.shape, columns)
        # The columns of a joint distribution are told apart by its mean.
        family = found.endpoints[0].distribution
        return family.mean if family.event_dim else found.log_densities(jnp.ones(data.values.shape))

    count = len(data.names)
    try:
        sources = sources_of(densities, structure, data.ts.shape)
    except NotImplementedError:
        sources = None
    if not sources or len(sources) != data.values.size:
        return data
    reads = [{place for row in sources[i::count] for _, place in row} for i in range(count)]
    if not (crossed := [i for i, own in named.items() if reads[i] and own not in reads[i]]):
        return data
    owners = [[i for i, own in named.items() if own in read] for read in reads]
    rest = [i for i in range(count) if i not in named]
    order = [i for own in owners for i in own or rest]
    if sorted(order) != list(range(count)) or len(rest) > 1 or max(map(len, owners)) > 1:
        raise ValueError(
            f"`observe` compares the data's column {data.names[crossed[0]]!r} with the component "
            f"{components[min(reads[crossed[0]])]!r}, although another has that very name. If that "
            "is meant, return a dict of distributions under the columns' names."
        )
    tables = {k: getattr(data, k)[..., order] for k in ("values", "censored", "limits")}
    return replace(data, names=[data.names[i] for i in order], **tables)  # type: ignore[arg-type]


def _check_subjects(problem: Problem, data: Observations) -> None:
    for groups in {x.groups for x in problem.doses if isinstance(x, Records)} - {None, data.groups}:
        raise ValueError(
            f"The doses are those of the subjects {(groups or ())[:8]} and so on, but the data's "
            f"groups start {(data.groups or ())[:8]}. Give `read_doses` `members=data.groups`."
        )


def _check_times(problem: Problem, ts: np.ndarray) -> None:
    if is_traced(problem.span):
        return
    low, high = sorted(map(float, problem.span))
    slack = 1e-6 * (high - low)
    first, last = np.nanmin(ts), np.nanmax(ts)
    if first < low - slack or last > high + slack:
        raise ValueError(
            f"The data run from t = {first:g} to {last:g}, but the span from {low:g} to "
            f"{high:g}. Widen the span, or shift the data's times."
        )

"""From an inverse problem to a posterior."""

import contextlib
import functools
import math
import time
from collections.abc import Callable, Mapping, Sequence

import numpy as np
import pandas as pd
from jax.typing import ArrayLike
from jaxtyping import PyTree

from ...backend import Real, Times
from ...backend.normals import Key
from ...checks import instance, real_number, require_concrete
from ...engine.progress import compiling
from ...methods import DOP853, Method, Rosenbrock
from ...model.precision import in_own_precision
from ...noise import LocalError, Randomisation
from ...simulate import Steps
from ..likelihoods.choices import model_of
from ..likelihoods.information import has_information
from ..model.inverse import InverseProblem, on_example
from .algorithm import MAP, Algorithm, Peak
from .density import Density
from .diagnostics import report_mixing, scalar_draws
from .gauss_newton import Expander
from .landscape import Landscape, Point
from .multistart import ProvedStiffError
from .nuts import NUTS
from .population import Population
from .posterior import Fit, Posterior
from .randomness import generator, split_key
from .resolution import DRAWS, resolution_check, spaced
from .runs import INTERRUPTED
from .search import Plan, find_optima, report_doubts

# With more unknowns than this, their sensitivities cost more than the Fisher matrix saves.
MOST_INFORMED = 256


@in_own_precision
def calibrate(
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
    inference: Algorithm = NUTS(),
    marginalize: str = "auto",
    start: Mapping[str, ArrayLike] | Sequence[Mapping[str, ArrayLike]] | None = None,
    time_limit: Real | None = None,
    key: Key | None = None,
    progress: bool | None = None,
) -> Posterior:
    """The posterior of the parameters, with the solver's error integrated out.

    It starts from the best mode of a multi-start search, which Ctrl-C ends with the best fit so
    far. The other arguments are those of `solve`, and `noise=None` gives the classical posterior,
    which ignores the solver's error.

    Args:
        inverse: The parameters, the model and the data.
        inference: `NUTS()`, `Laplace()`, `Variational()`, `MAP()` or `SMC()`.
        marginalize: `"filter"` integrates the solver's noise out, and `"latent"` infers it along
            with the parameters. `"auto"` picks the filter where that is valid.
        start: A dict of parameters, or a list of them, from which the search starts too.
        time_limit: The seconds, compilation included, after which the search stops at its best
            point so far. Until then it goes on for as long as few starts agree.
    """
    require_concrete("calibrate")
    instance(inference, Algorithm, "inference", "`NUTS()`, `Laplace()` or `MAP()`")
    if key is None:
        raise ValueError("`calibrate` draws random numbers, so it needs a `key`, such as `key=0`.")
    deadline = time.monotonic() + _seconds(time_limit)
    search_key, sample_key = split_key(key, 2)
    steps = Steps(dt, mesh, rtol, atol, max_step, max_steps)
    with compiling(progress):
        density = Density.of(model_of(inverse, method, noise, steps, marginalize), inverse.priors)
        is_informed = on_example(inverse, functools.partial(has_information, density.model))
        effects = inference._effects(density.model, inverse.priors, is_informed)
        is_informed &= effects is not None or density.size <= MOST_INFORMED
    starts = start if isinstance(start, Sequence) else [] if start is None else [start]
    draw = functools.partial(density.from_priors, search_key, others=inverse.start_priors)
    own, volume = list(map(density.packed, starts)), inference._volume
    plan = Plan(inference.starts, own, volume, draw, search_key, deadline, progress)
    fit = functools.partial(_fit, inverse, density, inference, plan, sample_key)

    def landscape(density: Density, searched: Density) -> Landscape:
        if effects is not None:
            return Population(density, searched, effects, own)
        return Landscape(density, Expander(searched) if is_informed else None)

    if is_informed and density.model.solver.method is None:
        # The search flags the points that prove stiff. A sampler solves them as they are, slowly.
        explicit = density.with_solver(method=DOP853()), density.with_solver(switches_method=False)
        with contextlib.suppress(ProvedStiffError):
            return fit(functools.partial(landscape, *explicit))
        density = density.with_solver(method=Rosenbrock())
    return fit(functools.partial(landscape, density, density))


def _seconds(time_limit: Real | None) -> float:
    if time_limit is None or time_limit == math.inf:
        return math.inf
    return float(
        real_number(time_limit, "time_limit", "a positive number of seconds", 0, strict=True)
    )


def _fit(
    inverse: InverseProblem,
    density: Density,
    inference: Algorithm,
    plan: Plan,
    key: Key,
    make_landscape: Callable[[], Landscape],
) -> Posterior:
    """Searches for the mode, draws from the posterior, and warns of any doubts.

    It raises `ProvedStiffError` if the landscape turns out to need the stiff method.
    """
    with compiling(plan.progress):
        landscape = make_landscape()
        sample, check_resolution = inference._sampler(landscape), resolution_check(landscape)
        landscape.at_draws(landscape.origin[None])  # It waits for the program.
    optima = find_optima(landscape, plan)
    if optima.cut == INTERRUPTED:
        inference = MAP(inference.starts)
        sample = inference._sampler(landscape)
    peak = Peak(landscape, optima.points[0], optima.plateau)
    positions, statistics, log_evidence = sample(peak, key, plan.progress)
    positions = positions.astype(landscape.dtype)
    if positions[..., 0].size > 1 and landscape.proves_stiff(spaced(positions, 4 * DRAWS)):
        raise ProvedStiffError
    samples = landscape.parameters(positions)
    check_resolution(lambda: _typical(positions, peak))
    if optima.cut or not inference._sees_all_modes:
        report_doubts(optima)
    if statistics:
        report_mixing(samples, statistics["diverging"])
    ends = landscape.completed(np.array([x.x for x in optima.points]))
    return Posterior(
        samples=samples,
        marginalize=density.model.marginalize,
        inference=inference,
        mode=landscape.parameters(ends[0]),
        log_likelihood=float(peak.point.log_likelihood),
        optima=_table(landscape.parameters(ends[None]), optima.points),
        log_evidence=log_evidence,
        _statistics=statistics,
        _fit=Fit(inverse, density, positions),
    )


def _typical(positions: np.ndarray, peak: Peak) -> np.ndarray:
    """A few typical draws of the posterior, at which to check the step size.

    Where there is only the best point, they come from the curvature there.
    """
    if positions[..., 0].size > 1:
        return spaced(positions, DRAWS)
    return peak.landscape.draws(peak.mode.x, peak.mode.factor, DRAWS, generator(0))


def _table(ends: Mapping[str, np.ndarray], optima: list[Point]) -> pd.DataFrame:
    _, potentials, likelihoods, _ = map(np.array, zip(*optima, strict=True))
    parameters = {k: x[0] for k, x in scalar_draws(ends).items()}
    own = {"log_density": -potentials, "log_likelihood": likelihoods}
    return pd.DataFrame(own | {f"{k}_" if k in own else k: x for k, x in parameters.items()})

"""From an inverse problem to a posterior."""

import functools
import math
import time
from collections.abc import Mapping, Sequence

import numpy as np
import pandas as pd
from jax.typing import ArrayLike
from jaxtyping import PyTree

from ..backend import Real, Times
from ..backend.normals import Key
from ..checks import instance, real_number, require_concrete
from ..engine.progress import compiling
from ..methods import Method
from ..model.precision import in_own_precision
from ..noise import LocalError, Randomisation
from ..simulate import Steps
from .effects.structure import Effects
from .likelihoods.choices import model_of
from .model.inverse import InverseProblem
from .optimiser.runs import INTERRUPTED
from .optimiser.search import SearchPlan, find_optima, report_doubts
from .posterior import notes
from .posterior.posterior import Fit, Posterior
from .samplers.algorithm import MAP, Algorithm
from .samplers.diagnostics import report_mixing, scalar_draws
from .samplers.nuts import NUTS
from .target.curvature import Optimum
from .target.density import Density
from .target.evaluation import Evaluation
from .target.mixture import Mixture
from .target.randomness import generator, split_key
from .target.resolution import DRAWS, resolution_check, spaced
from .target.target import Target
from .targets import with_target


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
        effects = inference._effects(density.model, inverse.priors)
    starts = start if isinstance(start, Sequence) else [] if start is None else [start]
    draw = functools.partial(density.from_priors, search_key, others=inverse.start_priors)
    own, volume = list(map(density.packed, starts)), inference._volume
    plan = SearchPlan(inference.starts, own, volume, draw, search_key, deadline, progress)
    fit = functools.partial(_fit, inverse, density, effects, inference, plan, sample_key)
    return with_target(fit, inverse, density, effects, own, progress)


def _seconds(time_limit: Real | None) -> float:
    if time_limit is None or time_limit == math.inf:
        return math.inf
    return float(
        real_number(time_limit, "time_limit", "a positive number of seconds", 0, strict=True)
    )


def _fit(
    inverse: InverseProblem,
    density: Density,
    effects: Effects | None,
    inference: Algorithm,
    plan: SearchPlan,
    key: Key,
    target: Target,
) -> Posterior:
    """Searches for the mode, draws from the posterior, and warns of any doubts.

    It raises `ProvedStiffError` if the target turns out to need the stiff method.
    """
    with compiling(plan.progress):
        sample, check_resolution = inference._sampler(target), resolution_check(target)
        target.evaluate_whole(target.origin[None])  # It waits for the program.
    optima = find_optima(target, plan)
    if optima.cut == INTERRUPTED:
        inference = MAP(inference.starts)
        sample = inference._sampler(target)
    best = optima.modes[0]
    positions, statistics, log_evidence = sample(optima.modes, key, plan.progress)
    positions = positions.astype(target.dtype)
    samples = target.parameters(positions)
    check_resolution(lambda: _typical(positions, best))
    if optima.cut or not inference._sees_all_modes:
        report_doubts(optima)
    if statistics:
        report_mixing(samples, statistics["diverging"])
    ends = target.completed(np.array([x.x for x in optima.points]))
    mode = target.parameters(ends[0])
    said = {
        "scale": notes.scales(inverse.priors),
        "bound": notes.bounds(target, best.point.x, inference._volume),
        "shrinkage": notes.shrinkage(target, effects, mode) if effects else {},
    }
    return Posterior(
        samples=samples,
        marginalize=density.model.error.name,
        inference=inference,
        mode=mode,
        log_likelihood=float(best.point.log_likelihood),
        optima=_table(target.parameters(ends[None]), optima.points),
        log_evidence=log_evidence,
        _statistics=statistics,
        _notes=said,
        _fit=Fit(inverse, density, positions),
    )


def _typical(positions: np.ndarray, best: Optimum) -> np.ndarray:
    """A few typical draws of the posterior, at which to check the step size.

    Where there is only the best point, they come from the curvature there.
    """
    if positions[..., 0].size > 1 or best.target.is_marginal:
        return spaced(positions, DRAWS)
    return Mixture.of([best.laplace], [0]).draws(DRAWS, generator(0))


def _table(ends: Mapping[str, np.ndarray], optima: list[Evaluation]) -> pd.DataFrame:
    potentials, likelihoods = np.array([x[1:3] for x in optima], float).T
    parameters = {k: x[0] for k, x in scalar_draws(ends).items()}
    own = {"log_density": -potentials, "log_likelihood": likelihoods}
    return pd.DataFrame(own | {f"{k}_" if k in own else k: x for k, x in parameters.items()})

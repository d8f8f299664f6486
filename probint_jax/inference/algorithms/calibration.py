"""From an inverse problem to a posterior."""

import jax
import numpy as np
from jaxtyping import Array, PyTree

from ...backend import Real, Times
from ...backend.bits import Key
from ...checks import instance, require_concrete
from ...methods import Method
from ...noise import LocalError, Randomisation
from ...simulate import Steps
from ..likelihoods.likelihood import model_of
from ..model.inverse import InverseProblem
from ..model.priors import Parameters
from .algorithm import Algorithm
from .diagnostics import report_mixing
from .keys import split_key
from .nuts import NUTS
from .posterior import Posterior
from .resolution import resolution_check
from .search import find_mode
from .target import Slope, Target, compiled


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
    key: Key | None = None,
    progress: bool | None = None,
) -> Posterior:
    """The posterior of the parameters, with the solver's error integrated out.

    It starts from the best mode of a multi-start search. The other arguments are those of
    `solve`, and `noise=None` gives the classical posterior, which ignores the solver's error.

    Args:
        inverse: The parameters, the model and the data.
        inference: `NUTS()`, `Laplace()` or `Variational()`.
        marginalize: `"filter"` integrates the solver's noise out with an extended Kalman filter.
            `"latent"` infers it along with the parameters. `"auto"` picks the filter where that
            is valid.
    """
    require_concrete("calibrate")
    instance(inference, Algorithm, "inference", "`NUTS()`, `Laplace()` or `Variational()`")
    if key is None:
        raise ValueError("`calibrate` draws random numbers, so it needs a `key`, such as `key=0`.")
    search_key, sample_key = split_key(key, 2)
    steps = Steps(dt, mesh, rtol, atol, max_step, max_steps)
    target = Target.of(
        model := model_of(inverse, method, noise, steps, marginalize), inverse.priors
    )
    slope, prepared = Slope(target), inference._prepare(target)
    mode = find_mode(target, slope, inference.starts, search_key, progress)
    check_resolution = resolution_check(target, slope.dtype)
    positions, statistics = inference._sample(prepared, slope, mode, sample_key, progress)
    positions = positions.astype(slope.dtype)
    parameters = compiled(_constrained, target, positions, is_light=True)(positions)
    samples = {name: np.asarray(parameters[name]) for name in target.names}
    check_resolution(positions)
    if statistics:
        report_mixing(samples, statistics["diverging"])
    return Posterior(samples, model.marginalize, inference, inverse, target, positions, statistics)


def _constrained(target: Target, positions: Array) -> Parameters:
    return jax.vmap(jax.vmap(lambda x: target.unpacked(x)[0]))(positions)

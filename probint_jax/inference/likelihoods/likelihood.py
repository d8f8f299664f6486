"""The log-likelihood as a plain function, for other people's samplers and optimisers."""

from collections.abc import Mapping

import jax.numpy as jnp
from jaxtyping import Array, PyTree

from ...backend import Real, Times
from ...backend.cache.programs import Packed, jit_while_used
from ...methods import Method
from ...model.precision import in_own_precision
from ...noise import LocalError, Randomisation
from ...simulate import Steps
from ..model.inverse import LATENT, InverseProblem
from ..model.priors import Parameters
from .choices import model_of
from .model import Model


class LogLikelihood:
    """A pure function of the dict of parameters.

    Attributes:
        marginalize: `"filter"`, `"latent"`, or None without noise.
        latent_size: Under `"latent"`, the dict also needs `"solver_noise"`: a vector of this
            length, whose prior is standard normal.
    """

    def __init__(self, model: Model) -> None:
        self._model = model
        self.marginalize, self.latent_size = model.error.name, model.error.latent_size

    @in_own_precision
    def __call__(self, parameters: Mapping[str, Times]) -> Array:
        arrays = {name: jnp.asarray(value) * 1.0 for name, value in parameters.items()}
        latent = arrays.pop(LATENT, None)
        if self.marginalize == "filter" and latent is not None and not latent.size:
            latent = None
        expected = (self.latent_size,) if self.marginalize == "latent" else None
        if (given := getattr(latent, "shape", None)) != expected:
            raise ValueError(
                f"With marginalize={self.marginalize!r}, the shape of {LATENT!r} among the "
                f"parameters must be {expected}, but is {given}. Under 'latent', sample it from a "
                "standard normal along with the others; otherwise leave it out."
            )
        return _evaluate(Packed.of(self._model, self._model.fingerprint(arrays)), arrays, latent)

    def __repr__(self) -> str:
        return f"LogLikelihood(marginalize={self.marginalize!r}, latent_size={self.latent_size})"


@jit_while_used
def _evaluate(model: Packed, parameters: Parameters, latent: Array | None) -> Array:
    return model.tree.log_likelihood(parameters, latent)


@in_own_precision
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

"""The posterior density over one flat vector without constraints."""

import functools
from collections.abc import Callable, Mapping
from concurrent.futures import ThreadPoolExecutor

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PyTree
from numpyro.distributions import Distribution

from ...backend.programs import Packed, remembered
from ..likelihoods.likelihood import Model
from ..model.priors import Parameters, centres_and_widths, constrained, free_draws, typical_draws


class Target(eqx.Module):
    """The vector holds the parameters in the priors' order, then any latent normals.

    Each is measured from its prior's centre, in its prior's widths.
    """

    model: Model
    names: tuple[str, ...] = eqx.field(static=True)
    priors: tuple[Distribution, ...]
    centres: Float[Array, " parameters"]
    widths: Float[Array, " parameters"]

    @classmethod
    def of(cls, model: Model, priors: Mapping[str, Distribution]) -> "Target":
        centres, widths = centres_and_widths(typical_draws(priors))
        return cls(model, tuple(priors), tuple(priors.values()), centres, widths)  # type: ignore[arg-type]

    @property
    def size(self) -> int:
        return len(self.centres) + self.model.latent_size

    def unpacked(self, x: Float[Array, " size"]) -> tuple[Parameters, Array | None, Array]:
        """The parameters, the latent normals, and the log prior density of `x`."""
        own, latent = x[: len(self.centres)], x[len(self.centres) :]
        priors = dict(zip(self.names, self.priors, strict=True))
        parameters, density = constrained(priors, self.centres + self.widths * own)
        density += jnp.log(self.widths).sum() - (latent**2).sum() / 2
        return parameters, latent if self.model.marginalize == "latent" else None, density

    def potential(self, x: Float[Array, " size"]) -> Array:
        """Minus the log density. It is infinite where the solve fails."""
        parameters, latent, prior = self.unpacked(x)
        density = prior + self.model.log_likelihood(parameters, latent)
        return jnp.where(jnp.isfinite(density), -density, jnp.inf)

    def from_priors(self, key: Array, count: int) -> Float[Array, "count size"]:
        """Draws from the priors, with the latent normals at zero."""
        own = (free_draws(self.priors, key, count) - self.centres[None]) / self.widths[None]
        return jnp.concatenate([own, jnp.zeros((count, self.model.latent_size))], axis=1)


def compiled(
    function: Callable[..., PyTree], target: Target, *example: PyTree, is_light: bool = False
) -> Callable[..., PyTree]:
    """`function(target, ...)`, to be called from any thread. It compiles in the background.

    A function that `is_light` does too little work to repay the compiler's optimisation.
    """
    original, x64 = Packed.of(target), jax.config.jax_enable_x64
    packed, options = (
        jax.device_put(original),
        {"xla_backend_optimization_level": 0} if is_light else None,
    )
    build = functools.partial(
        jax.jit, functools.partial(_with_target, function), compiler_options=options
    )
    lowered = remembered(build, (function, is_light), original).lower(packed, *example)
    pool = ThreadPoolExecutor(1)
    program = pool.submit(jax.enable_x64(x64)(lowered.compile))
    pool.shutdown(wait=False)

    def call(*arguments: PyTree) -> PyTree:
        with jax.enable_x64(x64):
            return jax.block_until_ready(program.result()(packed, *arguments))

    return call


def _with_target(function: Callable[..., PyTree], target: Packed, *arguments: PyTree) -> PyTree:
    return function(target.tree, *arguments)


class Slope:
    """The potential and its gradient in NumPy, with infinity wherever either is not finite."""

    def __init__(self, target: Target) -> None:
        self.dtype = jnp.result_type(float)
        self._program = compiled(_value_and_gradient, target, np.zeros(target.size, self.dtype))

    def __call__(self, x: np.ndarray) -> tuple[float, np.ndarray]:
        result = np.asarray(self._program(x.astype(self.dtype)), float)
        return (result[0] if np.isfinite(result).all() else np.inf), result[1:]


def _value_and_gradient(target: Target, x: Array) -> Array:
    return jnp.append(*jax.value_and_grad(target.potential)(x))

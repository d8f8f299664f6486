"""The posterior density over one flat vector without constraints."""

import math
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float
from numpyro.distributions import Distribution, biject_to

from ...backend.staging import Packed
from ..likelihoods.likelihood import Model
from ..model.inverse import Parameters, free_shape


class Target(eqx.Module):
    """The vector holds the parameters in the priors' order, then any latent normals."""

    model: Model
    names: tuple[str, ...] = eqx.field(static=True)
    priors: tuple[Distribution, ...]

    @property
    def parameter_count(self) -> int:
        return sum(math.prod(free_shape(prior)) for prior in self.priors)

    @property
    def size(self) -> int:
        return self.parameter_count + self.model.latent_size

    def unpacked(self, x: Float[Array, " size"]) -> tuple[Parameters, Array | None, Array]:
        """The parameters, the latent normals, and the log prior density of `x`."""
        parameters, density, start = {}, jnp.zeros((), x.dtype), 0
        for name, prior in zip(self.names, self.priors, strict=True):
            shape, transform = free_shape(prior), biject_to(prior.support)
            free = x[start : (start := start + math.prod(shape))].reshape(shape)
            value = parameters[name] = transform(free)
            density += prior.log_prob(value).sum()
            density += jnp.sum(transform.log_abs_det_jacobian(free, value))
        latent = x[start:] if self.model.marginalize == "latent" else None
        return parameters, latent, density - (x[start:] ** 2).sum() / 2

    def potential(self, x: Float[Array, " size"]) -> Array:
        """Minus the log density. It is infinite where the solve fails."""
        parameters, latent, prior = self.unpacked(x)
        density = prior + self.model.log_likelihood(parameters, latent)
        return jnp.where(jnp.isfinite(density), -density, jnp.inf)

    def from_priors(self, key: Array, count: int) -> Float[Array, "count size"]:
        """Draws from the priors, with the latent normals at zero."""
        columns = []
        for prior, one in zip(self.priors, jax.random.split(key, len(self.priors)), strict=True):
            try:
                free = biject_to(prior.support).inv(prior.sample(one, (count,)))
            except NotImplementedError:  # an improper prior
                free = jax.random.uniform(one, (count, *free_shape(prior)), minval=-2, maxval=2)
            columns.append(free.reshape(count, -1))
        return jnp.concatenate([*columns, jnp.zeros((count, self.model.latent_size))], axis=1)


def compiled(
    function: Callable[..., Any], target: Target, *example: Any, is_light: bool = False
) -> Callable[..., Any]:
    """`function(target, ...)`, to be called from any thread. It compiles in the background.

    A function that `is_light` does too little work to repay the compiler's optimisation.
    """
    packed, x64 = jax.device_put(Packed.of(target)), jax.config.jax_enable_x64
    lowered = (_light_call if is_light else _call).lower(function, packed, *example)
    pool = ThreadPoolExecutor(1)
    program = pool.submit(jax.enable_x64(x64)(lowered.compile))
    pool.shutdown(wait=False)

    def call(*arguments: Any) -> Any:
        with jax.enable_x64(x64):
            return jax.block_until_ready(program.result()(packed, *arguments))

    return call


def _with_target(function: Callable[..., Any], target: Packed, *arguments: Any) -> Any:
    return function(target.tree, *arguments)


_call = jax.jit(_with_target, static_argnums=0)
_light_call = jax.jit(
    _with_target, static_argnums=0, compiler_options={"xla_backend_optimization_level": 0}
)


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

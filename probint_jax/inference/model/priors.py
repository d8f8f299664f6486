"""The priors, in coordinates that have no constraints."""

import functools
import math
from collections.abc import Iterable, Mapping
from typing import TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float
from numpyro.distributions import Distribution, biject_to

from ...backend.programs import Packed

Parameters: TypeAlias = dict[str, Array]

TYPICAL_DRAWS = 256


def free_shape(prior: Distribution) -> tuple[int, ...]:
    """The shape of a parameter once its constraints are removed."""
    return tuple(biject_to(prior.support).inverse_shape(prior.shape()))


def example_parameters(priors: Mapping[str, Distribution]) -> Parameters:
    """Values that the priors allow, for tracing."""
    return {k: biject_to(x.support)(jnp.full(free_shape(x), 0.3)) for k, x in priors.items()}


def free_draws(
    priors: Iterable[Distribution], key: Array, count: int
) -> Float[Array, "count size"]:
    priors, columns = list(priors), []
    for prior, one in zip(priors, jax.random.split(key, len(priors)), strict=True):
        try:
            free = biject_to(prior.support).inv(prior.sample(one, (count,)))
        except (NotImplementedError, ImportError):  # It is improper, or NumPyro cannot invert it.
            free = _rough_draws(prior, one, count)
        columns.append(free.reshape(count, -1))
    return jnp.concatenate(columns, axis=1)


def _rough_draws(prior: Distribution, key: Array, count: int) -> Array:
    """A truncated prior draws from its base, and the other draws spread around 0."""
    around_zero = jax.random.uniform(key, (count, *free_shape(prior)), minval=-2, maxval=2)
    base = getattr(prior, "base_dist", None)
    if base is None or not (hasattr(prior, "low") or hasattr(prior, "high")):
        return around_zero
    free = biject_to(prior.support).inv(base.expand(prior.batch_shape).sample(key, (count,)))
    middle = jnp.nan_to_num(jnp.nanmedian(free, axis=0, keepdims=True))
    return jnp.where(jnp.isfinite(free), free, middle + around_zero)


def typical_draws(priors: Mapping[str, Distribution]) -> np.ndarray:
    """Always the same free draws."""
    with jax.core.eval_context():
        return np.asarray(_typical(Packed.of(tuple(priors.values()))), float)


@functools.partial(jax.jit, compiler_options={"xla_backend_optimization_level": 0})
def _typical(priors: Packed) -> Array:
    return free_draws(priors.tree, jax.random.key(0), TYPICAL_DRAWS)


def centres_and_widths(draws: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """From the quartiles, which every prior has. Measured in these, no result depends on units."""
    low, middle, high = np.nan_to_num(np.quantile(np.nan_to_num(draws), [0.25, 0.5, 0.75], axis=0))
    return middle, np.where((high > low) & (high - low < 1e300), (high - low) / 1.349, 1)


def constrained(priors: Mapping[str, Distribution], free: Array) -> tuple[Parameters, Array]:
    """The parameters, and the log prior density of `free`."""
    parameters, density, start = {}, jnp.zeros((), free.dtype), 0
    for name, prior in priors.items():
        shape, transform = free_shape(prior), biject_to(prior.support)
        own = free[start : (start := start + math.prod(shape))].reshape(shape)
        value = parameters[name] = transform(own)
        density += prior.log_prob(value).sum() + jnp.sum(transform.log_abs_det_jacobian(own, value))
    return parameters, density

"""The priors, in coordinates that have no constraints."""

import functools
import math
from collections.abc import Iterable, Mapping
from typing import NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike
from jaxtyping import Array, Float
from numpyro.distributions import Distribution, LogUniform, biject_to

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
        if can_be_drawn(prior):
            free = biject_to(prior.support).inv(prior.sample(one, (count,)))
        else:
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


class Constrained(NamedTuple):
    """The log prior density of the free coordinates is `log_prior + log_volume`."""

    parameters: Parameters
    log_prior: Array
    log_volume: Array


def constrained(priors: Mapping[str, Distribution], free: Array) -> Constrained:
    parameters, start = {}, 0
    log_prior = log_volume = jnp.zeros((), free.dtype)
    for name, prior in priors.items():
        shape, transform = free_shape(prior), biject_to(prior.support)
        own = free[start : (start := start + math.prod(shape))].reshape(shape)
        value = parameters[name] = transform(own)
        density = prior.log_prob(value).sum()
        # A log-uniform prior is flat on its own scale, so its slope must not move the best point.
        is_flat = (
            isinstance(getattr(prior, "base_dist", None), LogUniform) or type(prior) is LogUniform
        )
        log_prior += 0 if is_flat else density
        log_volume += jnp.sum(transform.log_abs_det_jacobian(own, value)) + (
            density if is_flat else 0
        )
    return Constrained(parameters, log_prior, log_volume)


def unconstrained(
    priors: Mapping[str, Distribution], values: Mapping[str, ArrayLike]
) -> np.ndarray:
    """The free coordinates of a user's `start`. They are NaN for the parameters that it omits."""
    if not isinstance(values, Mapping) or not values.keys() <= priors.keys():
        raise ValueError(f"`start` must be a dict of values for {list(priors)}, but is {values!r}.")
    parts = []
    for name, prior in priors.items():
        free = np.full(free_shape(prior), np.nan)
        if name in values:
            value = jnp.broadcast_to(jnp.asarray(values[name], float), prior.shape())
            free = np.asarray(biject_to(prior.support).inv(value), float)
            if not np.all(prior.support.check(value)) or np.isnan(free).any():
                raise ValueError(f"`start` has {name} = {values[name]}, which its prior rules out.")
        # A value on a bound moves just inside it.
        parts.append(np.nan_to_num(free, nan=np.nan, posinf=15, neginf=-40).ravel())
    return np.concatenate(parts)


def can_be_drawn(prior: Distribution) -> bool:
    """Not if it is improper, or NumPyro cannot invert it."""
    try:
        jax.eval_shape(lambda: prior.sample(jax.random.key(0)))
    except (NotImplementedError, ImportError):
        return False
    return True

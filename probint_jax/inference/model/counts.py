"""Distributions of counts whose means have been lost to rounding or to the solver's tolerance.

New cases are differences of a running total. Where an outbreak is over, or not yet begun, they come
out as zero or a little below, and the density there has no value or no slope.
"""

import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from jaxtyping import Array
from numpyro.distributions.discrete import ZeroInflatedLogits, ZeroInflatedProbs

# A mean below this is not resolved. Nor is one within a few roundings
# of the series' total, though no floor is higher than `HIGHEST_FLOOR`.
UNRESOLVED, ROUNDINGS, HIGHEST_FLOOR = 1e-9, 4, 1e-3
# A mean that is negative by more than this share of the series' peak is the model's own fault.
MAX_NEGATIVE = 1e-3
_NEGATIVE_BINOMIALS = (
    dist.GammaPoisson,
    dist.NegativeBinomial2,
    dist.NegativeBinomialLogits,
    dist.NegativeBinomialProbs,
)


def with_resolved_means(distribution: dist.Distribution, time_axis: int) -> dist.Distribution:
    """A distribution of counts, with its unresolved means raised to a floor.

    Any other distribution is returned as it is.
    """
    if len(distribution.batch_shape) <= time_axis:
        return distribution

    def floored(means: Array) -> Array:
        return _floored(jnp.broadcast_to(means, distribution.batch_shape) * 1.0, time_axis)

    kind, own = type(distribution), distribution
    if kind is dist.Poisson:
        return dist.Poisson(floored(own.rate), validate_args=False)
    if kind in _NEGATIVE_BINOMIALS:
        means = floored(own.concentration / own.rate)
        return dist.NegativeBinomial2(means, own.concentration, validate_args=False)
    if kind is dist.BinomialProbs:
        trials = jnp.maximum(own.total_count, 1)
        chances = floored(own.probs * trials) / trials
        return dist.BinomialProbs(chances, own.total_count, validate_args=False)
    if kind in (dist.ZeroInflatedPoisson, ZeroInflatedLogits, ZeroInflatedProbs):
        counts = with_resolved_means(own.base_dist, time_axis)
        return ZeroInflatedProbs(counts, own.gate, validate_args=False)
    return distribution


def _floored(means: Array, time_axis: int) -> Array:
    kind, sizes = np.finfo(means.dtype), jnp.where(jnp.isfinite(means), abs(means), 0)
    peak, total = sizes.max(time_axis, keepdims=True), sizes.sum(time_axis, keepdims=True)
    floor = jnp.maximum(UNRESOLVED * jnp.minimum(peak, 1), ROUNDINGS * kind.eps * total)
    floor = jnp.clip(floor, kind.tiny**0.25, HIGHEST_FLOOR)
    is_fault = means < -MAX_NEGATIVE * (peak + MAX_NEGATIVE)
    return jnp.where(is_fault, jnp.nan, jnp.where(means < floor, floor, means))

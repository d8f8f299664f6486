"""The Fisher information of one datum, for the families that have it in closed form."""

import math
from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpyro.distributions as dist
from jax.scipy.special import polygamma
from jaxtyping import Array, Float

Weights = Callable[[dist.Distribution], tuple]

# The information on the location, in scales, and on the log of the scale.
LOCATION_SCALE: dict[type, Weights] = {
    dist.Normal: lambda _: (1.0, 2.0),
    dist.Laplace: lambda _: (1.0, 1.0),
    dist.Cauchy: lambda _: (0.5, 0.5),
    dist.Logistic: lambda _: (1 / 3, (3 + math.pi**2) / 9),
    dist.StudentT: lambda x: ((x.df + 1) / (x.df + 3), 2 * x.df / (x.df + 3)),
}
# Exponential families, whose mean has the inverse of the variance as its information. Each gives a
# second statistic that is orthogonal to the mean, and its weight.
BY_MEAN: dict[type, Weights] = {
    **dict.fromkeys(
        (dist.Poisson, dist.Exponential, dist.BinomialProbs, dist.BinomialLogits),
        lambda _: (0.0, 0.0),
    ),
    **dict.fromkeys((dist.BernoulliProbs, dist.BernoulliLogits), lambda _: (0.0, 0.0)),
    dist.Gamma: lambda x: (x.concentration, polygamma(1, x.concentration) - 1 / x.concentration),
    # The dispersion's weight is the limit for large counts.
    dist.NegativeBinomial2: lambda x: (jnp.log(x.concentration), 0.5 / (1 + x.rate) ** 2),
}


class FisherTerms(NamedTuple):
    """Two numbers for each datum, which give the Fisher matrix Σ weight · ∂value ∂valueᵀ."""

    values: Float[Array, "2 *groups times columns"]
    weights: Float[Array, "2 *groups times columns"]


def of_location_scale(family: dist.Distribution, residual: Array) -> FisherTerms:
    centre, spread = LOCATION_SCALE[type(family)](family)
    return _stacked(
        residual.shape, residual, jnp.log(family.scale), centre / family.scale**2, spread
    )


def of_moments(family: dist.Distribution, shape: tuple[int, ...]) -> FisherTerms | None:
    """The statistics of a family `BY_MEAN`. Any other is taken as normal, which serves a search.

    It is None for a joint distribution, and for one that states neither a scale nor a variance.
    """
    if family.event_dim:
        return None
    if type(family) in BY_MEAN:
        other, weight = BY_MEAN[type(family)](family)
        return _stacked(shape, family.mean, other, 1 / family.variance, weight)
    try:
        has_scale = hasattr(family, "loc") and hasattr(family, "scale")
        centre, variance = (
            (family.loc, family.scale**2) if has_scale else (family.mean, family.variance)
        )
    except NotImplementedError:
        return None
    return _stacked(shape, centre, jnp.log(variance) / 2, 1 / variance, 2.0)


def _stacked(shape: tuple[int, ...], *parts: Array | float) -> FisherTerms:
    whole = jnp.stack([jnp.broadcast_to(x, shape) * 1.0 for x in parts])
    return FisherTerms(whole[:2], whole[2:])

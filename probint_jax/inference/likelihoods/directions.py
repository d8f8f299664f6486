"""Integrates the default noise out along a few directions, for members that pick their own steps.

A full filter needs one mesh that is known beforehand. But the path is linear in the noise to first
order, and most of that is ζ times one propagated error. The steps' own η add a part that matters
where those errors cancel, and two fixed random patterns stand for it. Laplace's method then
integrates over the three weights. That is exact for normal data, and suits any `observe`.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, PyTree

from ...backend import Count, Scalar, record
from ...engine import CounterDraws
from ...stepping.scheme import Scheme

PATTERNS = 2


@record
class SteeredDraws(CounterDraws):
    """Normals with a given part: ζ's mean and the patterns' weights. `spreads` scale the rest."""

    weights: Float[Array, " directions"]
    spreads: Float[Array, " 2"]

    @classmethod
    def along(cls, draws: CounterDraws, weights: Array, spreads: Array) -> "SteeredDraws":
        return cls(draws.key, draws.words, weights, spreads)

    def run_of_member(self, number: Array, count: int) -> Array:
        return self.weights[0] + self.spreads[0] * super().run_of_member(number, count)

    def of_member(self, number: Array, scheme: Scheme) -> Callable[[Count], tuple[Array, None]]:
        fresh = super().of_member(number, scheme)

        def of_step(counter: Count) -> tuple[Array, None]:
            # The top bits of a product with a large odd number serve as fixed random signs.
            bits = (counter.astype(np.uint32) + 1) ** 2 * np.uint32(0x9E3779B1)
            signs = 1 - 2 * ((bits >> np.arange(32 - PATTERNS, 32, dtype=np.uint32)) & 1).astype(
                int
            )
            given = (signs * self.weights[1:]).sum() / PATTERNS**0.5
            return given + self.spreads[1] * fresh(counter)[0], None

        return of_step


class Integral(NamedTuple):
    """The log-likelihood, and the normal approximation to the weights given the data."""

    log_likelihood: Scalar
    mean: Float[Array, " directions"]
    covariance: Float[Array, "directions directions"]


def integrate(
    path: Callable[[Array], PyTree], log_density: Callable[[PyTree], Scalar], dtype: np.dtype
) -> Integral:
    """`path(weights)` is the solution at the data's times."""
    zero, unit = jnp.zeros(1 + PATTERNS, dtype), jnp.eye(1 + PATTERNS, dtype=dtype)
    along = jax.vmap(lambda direction: jax.jvp(path, (zero,), (direction,)), out_axes=(None, -1))
    centre, slopes = along(unit)

    def density(weights: Array) -> Scalar:
        return log_density(jax.tree.map(lambda y, slope: y + slope @ weights, centre, slopes))

    slope, precision = jax.grad(density)(zero), unit - jax.hessian(density)(zero)
    # Far from the data the density may curve the wrong way. The prior's own width then serves.
    is_definite = jnp.isfinite(jnp.linalg.cholesky(lax.stop_gradient(precision))).all()
    root = jnp.linalg.cholesky(jnp.where(is_definite, precision, unit))
    covariance = jax.scipy.linalg.cho_solve((root, True), unit)
    mean = covariance @ slope
    is_better = lax.stop_gradient(density(mean) - mean @ mean / 2 > density(zero))
    mean = jnp.where(is_better, mean, 0)
    return Integral(
        density(mean) - mean @ mean / 2 - jnp.log(jnp.diagonal(root)).sum(), mean, covariance
    )

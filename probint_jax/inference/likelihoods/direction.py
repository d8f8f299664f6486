"""Integrates the default noise out along one direction: the solver's own global error.

To first order, a path with that noise is the plain solution plus ζ times its error, for a standard
normal ζ, and a second, better solve measures that error. Each group has its own ζ, which Laplace's
method integrates out. That is exact for normal data, and suits any `observe` and any steps. It
leaves out each step's own η, whose share of the variance falls as the steps get more numerous.
"""

from collections.abc import Callable
from typing import NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from ...backend import Count, Flag, with_root_derivatives
from ...backend.jaxprs.staging import Staged
from ...noise import LocalError, Randomisation

# One number, or one for each group.
PerGroup: TypeAlias = Float[Array, "*groups"]

MAX_ITERATIONS = 30
# Where the data's density curves the wrong way, ζ gets at most twice its prior's width.
MIN_PRECISION = 0.25
_SHARES = np.array([1, 0.5, 0.1, 0.01, 0])


class Integral(NamedTuple):
    """The log-likelihood, and the normal approximation to ζ given the data."""

    log_likelihood: PerGroup
    mean: PerGroup
    precision: PerGroup


def has_one_direction(noise: Randomisation | None) -> bool:
    """Whether the noise is `LocalError` with numbers as its scale, as this module needs."""
    return isinstance(noise, LocalError) and not callable(noise.scale)


def integrate(log_density: Callable[[PerGroup], PerGroup], zero: PerGroup) -> Integral:
    """Integrates each group's likelihood over its standard normal ζ, by Laplace's method.

    `log_density(ζ)` is that of each group's data.
    """
    joint, inputs = Staged.of(lambda z: log_density(z) - z**2 / 2, zero)
    top = _top(lambda z: joint(lax.stop_gradient(inputs), z), zero)

    def newton_step(z: PerGroup) -> PerGroup:
        _, slope, precision = _expansion(lambda z: joint(inputs, z), z)
        return slope / lax.stop_gradient(precision)

    top = with_root_derivatives(newton_step, top, 1)
    value, _, precision = _expansion(lambda z: joint(inputs, z), top)
    return Integral(value - jnp.log(precision) / 2, top, precision)


def left_out(terms_at: Callable[[PerGroup], Array], found: Integral) -> Array:
    """Each datum's log density given the others: the integral, less that without the datum.

    `terms_at(ζ)` are the data's log densities, with two axes after any of groups.
    """
    terms, slopes, bends = _derivatives(terms_at, found.mean)
    precision = found.precision[..., None, None]
    without = jnp.maximum(precision + bends, MIN_PRECISION)
    return terms - (slopes**2 / without + jnp.log(precision / without)) / 2


def _derivatives(function: Callable[[PerGroup], Array], z: PerGroup) -> tuple[Array, Array, Array]:
    ones = jnp.ones_like(z)
    (value, slope), (_, bend) = jax.jvp(lambda z: jax.jvp(function, (z,), (ones,)), (z,), (ones,))
    return value, slope, bend


def _expansion(
    joint: Callable[[PerGroup], PerGroup], z: PerGroup
) -> tuple[PerGroup, PerGroup, PerGroup]:
    """The value of `joint` at `z`, its slope, and minus its curvature, kept above a floor."""
    value, slope, bend = _derivatives(joint, z)
    return value, slope, jnp.maximum(-bend, MIN_PRECISION)


def _top(joint: Callable[[PerGroup], PerGroup], zero: PerGroup) -> PerGroup:
    """The maximiser of `joint`, by Newton's method with the best of a few shares of each step."""

    def climb(state: tuple[PerGroup, Flag, Count]) -> tuple[PerGroup, Flag, Count]:
        z, _, count = state
        _, slope, precision = _expansion(joint, z)
        step = jnp.nan_to_num(slope / precision)
        # So near the top, rounding would decide among the shares.
        is_near = abs(step) * jnp.sqrt(precision) < 1e-2
        shares = jnp.asarray(_SHARES, z.dtype)
        values = jax.vmap(lambda share: joint(z + share * step))(shares)
        share = jnp.where(is_near, 1, shares[jnp.argmax(jnp.nan_to_num(values, nan=-jnp.inf), 0)])
        is_open = (share * abs(step) * jnp.sqrt(precision) > 1e-4) & jnp.isfinite(values[-1])
        return z + share * step, is_open.any(), count + 1

    start = zero, jnp.array(True), jnp.int32(0)
    return lax.while_loop(lambda x: x[1] & (x[2] < MAX_ITERATIONS), climb, start)[0]

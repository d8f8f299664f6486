"""The posterior density over one flat vector without constraints."""

import dataclasses
import functools
from collections.abc import Mapping
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike
from jaxtyping import Array, Float
from numpyro.distributions import Distribution

from ...backend import HostOrDevice, Scalar
from ...backend.cache.programs import Packed, jit_while_used
from ...backend.normals import Key, jax_key
from ..likelihoods.model import Model
from ..model.priors import (
    DRAWN_AT_ONCE,
    Parameters,
    Priors,
    centres_and_widths,
    constrained,
    free_draws,
    redrawn,
    typical_draws,
    unconstrained,
)
from .randomness import split_key


class Unpacked(NamedTuple):
    """What a vector of the density stands for: the parameters and any latent normals.

    The log prior density of a vector is `log_prior + log_volume`.
    """

    parameters: Parameters
    latent: Array | None
    log_prior: Scalar
    log_volume: Scalar


class Density(eqx.Module):
    """The posterior density, as a function of one flat vector without constraints.

    The vector holds the parameters in the priors' order, then any latent normals. Each is measured
    from its prior's centre, in its prior's widths.
    """

    model: Model
    priors: Priors
    centres: HostOrDevice
    widths: HostOrDevice

    @classmethod
    def of(cls, model: Model, priors: Mapping[str, Distribution]) -> "Density":
        stacked = Priors.of(priors)
        return cls(model, stacked, *centres_and_widths(typical_draws(stacked)))

    @property
    def names(self) -> tuple[str, ...]:
        return self.priors.names

    @property
    def size(self) -> int:
        return len(self.centres) + self.model.error.latent_size

    def with_solver(self, **changes: object) -> "Density":
        solver = dataclasses.replace(self.model.solver, **changes)  # type: ignore[arg-type]
        return dataclasses.replace(self, model=dataclasses.replace(self.model, solver=solver))

    def unpacked(self, x: Float[Array, " size"]) -> Unpacked:
        own, latent = x[: len(self.centres)], x[len(self.centres) :]
        parameters, prior, volume = constrained(self.priors, own * self.widths + self.centres)
        given = latent if self.model.error.name == "latent" else None
        return Unpacked(parameters, given, prior - (latent**2).sum() / 2, volume)

    def packed(self, parameters: Mapping[str, ArrayLike]) -> np.ndarray:
        """The vector for these values. Those that are left out lie at their priors' centres."""
        own = (unconstrained(self.priors.by_name(), parameters) - self.centres) / self.widths
        return np.pad(np.nan_to_num(np.asarray(own)), (0, self.model.error.latent_size))

    def potential(self, x: Float[Array, " size"], volume: ArrayLike = 1.0) -> tuple[Scalar, Scalar]:
        """Minus the log density, which is infinite where the solve fails, and the log-likelihood.

        With a `volume` of 0, it is the density of the parameters themselves.
        """
        parameters, latent, log_prior, log_volume = self.unpacked(x)
        likelihood = self.model.log_likelihood(parameters, latent)
        density = likelihood + log_prior + volume * log_volume
        return jnp.where(jnp.isfinite(density), -density, jnp.inf), likelihood

    def value_and_gradient(
        self, x: Float[Array, " size"], volume: Scalar
    ) -> tuple[tuple[Scalar, Scalar], Array]:
        """`potential` and its gradient. The search and the sampler share one trace of it."""
        return _value_and_gradient(self.for_jit(), x, volume)

    def for_jit(self) -> Packed:
        parameters = jax.eval_shape(
            functools.partial(constrained, self.priors), self.centres
        ).parameters
        return Packed.of(self, self.model.fingerprint(parameters))

    def from_priors(
        self, key: Key, count: int, others: Mapping[str, Distribution] | None = None
    ) -> Float[np.ndarray, "count size"]:
        """Draws from the priors or any `others` in their place, with the latent normals at zero."""
        keys = split_key(key, -(-count // DRAWN_AT_ONCE))
        free = np.concatenate([free_draws(self.priors, one) for one in keys])[:count]
        if others:
            free = redrawn(
                self.priors.by_name(), others, free, jax_key(split_key(key, len(keys) + 1)[-1])
            )
        return np.pad(
            (free - self.centres) / self.widths, ((0, 0), (0, self.model.error.latent_size))
        )


@jit_while_used
def _value_and_gradient(
    density: Packed, x: Array, volume: Scalar
) -> tuple[tuple[Scalar, Scalar], Array]:
    return jax.value_and_grad(density.tree.potential, has_aux=True)(x, volume)

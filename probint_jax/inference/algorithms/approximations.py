"""Normal approximations to the posterior, in the coordinates that have no constraints."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jaxtyping import Array, PyTree
from numpyro.distributions import Distribution

from ...backend.normals import Key
from ...checks import real_number, warn
from ...engine.progress import progress_bar
from ..likelihoods.model import Model
from .algorithm import Algorithm, Peak, Sampled
from .effects import Effects, find_effects
from .randomness import generator

# Above this many unknowns, the variational fit only rescales the Laplace approximation's axes.
MOST_DENSE = 50
# The shift, the logs of the widths, and the entries below the diagonal.
_Fit: TypeAlias = tuple[Array, Array, Array]


@dataclass(frozen=True)
class Laplace(Algorithm):
    """The normal distribution with the posterior's mode and its curvature there.

    Where each group has effects of its own, they are integrated out first, as FOCE does.

    Args:
        draws: The number of draws from it, which form one chain.
        starts: The starts of the search for the mode.
    """

    draws: int = 4000
    starts: int = 32

    def __post_init__(self) -> None:
        self._check_counts(draws=4, starts=1)

    def _effects(
        self, model: Model, priors: Mapping[str, Distribution], is_informed: bool
    ) -> Effects | None:
        return find_effects(model, priors, warns=True)

    def _sample(self, peak: Peak, key: Key, progress: bool | None) -> Sampled:
        mode = peak.mode
        if not mode.is_definite:
            warn(
                "The Hessian at the mode is not positive definite, so the Laplace widths mean "
                "little. The data may not determine every parameter: use `NUTS`, narrow the "
                "priors, or take a smaller step."
            )
        elif not mode.is_stationary:
            warn(
                "The optimiser stopped short of a mode, perhaps beside parameters at which the "
                "solve fails. Use `NUTS`, a smaller step, or float64."
            )
        return Sampled(
            peak.landscape.draws(mode.x, mode.factor, self.draws, generator(key))[None], {}
        )


@dataclass(frozen=True)
class Variational(Algorithm):
    """The normal distribution closest to the posterior, by Adam from the Laplace approximation.

    Args:
        draws: The number of draws from it, which form one chain.
        steps: Adam's steps.
        learning_rate: Adam's first rate, in Laplace standard deviations. It decays to zero.
        particles: The pairs of opposite draws behind each gradient.
        starts: The starts of the search for the mode.
    """

    draws: int = 4000
    steps: int = 1000
    learning_rate: float = 0.03
    particles: int = 2
    starts: int = 32

    def __post_init__(self) -> None:
        self._check_counts(draws=4, steps=1, particles=1, starts=1)
        real_number(self.learning_rate, "learning_rate", "positive", 0, strict=True)

    def _sample(self, peak: Peak, key: Key, progress: bool | None) -> Sampled:
        mode = peak.mode
        size, random = len(mode.x), generator(key)
        adam = optax.adam(optax.cosine_decay_schedule(self.learning_rate, self.steps))
        optimiser = optax.chain(optax.clip_by_global_norm(10.0 * size), adam)

        @jax.jit
        def update(fit: _Fit, state: optax.OptState, z: Array, gradients: Array) -> PyTree:
            changes, state = optimiser.update(jax.grad(_surrogate)(fit, z, gradients), state)
            fit = optax.apply_updates(fit, changes)
            return fit, state, (fit[0], _root(fit))

        fit = jnp.zeros(size), jnp.zeros(size), jnp.zeros((size, size))
        state, (shift, root), failures = optimiser.init(fit), (np.zeros(size), np.eye(size)), []
        with progress_bar(self.steps, "Fitting", progress) as bar:
            for _ in range(self.steps):
                z = np.kron(random.normal(size=(self.particles, size)), [[1], [-1]])
                xs = mode.x + (shift + z @ root.T) @ mode.factor.T
                potentials, _, slopes = peak.landscape.many_slopes(xs)
                failures += list(has_failed := potentials == np.inf)
                # A draw at which the solve fails is pulled back towards the mean.
                gradients = np.where(
                    has_failed[:, None], 4 * z, np.nan_to_num(slopes) @ mode.factor
                )
                fit, state, normal = update(fit, state, z, gradients)
                shift, root = map(np.asarray, normal)
                bar.update()
        if (share := np.mean(failures[len(failures) // 2 :])) > 0.01:
            warn(
                f"The solve fails at {share:.0%} of the variational draws, so a normal "
                "distribution fits this posterior badly. Use `NUTS`, or a smaller step."
            )
        mean, factor = mode.x + mode.factor @ shift, mode.factor @ root
        return Sampled(peak.landscape.draws(mean, factor, self.draws, random)[None], {})


def _root(fit: _Fit) -> Array:
    _, log_widths, lower = fit
    mixing = jnp.tril(lower, -1) / len(lower) ** 0.5 * (len(lower) <= MOST_DENSE)
    return jnp.exp(log_widths)[:, None] * (jnp.eye(len(lower)) + mixing)


def _surrogate(fit: _Fit, z: Array, gradients: Array) -> Array:
    """A loss whose gradient estimates that of the Kullback–Leibler divergence of the fit.

    The estimate has no noise once the fit is exact.
    """
    root = _root(fit)
    score = jax.scipy.linalg.solve_triangular(jax.lax.stop_gradient(root).T, z.T).T
    return ((gradients - score) * (fit[0][None] + z @ root.T)).sum() / len(z)

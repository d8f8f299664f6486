"""Sequential Monte Carlo, from BlackJAX's resampling and Metropolis steps."""

import functools
from collections.abc import Callable
from dataclasses import dataclass
from typing import ClassVar

import blackjax
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array
from scipy.optimize import brentq
from scipy.special import logsumexp, softmax

from ...backend.normals import Key, jax_key
from ...checks import warn
from ...engine.progress import progress_bar
from ..model.priors import can_be_drawn
from ..target.batching import SIDE_BY_SIDE, for_each_point
from ..target.curvature import Optimum
from ..target.density import Density
from ..target.randomness import generator, split_key
from ..target.target import Target
from .algorithm import Algorithm, Sampled, Sampler

# Each rise in temperature keeps this share of the effective sample size.
KEPT_SHARE = 0.7
_MOVES_A_CALL = 5
# Particles move until each has accepted this many moves on average, and as many as it has unknowns.
ACCEPTED_MOVES = 4
MAX_CALLS = 60


@dataclass(frozen=True)
class SMC(Algorithm):
    """Tempers particles from the prior to the posterior, which weighs all modes.

    It finds the evidence too. Its moves are random walks, which suit up to twenty parameters.

    Args:
        particles: Their number. They form one chain.
        starts: The starts of the search for the mode, which plays no part in the sampling.
    """

    particles: int = 4000
    starts: int = 8
    _sees_all_modes: ClassVar[bool] = True

    def __post_init__(self) -> None:
        self._check_counts(particles=16, starts=1)

    def _sampler(self, target: Target) -> Sampler:
        density, x = target.density, target.origin
        for name, prior in density.priors.by_name().items():
            if not can_be_drawn(prior):
                raise ValueError(
                    f"`SMC` starts from draws of the priors, and NumPyro cannot draw from that of "
                    f"{name!r}. Give it a proper prior that has `sample`, or use `NUTS`."
                )
        example = x, x[0], np.tile(x, (_MOVES_A_CALL, 1)), split_key(0, 1)[0]
        width = max(4 * SIDE_BY_SIDE // (density.model.groups or 1), 1)
        return functools.partial(
            self._temper, for_each_point(_moved, density, *example, width=width)
        )

    def _temper(
        self,
        move: Callable[..., tuple[np.ndarray, np.ndarray]],
        modes: list[Optimum],
        key: Key,
        progress: bool | None,
    ) -> Sampled:
        target, random, count = modes[0].target, generator(key), self.particles
        xs = target.density.from_priors(random.integers(2**63), count)
        known = len(target.density.centres)
        xs[:, known:] = random.normal(size=xs[:, known:].shape)
        temperature, log_evidence, is_mixed = 0.0, 0.0, True
        with progress_bar(100, "Tempering", progress) as bar:
            while temperature < 1:
                likelihoods = np.nan_to_num(
                    target.values(xs).log_likelihood, False, -np.inf, 0, -np.inf
                )
                rise = _rise(likelihoods, 1 - temperature)
                log_evidence += logsumexp(rise * likelihoods) - np.log(count)
                weights, temperature = softmax(rise * likelihoods), min(temperature + rise, 1)
                chosen = blackjax.smc.resampling.systematic(
                    jax_key(random.integers(2**63)), weights, count
                )
                xs, has_mixed = _mixed(move, xs[np.asarray(chosen)], temperature, random)
                is_mixed &= has_mixed
                bar.update(int(100 * temperature**0.2) - bar.n)
        _report(is_mixed, likelihoods.max(), modes[0])
        return Sampled(random.permutation(xs)[None], {}, float(log_evidence))


def _rise(likelihoods: np.ndarray, most: float) -> float:
    finite = likelihoods[np.isfinite(likelihoods)]
    if not len(finite):
        raise ValueError("The solve fails for every particle. Narrow the priors, or use `NUTS`.")

    def surplus(log_rise: float) -> float:
        return 1 / (softmax(np.exp(log_rise) * finite) ** 2).sum() - KEPT_SHARE * len(finite)

    return (
        most if surplus(np.log(most)) >= 0 else float(np.exp(brentq(surplus, -740, np.log(most))))
    )


def _mixed(
    move: Callable[..., tuple[np.ndarray, np.ndarray]],
    xs: np.ndarray,
    temperature: float,
    random: np.random.Generator,
) -> tuple[np.ndarray, bool]:
    """Moves the particles by Metropolis steps, and says whether enough were accepted.

    Each step is the difference of two particles, whole to cross between modes, or shrunk.
    """
    (count, size), accepted = xs.shape, 0.0
    for _ in range(MAX_CALLS):
        shape = count, _MOVES_A_CALL
        shares = 2.4 / np.sqrt(2 * size) * 10 ** random.uniform(-1.5, 0.2, shape)
        shares[random.uniform(size=shape) < 0.1] = 1
        first, second = xs[random.integers(count, size=(2, *shape))]
        steps = shares[..., None] * (first - second) + 1e-7 * random.normal(size=first.shape)
        keys = split_key(random.integers(2**63), count)
        xs, counts = move(xs, np.full(count, temperature), steps, keys)
        if (accepted := accepted + np.mean(counts)) >= ACCEPTED_MOVES * (1 + size):
            return xs, True
    return xs, False


def _moved(
    density: Density, x: Array, temperature: Array, steps: Array, key: Array
) -> tuple[Array, Array]:
    def log_density(x: Array) -> Array:
        potential, likelihood = density.potential(x)
        _, _, prior, volume = density.unpacked(x)
        return jnp.where(potential < jnp.inf, prior + volume + temperature * likelihood, -jnp.inf)

    def turn(
        state: blackjax.mcmc.random_walk.RWState, inputs: tuple[Array, Array]
    ) -> tuple[blackjax.mcmc.random_walk.RWState, Array]:
        step, key = inputs
        state, info = blackjax.rmh(log_density, lambda _, x: x + step).step(key, state)
        return state, info.is_accepted

    # A first step of zero finds the density at the start, and the solver compiles only once.
    start = blackjax.mcmc.random_walk.RWState(x, jnp.asarray(-jnp.inf, x.dtype))
    steps = jnp.concatenate([jnp.zeros_like(steps[:1]), steps])
    end, accepted = lax.scan(turn, start, (steps, jax.random.split(jax_key(key), len(steps))))
    return end.position, accepted[1:].sum()


def _report(is_mixed: bool, highest: float, peak: Optimum) -> None:
    if highest < peak.point.log_likelihood - 5 - len(peak.point.x):
        warn(
            "The particles missed the highest mode, which the search found. Raise `particles`, or "
            "narrow the priors."
        )
    elif not is_mixed:
        warn(
            "The particles' moves were seldom accepted, so they may not be spread over the whole "
            "posterior. Compare with another `key`, or use `NUTS`."
        )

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
from ..effects.population import Population
from ..effects.structure import Effects, find_effects
from ..likelihoods.model import Model
from ..target.curvature import Optimum
from ..target.mixture import Mixture
from ..target.randomness import generator
from ..target.resolution import spaced
from ..target.target import Frame, Target
from .algorithm import Algorithm, Sampled, Sampler
from .diagnostics import report_mixing
from .importance import along_axes, corrected
from .nuts import NUTS

# Above this many unknowns, the variational fit only rescales the Laplace approximation's axes.
MAX_DENSE = 50
# The shift, the logs of the widths, and the entries below the diagonal.
_Fit: TypeAlias = tuple[Array, Array, Array]


@dataclass(frozen=True)
class Laplace(Algorithm):
    """The normal distribution with the posterior's mode and curvature, checked and corrected.

    Its draws are weighed by the true density. If that cannot correct them, `NUTS` takes over.
    Where each group has effects of its own, they are integrated out first, as FOCE does.

    Args:
        draws: The number of draws from it, which form one chain.
        starts: The starts of the search for the mode.
    """

    draws: int = 4000
    starts: int = 32

    def __post_init__(self) -> None:
        self._check_counts(draws=4, starts=1)

    def _effects(self, model: Model, priors: Mapping[str, Distribution]) -> Effects | None:
        return find_effects(model, priors, warns=True)

    def _sampler(self, target: Target) -> Sampler:
        if isinstance(target, Population):
            target.by_group  # noqa: B018 (It starts to compile.)
        return self._sample

    def _sample(self, modes: list[Optimum], key: Key, progress: bool | None) -> Sampled:
        frames = [x.frame if x.target.is_marginal else x.laplace for x in modes]
        return _checked(modes, frames, self.draws, key, progress)


@dataclass(frozen=True)
class Variational(Algorithm):
    """The normal distribution closest to the posterior, by Adam from the Laplace approximation.

    Its draws are checked and corrected as those of `Laplace` are.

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

    def _sample(self, modes: list[Optimum], key: Key, progress: bool | None) -> Sampled:
        frames = [self._closest(x.target, x.laplace, generator(key), progress) for x in modes]
        return _checked(modes, frames, self.draws, key, progress)

    def _closest(
        self, target: Target, mode: Frame, random: np.random.Generator, progress: bool | None
    ) -> Frame:
        size = len(mode.centre)
        adam = optax.adam(optax.cosine_decay_schedule(self.learning_rate, self.steps))
        optimiser = optax.chain(optax.clip_by_global_norm(10.0 * size), adam)

        @jax.jit
        def update(fit: _Fit, state: optax.OptState, z: Array, gradients: Array) -> PyTree:
            changes, state = optimiser.update(jax.grad(_surrogate)(fit, z, gradients), state)
            fit = optax.apply_updates(fit, changes)
            return fit, state, (fit[0], _root(fit))

        fit = jnp.zeros(size), jnp.zeros(size), jnp.zeros((size, size))
        state, shift, root = optimiser.init(fit), np.zeros(size), np.eye(size)
        with progress_bar(self.steps, "Fitting", progress) as bar:
            for _ in range(self.steps):
                z = np.kron(random.normal(size=(self.particles, size)), [[1], [-1]])
                xs = mode.centre + (shift + z @ root.T) @ mode.factor.T
                found = target.gradients(xs)
                # A draw at which the solve fails is pulled back towards the mean.
                gradients = np.where(
                    found.potential[:, None] == np.inf,
                    4 * z,
                    np.nan_to_num(found.gradient) @ mode.factor,
                )
                fit, state, normal = update(fit, state, z, gradients)
                shift, root = map(np.asarray, normal)
                bar.update()
        return Frame(mode.centre + mode.factor @ shift, mode.factor @ root)


def _checked(
    modes: list[Optimum], frames: list[Frame], count: int, key: Key, progress: bool | None
) -> Sampled:
    """Draws from normal approximations at the modes, corrected, or else from an exact sampler."""
    target, random = modes[0].target, generator(key)
    mixture = Mixture.of(frames, list(map(Optimum.log_mass, modes, frames)))
    if not target.is_marginal:
        if (
            xs := corrected(target, mixture, count, float(modes[0].point.work), random)
        ) is not None:
            return Sampled(xs[None], {})
    else:
        pairs = [
            (x, n)
            for x, n in zip(frames, random.multinomial(count, mixture.shares), strict=True)
            if n
        ]
        parts = [(frame.centre, along_axes(target, frame, n, random)) for frame, n in pairs]
        if all(x is not None for _, x in parts):
            whole = [target.whole_draws(centre, x, random) for centre, x in parts]  # type: ignore[arg-type]
            return Sampled(random.permutation(np.concatenate(whole))[None], {})
    warn(
        "The posterior is too far from a normal distribution, so its draws come from `NUTS`, "
        "which takes longer."
    )
    exact = NUTS(draws=max(-(-count // NUTS.chains), 100))._sampler(target)(modes, key, progress)
    report_mixing(target.parameters(exact.positions), exact.statistics["diverging"])
    return Sampled(spaced(exact.positions, count)[None], {})


def _root(fit: _Fit) -> Array:
    _, log_widths, lower = fit
    mixing = jnp.tril(lower, -1) / len(lower) ** 0.5 * (len(lower) <= MAX_DENSE)
    return jnp.exp(log_widths)[:, None] * (jnp.eye(len(lower)) + mixing)


def _surrogate(fit: _Fit, z: Array, gradients: Array) -> Array:
    """A loss whose gradient estimates that of the Kullback–Leibler divergence of the fit.

    The estimate has no noise once the fit is exact.
    """
    root = _root(fit)
    score = jax.scipy.linalg.solve_triangular(jax.lax.stop_gradient(root).T, z.T).T
    return ((gradients - score) * (fit[0][None] + z @ root.T)).sum() / len(z)

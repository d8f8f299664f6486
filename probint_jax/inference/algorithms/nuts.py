"""NumPyro's No-U-Turn sampler, compiled once, with a thread for each core."""

import functools
import threading
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array
from numpyro.distributions import Distribution
from numpyro.infer.hmc import HMCState, hmc
from numpyro.infer.util import ParamInfo

from ...backend.normals import Key, jax_key
from ...backend.xla.settings import thread_pool
from ...checks import real_number
from ...engine import thread_count
from ...engine.progress import progress_bar
from ..likelihoods.model import Model
from .algorithm import Algorithm, Peak, Sampled, Sampler
from .density import Density
from .effects import Effects, find_effects
from .landscape import Frame, Landscape
from .metric import rescaling, stages
from .pointwise import compiled
from .randomness import generator, split_key

# The transitions in one call from the host.
_STRIDE = 20


class _Record(NamedTuple):
    """Where some transitions ended, the gradients there, and statistics under ArviZ's names."""

    positions: Array
    gradients: Array
    statistics: dict[str, Array]


@dataclass(frozen=True)
class NUTS(Algorithm):
    """The No-U-Turn sampler, started around the best mode and preconditioned by its curvature.

    Args:
        draws: The draws that each chain keeps.
        chains: The number of chains.
        warmup: The transitions that each chain spends on adaptation.
        target_accept: Raise it towards 1 against divergences.
        max_tree_depth: A draw takes at most 2 to this power gradients.
        starts: The starts of the search for the mode.
    """

    draws: int = 1000
    chains: int = 4
    warmup: int = 500
    target_accept: float = 0.8
    max_tree_depth: int = 10
    starts: int = 32

    def __post_init__(self) -> None:
        self._check_counts(draws=4, chains=1, warmup=0, max_tree_depth=1, starts=1)
        real_number(self.target_accept, "target_accept", "between 0 and 1", 0, 1, strict=True)

    def _effects(
        self, model: Model, priors: Mapping[str, Distribution], is_informed: bool
    ) -> Effects | None:
        """The random effects to integrate out in the search, if the data have a Fisher matrix.

        The joint mode lies far out in the spreads, and its curvature is a poor first metric.
        """
        return find_effects(model, priors, warns=False) if is_informed else None

    def _sampler(self, landscape: Landscape) -> Sampler:
        density, x = landscape.whole, landscape.origin
        chain, example = _Chain(self), (ParamInfo(x, x[0], x), split_key(0, 1)[0])
        state = jax.eval_shape(_Begin(chain), None, *example)
        advance = compiled(_Advance(chain), density, (x, np.diag(x)), state)
        begin = compiled(_Begin(chain), density, *example, is_light=True)
        return functools.partial(self._run, begin, advance)

    def _run(
        self,
        begin: Callable[..., HMCState],
        advance: Callable[..., tuple[HMCState, _Record]],
        peak: Peak,
        key: Key,
        progress: bool | None,
    ) -> Sampled:
        keys = enumerate(split_key(key, self.chains))
        frame = peak.landscape.frame(peak.point.x, peak.factor, peak.plateau)
        states = [begin(_start(peak.landscape, frame, number, one), one) for number, one in keys]
        factor, stop = frame.factor, threading.Event()
        *windows, last = stages(self.warmup, self.draws, _STRIDE)

        def chain(state: HMCState, factor: np.ndarray, calls: int) -> tuple[HMCState, _Record]:
            axes = jax.device_put((frame.centre, factor))
            records: list[_Record] = []
            while len(records) < calls and not stop.is_set():
                state, record = advance(axes, state)
                records.append(record)
                bar.update()
            return state, jax.tree.map(lambda *x: np.concatenate(x), *records)

        def stage(calls: int) -> tuple[tuple[HMCState, ...], _Record]:
            ends, records = zip(*pool.map(lambda x: chain(x, factor, calls), states), strict=True)
            return ends, jax.tree.map(lambda *x: np.stack(x), *records)

        with (
            progress_bar((sum(windows) + last) * self.chains, "Sampling", progress) as bar,
            thread_pool(thread_count(jax.local_devices()[:1])) as pool,
        ):
            try:
                for calls in windows:
                    ends, record = stage(calls)
                    change = rescaling(np.asarray(record.positions), np.asarray(record.gradients))
                    states, factor = [_rescaled(x, change) for x in ends], factor @ change
                _, record = stage(last)
            finally:
                stop.set()
        first = self.warmup - _STRIDE * sum(windows)
        positions, _, statistics = jax.tree.map(lambda x: x[:, first : first + self.draws], record)
        return Sampled(frame.centre + positions @ factor.T, statistics)


def _rescaled(state: HMCState, change: np.ndarray) -> HMCState:
    """The same state in coordinates u, where z = `change` @ u."""
    z, gradient = np.asarray(state.z), np.asarray(state.z_grad)
    return state._replace(
        z=np.linalg.solve(change, z).astype(z.dtype), z_grad=(gradient @ change).astype(z.dtype)
    )


class _Chain(NamedTuple):
    options: NUTS

    def parts(
        self, potential: Callable[..., Array], start: ParamInfo, key: Array
    ) -> tuple[HMCState, Callable[[HMCState], HMCState]]:
        """The first state and the transition. NumPyro configures the one by making the other."""
        initialise, transition = hmc(potential, algo="NUTS")
        state = initialise(
            start,
            self.options.warmup,
            step_size=0.5,
            adapt_mass_matrix=False,
            target_accept_prob=self.options.target_accept,
            max_tree_depth=self.options.max_tree_depth,
            trajectory_length=None,
            rng_key=key,
        )
        return state, transition


@dataclass(frozen=True)
class _Begin:
    chain: _Chain

    def __call__(self, density: Density | None, start: ParamInfo, key: Array) -> HMCState:
        return self.chain.parts(jnp.sum, start, jax_key(key))[0]


@dataclass(frozen=True)
class _Advance:
    """Some transitions, in coordinates in which the metric is the identity."""

    chain: _Chain

    def __call__(
        self, density: Density, frame: tuple[Array, Array], state: HMCState
    ) -> tuple[HMCState, _Record]:
        centre, factor = frame
        start = ParamInfo(state.z, state.potential_energy, state.z_grad)
        potential = _potential_of(density)
        _, transition = self.chain.parts(
            lambda z: potential(centre + factor @ z), start, state.rng_key
        )

        def turn(state: HMCState, _: None) -> tuple[HMCState, _Record]:
            state = transition(state)
            return state, _Record(
                state.z,
                state.z_grad,
                {
                    "diverging": state.diverging,
                    "energy": state.energy,
                    "n_steps": state.num_steps,
                    "lp": -state.potential_energy,
                    "step_size": state.adapt_state.step_size,
                    "acceptance_rate": state.accept_prob,
                },
            )

        return lax.scan(turn, state, length=_STRIDE)


def _potential_of(density: Density) -> Callable[[Array], Array]:
    """The potential as a function of x, with `density.slope` as its derivative.

    The search has traced that already.
    """

    def with_gradient(x: Array) -> tuple[Array, Array]:
        (potential, _), gradient = density.slope(x, jnp.ones((), x.dtype))
        return potential, gradient

    potential = jax.custom_vjp(lambda x: with_gradient(x)[0])
    potential.defvjp(with_gradient, lambda gradient, weight: (weight * gradient,))
    return potential


def _start(landscape: Landscape, frame: Frame, chain: int, key: Array) -> ParamInfo:
    """A chain's first point: a wide draw around one of the best optima.

    It is pulled in until its density is reasonable.
    """
    best, factor, plateau = frame
    z = np.linalg.solve(factor, plateau[chain % len(plateau)] - best) * (chain > 0)
    z += 1.5 * generator(key).normal(size=len(best))
    # The peak's own potential may be that of a tighter solve, which this one need never reach.
    ceiling = landscape.at_draws(best[None]).potentials[0] + 3 * len(z) + 10
    while (found := landscape.at_draws((best + factor @ z)[None])).potentials[0] > ceiling:
        z /= 2
    parts = z, found.potentials[0], found.gradients[0] @ factor
    return ParamInfo(*(np.asarray(part, landscape.dtype) for part in parts))

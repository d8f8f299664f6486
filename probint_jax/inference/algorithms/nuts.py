"""NumPyro's No-U-Turn sampler, compiled once, with a thread for each core."""

import threading
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array
from numpyro.infer.hmc import hmc
from numpyro.infer.util import ParamInfo

from ...checks import real_number
from ...engine import thread_count
from ...engine.progress import progress_bar
from .algorithm import Algorithm, Sampled
from .keys import generator, jax_key, split_key
from .search import Mode
from .target import Slope, Target, compiled

# The transitions in one call from the host.
_STRIDE = 20
# Above this many unknowns, the warm-up cannot estimate a whole mass matrix.
MOST_DENSE = 30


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

    def _prepare(self, target: Target) -> Any:
        sampler, x = _Sampler(self, target.size), np.zeros(target.size, jnp.result_type(float))
        example = ParamInfo(x, x[0], x), split_key(0, 1)[0]
        state = jax.eval_shape(_Begin(sampler), None, *example)
        begin = compiled(_Begin(sampler), target, *example, is_light=True)
        return begin, compiled(_Advance(sampler), target, (x, np.diag(x)), state)

    def _sample(
        self, prepared: Any, slope: Slope, mode: Mode, key: Any, progress: bool | None
    ) -> Sampled:
        begin, advance = prepared
        states = [begin(_start(slope, mode, one), one) for one in split_key(key, self.chains)]
        frame = jax.device_put((mode.x, mode.factor))
        calls, stop = -(-(self.warmup + self.draws) // _STRIDE), threading.Event()

        def chain(state: Any) -> Any:
            records: list[Any] = []
            while len(records) < calls and not stop.is_set():
                state, record = advance(frame, state)
                records.append(record)
                bar.update()
            kept = slice(self.warmup, self.warmup + self.draws)
            return jax.tree.map(lambda *x: np.concatenate(x)[kept], *records)

        with (
            progress_bar(calls * self.chains, "Sampling", progress) as bar,
            ThreadPoolExecutor(thread_count(jax.local_devices()[:1])) as pool,
        ):
            try:
                chains = list(pool.map(chain, states))
            finally:
                stop.set()
        positions, statistics = jax.tree.map(lambda *x: np.stack(x), *chains)
        return Sampled(mode.x + positions @ mode.factor.T, statistics)


class _Sampler(NamedTuple):
    options: NUTS
    size: int

    def kernel(self, potential: Callable[..., Array], start: ParamInfo, key: Array) -> Any:
        """The first state and the transition. NumPyro configures the one by making the other."""
        initialise, transition = hmc(potential, algo="NUTS")
        state = initialise(
            start,
            self.options.warmup,
            step_size=0.5,
            dense_mass=self.size <= MOST_DENSE,
            target_accept_prob=self.options.target_accept,
            max_tree_depth=self.options.max_tree_depth,
            trajectory_length=None,
            rng_key=key,
        )
        return state, transition


@dataclass(frozen=True)
class _Begin:
    sampler: _Sampler

    def __call__(self, target: Target | None, start: ParamInfo, key: Array) -> Any:
        return self.sampler.kernel(jnp.sum, start, jax_key(key))[0]


@dataclass(frozen=True)
class _Advance:
    """Some transitions, in coordinates in which the Laplace approximation is standard normal."""

    sampler: _Sampler

    def __call__(self, target: Target, frame: tuple[Array, Array], state: Any) -> Any:
        centre, factor = frame
        start = ParamInfo(state.z, state.potential_energy, state.z_grad)
        _, transition = self.sampler.kernel(
            lambda z: target.potential(centre + factor @ z), start, state.rng_key
        )

        def turn(state: Any, _: None) -> Any:
            state = transition(state)
            return state, (
                state.z,
                {
                    "diverging": state.diverging,
                    "energy": state.energy,
                    "n_steps": state.num_steps,
                    "acceptance_rate": state.accept_prob,
                },
            )

        return lax.scan(turn, state, length=_STRIDE)


def _start(slope: Slope, mode: Mode, key: Array) -> ParamInfo:
    """A wide draw around the mode, pulled in until the density there is reasonable."""
    z = 1.5 * generator(key).normal(size=len(mode.x))
    ceiling = slope(mode.x)[0] + 3 * len(z) + 10
    while (point := slope(mode.x + mode.factor @ z))[0] > ceiling:
        z /= 2
    parts = z, point[0], point[1] @ mode.factor
    return ParamInfo(*(np.asarray(part, slope.dtype) for part in parts))

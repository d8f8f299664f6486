"""NumPyro's No-U-Turn sampler, compiled once, with a thread for each core.

With several modes, a chain's state is a mode and a point z in that mode's frame. Each mode owns a
share of the density at each point, and the shares add up to one. After each transition the chain
proposes the same z in another frame, so the time that it spends in each mode is that mode's weight.
"""

import functools
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array
from numpyro.distributions import Distribution
from numpyro.infer.hmc import HMCState, hmc
from numpyro.infer.util import ParamInfo

from ...backend.normals import Key, jax_key
from ...backend.vector import select
from ...checks import real_number
from ...engine.workers import Workers
from ..effects.structure import Effects, find_effects
from ..likelihoods.information import has_gauss_newton
from ..likelihoods.model import Model
from ..target.batching import compiled
from ..target.curvature import Optimum
from ..target.density import Density
from ..target.evaluation import ProvedStiffError
from ..target.mixture import Mixture
from ..target.randomness import generator, split_key
from ..target.resolution import spaced
from ..target.target import Target
from .algorithm import Algorithm, Sampled, Sampler
from .metric import rescaling, stages

# The transitions in one call from the host.
_STRIDE = 20
# The degrees of freedom of the kernels by which the modes share the density.
_SHARING = 10.0


# NumPyro's state, and the mode in whose frame it is.
_State: TypeAlias = tuple[HMCState, Any]


class _Transitions(NamedTuple):
    """Where some transitions ended, the gradients there, and statistics under ArviZ's names."""

    positions: Array
    gradients: Array
    modes: Array
    statistics: dict[str, Array]


@dataclass(frozen=True)
class NUTS(Algorithm):
    """The No-U-Turn sampler, started around the modes and preconditioned by their curvature.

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

    def _effects(self, model: Model, priors: Mapping[str, Distribution]) -> Effects | None:
        """The joint mode lies far out in the spreads, and its curvature is a poor first metric."""
        return find_effects(model, priors, warns=False) if has_gauss_newton(model) else None

    def _sampler(self, target: Target) -> Sampler:
        density, x = target.whole, target.origin
        chain, example = _Chain(self), (ParamInfo(x, x[0], x), split_key(0, 1)[0])
        state = jax.eval_shape(_Begin(chain), None, *example), np.int32(0)

        def advance(modes: int) -> Callable[..., tuple[_State, _Transitions]]:
            kernels = tuple(np.repeat(part[None], modes, 0) for part in (x, np.diag(x), x[0]))
            return compiled(_Advance(chain), density, kernels, kernels[1], state)

        begin = compiled(_Begin(chain), density, *example, is_light=True)
        advance(1)
        return functools.partial(self._run, begin, advance)

    def _run(
        self,
        begin: Callable[..., HMCState],
        program: Callable[[int], Callable[..., tuple[_State, _Transitions]]],
        modes: list[Optimum],
        key: Key,
        progress: bool | None,
    ) -> Sampled:
        target, advance = modes[0].target, program(len(modes))
        frames = [target.whole_frame(x.frame) for x in modes]
        mixture = Mixture.of(frames, [x.log_mass(x.frame) for x in modes])._replace(df=_SHARING)
        # The chains start in the modes by their weights, so that R-hat shows if they cannot mix.
        firsts = np.searchsorted(
            np.cumsum(mixture.shares)[:-1], (np.arange(self.chains) + 0.5) / self.chains
        )
        states: list[_State] = [
            (begin(_start(modes[first], mixture, first, number, one), one), np.int32(first))
            for number, (first, one) in enumerate(
                zip(firsts.tolist(), split_key(key, self.chains), strict=True)
            )
        ]
        factors, (*windows, last) = mixture.factors, stages(self.warmup, self.draws, _STRIDE)

        def chain(state: _State, factors: np.ndarray, calls: int) -> tuple[_State, _Transitions]:
            axes = jax.device_put(
                jax.tree.map(lambda x: x.astype(target.dtype), (mixture[:3], factors))
            )
            records: list[_Transitions] = []
            while len(records) < calls and not pool.stop.is_set():
                state, record = advance(*axes, state)
                records.append(record)
                pool.bar.update()
            return state, jax.tree.map(lambda *x: np.concatenate(x), *records)

        def stage(calls: int) -> tuple[tuple[_State, ...], _Transitions]:
            ends, records = zip(*pool.map(lambda x: chain(x, factors, calls), states), strict=True)
            return ends, jax.tree.map(lambda *x: np.stack(x), *records)

        with Workers((sum(windows) + last) * self.chains, "Sampling", progress) as pool:
            for calls in windows:
                ends, record = stage(calls)
                changes = np.array([_rescaling(record, i, len(modes)) for i in range(len(modes))])
                states = [(_rescaled(x, changes[int(mode)]), mode) for x, mode in ends]
                factors = factors @ changes
            _, record = stage(last)
        first = self.warmup - _STRIDE * sum(windows)
        zs, _, owners, statistics = jax.tree.map(lambda x: x[:, first : first + self.draws], record)
        positions = np.zeros(zs.shape)
        for mode, (centre, factor) in enumerate(zip(mixture.centres, factors, strict=True)):
            positions[owners == mode] = centre + zs[owners == mode] @ factor.T
        if target.may_give_up and target.evaluate_whole(spaced(positions, 128)).is_stiff.any():
            raise ProvedStiffError
        return Sampled(positions, statistics)


def _rescaling(record: _Transitions, mode: int, modes: int) -> np.ndarray:
    """The change of one mode's frame that a window of the warm-up asks for."""
    own = np.asarray(record.modes == mode)
    parts = (np.asarray(x) if modes == 1 else np.asarray(x)[own][None] for x in record[:2])
    return rescaling(*parts) if own.any() else np.eye(record.positions.shape[-1])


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
        self, density: Density, kernels: tuple[Array, Array, Array], factors: Array, state: _State
    ) -> tuple[_State, _Transitions]:
        whole, mixture, modes = _potential_of(density), Mixture(*kernels, _SHARING), len(factors)  # type: ignore[arg-type]
        volumes = jnp.linalg.slogdet(factors)[1] if modes > 1 else None

        def potential(mode: Array, z: Array) -> Array:
            if modes == 1:
                return whole(kernels[0][0] + factors[0] @ z)
            x = kernels[0][mode] + factors[mode] @ z
            return whole(x) - jax.nn.log_softmax(mixture.log_parts(x))[mode]

        def jumped(state: HMCState, mode: Array) -> _State:
            key, choice, test = jax.random.split(state.rng_key, 3)
            other = jax.random.randint(choice, (), 0, modes, mode.dtype)
            energy, gradient = jax.value_and_grad(potential, 1)(other, state.z)
            gain = state.potential_energy - energy + volumes[other] - volumes[mode]  # type: ignore[index]
            is_taken = -jax.random.exponential(test) < gain
            old = state.potential_energy, state.z_grad, mode
            energy, gradient, mode = select(is_taken, (energy, gradient, other), old)
            return state._replace(potential_energy=energy, z_grad=gradient, rng_key=key), mode

        def turn(carry: _State, _: None) -> tuple[_State, _Transitions]:
            state, mode = carry
            start = ParamInfo(state.z, state.potential_energy, state.z_grad)
            state = self.chain.parts(functools.partial(potential, mode), start, state.rng_key)[1](
                state
            )
            state, mode = jumped(state, mode) if modes > 1 else (state, mode)  # type: ignore[arg-type]
            return (state, mode), _Transitions(
                state.z,
                state.z_grad,
                mode,  # type: ignore[arg-type]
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
    """The potential as a function of x, with `density.value_and_gradient` as its derivative.

    The search has traced that already.
    """

    def with_gradient(x: Array) -> tuple[Array, Array]:
        (potential, _), gradient = density.value_and_gradient(x, jnp.ones((), x.dtype))
        return potential, gradient

    potential = jax.custom_vjp(lambda x: with_gradient(x)[0])
    potential.defvjp(with_gradient, lambda gradient, weight: (weight * gradient,))
    return potential


def _start(optimum: Optimum, mixture: Mixture, mode: int, chain: int, key: Array) -> ParamInfo:
    """A chain's first point: a wide draw around a point of its mode's plateau.

    It is pulled in until its density is reasonable.
    """
    target, best, factor = optimum.target, mixture.centres[mode], mixture.factors[mode]
    plateau = [best, *([] if target.is_marginal else optimum.plateau)]
    z = np.linalg.solve(factor, plateau[chain % len(plateau)] - best)
    z += 1.5 * generator(key).normal(size=len(best))
    # The mode's own potential may be that of a tighter solve, which this one need never reach.
    ceiling = target.evaluate_whole(best[None]).potential[0] + 3 * len(z) + 10
    while (found := target.evaluate_whole((best + factor @ z)[None])).potential[0] > ceiling:
        z /= 2
    share, slope = 0.0, 0 * z
    if len(mixture.shares) > 1:
        share, slope = jax.value_and_grad(lambda x: jax.nn.log_softmax(mixture.log_parts(x))[mode])(
            found.x[0]
        )
    parts = z, found.potential[0] - share, (found.gradient[0] - slope) @ factor
    return ParamInfo(*(np.asarray(part, target.dtype) for part in parts))

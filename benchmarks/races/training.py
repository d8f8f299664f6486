"""A training step of a 2-32-32-2 network as a field, in float32, as the training goes on.

It learns a damped cubic spiral from 32 paths of 20 times each. We take all defaults, noise
included. diffrax takes `Tsit5` to the same `rtol`, with an `atol` of 1e-6. Both are timed at the
same weights.
"""

import functools
import sys
from collections.abc import Iterator
from typing import Any

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax

import probint_jax as pj

from ..report import machine, print_table, time_in_turn

TIMES, STAGES, STAGE = np.linspace(0, 5, 20), 4, 100
OPTIMISER = optax.adam(5e-3)


def network_field(t: Any, y: Any, network: Any) -> Any:
    return network(y)


def ours(network: Any, starts: Any) -> Any:
    problem = pj.Problem(network_field, pj.PerMember(starts), (0, 5), network)
    return pj.solve(problem, save_at=TIMES, key=0).ys


def theirs(network: Any, starts: Any) -> Any:
    def path(start: Any) -> Any:
        options = {
            "saveat": diffrax.SaveAt(ts=jnp.asarray(TIMES)),
            "stepsize_controller": diffrax.PIDController(rtol=1e-5, atol=1e-6),
        }
        term, solver = diffrax.ODETerm(network_field), diffrax.Tsit5()
        return diffrax.diffeqsolve(term, solver, 0, 5, None, start, network, **options).ys

    return jax.vmap(path)(starts)


@eqx.filter_jit
def trained(paths: Any, network: Any, state: Any, data: Any) -> tuple[Any, Any, Any]:
    loss, gradient = eqx.filter_value_and_grad(
        lambda network: ((paths(network, data[:, 0]) - data) ** 2).mean()
    )(network)
    updates, state = OPTIMISER.update(gradient, state)
    return eqx.apply_updates(network, updates), state, loss


def rows_of(activation: str) -> Iterator[tuple[Any, ...]]:
    starts = jax.random.uniform(jax.random.key(0), (32, 2), minval=-1.5, maxval=1.5)
    data = theirs(lambda y: jnp.array([[-0.1, 1], [-1, -0.1]]) @ (y + y**3 / 4), starts)
    network = eqx.nn.MLP(2, 2, 32, 2, getattr(jax.nn, activation), key=jax.random.key(1))
    state = OPTIMISER.init(eqx.filter(network, eqx.is_array))
    for stage in range(STAGES):
        calls = {
            x.__name__: functools.partial(trained, x, network, state, data) for x in (ours, theirs)
        }
        own, peer = (x.median for x in time_in_turn(calls).values())
        loss = float(calls["ours"]()[2])
        yield (
            activation,
            stage * STAGE,
            f"{loss:.2g}",
            *(f"{x:.1f}" for x in (1e3 * own, 1e3 * peer, own / peer)),
        )
        for _ in range(STAGE * (stage < STAGES - 1)):
            network, state, _ = trained(ours, network, state, data)


if __name__ == "__main__":
    print(machine())
    with jax.enable_x64(False):
        rows = (row for name in sys.argv[1:] or ["tanh", "relu"] for row in rows_of(name))
        print_table(("Activation", "Updates", "Loss", "Ours, ms", "diffrax, ms", "Ratio"), rows)

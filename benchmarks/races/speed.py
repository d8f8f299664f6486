"""Time the workloads beside plain JAX, diffrax and Numba. Name workloads to run only those."""

import functools
import sys
from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

import probint_jax as pj

from ..peers import fixed_steps as peers
from ..peers import plain
from ..peers.plain import Workload
from ..problems.sweeps import SWEEPS
from ..report import machine, print_table, time_in_turn

AGES = 4
_RANDOM = np.random.default_rng(0)
CONTACTS = _RANDOM.uniform(0.05, 0.2, (AGES, AGES))
SOURCES, TARGETS = _RANDOM.integers(10, size=(2, 24))


def epidemic(t: jax.Array, y: jax.Array, contacts: jax.Array) -> jax.Array:
    """An SEIR model with age groups, which mix through a small matrix product."""
    susceptible, exposed, infected, _ = y
    new = susceptible * (contacts @ infected)
    return jnp.stack([-new, new - exposed / 3, exposed / 3 - infected / 5, infected / 5])


def network(t: jax.Array, y: jax.Array, rates: jax.Array) -> jax.Array:
    """Flows along the edges of a graph, summed by indexed addition."""
    flows = rates * y[SOURCES] * (1 - y[TARGETS])
    return jnp.zeros_like(y).at[SOURCES].add(-flows).at[TARGETS].add(flows)


_SEIR = pj.Problem(epidemic, np.c_[[0.99, 0.0, 0.01, 0.0]] * np.ones(AGES), (0, 100), CONTACTS)
_NETWORK = pj.Problem(network, _RANDOM.uniform(size=10), (0, 5), _RANDOM.uniform(size=24))
WORKLOADS = {
    "lorenz63": Workload(pj.problems.lorenz63(span=(0, 1)), 16384, 500),
    "robertson": Workload(pj.problems.robertson(span=(0, 2)), 4096, 200, True, scale=1e-4),
    "lorenz96": Workload(pj.problems.lorenz96(span=(0, 2)), 2048, 200),
    "seir": Workload(_SEIR, 2048, 200, scale=1e-4),
    "network": Workload(_NETWORK, 2048, 200),
    "hires": Workload(pj.problems.hires(span=(0, 20)), 1024, 200, True, scale=1e-6),
    "pollu": Workload(replace(SWEEPS["pollu"], end=2).problem(1.0), 512, 100, True, scale=1e-20),
    "gradient-1": Workload(pj.problems.lotka_volterra(), 1, 200, saves=20),
    "gradient-32": Workload(pj.problems.lotka_volterra(), 32, 200, saves=20),
}
JAX_PEERS = {"plain JAX": plain.plain_jax, "diffrax": peers.with_diffrax}


def contestants(name: str, work: Workload) -> dict[str, Callable[..., Any]]:
    """Functions of the arguments, the noise's scale and a key."""
    solvers = {"probint_jax": plain.ours, **JAX_PEERS}
    bound = {label: functools.partial(solver, work) for label, solver in solvers.items()}
    if name.startswith("gradient"):
        return {label: _loss_and_gradient(solver) for label, solver in bound.items()}
    calls = {label: jax.jit(solver) for label, solver in bound.items()}
    calls = {
        "probint_jax": bound["probint_jax"],
        "in a user's jit": calls.pop("probint_jax"),
        **calls,
    }
    calls["with LocalError"] = functools.partial(plain.ours, work, noise=pj.LocalError)
    if name == "lorenz63":
        calls["JAX tuned by hand"] = jax.jit(functools.partial(plain.tuned_jax, work))
        calls["Numba"] = functools.partial(peers.lorenz63_with_numba, work)
    return calls


def _loss_and_gradient(solver: Callable[..., jax.Array]) -> Callable[..., Any]:
    return jax.jit(jax.value_and_grad(lambda *inputs: jnp.mean((solver(*inputs) - 1) ** 2)))


def rows(name: str) -> Iterator[tuple[str, ...]]:
    work, key = WORKLOADS[name], jax.random.PRNGKey(0)
    calls, args, scale = contestants(name, work), work.problem.args, work.scale
    if name.startswith("gradient"):  # As inside a sampler, the inputs are arrays already.
        args, scale = jnp.array(args), jnp.array(scale)
    timings = time_in_turn(
        {label: functools.partial(call, args, scale, key) for label, call in calls.items()}
    )
    # With the noise off all must agree, or they are not doing the same mathematics.
    expected = calls["plain JAX"](args, 0 * scale, key)
    for call in calls.values():
        jax.tree.map(
            functools.partial(np.testing.assert_allclose, rtol=1e-7, atol=1e-12),
            call(args, 0 * scale, key),
            expected,
        )
    fastest_peer = min(timings[label].median for label in JAX_PEERS)
    for label, timing in timings.items():
        cost = timing.median / (work.members * work.steps) * 1e9
        yield (
            name,
            label,
            f"{cost:,.1f}",
            f"{fastest_peer / timing.median:.1f}",
            f"{timing.first:.1f}",
        )


def fixed_cost() -> float:
    """The seconds that a repeated call takes outside `jit`, when there is next to no work."""
    problem = pj.problems.lotka_volterra(span=(0, 1))
    call = functools.partial(pj.solve, problem, dt=0.1, noise=pj.Gaussian(0.01), members=2, key=0)
    return time_in_turn({"call": lambda: call().ys})["call"].median


def main() -> None:
    print(machine())
    jax.jit(lambda x: jnp.sin(x) + 1)(1.0)  # The compiler's own start-up is nobody's cost.
    header = "Workload", "Solver", "ns a member and step", "× the faster JAX peer", "First call, s"
    print_table(header, (row for name in sys.argv[1:] or WORKLOADS for row in rows(name)))
    print(f"\nA repeated small call takes {fixed_cost() * 1e3:.2f} ms.")


if __name__ == "__main__":
    main()

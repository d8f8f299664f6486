"""The cost of a stiff sweep from 20 to 150 states, on one core. Name a model to run it alone.

Whole paths are raced at equal error, as in `sweeps`. pydiffsol has the faster of its dense and
its sparse matrices. A step's cost is that of `Rosenbrock` to the end state, with all that the call
costs shared among its steps.
"""

import functools
import sys
from collections.abc import Iterator

import jax
import numpy as np

import probint_jax as pj

from ..peers import jax_sweeps
from ..peers import sweeps as peers
from ..problems.sweeps import Sweep, brusselator, factors, network
from ..report import machine, print_table, seconds, time_in_turn, use_one_core
from .sweeps import CHECKED, built_when_called, loosest_tolerance, save_times

MODELS = {"banded": brusselator, "network": network}
SIZES, MEMBERS, PEER_MEMBERS = (20, 40, 80, 150), 512, 32


def step_cost(sweep: Sweep) -> float:
    """In seconds, for one member and one state."""
    problem = sweep.problem(pj.PerMember(factors(MEMBERS)))
    options = {"method": pj.Rosenbrock(), "noise": None, "atol": 1e-6 * sweep.smallness}
    solve = functools.partial(pj.solve, problem, save_at=[sweep.end], progress=False, **options)
    return time_in_turn({"": solve}, 3)[""].median / int(solve().steps.sum()) / len(sweep.start)


def row(name: str, size: int) -> tuple[object, ...]:
    sweep = MODELS[name](size)
    ts, peer = save_times(sweep), functools.partial(peers.with_pydiffsol, sweep, save_times(sweep))
    truth = np.array([sweep.truth(p, ts) for p in factors(CHECKED)])
    solvers = {
        "ours": (jax_sweeps.ours(sweep, ts, noise=None), MEMBERS),
        "dense": (built_when_called(peer), PEER_MEMBERS),
        "sparse": (built_when_called(functools.partial(peer, is_sparse=True)), PEER_MEMBERS),
    }
    calls, firsts = {}, {}
    for label, (solver, members) in solvers.items():
        jax.clear_caches()
        firsts[label] = seconds(functools.partial(solver, factors(members), 1e-6))
        rtol = loosest_tolerance(solver, factors(members), truth)
        calls[label] = functools.partial(solver, factors(members), rtol)
    costs = {label: x.median / solvers[label][1] for label, x in time_in_turn(calls, 3).items()}
    best = min(("dense", "sparse"), key=costs.get)
    times = f"{costs['ours'] * 1e6:,.0f}", f"{costs[best] * 1e6:,.0f} ({best})"
    waits = f"{firsts['ours']:.1f}", f"{firsts[best]:.1f}"
    return (
        name,
        size,
        f"{step_cost(sweep) * 1e9:.0f}",
        *times,
        f"{costs[best] / costs['ours']:.1f}",
        *waits,
    )


def rows() -> Iterator[tuple[object, ...]]:
    return (row(name, size) for name in sys.argv[1:] or MODELS for size in SIZES)


if __name__ == "__main__":
    use_one_core()
    print(machine())
    costs = "ns a step and state", "µs a member", "pydiffsol", "× our time"
    print_table(("Model", "States", *costs, "First call, s", "pydiffsol's"), rows())

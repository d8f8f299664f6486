"""Race the six sweeps at equal error, on one core. Name sweeps to run only those.

Each solver gets the loosest tolerance, in half decades, at which the first 8 members end within
1e-6 of SciPy's tight solution, relative to their largest component.
"""

import functools
import sys
from collections.abc import Iterator

import jax
import numpy as np

import probint_jax as pj

from . import sweep_peers as peers
from .report import machine, print_table, seconds, time_in_turn, use_one_core
from .sweep_problems import SWEEPS, Sweep, factors

MEMBERS, CHECKED, ERROR = 1024, 8, 1e-6
# The slow solvers run fewer members, which spares time and costs them none a member.
FEWER = {"diffrax": 128, "pydiffsol": 128}
OURS, NOISY = "probint_jax", "with the default noise"


def contestants(sweep: Sweep) -> dict[str, peers.Solver]:
    method = pj.Rosenbrock() if sweep.is_stiff else pj.DOP853()
    label, peer = (
        ("pydiffsol", peers.with_pydiffsol) if sweep.is_stiff else ("heyoka", peers.with_heyoka)
    )
    return {
        OURS: peers.ours(sweep, noise=None),
        "with the method given": peers.ours(sweep, noise=None, method=method),
        NOISY: peers.ours(sweep, key=0),
        label: _built_when_called(peer, sweep),
        "diffrax": peers.with_diffrax(sweep),
    }


def _built_when_called(build: object, sweep: Sweep) -> peers.Solver:
    built = functools.cache(lambda: build(sweep))
    return lambda factors, rtol: built()(factors, rtol)


def loosest_tolerance(solver: peers.Solver, values: np.ndarray, truth: np.ndarray) -> float:
    for rtol in 10 ** -np.arange(2, 13.1, 0.5):
        errors = abs(np.asarray(solver(values, rtol))[: len(truth)] - truth)
        if np.all(errors.max(axis=1) <= ERROR * abs(truth).max(axis=1)):
            return float(rtol)
    raise RuntimeError("No tolerance reaches the error that is asked for.")


def rows(name: str) -> Iterator[tuple[str, ...]]:
    sweep, values = SWEEPS[name], factors(MEMBERS)
    truth = np.array([sweep.truth(p, [sweep.end])[0] for p in values[:CHECKED]])
    calls, firsts, tolerances = {}, {}, {}
    for label, solver in contestants(sweep).items():
        own = values[: FEWER.get(label, MEMBERS)]
        jax.clear_caches()  # Nobody may reuse what another has traced.
        firsts[label] = seconds(functools.partial(solver, own, np.float64(1e-6)))
        tolerances[label] = (
            tolerances[OURS] if label == NOISY else loosest_tolerance(solver, own, truth)
        )
        calls[label] = functools.partial(solver, own, np.float64(tolerances[label]))
    costs = {k: x.median / FEWER.get(k, MEMBERS) for k, x in time_in_turn(calls, 3).items()}
    for label, cost in costs.items():
        figures = f"{tolerances[label]:.0e}", f"{cost * 1e6:,.1f}", f"{cost / costs[OURS]:.1f}"
        yield name, label, *figures, f"{firsts[label]:.1f}"


def main() -> None:
    use_one_core()
    print(machine())
    jax.jit(lambda x: x + 1)(1.0)  # The compiler's own start-up is nobody's cost.
    header = "Sweep", "Solver", "rtol", "µs a member", "× our time", "First call, s"
    print_table(header, (row for name in sys.argv[1:] or SWEEPS for row in rows(name)))


if __name__ == "__main__":
    main()

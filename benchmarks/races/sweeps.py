"""Race the seven sweeps at equal error, on one core. Name sweeps to run only those.

Each sweep is raced for the whole path, at 400 save times, and for the end state alone. Each solver
gets the loosest tolerance, in half decades, at which the first 8 members are within 1e-6 of SciPy's
tight solution at every save time, relative to their largest value.
"""

import functools
import sys
from collections.abc import Callable, Iterator

import jax
import numpy as np

from ..peers import jax_sweeps
from ..peers import sweeps as peers
from ..problems.sweeps import SWEEPS, Sweep, factors
from ..report import machine, print_table, seconds, time_in_turn, use_one_core

MEMBERS, SAVES, CHECKED, ERROR = 1024, 400, 8, 1e-6
# The slow solvers run fewer members, which spares time and costs them none a member.
FEWER = {"diffrax": 128, "pydiffsol": 128}
OURS, NOISY = "probint_jax", "with the default noise"


def save_times(sweep: Sweep, count: int = SAVES) -> np.ndarray:
    return np.linspace(0, sweep.end, count + 1)[1:]


def contestants(sweep: Sweep, ts: np.ndarray) -> dict[str, peers.Solver]:
    label, peer = (
        ("pydiffsol", peers.with_pydiffsol) if sweep.is_stiff else ("heyoka", peers.with_heyoka)
    )
    return {
        OURS: jax_sweeps.ours(sweep, ts, noise=None),
        NOISY: jax_sweeps.ours(sweep, ts, key=0),
        label: built_when_called(functools.partial(peer, sweep, ts)),
        "diffrax": jax_sweeps.with_diffrax(sweep, ts),
    }


def built_when_called(build: Callable[[], peers.Solver]) -> peers.Solver:
    """So that its compilation counts in its first call."""
    built = functools.cache(build)
    return lambda factors, rtol: built()(factors, rtol)


def loosest_tolerance(solver: peers.Solver, values: np.ndarray, truth: np.ndarray) -> float:
    axes = tuple(range(1, truth.ndim))
    for rtol in 10 ** -np.arange(2, 13.1, 0.5):
        errors = abs(np.asarray(solver(values, rtol))[: len(truth)] - truth)
        if np.all(errors.max(axis=axes) <= ERROR * abs(truth).max(axis=axes)):
            return float(rtol)
    raise RuntimeError("No tolerance reaches the error that is asked for.")


@functools.cache
def true_paths(sweep: Sweep) -> np.ndarray:
    return np.array([sweep.truth(p, save_times(sweep)) for p in factors(CHECKED)])


def rows(name: str, saves: int) -> Iterator[tuple[str, ...]]:
    sweep, values = SWEEPS[name], factors(MEMBERS)
    calls, firsts, tolerances = {}, {}, {}
    for label, solver in contestants(sweep, save_times(sweep, saves)).items():
        own, truth = values[: FEWER.get(label, MEMBERS)], true_paths(sweep)[:, -saves:]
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
    for title, saves in ("Whole paths", SAVES), ("The end state", 1):
        header = title, "Solver", "rtol", "µs a member", "× our time", "First call, s"
        print_table(header, (row for name in sys.argv[1:] or SWEEPS for row in rows(name, saves)))


if __name__ == "__main__":
    main()

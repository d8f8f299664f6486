"""Sweeps with a delay or a constraint at equal error, on one core. Name any to run only those.

The method is that of `sweeps`: 400 save times, and the loosest tolerance that is within 1e-6.
"""

import functools
import sys
import warnings
from collections.abc import Callable, Iterator, Sequence

import casadi
import equinox as eqx
import jitcdde
import numpy as np
import pydiffsol
import symengine

import probint_jax as pj

from ..peers.sweeps import Solver, Text
from ..problems import equations
from ..problems.sweeps import factors
from ..report import machine, print_table, time_in_turn, use_one_core
from .sweeps import CHECKED, MEMBERS, NOISY, OURS, SAVES, loosest_tolerance

# A peer runs this many members, which spares time and costs it none a member.
FEWER = 64
RATES = {"Akzo Nobel": equations.akzo, "Robertson's constraint": equations.robertson}
# A peer's `atol` is its `rtol` times this.
SMALLNESS = 1e-4


def ours(problem: pj.Problem, ts: np.ndarray, **options: object) -> Solver:
    def solve(values: np.ndarray, rtol: float) -> np.ndarray:
        own = eqx.tree_at(lambda x: x.args, problem, pj.PerMember(values))
        return np.asarray(pj.solve(own, save_at=ts, rtol=rtol, progress=False, **options).ys)

    return solve


def with_jitcdde(problem: pj.Problem, ts: np.ndarray) -> Solver:
    p, (delay,) = symengine.Symbol("p"), problem.delays
    rate = problem.field(jitcdde.t, jitcdde.y(0), p, [jitcdde.y(0, jitcdde.t - delay)])
    solver = jitcdde.jitcdde([rate], control_pars=[p], max_delay=delay, verbose=False)
    solver.compile_C(verbose=False)

    def solve(values: np.ndarray, rtol: float) -> np.ndarray:
        ys = np.empty((len(values), len(ts)))
        for member, value in enumerate(values):
            solver.purge_past()
            solver.constant_past([problem.y0])
            solver.set_parameters(value)
            solver.set_integration_parameters(
                rtol=rtol, atol=rtol * SMALLNESS, first_step=1e-3, min_step=1e-14
            )
            solver.adjust_diff(1e-9)
            with warnings.catch_warnings(action="ignore"):
                ys[member] = [solver.integrate(t)[0] for t in ts]
        return ys

    return solve


def with_pydiffsol(problem: pj.Problem, rates: Callable, ts: np.ndarray) -> Solver:
    names = [Text(f"y{i}") for i in range(len(problem.y0))]
    start = ", ".join(f"{name} = {float(x)}" for name, x in zip(names, problem.y0, strict=True))
    slopes, masses = (
        ", ".join(x) for x in ([f"d{x} = 0" for x in names], [*(f"d{x}" for x in names[:-1]), "0"])
    )
    field = ", ".join(rates(names, Text("p")))
    ode = pydiffsol.Ode(
        f"in_i {{ p = 1 }} u_i {{ {start} }} dudt_i {{ {slopes} }} M_i {{ {masses} }} F_i "
        f"{{ {field} }}",
        pydiffsol.llvm,
    )

    def solve(values: np.ndarray, rtol: float) -> np.ndarray:
        ode.rtol, ode.atol = rtol, rtol * SMALLNESS
        return np.array([ode.solve_dense(p, ts).ys.T for p in values[:, None]])

    return solve


def with_casadi(problem: pj.Problem, rates: Callable, ts: np.ndarray) -> Solver:
    y, p = casadi.SX.sym("y", len(problem.y0)), casadi.SX.sym("p")
    *slopes, constraint = rates(casadi.vertsplit(y), p)
    dae = {"x": y[:-1], "z": y[-1], "p": p, "ode": casadi.vertcat(*slopes), "alg": constraint}

    @functools.cache
    def integrator(rtol: float) -> casadi.Function:
        return casadi.integrator(
            "sweep", "idas", dae, 0, ts, {"reltol": rtol, "abstol": rtol * SMALLNESS}
        )

    def solve(values: np.ndarray, rtol: float) -> np.ndarray:
        found = integrator(rtol).map(len(values))(
            x0=problem.y0[:-1], z0=problem.y0[-1], p=values[None]
        )
        return np.r_[found["xf"].full(), found["zf"].full()].T.reshape(len(values), len(ts), -1)

    return solve


def forgiving(solver: Solver) -> Solver:
    """A solver that gives NaN where a loose tolerance makes it fail."""

    def solve(values: np.ndarray, rtol: float) -> np.ndarray:
        try:
            return solver(values, rtol)
        except Exception:
            return np.full(len(values), np.nan).reshape(-1, *[1] * 2)

    return solve


def truths(name: str, ts: np.ndarray) -> np.ndarray:
    problem = (equations.DELAYED | equations.CONSTRAINED)[name].problem
    problems = (eqx.tree_at(lambda x: x.args, problem, p) for p in factors(CHECKED))
    if name not in RATES:
        return np.array([equations.by_steps(x, x.delays[0]).truth(ts) for x in problems])

    def completed(t: float, x: np.ndarray) -> float:
        at_zero, at_one = (RATES[name]([*x, z], 1)[-1] for z in (0, 1))
        return at_zero / (at_zero - at_one)

    return np.array([equations.by_substitution(x, completed, "LSODA").truth(ts) for x in problems])


def rows(name: str) -> Iterator[Sequence[str]]:
    problem = (equations.DELAYED | equations.CONSTRAINED)[name].problem
    ts, values = np.linspace(*problem.span, SAVES + 1)[1:], factors(MEMBERS)
    solvers = {OURS: ours(problem, ts, noise=None), NOISY: ours(problem, ts, key=0)}
    if name in RATES:
        solvers |= {
            k: forgiving(x(problem, RATES[name], ts))
            for k, x in {"pydiffsol": with_pydiffsol, "CasADi": with_casadi}.items()
        }
    else:
        solvers["jitcdde"] = with_jitcdde(problem, ts)
    truth, counts = truths(name, ts), {k: MEMBERS if k in (OURS, NOISY) else FEWER for k in solvers}
    with warnings.catch_warnings(action="ignore"):
        rtols = {
            k: loosest_tolerance(x, values[:CHECKED], truth)
            for k, x in solvers.items()
            if k != NOISY
        }
    rtols[NOISY] = rtols[OURS]
    calls = {k: functools.partial(x, values[: counts[k]], rtols[k]) for k, x in solvers.items()}
    costs = {k: x.median / counts[k] for k, x in time_in_turn(calls, 3).items()}
    for label, cost in costs.items():
        yield name, label, f"{rtols[label]:.0e}", f"{cost * 1e6:,.1f}", f"{cost / costs[OURS]:.1f}"


def main() -> None:
    use_one_core()
    print(machine())
    names = sys.argv[1:] or ["Mackey–Glass", "Hutchinson", *RATES]
    header = "Sweep", "Solver", "rtol", "µs a member", "× our time"
    print_table(header, (row for name in names for row in rows(name)))


if __name__ == "__main__":
    main()

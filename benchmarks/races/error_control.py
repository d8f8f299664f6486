"""What the default `atol` and the control of derivatives cost. Name sweeps to run only those."""

import functools
import sys
from collections.abc import Callable
from typing import Any
from unittest import mock

import jax
import numpy as np

import probint_jax as pj
from probint_jax.backend.derivatives import checkpointed_loop

from ..problems.sweeps import SWEEPS, factors
from ..report import machine, print_table, time_in_turn, use_one_core

MEMBERS, DIFFERENTIATED = 1024, 64


def floors(name: str) -> tuple[str, ...]:
    problem = SWEEPS[name].problem(pj.PerMember(factors(MEMBERS)))
    calls = {x: functools.partial(pj.solve, problem, noise=None, atol=x) for x in (1e-9, None)}
    fixed, default = time_in_turn({str(k): x for k, x in calls.items()}).values()
    steps = [np.median(call().steps) for call in calls.values()]
    ratios = steps[1] / steps[0], default.median / fixed.median
    return name, *(f"{x:.0f}" for x in steps), *(f"{x:.2f}" for x in ratios)


def gradient(name: str, probed_order: int) -> Callable[[], Any]:
    """A compiled gradient, whose steps answer to derivatives up to this order."""
    method = pj.DOP853() if name in ("lorenz", "kepler", "brusselator32") else pj.Rosenbrock()

    def total(rows: Any) -> Any:
        problem = SWEEPS[name].problem(pj.PerMember(rows))
        return pj.solve(problem, method=method, noise=None, save_at=problem.span[1:]).ys.sum()

    jax.clear_caches()
    with mock.patch.object(checkpointed_loop, "MAX_PROBED_ORDER", probed_order):
        program = jax.jit(jax.grad(total)).lower(rows := factors(DIFFERENTIATED)).compile()
    return functools.partial(program, rows)


def derivatives(name: str) -> tuple[str, ...]:
    without, default = time_in_turn({str(x): gradient(name, x) for x in (0, 1)}).values()
    times = (f"{1e3 * x.median:.1f}" for x in (without, default))
    return name, *times, f"{default.median / without.median:.2f}"


if __name__ == "__main__":
    use_one_core()
    print(machine())
    names = sys.argv[1:] or SWEEPS
    header = "Sweep", "Steps with atol=1e-9", "With the default", "Ratio", "Ratio of the times"
    print_table(header, map(floors, names))
    header = "Gradient of 64 members", "Uncontrolled, ms", "Controlled, ms", "Ratio"
    print_table(header, map(derivatives, names))

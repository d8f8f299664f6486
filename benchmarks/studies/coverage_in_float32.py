"""Do the bands hold the truth in float32, with all defaults? Name problems to run only those.

The truth is SciPy's in float64, from the same start.
"""

import sys
from typing import Any

import jax
import numpy as np

import probint_jax as pj

from ..problems.truth import true_solution
from ..report import machine, print_table
from .coverage import MEMBERS, STUDY, TIMES, size


def _warming(t: Any, y: Any, _: Any) -> Any:
    return jax.numpy.array([y[1], -100 * y[0], 2e-4 * y[0] ** 2])


PROBLEMS = {
    **{name: problem for name, (problem, _) in STUDY.items()},
    "A body that warms by 0.01 K": pj.Problem(_warming, [1, 0, 300], (0, 100)),
    "800 oscillations": pj.Problem(lambda t, y, _: y[::-1] * np.array([1, -1]), [1, 0], (0, 5000)),
    "A slow decay": pj.Problem(lambda t, y, _: -1e-3 * y, [1], (0, 10)),
}


def row_of(name: str) -> tuple[str, str, int, str, str, str]:
    given = PROBLEMS[name]
    problem = pj.Problem(given.field, np.float32(given.y0), given.span, given.args)
    ts = np.linspace(*problem.span, TIMES + 1)[1:]
    with jax.enable_x64(False):
        ensemble = pj.solve(problem, members=MEMBERS, save_at=ts, key=0)
    assert ensemble.ys.dtype == np.float32 and ensemble.ok.all()
    ys, truth = np.asarray(ensemble.ys, float), true_solution(problem, ensemble.stiff.any())(ts)
    low, high = np.quantile(ys, [0.025, 0.975], axis=0)
    error = size(ys.mean(axis=0) - truth, truth)
    coverage = np.mean((low <= truth) & (truth <= high))
    method, steps = ensemble.provenance.method_names, int(np.median(ensemble.steps))
    ratio = size(ys.std(axis=0), truth) / error
    return name, method, steps, f"{error:.0e}", f"{coverage:.2f}", f"{ratio:.2f}"


if __name__ == "__main__":
    print(machine())
    header = "Problem", "Method", "Steps", "Error", "Coverage", "Spread ÷ error"
    print_table(header, map(row_of, sys.argv[1:] or PROBLEMS))

"""Do the bands hold the truth when members pick their own steps? Name problems to run only those.

The default method, noise and `atol` run at three tolerances. The save times fall between the steps.
"""

import sys
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

import probint_jax as pj

from ..problems.equations import CONSTRAINED, DELAYED
from ..problems.sweeps import SWEEPS
from ..problems.switched import EXACT, SWITCHED
from ..problems.truth import true_solution
from ..report import machine, print_table
from .coverage import MEMBERS, STUDY, TIMES, score, size

TOLERANCES = 1e-3, 1e-5, 1e-7


class Setting(NamedTuple):
    """`max_step` is for SciPy alone."""

    problem: pj.Problem
    max_step: float = np.inf


PROBLEMS = {
    **{name: Setting(problem) for name, (problem, _) in STUDY.items()},
    **{f"{name} sweep": Setting(x.problem(1.3)) for name, x in SWEEPS.items()},
    **{name: Setting(problem, max_step=step) for name, (problem, step) in SWITCHED.items()},
}
EQUATIONS = DELAYED | CONSTRAINED


def truth_of(name: str, ensemble: pj.Ensemble, fewest_steps: int = 1) -> np.ndarray:
    if name in EQUATIONS:
        return EQUATIONS[name].truth(np.asarray(ensemble.ts))
    if name in EXACT:
        return EXACT[name](np.asarray(ensemble.ts))
    problem, max_step = PROBLEMS[name]
    longest = min(max_step, (problem.span[1] - problem.span[0]) / fewest_steps)
    # No step across a jump can be exact to 1e-16 in a component near zero.
    atol = 1e-16 if max_step == np.inf else 1e-12 if ensemble.stiff.any() else 1e-13
    return true_solution(problem, bool(ensemble.stiff.any()), longest, atol)(ensemble.ts)


def rows_of(name: str) -> Iterator[tuple[str, float, str, int, float, float, float]]:
    problem = (PROBLEMS | EQUATIONS)[name].problem
    ts, truth = np.linspace(*problem.span, TIMES + 1)[1:], None
    for rtol in TOLERANCES:
        options = {"rtol": rtol, "save_at": ts, "key": 0}
        ensemble = pj.solve(problem, members=MEMBERS, **options)
        # Noise of scale zero leaves the steps as the default noise would choose them.
        plain = pj.solve(problem, members=MEMBERS, noise=pj.LocalError(0.0), **options)
        truth = truth_of(name, ensemble) if truth is None else truth
        error = np.asarray(plain.ys[0]) - truth
        found = score((*ensemble.quantile([0.025, 0.975]), ensemble.std()), error, truth, 0)
        method, steps = ensemble.provenance.method_names, int(np.median(ensemble.steps))
        yield name, rtol, method, steps, size(error, truth), found.coverage, found.ratio


def main() -> None:
    print(machine())
    rows = [row for name in sys.argv[1:] or PROBLEMS | EQUATIONS for row in rows_of(name)]
    cells = ((*x[:4], f"{x[4]:.0e}", f"{x[5]:.2f}", f"{x[6]:.2f}") for x in rows)
    print_table(
        ("Problem", "rtol", "Method", "Steps", "Error", "Coverage", "Spread ÷ error"), cells
    )
    coverage, ratio = np.array([x[5:] for x in rows if x[4] < 0.1]).T
    print(
        f"\nIn the {len(ratio)} rows with error < 0.1, coverage is at least {coverage.min():.2f}, "
        f"and the median spread is {np.median(ratio):.2f} times the error."
    )


if __name__ == "__main__":
    main()

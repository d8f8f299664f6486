"""Euler's method on FitzHugh–Nagumo: the ensemble's band against the true solution."""

import numpy as np

import probint_jax as pj

from .report import output_path
from .truth import true_solution


def main() -> None:
    problem = pj.problems.fitzhugh_nagumo(span=(0, 30))
    ensemble = pj.solve(problem, method=pj.Euler(), dt=0.05, members=1000, key=0)
    truth = true_solution(problem)(ensemble.ts)
    low, high = ensemble.quantile([0.025, 0.975])
    axes = ensemble.plot(truth=truth, paths=0)
    axes[0].figure.savefig(path := output_path("demo.png"), dpi=130)
    print(ensemble)
    print(f"The 95% band holds {np.mean((low <= truth) & (truth <= high)):.1%} of the true values.")
    print(f"The picture is {path}.")


if __name__ == "__main__":
    main()

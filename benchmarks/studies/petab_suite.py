"""Run PEtab's test suite and its published models: FOLDER, which holds `suite/` and `benchmarks/`.

Name cases or models after the folder to run only those.
"""

import functools
import sys
from collections.abc import Iterator
from pathlib import Path

import jax
import numpy as np
import pandas as pd
import yaml

import probint_jax as pj
from probint_jax.inference.likelihoods.choices import model_of
from probint_jax.simulate import Steps

from ..report import machine, print_table, time_in_turn

# At the nominal parameters, from AMICI's tests.
PUBLISHED = {
    "Boehm": -138.2220,
    "Bruno": 46.6882,
    "Elowitz": 63.2028,
    "Weber": -296.2018,
    "Bachmann": 418.4057,
    "Brannmark": -141.8891,
    # These two are libRoadRunner's, at rtol 1e-11.
    "Liu": -723.3575,
    "Armistead": 301.9162,
}
# These take minutes, and run only by name. Lang's value is that of release 3e12032. Chen's is what
# AMICI 1.2 and libRoadRunner both give for these files, and not the −115700.12 of AMICI's tests.
LARGE = {"Lang": 2741.70, "Chen": -130591.753}


def suite_errors(folder: Path) -> tuple[float, float]:
    """Of the log-likelihood and of the simulations, as multiples of the case's tolerances."""
    inverse = pj.read_petab(folder / f"_{folder.name}.yaml")
    solution = yaml.safe_load((folder / f"_{folder.name}_solution.yaml").read_text())
    model = model_of(inverse, pj.Rosenbrock(), None, Steps(), "auto")

    @jax.jit
    def simulated(p: dict) -> tuple[jax.Array, jax.Array]:
        measured = inverse.observe(model.simulation(p).solved().states, p)
        return measured.simulated, measured.log_prob(np.nan_to_num(inverse.data.values))

    found, terms = (
        np.asarray(x)[~np.isnan(inverse.data.values)] for x in simulated(inverse.nominal)
    )
    expected = pd.read_csv(folder / "_simulations.tsv", sep="\t")["simulation"]
    gap = abs(np.sort(found) - np.sort(expected)).max() / solution["tol_simulations"]
    return abs(terms.sum() - solution["llh"]) / solution["tol_llh"], gap


def published(folder: Path, name: str) -> pj.InverseProblem:
    (path,) = folder.glob(f"benchmarks/{name}*/*.yaml")
    return pj.read_petab(path)


def published_row(folder: Path, name: str) -> tuple[str, ...]:
    """The gradient is in the parameters' logarithms, and is checked along three directions."""
    inverse = published(folder, name)
    likelihood = pj.log_likelihood(inverse, noise=None)
    nominal = np.array([*inverse.nominal.values()])
    value = jax.jit(
        lambda x: likelihood(dict(zip(inverse.nominal, nominal * jax.numpy.exp(x), strict=True)))
    )
    # The nominal point is an optimum, where the gradient is too small to check.
    point, *directions = np.random.default_rng(0).normal(size=(4, len(nominal))) * 0.05
    calls = {"value": value, "gradient": jax.jit(jax.grad(value))}
    rounds = 1 if name in LARGE else 3
    timings = time_in_turn({k: functools.partial(x, point) for k, x in calls.items()}, rounds)
    slopes = np.array(directions) @ calls["gradient"](point)
    differences = [(value(point + 0.02 * x) - value(point - 0.02 * x)) / 0.04 for x in directions]
    return (
        name,
        f"{value(0 * point) - (PUBLISHED | LARGE)[name]:.4f}",
        f"{abs(slopes - np.array(differences)).max() / abs(slopes).max():.0e}",
        *(f"{x.first:.0f}" for x in timings.values()),
        *(f"{x.median * 1e3:.1f}" for x in timings.values()),
    )


def suite_rows(folder: Path, names: list[str]) -> Iterator[tuple[str, ...]]:
    for case in sorted(folder.glob("suite/*")):
        if not names or case.name in names:
            errors = suite_errors(case)
            yield case.name, *(f"{x:.0e}" for x in errors), "yes" if max(errors) <= 1 else "NO"


if __name__ == "__main__":
    root, chosen = Path(sys.argv[1]), sys.argv[2:]
    print(machine())
    header = "Log-likelihood's error ÷ tolerance", "Simulations' error ÷ tolerance", "Passes"
    print_table(("Case", *header), suite_rows(root, chosen))
    header = "Gap to the published", "Gradient's gap", "Compile, s", "With gradient, s"
    rows = (published_row(root, x) for x in PUBLISHED | LARGE if x in (chosen or PUBLISHED))
    print_table(("Model", *header, "Value, ms", "Gradient, ms"), rows)

"""Sweeps of two published SBML models beside libRoadRunner, at equal error, on one core.

The argument is the folder of PEtab's `benchmarks/`. Each member has every estimated parameter of
the model within a factor of two of its nominal value, and keeps its end state. The tolerances are
chosen as in `sweeps`, against libRoadRunner's own tight solution.
"""

import functools
import sys
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import pandas as pd
import roadrunner

import probint_jax as pj

from ..report import machine, print_table, seconds, time_in_turn, use_one_core
from .sweeps import CHECKED, MEMBERS, loosest_tolerance

# Each model's last time, and the values that switch its stimulus on.
MODELS = {"Boehm": (240.0, {}), "Bachmann": (120.0, {"Epo": 1.25e-7, "ActD": 0.0})}
PEER_MEMBERS, SMALLNESS = 128, 1e-3


def rows(folder: Path, name: str) -> Iterator[tuple[str, ...]]:
    (path,), (end, fixed) = folder.glob(f"benchmarks/{name}*/*.xml"), MODELS[name]
    model, runner = pj.read_sbml(path), roadrunner.RoadRunner(str(path))
    table = pd.read_csv(next(path.parent.glob("parameters*")), sep="\t", index_col=0)
    nominal = table.loc[
        table.index.isin(model.parameters) & (table["estimate"] == 1), "nominalValue"
    ]
    draws = nominal.to_numpy() * 2 ** np.random.default_rng(0).uniform(
        -1, 1, (MEMBERS, len(nominal))
    )

    def problem(values: np.ndarray) -> pj.Problem:
        own = dict(zip(nominal.index, map(pj.PerMember, values.T), strict=True))
        return model.problem((0, end), own | fixed)

    def ours(values: np.ndarray, rtol: float) -> np.ndarray:
        options = {"rtol": rtol, "atol": rtol * SMALLNESS, "save_at": [end], "progress": False}
        return pj.solve(problem(values), noise=None, of=model.output(), **options).ys[:, 0]

    # The peer is handed its starts, since setting an `init(...)` value would make it recompile.
    starts = pj.solve(
        problem(draws), noise=None, dt=end, save_at=[0], of=model.output(), method=pj.Euler()
    ).ys[:, 0]
    names = [*nominal.index, *fixed, *(f"[{x}]" for x in model.species)]
    places = np.array(
        [runner.model.getGlobalParameterIds().index(x) for x in names[: -len(model.species)]],
        np.int32,
    )
    species = np.array([model.species.index(x) for x in runner.model.getFloatingSpeciesIds()])
    starts = np.asarray(starts)[:, species]
    runner.timeCourseSelections = names[-len(model.species) :]

    def peer(values: np.ndarray, rtol: float) -> np.ndarray:
        runner.integrator.relative_tolerance = rtol
        runner.integrator.absolute_tolerance = rtol * SMALLNESS
        ends = []
        for own, start in zip(values, starts, strict=False):
            runner.model.setGlobalParameterValues(places, np.append(own, [*fixed.values()]))
            runner.model.setFloatingSpeciesConcentrations(start.copy())
            ends.append(runner.simulate(0, end, 2)[-1])
        return np.array(ends)

    truth, first = peer(draws[:CHECKED], 1e-12), seconds(lambda: ours(draws, 1e-6))
    solvers = {"probint_jax": (ours, draws), "libRoadRunner": (peer, draws[:PEER_MEMBERS])}
    tolerances = {k: loosest_tolerance(*x, truth) for k, x in solvers.items()}
    timings = time_in_turn({k: functools.partial(*x, tolerances[k]) for k, x in solvers.items()}, 3)
    own, other = (timings[k].median / len(x[1]) for k, x in solvers.items())
    figures = f"{own * 1e6:,.0f}", f"{other * 1e6:,.0f}", f"{other / own:.1f}", f"{first:.0f}"
    yield name, " and ".join(f"{x:.0e}" for x in tolerances.values()), *figures


if __name__ == "__main__":
    use_one_core()
    print(machine())
    header = "Model", "rtol", "µs a member", "libRoadRunner", "× our time", "First call, s"
    print_table(
        header, (row for name in sys.argv[2:] or MODELS for row in rows(Path(sys.argv[1]), name))
    )

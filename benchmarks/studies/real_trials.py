"""Two published trials, each fitted from its own file by `Laplace` with all defaults.

The argument is the folder with nlmixr2data's `warfarin.csv` and `mavoglurant.csv`.
"""

import sys
import time
from pathlib import Path
from typing import Any

import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist

import probint_jax as pj

from ..report import machine


def warfarin(path: Path) -> pj.InverseProblem:
    """O'Reilly's (1968) concentrations and clotting activities, told apart by DVID."""
    data = pj.read_observations(path, group="id", covariates="wt")
    doses = pj.read_doses(path, into=[1, 0, 0, 0], group="id")
    sizes = (data.covariates["wt"][:, None] / 70) ** np.array([0, 0.75, 1, 0, 0])

    def own(p: Any) -> Any:
        return p["typical"] * jnp.exp(p["spread"] * p["effects"]) * sizes

    def field(t: Any, y: Any, x: Any) -> Any:
        transit, clearance, volume, potency, turnover = x
        level, flow = y[2] / volume, transit * y[:2]
        activity = turnover * (potency / (potency + level) - y[3])
        return [-flow[0], flow[0] - flow[1], flow[1] - clearance * level, activity]

    def observe(y: Any, p: Any) -> Any:
        level = y[..., 2] / own(p)[:, 2:3]
        return {
            "cp": dist.Normal(level, jnp.hypot(p["added"], p["share"] * level)),
            "pca": dist.Normal(p["baseline"] * y[..., 3], p["noise"]),
        }

    def problem(p: Any) -> pj.Problem:
        return pj.Problem(field, [0, 0, 0, 1], (0, 144), pj.PerMember(own(p)), doses=doses)

    priors = {
        "typical": dist.LogNormal(np.log([1, 0.1, 10, 1, 0.05]), 1),
        "baseline": dist.LogNormal(np.log(100), 1),
        "spread": dist.HalfNormal(1).expand([5]),
        **{"added": dist.HalfNormal(1), "share": dist.HalfNormal(1), "noise": dist.HalfNormal(10)},
        "effects": dist.Normal().expand([len(data.ts), 5]),
    }
    return pj.InverseProblem(problem, priors, observe, data)


def mavoglurant(path: Path) -> pj.InverseProblem:
    """Wendling and others' (2016) crossover of infusions, whose clock starts again with OCC."""
    data = pj.read_observations(path, group="ID")
    doses = pj.read_doses(path, into=[1, 0], group="ID")

    def own(p: Any) -> Any:
        return p["typical"] * jnp.exp(p["spread"] * p["effects"])

    def field(t: Any, y: Any, x: Any) -> Any:
        clearance, volume, exchange, tissue = x
        flow = exchange * (y[0] / volume - y[1] / tissue)
        return [-clearance * y[0] / volume - flow, flow]

    def observe(y: Any, p: Any) -> Any:
        return dist.LogNormal(jnp.log(1000 * y[..., 0] / own(p)[:, 1:2]), p["error"])

    def problem(p: Any) -> pj.Problem:
        return pj.Problem(field, [0, 0], (0, np.nanmax(data.ts)), pj.PerMember(own(p)), doses=doses)

    priors = {
        "typical": dist.LogNormal(np.log([30, 50, 30, 100]), 1),
        "spread": dist.HalfNormal(1).expand([4]),
        "error": dist.HalfNormal(1),
        "effects": dist.Normal().expand([len(data.ts), 4]),
    }
    return pj.InverseProblem(problem, priors, observe, data)


def main(folder: str) -> None:
    print(machine())
    for trial in warfarin, mavoglurant:
        start, inverse = time.perf_counter(), trial(Path(folder) / f"{trial.__name__}.csv")
        table = pj.calibrate(inverse, inference=pj.Laplace(), key=0, progress=False).summary()
        print(f"\n{trial.__name__}: {time.perf_counter() - start:.0f} s, {inverse.data}")
        print(table[table["shrinkage"].isna()].drop(columns="shrinkage").round(3).to_string())


if __name__ == "__main__":
    main(*sys.argv[1:])

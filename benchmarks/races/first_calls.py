"""Times one first call for `waits`, which gives the request as JSON and reads the answer so."""

import json
import sys
from collections.abc import Callable
from pathlib import Path

REQUEST = json.loads(sys.argv[1])
sys.path[:0] = [REQUEST["package"]] if "package" in REQUEST else []

import diffrax  # noqa: E402
import jax  # noqa: E402
import jax.numpy as jnp  # noqa: E402
import numpy as np  # noqa: E402

import probint_jax as pj  # noqa: E402

from ..peers import gradients as gradient_peers  # noqa: E402
from ..peers import jax_sweeps  # noqa: E402
from ..peers import sweeps as sweep_peers  # noqa: E402
from ..problems import inverse as inverse_problems  # noqa: E402
from ..problems.sweeps import SWEEPS, Sweep, factors  # noqa: E402
from ..report import seconds  # noqa: E402
from ..studies.petab_suite import published  # noqa: E402

# The members and the save times of the calls that follow the first.
MORE = (7, 2000), (200, 401), (5000, 1), (33, 50), (1500, 128)


def _oscillator(y: list, p: object) -> list:
    return [y[1], 1000 * p * ((1 - y[0] * y[0]) * y[1]) - y[0]]


def solve(case: str) -> Callable[..., object]:
    """With all defaults, unless the numbers of members and of save times are given."""

    def call(members: int | None = None, saves: int | None = None) -> object:
        if case == "readme":
            problem = pj.Problem(lambda t, y, p: _oscillator(y, p), [2, 0], (0, 3000), 1.0)
        else:
            problem = SWEEPS[case].problem(pj.PerMember(factors(members or 1024)))
        times = saves and np.linspace(*problem.span, saves + 1)[1:]
        return pj.solve(problem, key=0, members=members, save_at=times).ys

    return call


def peer_solve(case: str, solver: str) -> Callable[[], object]:
    """One member, and so nothing but the wait. diffrax compiles for as many as we run."""
    sweep = SWEEPS.get(case) or Sweep(_oscillator, [2, 0], 3000, 1e-3, is_stiff=True)
    ts = np.linspace(0, sweep.end, 401)[1:]
    if solver == "pydiffsol":
        return lambda: sweep_peers.with_pydiffsol(sweep, ts)(np.ones(1), 1e-6)
    inputs = np.ones(100 if case == "readme" else 1024), np.float64(1e-6)
    return lambda: jax_sweeps.with_diffrax(sweep, ts).lower(*inputs).compile()


def gradient(case: str, solver: str, folder: Path) -> Callable[[], object] | None:
    if case == "Theoph":
        inverse = inverse_problems.theophylline(folder / "theoph.csv")
        point = inverse_problems.typical_subjects(12)
    else:
        inverse = published(folder / "petab", case)
        point = {name: jnp.asarray(float(x)) for name, x in inverse.nominal.items()}
    if solver == "probint_jax":
        return lambda: jax.jit(jax.grad(pj.log_likelihood(inverse)))(point)
    if case not in ("Theoph", "Boehm"):  # The others have events, or start at a steady state.
        return None
    method = diffrax.Tsit5() if case == "Theoph" else diffrax.Kvaerno5()
    return lambda: jax.jit(jax.grad(gradient_peers.with_diffrax(inverse, method)))(point)


def main(case: str, solver: str, **options: str) -> dict[str, float]:
    jax.config.update("jax_enable_x64", True)
    jax.jit(lambda x: x + 1)(1.0)  # The compiler's own start-up is nobody's cost.
    jax.config.update("jax_compilation_cache_dir", options.get("cache"))
    if "reference" in options:
        call = gradient(case, solver, Path(options["reference"]))
    else:
        call = solve(case) if solver == "probint_jax" else peer_solve(case, solver)
    found = {"first": seconds(call)} if call else {}
    if options.get("has_more"):  # A call's wait is what it takes beyond the same call made again.
        found["more"] = sum(
            seconds(lambda x=x: call(*x)) - seconds(lambda x=x: call(*x)) for x in MORE
        )
    return found


if __name__ == "__main__":
    print(json.dumps(main(**REQUEST)))

"""The solvers of a sweep in JAX, as functions from the factors and `rtol` to its paths."""

from collections.abc import Callable

import diffrax
import jax
import jax.numpy as jnp
import numpy as np

import probint_jax as pj

from ..problems.sweeps import Sweep

Solver = Callable[[np.ndarray, float], np.ndarray]


def ours(sweep: Sweep, ts: np.ndarray, **options: object) -> Solver:
    def solve(factors: np.ndarray, rtol: float) -> np.ndarray:
        tolerances = {"rtol": rtol, "atol": rtol * sweep.smallness}
        problem = sweep.problem(pj.PerMember(factors))
        ensemble = pj.solve(problem, save_at=ts, progress=False, **tolerances, **options)
        return np.asarray(ensemble.ys)

    return solve


def with_diffrax(sweep: Sweep, ts: np.ndarray) -> Solver:
    """The solvers that its manual advises for tight tolerances, and its controller for each."""
    solver = diffrax.Kvaerno5() if sweep.is_stiff else diffrax.Dopri8()
    gains = {"pcoeff": 0.3, "icoeff": 0.3} if sweep.is_stiff else {}

    def member(p: jax.Array, rtol: jax.Array) -> jax.Array:
        control = diffrax.PIDController(rtol, rtol * sweep.smallness, **gains)
        term, start = diffrax.ODETerm(sweep.field), jnp.array(sweep.start, float)
        options = {"stepsize_controller": control, "max_steps": 20_000, "throw": False}
        options["saveat"] = diffrax.SaveAt(ts=ts) if len(ts) > 1 else diffrax.SaveAt(t1=True)
        return diffrax.diffeqsolve(term, solver, 0, sweep.end, None, start, p, **options).ys

    return jax.jit(jax.vmap(member, (0, None)))

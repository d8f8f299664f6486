"""SciPy's solution at a tight tolerance, as the independent truth."""

from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from scipy.integrate import solve_ivp

import probint_jax as pj


@jax.enable_x64(True)
def true_solution(
    problem: pj.Problem, is_stiff: bool = False, max_step: float = np.inf, atol: float = 1e-16
) -> Callable[[Any], np.ndarray]:
    """A function from a time, or an array of them, to the state there."""
    field = jax.jit(lambda t, y: problem.field(t, y, problem.args))
    method, rtol = ("Radau", 1e-11) if is_stiff else ("DOP853", 1e-13)
    options = {
        "method": method,
        "rtol": rtol,
        "atol": atol,
        "max_step": max_step,
        "dense_output": True,
    }
    start = np.atleast_1d(np.asarray(problem.y0, float))
    solution = solve_ivp(lambda t, y: np.asarray(field(t, y)), problem.span, start, **options)
    assert solution.success, solution.message
    return lambda ts: solution.sol(np.asarray(ts)).T

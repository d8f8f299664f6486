"""Do derivatives meet the tolerance? Name problems to run only those.

Each is that of the whole path in one number, with all defaults but the noise. The truth is SciPy's
solution of the forward sensitivity equations. An error is the largest over the times, in tolerances
of that component's largest derivative, for the worst component.
"""

import sys
from collections.abc import Callable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

import probint_jax as pj

from ..problems.sweeps import SWEEPS
from ..problems.truth import true_solution
from ..report import machine, print_table

TOLERANCES = 1e-4, 1e-6, 1e-8


def _tanks(t: Any, y: Any, _: Any) -> Any:
    return 5 * (y[::-1] - y) - 0.02 * y


def _tide(t: Any, y: Any, amplitude: Any) -> Any:
    return amplitude * jnp.sin(2 * np.pi * t) - 0.01 * y


def _turnover(rate: float, level: float) -> Callable[[Any], pj.Problem]:
    return lambda x: pj.Problem(lambda t, y, x: rate * (x * level - y), [level], (0, 168), x)


# Each problem as a function of the number, which is 1.
PROBLEMS: dict[str, Callable[[Any], pj.Problem]] = {
    "Turnover at rest": _turnover(2.0, 5.0),
    "Stiff turnover at rest, picomolar": _turnover(2e4, 1e-12),
    "Level tanks": lambda x: pj.Problem(_tanks, jnp.array([x, 1.0]), (0, 50)),
    "A tide of amplitude zero": lambda x: pj.Problem(_tide, [1.0], (0, 100.25), x - 1),
    **{f"{name} sweep": sweep.problem for name, sweep in SWEEPS.items()},
}


def truth_of(make: Callable[[Any], pj.Problem], ts: np.ndarray, is_stiff: bool) -> np.ndarray:
    def rate(t: Any, y: Any, x: Any) -> Any:
        return jnp.asarray(make(x).field(t, y, make(x).args))

    def with_sensitivity(t: Any, both: Any, _: Any) -> Any:
        y, slope = jnp.split(both, 2)
        return jnp.concatenate(jax.jvp(lambda *x: rate(t, *x), (y, 1.0), (slope, 1.0)))

    start = jnp.concatenate(jax.jvp(lambda x: jnp.asarray(make(x).y0, float), (1.0,), (1.0,)))
    problem, atol = pj.Problem(with_sensitivity, start, make(1.0).span), 1e-18 * abs(start).max()
    return np.split(true_solution(problem, is_stiff, atol=float(atol))(ts), 2, axis=1)[1]


def rows_of(name: str) -> Iterator[tuple[str, float, str, int, float, float]]:
    make, truth = PROBLEMS[name], None
    ts = np.linspace(*make(1.0).span, 21)[1:]

    def path(x: Any, rtol: Any) -> tuple[Any, pj.Ensemble]:
        ensemble = pj.solve(make(x), noise=None, rtol=rtol, save_at=ts)
        return ensemble.ys[0], ensemble

    forward = jax.jit(jax.jacfwd(path, has_aux=True))
    reverse = jax.jit(jax.grad(lambda x, rtol, weights: (path(x, rtol)[0] * weights).sum()))
    for rtol in TOLERANCES:
        slopes, ensemble = forward(1.0, rtol)
        truth = truth_of(make, ts, bool(ensemble.stiff[0])) if truth is None else truth
        sizes = abs(truth).max(axis=0)
        errors = abs(np.asarray(slopes) - truth) / (rtol * sizes)
        # Reverse mode gives one number a call, so it is asked for forward mode's worst.
        weights = (errors == errors.max()) / (errors == errors.max()).sum() / (rtol * sizes)
        worst = abs(reverse(1.0, rtol, weights) - (truth * weights).sum())
        method = ensemble.provenance.method_names
        yield name, rtol, method, int(ensemble.steps[0]), errors.max(), float(worst)


if __name__ == "__main__":
    print(machine())
    rows = (row for name in sys.argv[1:] or PROBLEMS for row in rows_of(name))
    cells = ((*x[:4], f"{x[4]:.2g}", f"{x[5]:.2g}") for x in rows)
    print_table(("Problem", "rtol", "Method", "Steps", "Forward error", "Reverse error"), cells)

"""Equations with delays or constraints, each with its solution by a closed form or by SciPy.

Paul's problem is number 1.3.10 of his test set, and the two of Enright and Hayashi are their B1 and
B2. Akzo Nobel is from the Test Set for IVP Solvers.
"""

import bisect
import itertools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from scipy.integrate import solve_ivp
from scipy.optimize import brentq

import probint_jax as pj

Path = Callable[[np.ndarray], np.ndarray]
TIGHT = {"rtol": 1e-13, "atol": 1e-16, "dense_output": True}
GRAVITY = 13.750371636040745


class Case(NamedTuple):
    problem: pj.Problem
    truth: Path


def by_steps(problem: pj.Problem, grain: float, method: str = "DOP853") -> Case:
    """With the method of steps as its truth. All delays and doses are multiples of the `grain`."""

    def truth(ts: np.ndarray) -> np.ndarray:
        field, shape, paths = jax.jit(problem.field), np.shape(problem.y0), list[Any]()
        ends, y = np.arange(0, ts[-1] + 1.5 * grain, grain), np.ravel(problem.y0) * 1.0

        def rate(t: float, y: np.ndarray) -> np.ndarray:
            pieces = ((len(paths) - round(x / grain), t - x) for x in problem.delays)
            past = [np.reshape(problem.y0 if i < 0 else paths[i](t), shape) for i, t in pieces]
            return np.ravel(field(t, y.reshape(shape), problem.args, past))

        for span in itertools.pairwise(ends):
            y = y + sum(np.ravel(x.amount) for x in problem.doses if np.isclose(x.time, span[0]))
            paths.append(solve_ivp(rate, span, y, method, **TIGHT).sol)
            y = paths[-1](span[1])
        return np.array([paths[bisect.bisect(ends, t) - 1](t).reshape(shape) for t in ts])

    return Case(problem, truth)


def mackey_glass(t: Any, y: Any, p: Any, past: Sequence) -> Any:
    return 0.2 * p * past[0] / (1 + past[0] ** 10) - 0.1 * y


def hutchinson(t: Any, y: Any, p: Any, past: Sequence) -> Any:
    return 1.5 * p * y * (1 - past[0])


def _epidemic(t: Any, y: Any, _: Any, past: Sequence) -> Any:
    """Kermack and McKendrick's, with an incubation and a loss of immunity."""
    infected, lost = y[0] * past[0][1], past[1][1]
    return jnp.array([lost - infected, infected - y[1], y[1] - lost])


def _paul(ts: np.ndarray) -> np.ndarray:
    late = 4 - 2 * np.log(np.maximum(5 + 2 * np.log(2) - ts, 1e-9))
    return np.select([ts < 4, ts < 4 + 2 * np.log(2)], [ts / 2, 2 * np.exp(ts / 2 - 2)], late)


def _flipping(ts: np.ndarray) -> np.ndarray:
    parts = 2 * np.exp(-ts) - 1, 1 - 6 * np.exp(-ts)
    return np.select([ts < 2 * np.log(2), ts < 2 * np.log(6)], parts, 66 * np.exp(-ts) - 1)


def _lagging(t: Any, y: Any, _: Any, past: Sequence) -> Any:
    return -past[0]


DELAYED = {
    "Mackey–Glass": by_steps(pj.Problem(mackey_glass, 0.5, (0, 500), 1.0, delays=14), 14),
    "Hutchinson": by_steps(pj.Problem(hutchinson, 0.5, (0, 30), 1.0, delays=1), 1),
    "a short delay": by_steps(pj.Problem(hutchinson, 0.1, (0, 4), 1.0, delays=0.03), 0.03),
    "two delays": by_steps(pj.Problem(_epidemic, [5, 0.1, 1], (0, 40), delays=[1, 10]), 1),
    "delayed doses": by_steps(
        pj.Problem(
            _lagging, 0.0, (0, 13.3), delays=1.25, doses=[pj.Dose(t, 1.0) for t in (0, 3.5)]
        ),
        0.25,
    ),
    "a stiff delay": by_steps(
        pj.Problem(
            lambda t, y, _, past: jnp.array([3e3 * (y[1] ** 2 - y[0]), jnp.cos(t) - past[0][0]]),
            [0.0, 0.5],
            (0, 6),
            delays=0.5,
        ),
        0.5,
    ),
    "Paul": Case(
        pj.Problem(
            lambda t, y, _, past: past[0],
            1.0,
            (2, 5.5),
            delays=lambda t, y, _: t - y,
            history=lambda t, _: 0.5,
        ),
        _paul,
    ),
    "a vanishing delay": Case(
        pj.Problem(
            lambda t, y, _, past: 1 - past[0],
            np.log(0.1),
            (0.1, 10),
            delays=lambda t, y, _: t - jnp.exp(1 - 1 / t),
            history=lambda t, _: jnp.log(t),
        ),
        np.log,
    ),
    "a delayed switch": Case(
        pj.Problem(
            lambda t, y, _, past: 2 * (past[0] < 0) - 1 - y,
            1.0,
            (0, 8),
            delays=lambda t, y, _: t / 2,
        ),
        _flipping,
    ),
}


def by_substitution(
    problem: pj.Problem, completed: Callable[[float, np.ndarray], Sequence], method: str = "DOP853"
) -> Case:
    """With an ODE as its truth. The last components are algebraic, and `completed` gives them."""

    def truth(ts: np.ndarray) -> np.ndarray:
        field, count = jax.jit(problem.field), len(problem.y0) - len(problem.mass.algebraic)

        def whole(t: float, x: np.ndarray) -> np.ndarray:
            return np.append(x, completed(t, x))

        def rate(t: float, x: np.ndarray) -> np.ndarray:
            return np.asarray(field(t, whole(t, x), problem.args))[:count]

        path = solve_ivp(rate, problem.span, problem.y0[:count], method, **TIGHT).sol
        return np.array([whole(t, path(t)) for t in ts])

    return Case(problem, truth)


def akzo(y: Sequence, p: Any) -> list:
    """It uses arithmetic alone, so that every solver can run it on its own kind of number."""
    root, square = y[1] ** 0.5, y[0] * y[0]
    first, second = 18.7 * p * square * square * root, 0.58 * y[2] * y[3]
    third, fourth = 0.58 / 34.4 * y[0] * y[4], 0.09 * y[0] * y[3] * y[3]
    fifth, inflow = 0.42 * y[5] * y[5] * root, 3.3 * (0.9 / 737 - y[1])
    return [
        second - 2 * first - third - fourth,
        inflow - 0.5 * first - fourth - 0.5 * fifth,
        first - second + third,
        third - second - 2 * fourth,
        second - third + fifth,
        115.83 * y[0] * y[3] - y[5],
    ]


def robertson(y: Sequence, p: Any) -> list:
    first = 0.04 * p * y[0] - 1e4 * y[1] * y[2]
    return [0 - first, first - 3e7 * y[1] * y[1], y[0] + y[1] + y[2] - 1]


def _pendulum(t: Any, state: Any, _: Any) -> Any:
    x, y, u, v, pull = state
    return jnp.array(
        [u, v, -pull * x, -pull * y - GRAVITY, u**2 + v**2 - GRAVITY * y - pull * (x**2 + y**2)]
    )


def _root(function: Callable[[float], float], low: float, high: float) -> float:
    return brentq(function, low, high, xtol=1e-300, rtol=1e-15)


def _mixed(case: Case) -> Case:
    """The case in other variables and with other rows, so that its matrix has no zeros."""
    (problem, truth), size = case, len(case.problem.y0)
    left, right = np.eye(size) + 0.4 * np.random.default_rng(0).normal(size=(2, size, size))
    matrix = left @ np.diag(np.arange(size) < size - len(problem.mass.algebraic)) @ right
    field = lambda t, y, p: left @ jnp.array(problem.field(t, right @ y, p))  # noqa: E731
    start = np.linalg.solve(right, problem.y0)
    return Case(
        pj.Problem(field, start, problem.span, problem.args, mass=matrix),
        lambda ts: truth(ts) @ np.linalg.inv(right).T,
    )


def _diode(t: Any, y: Any, _: Any, xp: Any = jnp) -> Any:
    """A leaky rectifier that charges a capacitor through a resistor."""
    current = 1e-6 * xp.expm1((y[1] - y[0]) / 0.026) + 1e-5 * (y[1] - y[0])
    return [1e3 * current - y[0] / 2, 3 * xp.sin(6 * t) - y[1] - 100 * current]


AKZO_START = [0.444, 0.00123, 0, 0.007, 0, 115.83 * 0.444 * 0.007]
CONSTRAINED = {
    "Akzo Nobel": by_substitution(
        pj.Problem(lambda t, y, p: akzo(y, p), AKZO_START, (0, 180), 1.0, mass=[1] * 5 + [0]),
        lambda t, x: 115.83 * x[0] * x[3],
    ),
    "Robertson's constraint": by_substitution(
        pj.Problem(lambda t, y, p: robertson(y, p), [1.0, 0, 0], (0, 1e4), 1.0, mass=[1, 1, 0]),
        lambda t, x: 1 - x.sum(),
        "Radau",
    ),
    "a pendulum's rod": by_substitution(
        pj.Problem(_pendulum, [1.0, 0, 0, 0, 0], (0, 5.3), mass=[1] * 4 + [0]),
        lambda t, x: (x[2:] @ x[2:] - GRAVITY * x[1]) / (x[:2] @ x[:2]),
    ),
    "a rectifier": by_substitution(
        pj.Problem(_diode, [0.0, 0], (0, 3), mass=[1, 0]),
        lambda t, x: _root(lambda z: _diode(t, [x[0], z], None, np)[1], -4, 4),
    ),
    "rapid binding": by_substitution(
        pj.Problem(
            lambda t, y, _: [
                -y[1] - 0.1 * y[2],
                y[1] + y[2] - y[0],
                y[1] * (2 - y[2]) - 0.05 * y[2],
            ],
            [5.0, 3, 2],
            (0, 20),
            mass=[1, 0, 0],
        ),
        lambda t, x: [free := _root(lambda z: z + 2 * z / (0.05 + z) - x[0], 0, 6), x[0] - free],
    ),
    "a slow manifold": by_substitution(
        pj.Problem(
            lambda t, y, _: [jnp.sin(3 * t) - y[1], y[0] - y[1] - y[1] ** 3],
            [2.0, 0],
            (0, 10),
            mass=[1, 0],
        ),
        lambda t, x: _root(lambda z: x[0] - z - z**3, -3, 3),
    ),
}
CONSTRAINED |= {
    f"{x}, mixed": _mixed(CONSTRAINED[x]) for x in ("a pendulum's rod", "rapid binding")
}

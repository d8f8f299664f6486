"""The compiled solvers of a sweep, as functions from the factors and `rtol` to its paths."""

import functools
from collections.abc import Callable

import heyoka
import numpy as np
import pydiffsol

from ..problems.sweeps import Sweep
from .jax_sweeps import Solver


def _operator(template: str) -> Callable[["Text", object], "Text"]:
    return lambda self, other: Text(template.format(self, f"({other})"))


class Text(str):
    """An expression in DiffSL, which is pydiffsol's language."""

    __add__, __radd__ = _operator("({0} + {1})"), _operator("({1} + {0})")
    __sub__, __rsub__ = _operator("({0} - {1})"), _operator("({1} - {0})")
    __mul__, __rmul__ = _operator("({0} * {1})"), _operator("({1} * {0})")
    __pow__ = _operator("pow({0}, {1})")

    def __neg__(self) -> "Text":
        return Text(f"(-{self})")


def with_pydiffsol(sweep: Sweep, ts: np.ndarray, is_sparse: bool = False) -> Solver:
    """BDF with dense or sparse matrices, compiled by LLVM."""
    names = [Text(f"y{index}") for index in range(len(sweep.start))]
    start = ", ".join(f"{name} = {float(x)}" for name, x in zip(names, sweep.start, strict=True))
    rates = ", ".join(sweep.rates(names, Text("p")))
    options = {"matrix_type": pydiffsol.faer_sparse} if is_sparse else {}
    code = f"in_i {{ p = 1 }} u_i {{ {start} }} F_i {{ {rates} }}"
    ode = pydiffsol.Ode(code, pydiffsol.llvm, **options)

    def solve(factors: np.ndarray, rtol: float) -> np.ndarray:
        ode.rtol, ode.atol = rtol, rtol * sweep.smallness
        ys = np.empty((len(factors), len(ts), len(names)))
        for member, p in enumerate(factors[:, None]):
            ys[member] = ode.solve_dense(p, ts).ys.T
        return ys

    return solve


def with_heyoka(sweep: Sweep, ts: np.ndarray) -> Solver:
    """Taylor's method on a batch of members in each vector register. It compiles for each `tol`."""
    variables = heyoka.make_vars(*(f"y{index}" for index in range(len(sweep.start))))
    system = list(zip(variables, sweep.rates(variables, heyoka.par[0]), strict=True))
    width = heyoka.recommended_simd_size()
    start = np.repeat(np.array(sweep.start, float)[:, None], width, axis=1)
    build = functools.cache(lambda tol: heyoka.taylor_adaptive_batch(system, start, tol=tol))
    # Its grid must begin at the integrator's own time.
    grid = np.repeat(np.r_[0, ts][:, None], width, axis=1)

    def solve(factors: np.ndarray, rtol: float) -> np.ndarray:
        integrator, ys = build(rtol), np.empty((len(factors), len(ts), len(start)))
        for first in range(0, len(factors), width):
            integrator.set_time(0.0)
            integrator.state[:], integrator.pars[0] = start, factors[first : first + width]
            if len(ts) == 1:
                integrator.propagate_until(float(ts[0]))
                ys[first : first + width, 0] = integrator.state.T
            else:
                paths = integrator.propagate_grid(grid)[1]
                ys[first : first + width] = np.moveaxis(paths[1:], -1, 0)
        return ys

    return solve

"""Six sweeps, in which each member has its own factor `p` on one parameter.

The fields use arithmetic alone, so that every solver can run them on its own kind of number. The
stiff ones are from the Test Set for IVP Solvers, of the University of Bari and CWI.
"""

import functools
import operator
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import jax.numpy as jnp
import numpy as np
from scipy.integrate import solve_ivp

import probint_jax as pj


@dataclass(frozen=True, eq=False)
class Sweep:
    """`atol` is `rtol` times `smallness`."""

    rates: Callable[[Sequence, object], list]
    start: Sequence[float]
    end: float
    smallness: float
    is_stiff: bool

    @functools.cached_property
    def field(self) -> Callable:
        return lambda t, y, p: jnp.stack(self.rates(list(y), p))

    def problem(self, p: object) -> pj.Problem:
        return pj.Problem(self.field, np.array(self.start, float), (0, self.end), p)

    def truth(self, p: float, ts: Sequence[float]) -> np.ndarray:
        """SciPy's solution, as times × components."""
        method, rtol = ("Radau", 1e-10) if self.is_stiff else ("DOP853", 1e-13)
        options = {"method": method, "rtol": rtol, "atol": 1e-16, "t_eval": ts}
        return solve_ivp(lambda t, y: self.rates(y, p), (0, self.end), self.start, **options).y.T


def factors(members: int) -> np.ndarray:
    """Between a half and two, evenly in the logarithm."""
    return 2 ** np.random.default_rng(0).uniform(-1, 1, members)


def _robertson(y: Sequence, p: object) -> list:
    slow, fast, back = 0.04 * p * y[0], 3e7 * y[1] * y[1], 1e4 * y[1] * y[2]
    return [back - slow, slow - back - fast, fast]


def _van_der_pol(y: Sequence, p: object) -> list:
    x, v = y
    return [v, 100 * p * (1 - x * x) * v - x]


def _hires(y: Sequence, p: object) -> list:
    y1, y2, y3, y4, y5, y6, y7, y8 = y
    bound = 280 * p * y6 * y8 - 1.81 * y7
    return [
        0.43 * y2 + 8.32 * y3 + 0.0007 - 1.71 * y1,
        1.71 * y1 - 8.75 * y2,
        0.43 * y4 + 0.035 * y5 - 10.03 * y3,
        8.32 * y2 + 1.71 * y3 - 1.12 * y4,
        0.43 * y6 + 0.43 * y7 - 1.745 * y5,
        0.69 * y4 + 1.71 * y5 - 0.43 * y6 + 0.69 * y7 - 280 * p * y6 * y8,
        bound,
        -bound,
    ]


_SPECIES = (
    *("NO2", "NO", "O3P", "O3", "HO2", "OH", "HCHO", "CO", "ALD", "MEO2"),
    *("C2O3", "CO2", "PAN", "CH3O", "HNO3", "O1D", "SO2", "SO4", "NO3", "N2O5"),
)
_AIR = {"NO": 0.2, "O3": 0.04, "HCHO": 0.1, "CO": 0.3, "ALD": 0.01, "SO2": 0.007}
_REACTIONS = {
    "NO2 > NO O3P": 0.35, "NO O3 > NO2": 26.6, "HO2 NO > NO2 OH": 1.23e4,
    "HCHO > HO2 HO2 CO": 8.6e-4, "HCHO > CO": 8.2e-4, "HCHO OH > HO2 CO": 1.5e4,
    "ALD > HO2 CO MEO2": 1.3e-4, "ALD OH > C2O3": 2.4e4, "C2O3 NO > NO2 MEO2 CO2": 1.65e4,
    "C2O3 NO2 > PAN": 9e3, "PAN > NO2 C2O3": 0.022, "MEO2 NO > NO2 CH3O": 1.2e4,
    "CH3O > HO2 HCHO": 1.88, "NO2 OH > HNO3": 1.63e4, "O3P > O3": 4.8e6, "O3 > O1D": 3.5e-4,
    "O3 > O3P": 0.0175, "O1D > OH OH": 1e8, "O1D > O3P": 4.44e11, "SO2 OH > HO2 SO4": 1.24e3,
    "NO3 > NO": 2.1, "NO3 > NO2 O3P": 5.78, "NO2 O3 > NO3": 0.0474, "NO3 NO2 > N2O5": 1.78e3,
    "N2O5 > NO2 NO3": 3.12,
}  # fmt: skip


def _pollu(y: Sequence, p: object) -> list:
    amounts = dict(zip(_SPECIES, y, strict=True))
    terms: dict[str, list] = {name: [] for name in _SPECIES}
    for reaction, constant in _REACTIONS.items():
        used, made = map(str.split, reaction.split(">"))
        constant = constant * p if reaction == "NO2 > NO O3P" else constant
        speed = functools.reduce(operator.mul, map(amounts.get, used), constant)
        for names, term in (used, -speed), (made, speed):
            for name in names:
                terms[name].append(term)
    return [functools.reduce(operator.add, parts) for parts in terms.values()]


def _lorenz(state: Sequence, p: object) -> list:
    x, y, z = state
    return [10 * (y - x), x * (10.5 * p - z) - y, x * y - 8 / 3 * z]


def _kepler(state: Sequence, p: object) -> list:
    x, y, vx, vy = state
    gravity = -p * (x * x + y * y) ** -1.5
    return [vx, vy, gravity * x, gravity * y]


SWEEPS = {
    "robertson": Sweep(_robertson, (1, 0, 0), 1e5, 1e-4, True),
    "van_der_pol": Sweep(_van_der_pol, (2, 0), 200, 1e-2, True),
    "hires": Sweep(_hires, (1, 0, 0, 0, 0, 0, 0, 0.0057), 321.8122, 1e-3, True),
    "pollu": Sweep(_pollu, [_AIR.get(name, 0) for name in _SPECIES], 60, 1e-4, True),
    "lorenz": Sweep(_lorenz, (1, 0, 0), 10, 1, False),
    "kepler": Sweep(_kepler, (1, 0, 0, 0.8), 20, 1, False),
}

"""Explicit Runge–Kutta methods."""

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any, ClassVar

import equinox as eqx
import numpy as np
from jaxtyping import Array

from ..backend import computed_once
from ..backend.vector import Vector, weighted_sum
from ..model.system import System
from .base import Flow, Method
from .tableau import Tableau


class _Explicit(Method):
    if TYPE_CHECKING:

        @property
        def tableau(self) -> Tableau: ...

    else:
        tableau: eqx.AbstractVar[Tableau]

    @property
    def order(self) -> int:
        return self.tableau.order

    def step(self, system: System, t: Array, y: Vector, dt: Array) -> Flow:
        slopes = [computed_once(system.rate(t, y))]
        for row, share in zip(self.tableau.a[1:], self.tableau.c[1:], strict=True):
            slopes.append(computed_once(system.rate(t + share * dt, _moved(y, dt, row, slopes))))
        return Flow(_moved(y, dt, self.tableau.b, slopes))


def _moved(y: Vector, dt: Array, weights: tuple[float, ...], slopes: list[Vector]) -> Vector:
    # Folding one weight into the step, which all members share, saves a product for each.
    first = next((weight for weight in weights if weight), 1.0)
    return y + weighted_sum([weight / first for weight in weights], slopes) * (first * dt)


class ExplicitRK(_Explicit):
    """The explicit Runge–Kutta method of a Butcher tableau.

    Args:
        tableau: A `Tableau`, or its arguments as a tuple `(a, b)`, `(a, b, c)` or a dict.
    """

    tableau: Tableau = eqx.field(static=True)

    def __init__(self, tableau: Any) -> None:
        if isinstance(tableau, Mapping):
            tableau = Tableau(**tableau)
        elif isinstance(tableau, tuple | list):
            tableau = Tableau(*tableau)
        if not isinstance(tableau, Tableau):
            raise TypeError(f"`tableau` must be a `Tableau(a, b)`, but is {tableau!r}.")
        if np.triu(tableau.a).any():
            raise ValueError(
                "An explicit method needs `a` to be zero on and above the diagonal. For stiff "
                "problems use `ImplicitEuler`, `ImplicitMidpoint` or `Radau5`."
            )
        self.tableau = tableau


class Euler(_Explicit):
    """Euler's method, of order 1."""

    tableau: ClassVar[Tableau] = Tableau([], [1])


class Heun(_Explicit):
    """Heun's method, the explicit trapezoidal rule, of order 2."""

    tableau: ClassVar[Tableau] = Tableau([[1]], [1 / 2, 1 / 2])


class RK4(_Explicit):
    """The classical Runge–Kutta method, of order 4."""

    tableau: ClassVar[Tableau] = Tableau(
        [[1 / 2], [0, 1 / 2], [0, 0, 1]], [1 / 6, 1 / 3, 1 / 3, 1 / 6]
    )


class Tsit5(_Explicit):
    """The six-stage method of order 5 from the pair of Tsitouras (2011)."""

    tableau: ClassVar[Tableau] = Tableau(
        [
            [0.161],
            [-0.008480655492356989, 0.335480655492357],
            [2.8971530571054935, -6.359448489975075, 4.3622954328695815],
            [5.325864828439257, -11.748883564062828, 7.4955393428898365, -0.09249506636175525],
            [
                5.86145544294642,
                -12.92096931784711,
                8.159367898576159,
                -0.071584973281401,
                -0.028269050394068383,
            ],
        ],
        [
            0.09646076681806523,
            0.01,
            0.4798896504144996,
            1.379008574103742,
            -3.290069515436081,
            2.324710524099774,
        ],
    )

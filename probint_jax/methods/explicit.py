"""Explicit Runge–Kutta methods."""

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, ClassVar

import equinox as eqx
import numpy as np
from numpy.typing import ArrayLike

from ..backend import Scalar, Vector, for_each_stage, weighted_sum
from ..model.system import System
from .base import Flow, Method
from .tableau import Tableau


class Explicit(Method):
    """k_i = f(t + c_i h, y + h Σ a_ij k_j), and the step ends at y + h Σ b_i k_i."""

    if TYPE_CHECKING:

        @property
        def tableau(self) -> Tableau: ...

    else:
        tableau: eqx.AbstractVar[Tableau]

    @property
    def order(self) -> int:
        return self.tableau.order

    def step(self, system: System, t: Scalar, y: Vector, dt: Scalar) -> Flow:
        return Flow(moved(y, dt, self.tableau.b, self.slopes(system, t, y, dt)))

    def slopes(self, system: System, t: Scalar, y: Vector, dt: Scalar) -> list[Vector]:
        a, c = self.tableau.a, self.tableau.c

        def inputs_of(i: int, k: Sequence[Vector]) -> tuple[Scalar, Vector]:
            return (t + c[i] * dt, moved(y, dt, a[i], k)) if i else (t, y)

        return for_each_stage(len(c), inputs_of, system.rate)


def moved(y: Vector, dt: Scalar, weights: Sequence[float], slopes: Sequence[Vector]) -> Vector:
    """y + dt Σ weight · slope."""
    # Folding one weight into the step, which all members share, saves a product for each.
    first = next((weight for weight in weights if weight), 1.0)
    return y + weighted_sum([weight / first for weight in weights], slopes) * (first * dt)


class ExplicitRK(Explicit):
    """The explicit Runge–Kutta method of a Butcher tableau.

    Args:
        tableau: A `Tableau`, or its arguments as a tuple `(a, b)`, `(a, b, c)` or a dict.
    """

    tableau: Tableau = eqx.field(static=True)

    def __init__(self, tableau: Tableau | Sequence[ArrayLike] | Mapping[str, ArrayLike]) -> None:
        if isinstance(tableau, Mapping):
            tableau = Tableau(**tableau)  # type: ignore[arg-type]
        elif isinstance(tableau, tuple | list):
            tableau = Tableau(*tableau)
        if not isinstance(tableau, Tableau):
            raise TypeError(f"`tableau` must be a `Tableau(a, b)`, but is {tableau!r}.")
        if np.triu(tableau.a).any():
            raise ValueError(
                "An explicit method needs `a` to be zero on and above the diagonal. For stiff "
                "problems use `Rosenbrock`, `Radau5` or `ImplicitEuler`."
            )
        self.tableau = tableau


class Euler(Explicit):
    """Euler's method, of order 1."""

    tableau: ClassVar[Tableau] = Tableau([], [1])


class Heun(Explicit):
    """Heun's method, the explicit trapezoidal rule, of order 2."""

    tableau: ClassVar[Tableau] = Tableau([[1]], [1 / 2, 1 / 2])


class RK4(Explicit):
    """The classical Runge–Kutta method, of order 4."""

    tableau: ClassVar[Tableau] = Tableau(
        [[1 / 2], [0, 1 / 2], [0, 0, 1]], [1 / 6, 1 / 3, 1 / 3, 1 / 6]
    )


class Tsit5(Explicit):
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

"""Explicit Runge–Kutta methods."""

import math
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, ClassVar, TypeAlias

import equinox as eqx
import numpy as np
from numpy.typing import ArrayLike

from ..backend import Flag, Scalar, Vector, for_each_stage, weighted_sum
from ..model.system import System
from .base import Flow, Method
from .dense_output import hermite
from .tableau import Tableau

# A stage's time as a share of the step, and the weights of the slopes before it.
Stage: TypeAlias = tuple[float, Sequence[float]]


class Explicit(Method):
    """The base of the explicit Runge–Kutta methods, each of which has a Butcher tableau.

    k_i = f(t + c_i h, y + h Σ a_ij k_j), and the step ends at y + h Σ b_i k_i.
    """

    if TYPE_CHECKING:

        @property
        def tableau(self) -> Tableau: ...

    else:
        tableau: eqx.AbstractVar[Tableau]

    @property
    def order(self) -> int:
        return self.tableau.order

    def step(self, system: System, t: Scalar, y: Vector, dt: Scalar) -> Flow:
        change = increment(dt, self.tableau.b, self.slopes(system, t, y, dt))
        return Flow(y + change, change=change)

    def slopes(
        self, system: System, t: Scalar, y: Vector, dt: Scalar, extra: Sequence[Stage] = ()
    ) -> list[Vector]:
        """The slopes k_i at the tableau's stages, and then at the `extra` ones."""
        stages = [*zip(self.tableau.c, self.tableau.a, strict=True), *extra]

        def inputs_of(i: int, k: Sequence[Vector]) -> tuple[Scalar, Vector]:
            share, weights = stages[i]
            return (t + share * dt, y + increment(dt, weights, k)) if i else (t, y)

        return for_each_stage(len(stages), inputs_of, system.rate)


def increment(dt: Scalar, weights: Sequence[float], slopes: Sequence[Vector]) -> Vector:
    """The change of the state for one row of weights: dt Σ weight · slope."""
    if slopes[0].dtype == np.float32 and sum(map(bool, weights)) > 1:
        # Rounded weights would have another sum, and that drift is hidden from the half steps too.
        gaps = (k - slopes[0] for k in slopes[1:])
        return weighted_sum([math.fsum(weights), *weights[1:]], [slopes[0], *gaps]) * dt
    # Folding one weight into the step, which all members share, saves a product for each.
    first = next((weight for weight in weights if weight), 1.0)
    return weighted_sum([weight / first for weight in weights], slopes) * (first * dt)


def is_near_instability(
    differences: Sequence[Vector], weights: Vector, decaying: float, turning: float
) -> Flag:
    """Whether dt times the dominant eigenvalue exceeds the limit for its kind of mode.

    The `differences` are that of two states at one time, and dt times that of their slopes.
    """
    apart, pull = (x * weights for x in differences)
    square = (apart * apart).sum()
    decays = (apart * pull).sum() < -decaying * square
    return decays | ((pull * pull).sum() > turning**2 * square)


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
    """The pair of Tsitouras (2011): of order 5, with an estimate and an interpolant of order 4."""

    estimate_power: ClassVar[int | None] = 5
    has_dense_output: ClassVar[bool] = True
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

    def step(self, system: System, t: Scalar, y: Vector, dt: Scalar) -> Flow:
        if system.is_plain:
            return super().step(system, t, y, dt)
        k = self.slopes(system, t, y, dt, [(1, self.tableau.b)])
        change, error, quartic = (
            increment(dt, x, k) for x in (self.tableau.b, _TSIT5_ERROR, _TSIT5_QUARTIC)
        )
        dense = hermite(y, change, k[0] * dt, k[-1] * dt, [quartic])
        errors = [error]
        if system.detects_stiffness:  # The last stage lies at the end's time.
            errors += [change - increment(dt, self.tableau.a[-1], k[:5]), (k[6] - k[5]) * dt]
        return Flow(y + change, errors=errors, dense=dense, change=change)

    def error_sizes(self, errors: Sequence[Vector], weights: Vector) -> Vector:
        return abs(errors[0])

    def looks_stiff(self, errors: Sequence[Vector], weights: Vector) -> Flag | bool:
        """It is stable up to about 3.5 times the fastest time scale."""
        return len(errors) > 1 and is_near_instability(errors[1:], weights, 1.5, 3.0)


# The weights of the six slopes, and of the one at the step's end.
_TSIT5_ERROR = (0.001780011052225777, 0.0008164344596567469, -0.007880878010261995,
                0.1447110071732629, -0.5823571654525552, 0.45808210592918697, -1 / 66)  # fmt: skip
_TSIT5_QUARTIC = (-1.0530884977290216, 0.1017, 2.490627285651253, -16.548102889244902,
                  47.37952196281928, -34.87065786149661, 2.5)  # fmt: skip

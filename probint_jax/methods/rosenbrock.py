"""A Rosenbrock method: stable on stiff problems, with linear solves in place of Newton's method."""

from collections.abc import Sequence
from typing import ClassVar

import jax.numpy as jnp
import numpy as np

from ..algebra.linearised import Linearised
from ..backend import Scalar, Vector, for_each_stage, weighted_sum
from ..model.system import System
from .base import Flow, Method
from .dense_output import DenseOutput

# Steinebach's (2023) Rodas5P, in the form of Hairer and Wanner's section IV.7.
GAMMA = 0.21193756319429014
_LAST = (-7.502846399306121, 2.561846144803919, -11.627539656261098, -0.18268767659942256,
         0.030198172008377946)  # fmt: skip
A = (
    (),
    (3.0,),
    (2.849394379747939, 0.45842242204463923),
    (-6.954028509809101, 2.489845061869568, -10.358996098473584),
    (2.8029986275628964, 0.5072464736228206, -0.3988312541770524, -0.04721187230404641),
    _LAST,
    (*_LAST, 1.0),
    (*_LAST, 1.0, 1.0),
)
B = (*_LAST, 1.0, 1.0, 1.0)
C = (
    (),
    (-14.155112264123755,),
    (-17.97296035885952, -2.859693295451294),
    (147.12150275711716, -1.41221402718213, 71.68940251302358),
    (165.43517024871676, -0.4592823456491126, 42.90938336958603, -5.961986721573306),
    (24.854864614690072, -3.0009227002832186, 47.4931110020768, 5.5814197821558125,
     -0.6610691825249471),
    (30.91273214028599, -3.1208243349937974, 77.79954646070892, 34.28646028294783,
     -19.097331116725623, -28.087943162872662),
    (37.80277123390563, -3.2571969029072276, 112.26918849496327, 66.9347231244047,
     -40.06618937091002, -54.66780262877968, -9.48861652309627),
)  # fmt: skip
TIMES = (0.0, 0.6358126895828704, 0.4095798393397535, 0.9769306725060716, 0.4288403609558664,
         1.0, 1.0, 1.0)  # fmt: skip
D = (GAMMA, -0.42387512638858027, -0.3384627126235924, 1.8046452872882734, 2.325825639765069,
     0.0, 0.0, 0.0)  # fmt: skip
# His interpolant is y + s (Σ b_i k_i + (1 - s) (d₁ + s (d₂ + s d₃))), where d_j = Σ H_ji k_i.
_H = np.array([
    (25.948786856663858, -2.5579724845846235, 10.433815404888879, -2.3679251022685204,
     0.524948541321073, 1.1241088310450404, 0.4272876194431874, -0.17202221070155493),
    (-9.91568850695171, -0.9689944594115154, 3.0438037242978453, -24.495224566215796,
     20.176138334709044, 15.98066361424651, -6.789040303419874, -6.710236069923372),
    (11.419903575922262, 2.8879645146136994, 72.92137995996029, 80.12511834622643,
     -52.072871366152654, -59.78993625266729, -0.15582684282751913, 4.883087185713722),
])  # fmt: skip
_TERMS = np.array([B, _H[0], _H[1] + _H[2], -_H[2]])
# The interpolant's value and slope half way, as the weights of a ninth stage.
_A = (*A, (np.array([1 / 2, 1 / 4, 1 / 8, 1 / 16]) @ _TERMS).tolist())
_C = (*C, (np.array([-1, 0, -1 / 4, 0]) @ _TERMS).tolist())
_TIMES, _D = (*TIMES, 0.5), (*D, 0.0)


class Rosenbrock(Method):
    """Steinebach's Rodas5P: of order 5, L-stable and stiffly accurate, with one matrix a step.

    With h the step and J the Jacobian at its start, each of the eight stages solves

        (I - γ h J) k_i = γ (h f(t + c_i h, y + Σ a_ij k_j) + Σ c_ij k_j + d_i h² ∂f/∂t)

    The step ends at y + Σ b_i k_i, and the last stage estimates its error.

    A stiff component that follows a slow one is right at the end of a step of any length, while
    the interpolant may be far off. So to a tolerance a ninth stage solves with the interpolant's
    defect half way, which gives its error in such a component.
    """

    order: ClassVar[int] = 5
    is_implicit: ClassVar[bool] = True
    coupled_stages: ClassVar[int] = 1
    estimate_power: ClassVar[int | None] = 5
    has_dense_output: ClassVar[bool] = True

    def step(self, system: System, t: Scalar, y: Vector, dt: Scalar) -> Flow:
        field = Linearised(system.rate, t, y, GAMMA * dt, system.can_retry)
        drift = field.time_derivative()

        def inputs_of(i: int, k: Sequence[Vector]) -> tuple[Scalar, Vector, Vector]:
            known = weighted_sum((0, *_C[i]), (y, *k))
            if drift is not None:
                known += drift * (_D[i] * dt**2)
            return t + _TIMES[i] * dt, weighted_sum((1, *_A[i]), (y, *k)), known

        def stage(time: Scalar, state: Vector, known: Vector) -> Vector:
            return field.solve((field.rate(time, state) * dt + known) * GAMMA)

        tolerance = system.tolerance
        k = for_each_stage(len(B) + (tolerance is not None), inputs_of, stage)
        change, is_doubtful = weighted_sum(B, k), field.is_doubtful()
        terms = [] if system.is_plain else _TERMS[1:].tolist()
        dense = DenseOutput(y, change, [weighted_sum(x, k) for x in terms]) if terms else None
        if tolerance is None:
            end = jnp.where(is_doubtful, jnp.nan, y + change)
            return Flow(end, is_doubtful, dense=dense, change=change)
        decay = field.fastest_decay() / GAMMA if tolerance.detects_stiffness else None
        return Flow(y + change, is_doubtful, errors=k[-2:], dense=dense, decay=decay, change=change)

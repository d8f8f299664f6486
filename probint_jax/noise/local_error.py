"""Noise in the shape of the step's own error."""

import functools
import math

import jax.numpy as jnp

from ..backend import Scalar, Vector, whole_and_halves
from ..methods import Flow, Method
from ..model.system import System
from .base import Memory, Move, Outcome, Randomisation, Scale

# The long steps that a stiff method takes to a tolerance lower its order. Two half steps then
# remove less of the error than its own order would suggest.
STIFF_ORDER = 2
# A change counts as over if less than this share of it is left for a step's second half.
EARLY = 0.2


def step_with_error(
    method: Method, system: System, t: Scalar, y: Vector, dt: Scalar
) -> tuple[Flow, Vector]:
    """One step, and the signed estimate of its local error from two half steps."""
    return _doubled(method, system, t, y, dt)[:2]


def _doubled(
    method: Method, system: System, t: Scalar, y: Vector, dt: Scalar
) -> tuple[Flow, Vector, Vector]:
    """Also the state half way."""
    whole, first, second = whole_and_halves(functools.partial(method.step, system), t, y, dt)
    rootless = jnp.asarray(whole.rootless | first.rootless | second.rootless)
    is_stiff = method.is_implicit and system.tolerance is not None
    order = min(method.order, STIFF_ORDER) if is_stiff else method.order
    error = (second.y - whole.y) * (1 / (1 - 2.0**-order))
    return whole._replace(rootless=rootless), error, first.y


class LocalError(Randomisation):
    """The default noise: each step's estimated error, times a random factor. It needs no tuning.

    The factor is `scale * (zeta + eta)`. A member keeps one standard normal zeta for its whole
    run, since true errors add up coherently, and draws a new eta at each step. All components
    share both, so the noise keeps every linear invariant that the method keeps.

    Args:
        scale: Widens or narrows the bands: a number, one number a component, or a function
            `scale(t, y, args)`.
    """

    centred = False
    independent = False
    R = math.inf
    run_normals = 1
    shared = True
    is_normal = True
    follows_error = True

    def __init__(self, scale: Scale = 1.0) -> None:
        super().__init__(scale)

    def variate(self, memory: Memory, normals: tuple[Vector, ...]) -> tuple[Vector, Memory]:
        return memory[0] + normals[0], memory

    def perturb(self, method: Method, system: System, move: Move, z: Vector) -> Outcome:
        flow, error, middle = _doubled(method, system, move.t, move.y, move.length)
        factor = self.scale_at(system, move) * z.sum()
        amplitude = abs(error)
        if method.is_implicit and method.order > 1 and system.tolerance is None:
            # A change that is over by the step's middle is hidden from the halves as well.
            change = flow.y - move.y
            is_over = (flow.y - middle) * jnp.sign(change) < EARLY * abs(change)
            amplitude = jnp.where(is_over, jnp.maximum(abs(change), amplitude), amplitude)
        return Outcome(flow.y + error * factor, flow, amplitude)

"""Noise in the shape of the step's own error."""

import math
from typing import Any

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from ..backend.vector import Vector, select
from ..methods import Flow, Method
from ..model.system import System
from .base import Move, Outcome, Randomisation


def step_with_error(
    method: Method, system: System, t: Array, y: Vector, dt: Array
) -> tuple[Flow, Vector]:
    """One step, and the signed estimate of its local error from two half steps."""
    # A loop compiles the step once, and keeps XLA from recomputing its stages. For a short step, or
    # a large state, its copies cost more than that saves.
    loops = method.is_implicit or (y.lanes and method.order > 2)
    whole, halves = (_in_a_loop if loops else _written_out)(method, system, t, y, dt)
    return whole, (halves - whole.y) * (1 / (1 - 2.0**-method.order))


def _written_out(method: Method, system: System, t: Array, y: Vector, dt: Array) -> Any:
    whole = method.step(system, t, y, dt)
    first = method.step(system, t, y, dt / 2)
    second = method.step(system, t + dt / 2, first.y, dt / 2)
    return Flow(whole.y, whole.rootless | first.rootless | second.rootless), second.y


def _in_a_loop(method: Method, system: System, t: Array, y: Vector, dt: Array) -> Any:
    def turn(state: tuple[Flow, Vector], index: Array) -> tuple[tuple[Flow, Vector], None]:
        whole, last = state
        time, start = select(index == 2, (t + dt / 2, last), (t, y))
        end, rootless = method.step(system, time, start, jnp.where(index == 0, dt, dt / 2))
        return (Flow(select(index == 0, end, whole.y), whole.rootless | rootless), end), None

    return lax.scan(turn, (Flow(y, jnp.array(False)), y), jnp.arange(3))[0]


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

    def __init__(self, scale: Any = 1.0) -> None:
        super().__init__(scale)

    def variate(self, memory: Any, normals: tuple[Vector, ...]) -> tuple[Vector, Any]:
        return memory[0] + normals[0], memory

    def perturb(self, method: Method, system: System, move: Move, z: Vector) -> Outcome:
        (y, rootless), error = step_with_error(method, system, move.t, move.y, move.length)
        factor = self.scale_at(system, move) * z.sum()
        return Outcome(y + error * factor, rootless, abs(error))

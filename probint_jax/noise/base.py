"""What the engine asks of a way to randomise a step."""

import abc
from collections.abc import Callable
from typing import NamedTuple, Protocol, TypeAlias

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PyTree

from ..backend import Real, Scalar, Vector
from ..checks import is_traced, real_number
from ..methods import Flow, Method
from ..model.state import NUMBERS, as_arrays, kind_of_number
from ..model.system import System, call_user

# A number, one number a component in any form that `y0` takes, or a function `scale(t, y, args)`.
Scale: TypeAlias = PyTree | Callable[..., PyTree]
# What a noise remembers from step to step.
Memory: TypeAlias = tuple[Vector, ...]


class Move(NamedTuple):
    """A step to take, or the first part of one.

    Attributes:
        t, y, dt: Where the whole step starts, and its size.
        offset: How far to go, for a time off the mesh. None means all the way.
        bridge: Standard normals, `bridge_terms` × components, for the path inside the step.
        is_dense: Whether the outcome should have the path.
    """

    t: Array
    y: Vector
    dt: Array
    offset: Array | None = None
    bridge: Array | None = None
    is_dense: bool = False

    @property
    def length(self) -> Array:
        return self.dt if self.offset is None else self.offset

    @property
    def fraction(self) -> Array:
        """The share of the step that is taken."""
        return self.length / jnp.where(self.dt == 0, jnp.inf, self.dt)


class Interpolant(Protocol):
    """The path through a step, as a PyTree."""

    @property
    def start(self) -> Vector: ...

    def at(self, share: Scalar) -> Vector:
        """The state at a `share` of the step."""

    def best(self) -> "Interpolant":
        """The most accurate path that the step has found, with no noise that follows its error."""

    def polynomials(self) -> list[list[Vector]]:
        """The path's coefficients in rising powers of the share, for each of some equal pieces."""

    def bulge(self) -> Vector:
        """A bound on the path's distance from the straight line between its ends."""


class Outcome(NamedTuple):
    """The end of a randomised step.

    Attributes:
        flow: The method's own result, before the noise.
        amplitude: The size of the noise in each component.
        path: The way to `y`, if the move `is_dense`.
        noise: What was added to `flow.y`, before that sum was rounded.
    """

    y: Vector
    flow: Flow
    amplitude: Vector | None = None
    path: Interpolant | None = None
    noise: Vector | None = None


class Randomisation(eqx.Module):
    """Turns standard normals into a perturbed step. It never draws them.

    The engine hands each step `normals` vectors of them, and each member `run_normals` more at
    its start. These vectors have one entry a component, or a single entry if `shared`.
    """

    scale: Scale
    p: Real | None

    # What the convergence theorems ask of a noise.
    centred = False
    bounded = False

    normals = 1
    run_normals = 0
    bridge_terms = 0
    shared = False
    # Whether the perturbation is linear in the normals, which a Gaussian filter needs.
    is_normal = False
    # Whether its size follows the step's error, and so suits steps of any length.
    follows_error = False

    def __init__(self, scale: Scale, p: Real | None = None) -> None:
        self.scale = _checked_scale(scale)
        self.p = None if p is None else real_number(p, "p", "at least 1, as the theory assumes", 1)

    @property
    def R(self) -> float:
        """The highest finite moment."""
        return 2

    @property
    def independent(self) -> bool:
        """Whether a step's noise is independent of the other steps, and so of the state."""
        return not callable(self.scale)

    def exponent(self, order: int) -> Real:
        """`p`, or else the smallest p that keeps a method of this order."""
        if self.p is not None:
            return self.p
        return order if self.centred and self.independent else order + 0.5

    @abc.abstractmethod
    def variate(self, memory: Memory, normals: tuple[Vector, ...]) -> tuple[Vector, Memory]:
        """A step's random variable, and the memory for the next step.

        The memory starts as the run's normals.
        """

    @abc.abstractmethod
    def perturb(self, method: Method, system: System, move: Move, z: Vector) -> Outcome:
        """Take `move` with the random variable `z`."""

    def dither(self, system: System, move: Move, z: Vector) -> Vector | None:
        """The factor on one rounding of the state, for a noise that shows that error too."""
        return None

    def scale_at(self, system: System, move: Move) -> Array:
        """The scale at the start of the step: a scalar, or a vector like the state."""
        scale = self.scale
        if callable(scale):
            scale = call_user(scale, "scale", t=move.t, y=system.state(move.y), args=system.args)
        return system.structure.per_component(scale, "The noise's `scale`")


def _checked_scale(scale: Scale) -> Scale:
    if callable(scale):
        return scale
    scale = as_arrays(scale)
    leaves = jax.tree.leaves(scale)
    real = all(isinstance(x, NUMBERS) and kind_of_number(x) in "iuf" for x in leaves)
    if not (leaves and real and all(is_traced(x) or _is_scale(np.asarray(x)) for x in leaves)):
        raise ValueError(
            "`scale` must be a finite number of at least 0, one such number a component, or a "
            f"function `scale(t, y, args)`, but is {scale!r}."
        )
    return jax.tree.map(lambda x: float(x) if isinstance(x, int) else x, scale)


def _is_scale(values: np.ndarray) -> bool:
    return bool(np.all(np.isfinite(values) & (values >= 0)))

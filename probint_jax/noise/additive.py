"""Noise that is added after the step: scale · |dt|^(p + 1/2) · z in each component."""

import abc
import math

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array

from ..backend import Real, Vector
from ..backend.vector import safe_power
from ..checks import real_number
from ..methods import Method
from ..model.system import System
from .base import Memory, Move, Outcome, Randomisation, Scale


class _Additive(Randomisation):
    def perturb(self, method: Method, system: System, move: Move, z: Vector) -> Outcome:
        flow = method.checked_step(system, move.t, move.y, move.length)
        y = flow.y
        power = jnp.asarray(self.exponent(method.order), y.dtype) + 0.5
        deviation = self.scale_at(system, move) * safe_power(abs(move.dt), power)
        if move.offset is not None:
            z = self.inside(move, z, power)
        noise = z * deviation
        return Outcome(y + noise, flow, jnp.zeros_like(y) + deviation, noise=noise)

    def inside(self, move: Move, z: Vector, power: Array) -> Vector:
        """The noise process part of the way through the step: 0 at its start, `z` at its end."""
        return z * safe_power(move.fraction, power)


class Noise(_Additive):
    """The base class for a noise of your own.

    After a step of size dt, each component gains `scale * abs(dt) ** (p + 0.5) * z`. A subclass
    defines `sample`, which makes z from standard normals, and declares as class attributes
    whatever is true of it. `convergence` and the default p rely on those.

    Args:
        scale: A number, one number a component, or a function `scale(t, y, args)`.
        p: At least 1. The default is the smallest that keeps the method's order.

    Attributes:
        normals: How many standard normals `sample` takes. The default is 1.
        centred: Whether z has mean zero. The default is False.
        bounded: Whether z is bounded. The default is False.
        R: The highest finite moment of z, or `math.inf` if all are. The default is 2.
        independent: Whether the steps' noises are independent: true unless `scale` is a function.
    """

    @abc.abstractmethod
    def sample(self, *normals: Array) -> Array:
        """Map independent standard normals, entry by entry, to a variable of unit variance."""

    def variate(self, memory: Memory, normals: tuple[Vector, ...]) -> tuple[Vector, Memory]:
        return jax.vmap(self.sample)(*normals).astype(normals[0].dtype), memory


class Gaussian(Noise):
    """Independent normal noise. Between mesh points it is integrated Brownian motion.

    Args:
        scale: A number, one number a component, or a function `scale(t, y, args)`.
        p: At least 1. The default is the smallest that keeps the method's order.
    """

    centred = True
    R = math.inf
    bridge_terms = 32
    is_normal = True

    def sample(self, *normals: Array) -> Array:
        return normals[0]

    def inside(self, move: Move, z: Vector, power: Array) -> Vector:
        # The conditional mean given the end value, plus a Karhunen–Loève series pinned to zero
        # at both ends. The terms that are left out hold about 1e-6 of the step's variance.
        assert move.bridge is not None
        fraction = move.fraction
        frequencies = ((np.arange(self.bridge_terms) + 0.5) * math.pi).astype(z.dtype)
        mean = fraction**2 * (3 - fraction) / 2
        terms = math.sqrt(6) * (1 - jnp.cos(frequencies * fraction) - mean) / frequencies**2
        return z * mean + (terms[:, None] * move.bridge).sum(axis=0)


class Uniform(Noise):
    """Independent uniform noise, bounded by √3 standard deviations.

    Args:
        scale: A number, one number a component, or a function `scale(t, y, args)`.
        p: At least 1. The default is the smallest that keeps the method's order.
    """

    centred = True
    R = math.inf

    @property
    def bounded(self) -> bool:  # type: ignore[override]
        return not callable(self.scale)

    def sample(self, *normals: Array) -> Array:
        return math.sqrt(3) * lax.erf(normals[0] * math.sqrt(0.5))


class StudentT(Noise):
    """Independent heavy-tailed noise of unit variance, with moments below order `df` only.

    Args:
        scale: A number, one number a component, or a function `scale(t, y, args)`.
        p: At least 1. The default is the smallest that keeps the method's order.
        df: The degrees of freedom, above 2.
    """

    df: Real

    centred = True
    normals = 2

    def __init__(self, scale: Scale, p: Real | None = None, df: Real = 5.0) -> None:
        super().__init__(scale, p)
        self.df = real_number(df, "df", "above 2, or the noise has no variance", 2, strict=True)

    @property
    def R(self) -> float:
        return math.ceil(float(self.df)) - 1

    def sample(self, *normals: Array) -> Array:
        # Bailey's polar method: keep the pair's direction, and stretch its radius.
        df = jnp.asarray(self.df, normals[0].dtype)
        square = jnp.maximum(normals[0] ** 2 + normals[1] ** 2, 1e-12)
        return normals[0] * jnp.sqrt((df - 2) * jnp.expm1(square / df) / square)


class Biased(Noise):
    """Normal noise with a mean, which costs half an order.

    Args:
        scale: A number, one number a component, or a function `scale(t, y, args)`.
        p: At least 1. The default is the smallest that keeps the method's order.
        mean: The mean, in standard deviations.
    """

    mean: Real

    R = math.inf
    is_normal = True

    def __init__(self, scale: Scale, p: Real | None = None, mean: Real = 1.0) -> None:
        super().__init__(scale, p)
        self.mean = real_number(mean, "mean")

    def sample(self, *normals: Array) -> Array:
        return normals[0] + jnp.asarray(self.mean, normals[0].dtype)


class Correlated(_Additive):
    """Normal noise that is correlated from step to step, as a stationary AR(1) process.

    Args:
        scale: A number, one number a component, or a function `scale(t, y, args)`.
        p: At least 1. The default is the smallest that keeps the method's order.
        correlation: That of consecutive steps, from -1 to 1. At those two ends a path has no
            finite derivative in it, and the one that is returned leaves out the fresh noise.
    """

    correlation: Real

    centred = True
    independent = False
    R = math.inf
    run_normals = 1
    is_normal = True

    def __init__(self, scale: Scale, p: Real | None = None, correlation: Real = 1.0) -> None:
        super().__init__(scale, p)
        self.correlation = real_number(correlation, "correlation", "from -1 to 1", -1, 1)

    def variate(self, memory: Memory, normals: tuple[Vector, ...]) -> tuple[Vector, Memory]:
        kept = jnp.asarray(self.correlation, normals[0].dtype)
        z = memory[0] * kept + normals[0] * safe_power(1 - kept**2, 0.5)
        return z, (z,)

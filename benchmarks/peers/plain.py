"""A workload in this package, and as a competent user would write it in plain JAX."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

import probint_jax as pj

NEWTON_RTOL = 1e-8
NEWTON_ATOL = 1e-13


class Workload(NamedTuple):
    """`saves` evenly spaced states are kept, the last at the end of the span."""

    problem: pj.Problem
    members: int
    steps: int
    implicit: bool = False
    scale: float = 1.0
    saves: int = 1

    @property
    def dt(self) -> float:
        return self.problem.span[1] / self.steps

    @property
    def save_at(self) -> np.ndarray:
        return np.linspace(0, self.problem.span[1], self.saves + 1)[1:]

    def deviation(self, scale: Any) -> Any:
        return scale * self.dt ** (1.5 if self.implicit else 4.5)


def ours(work: Workload, args: Any, scale: Any, key: Any, noise: Any = pj.Gaussian) -> jax.Array:
    problem = pj.Problem(work.problem.field, work.problem.y0, work.problem.span, args)
    return pj.solve(
        problem,
        method=pj.ImplicitEuler(pj.Newton(rtol=NEWTON_RTOL)) if work.implicit else pj.RK4(),
        noise=noise(scale),
        dt=work.dt,
        members=work.members,
        key=key,
        save_at=work.save_at,
        progress=False,
    ).ys


def plain_jax(work: Workload, args: Any, scale: Any, key: Any) -> jax.Array:
    method = _implicit_euler if work.implicit else _rk4

    def step(y: jax.Array, key: jax.Array) -> tuple[jax.Array, None]:
        y = method(lambda y: work.problem.field(0.0, y, args), y, work.dt)
        return y + work.deviation(scale) * normals(key, y.shape), None

    def to_next_save(y: jax.Array, keys: jax.Array) -> tuple[jax.Array, jax.Array]:
        y, _ = lax.scan(step, y, keys)
        return y, y

    def member(key: jax.Array) -> jax.Array:
        keys = jax.random.split(key, (work.saves, work.steps // work.saves))
        return lax.scan(to_next_save, jnp.asarray(work.problem.y0) * 1.0, keys)[1]

    return jax.vmap(member)(jax.random.split(key, work.members))


def tuned_jax(work: Workload, args: Any, scale: Any, key: Any) -> jax.Array:
    """Members along the last axis, and one key a step. The field must work on such arrays."""

    def step(y: jax.Array, key: jax.Array) -> tuple[jax.Array, None]:
        y = _rk4(lambda y: work.problem.field(0.0, y, args), y, work.dt)
        return y + work.deviation(scale) * normals(key, y.shape), None

    start = jnp.tile(jnp.asarray(work.problem.y0, float)[:, None], work.members)
    return lax.scan(step, start, jax.random.split(key, work.steps))[0].T[:, None]


def normals(key: jax.Array, shape: tuple[int, ...]) -> jax.Array:
    """Of the same resolution as the package's own."""
    return jax.random.normal(key, shape, jnp.float32)


def _rk4(f: Callable[[Any], Any], y: Any, dt: float) -> Any:
    k1 = f(y)
    k2 = f(y + dt / 2 * k1)
    k3 = f(y + dt / 2 * k2)
    return y + dt / 6 * (k1 + 2 * k2 + 2 * k3 + f(y + dt * k3))


def _implicit_euler(f: Callable[[Any], Any], y: Any, dt: float) -> Any:
    def iterate(state: Any) -> Any:
        z, _, count = state
        correction = jnp.linalg.solve(jnp.eye(len(y)) - dt * jax.jacfwd(f)(z), z - y - dt * f(z))
        return z - correction, correction, count + 1

    def unfinished(state: Any) -> Any:
        z, correction, count = state
        return jnp.any(abs(correction) > NEWTON_RTOL * abs(z) + NEWTON_ATOL) & (count < 50)

    return lax.while_loop(unfinished, iterate, (y, jnp.full_like(y, jnp.inf), 0))[0]

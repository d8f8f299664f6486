"""The same randomised integrators, as a competent user would write them without this package."""

from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple

import diffrax
import jax
import jax.numpy as jnp
import numba
import numpy as np
import optimistix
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
        return y + work.deviation(scale) * _normals(key, y.shape), None

    def to_next_save(y: jax.Array, keys: jax.Array) -> tuple[jax.Array, jax.Array]:
        y, _ = lax.scan(step, y, keys)
        return y, y

    def member(key: jax.Array) -> jax.Array:
        keys = jax.random.split(key, (work.saves, work.steps // work.saves))
        return lax.scan(to_next_save, jnp.asarray(work.problem.y0, float), keys)[1]

    return jax.vmap(member)(jax.random.split(key, work.members))


def tuned_jax(work: Workload, args: Any, scale: Any, key: Any) -> jax.Array:
    """Members along the last axis, and one key a step. The field must work on such arrays."""

    def step(y: jax.Array, key: jax.Array) -> tuple[jax.Array, None]:
        y = _rk4(lambda y: work.problem.field(0.0, y, args), y, work.dt)
        return y + work.deviation(scale) * _normals(key, y.shape), None

    start = jnp.tile(jnp.asarray(work.problem.y0, float)[:, None], work.members)
    return lax.scan(step, start, jax.random.split(key, work.steps))[0].T[:, None]


def _normals(key: jax.Array, shape: tuple[int, ...]) -> jax.Array:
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


class DiffraxRK4(diffrax.AbstractERK):
    tableau: ClassVar = diffrax.ButcherTableau(
        c=np.array([0.5, 0.5, 1.0]),
        b_sol=np.array([1, 2, 2, 1]) / 6,
        b_error=np.zeros(4),
        a_lower=(np.array([0.5]), np.array([0, 0.5]), np.array([0, 0, 1.0])),
    )
    interpolation_cls: ClassVar = diffrax.ThirdOrderHermitePolynomialInterpolation.from_k

    def order(self, terms: Any) -> int:
        return 4


class _Noisy(diffrax.AbstractWrappedSolver):
    """Adds noise after each step of another solver."""

    solver: diffrax.AbstractSolver
    deviation: Any
    key: jax.Array

    term_structure: ClassVar = diffrax.AbstractTerm
    interpolation_cls: ClassVar = diffrax.LocalLinearInterpolation

    @property
    def root_finder(self) -> Any:
        return self.solver.root_finder

    @property
    def root_find_max_steps(self) -> int:
        return self.solver.root_find_max_steps

    def init(self, terms: Any, t0: Any, t1: Any, y0: Any, args: Any) -> Any:
        return self.solver.init(terms, t0, t1, y0, args), jnp.array(0)

    def step(
        self, terms: Any, t0: Any, t1: Any, y0: Any, args: Any, state: Any, jumped: Any
    ) -> Any:
        inner, count = state
        y1, _, _, inner, result = self.solver.step(terms, t0, t1, y0, args, inner, jumped)
        y1 += self.deviation * _normals(jax.random.fold_in(self.key, count), y1.shape)
        return y1, None, {"y0": y0, "y1": y1}, (inner, count + 1), result

    def func(self, terms: Any, t0: Any, y0: Any, args: Any) -> Any:
        return self.solver.func(terms, t0, y0, args)


def with_diffrax(work: Workload, args: Any, scale: Any, key: Any) -> jax.Array:
    newton = optimistix.Newton(rtol=NEWTON_RTOL, atol=NEWTON_ATOL)
    implicit = diffrax.ImplicitEuler(root_finder=newton, root_find_max_steps=50)

    def member(key: jax.Array) -> jax.Array:
        return diffrax.diffeqsolve(
            diffrax.ODETerm(work.problem.field),
            _Noisy(implicit if work.implicit else DiffraxRK4(), work.deviation(scale), key),
            *work.problem.span,
            work.dt,
            jnp.asarray(work.problem.y0, float),
            args,
            saveat=diffrax.SaveAt(t1=True) if work.saves == 1 else diffrax.SaveAt(ts=work.save_at),
            adjoint=diffrax.RecursiveCheckpointAdjoint(checkpoints=work.steps),
            max_steps=work.steps,
        ).ys

    return jax.vmap(member)(jax.random.split(key, work.members))


@numba.njit(inline="always")
def _lorenz(x: float, y: float, z: float, args: Any) -> tuple[float, float, float]:
    return args[0] * (y - x), x * (args[1] - z) - y, x * y - args[2] * z


@numba.njit(parallel=True, fastmath=True)
def _lorenz_ends(start: Any, args: Any, members: int, steps: int, dt: float, sd: float) -> Any:
    ends = np.empty((members, 1, 3))
    for member in numba.prange(members):
        x, y, z = start[0], start[1], start[2]
        for _ in range(steps):
            a = _lorenz(x, y, z, args)
            b = _lorenz(x + dt / 2 * a[0], y + dt / 2 * a[1], z + dt / 2 * a[2], args)
            c = _lorenz(x + dt / 2 * b[0], y + dt / 2 * b[1], z + dt / 2 * b[2], args)
            d = _lorenz(x + dt * c[0], y + dt * c[1], z + dt * c[2], args)
            x += dt / 6 * (a[0] + 2 * b[0] + 2 * c[0] + d[0]) + sd * np.random.standard_normal()
            y += dt / 6 * (a[1] + 2 * b[1] + 2 * c[1] + d[1]) + sd * np.random.standard_normal()
            z += dt / 6 * (a[2] + 2 * b[2] + 2 * c[2] + d[2]) + sd * np.random.standard_normal()
        ends[member, 0, 0], ends[member, 0, 1], ends[member, 0, 2] = x, y, z
    return ends


def lorenz63_with_numba(work: Workload, args: Any, scale: Any, key: Any) -> np.ndarray:
    start = np.asarray(work.problem.y0, float)
    return _lorenz_ends(start, args, work.members, work.steps, work.dt, work.deviation(scale))

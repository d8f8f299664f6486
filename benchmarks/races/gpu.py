"""The cost of a step on an H100, beside plain JAX's. Name workloads to count only those.

The counts come from a model of the compiled code. If this machine has a GPU, the workloads are also
timed on it, and their results are checked against the CPU's.
"""

import functools
import sys
from collections.abc import Callable, Iterator
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

import probint_jax as pj

from ..peers import plain
from ..peers.plain import Workload
from ..problems.sweeps import SWEEPS, factors
from ..report import machine, print_table, time_in_turn
from .gpu_model import Cost, compiled_text, cost_of

MEMBERS, STEPS, CHECKED = 2**20, 512, 256
KEY = np.zeros(2, np.uint32)


class Case(NamedTuple):
    """Both solvers are functions of the members and a key.

    `steps` is None to a tolerance. Our loop then makes this many `attempts` in each turn.
    """

    ours: Callable[[int, jax.Array], jax.Array]
    peer: Callable[[int, jax.Array], jax.Array] | None
    members: int = MEMBERS
    steps: int | None = STEPS
    attempts: int = 1


def _on_a_mesh(
    work: Workload, use: Callable = plain.ours, peer: Callable = plain.plain_jax
) -> Case:
    def bound(solver: Callable) -> Callable:
        return lambda members, key: solver(
            work._replace(members=members), work.problem.args, work.scale, key
        )

    return Case(bound(use), bound(peer), work.members, work.steps)


def _summary(work: Workload, args: object, scale: float, key: jax.Array) -> tuple[jax.Array, ...]:
    options = {"dt": work.dt, "members": work.members, "key": key, "save_at": work.save_at}
    summary = pj.summarize(work.problem, noise=pj.Gaussian(scale), **options)
    return summary.mean(), summary.std(), summary.quantile(0.5)


def _plain_summary(*arguments: object) -> tuple[jax.Array, ...]:
    ys = plain.plain_jax(*arguments)
    return ys.mean(0), ys.std(0), jnp.median(ys, axis=0)


def _gradient(solver: Callable) -> Callable:
    def gradient(work: Workload, args: object, *rest: object) -> jax.Array:
        return jax.grad(lambda x: jnp.mean(solver(work, x, *rest) ** 2))(jnp.array(args))

    return gradient


def _sweep(
    name: str, saves: int = 1, noise: pj.LocalError | None = None, atol: float | None = None
) -> Case:
    """Only the end state has a peer."""
    sweep = SWEEPS[name]
    ts = np.linspace(0, sweep.end, saves + 1)[1:]

    def ours(members: int, key: jax.Array) -> jax.Array:
        problem = sweep.problem(pj.PerMember(_factors(members, key)))
        return pj.solve(
            problem, method=pj.Rosenbrock(), noise=noise, atol=atol, key=key, save_at=ts
        ).ys

    def peer(members: int, key: jax.Array) -> jax.Array:
        return jax.vmap(functools.partial(plain.rosenbrock, sweep.problem(1.0)))(
            _factors(members, key)
        )

    if saves > 1:  # More members than these would take several tiles.
        return Case(ours, None, members=2**17, steps=None)
    return Case(ours, peer, members=2**19, steps=None, attempts=2)


def _factors(members: int, key: jax.Array) -> jax.Array:
    """They hang on the key, so that XLA cannot work the run out while it compiles."""
    return jnp.resize(factors(CHECKED), members) + key[0]


_LORENZ = Workload(pj.problems.lorenz63(span=(0, 1)), MEMBERS, STEPS)
_SINGLE = pj.problems.lorenz63(y0=np.ones(3, np.float32), span=(0, 1))
_ROBERTSON = Workload(pj.problems.robertson(span=(0, 2)), MEMBERS, STEPS, True, 1e-4)
CASES = {
    "lorenz63": _on_a_mesh(_LORENZ),
    "default-noise": _on_a_mesh(_LORENZ, functools.partial(plain.ours, noise=pj.LocalError)),
    "robertson": _on_a_mesh(_ROBERTSON),
    "hires": _sweep("hires"),
    "hires-paths": _sweep("hires", 100, pj.LocalError()),
    "hires-paths-atol": _sweep("hires", 100, pj.LocalError(), 1e-9),
    "pollu": _sweep("pollu"),
    "summarize": _on_a_mesh(_LORENZ, _summary, _plain_summary),
    "100-saves": _on_a_mesh(_LORENZ._replace(steps=500, saves=100)),
    "float32": _on_a_mesh(_LORENZ._replace(problem=_SINGLE)),
    "lorenz96": _on_a_mesh(Workload(pj.problems.lorenz96(span=(0, 2)), MEMBERS, STEPS)),
    "gradient": _on_a_mesh(
        _LORENZ._replace(members=2**16), _gradient(plain.ours), _gradient(plain.plain_jax)
    ),
}


def step_cost(case: Case, is_ours: bool = True) -> tuple[Cost, float]:
    """Of one step or attempt, with bytes and arithmetic for one member. Also the compile time."""
    solver = case.ours if is_ours else case.peer
    text, seconds = compiled_text(functools.partial(solver, case.members), KEY)
    if case.steps is None:
        total = np.subtract(cost_of(text, 2), cost_of(text, 1)) / (case.attempts if is_ours else 1)
    else:
        total = np.array(cost_of(text)) / case.steps
    return Cost(*total / [1, 1, case.members, case.members]), seconds


def counted(name: str) -> Iterator[tuple[str, ...]]:
    for label, is_ours in ("probint_jax", True), ("plain JAX", False):
        if not (is_ours or CASES[name].peer):
            continue
        cost, seconds = step_cost(CASES[name], is_ours)
        figures = f"{cost[0]:.2f}", f"{cost[1]:.2f}", f"{cost[2]:,.0f}", f"{cost[3]:,.0f}"
        yield name, label, *figures, f"{seconds:.1f}"


def timed(name: str, device: jax.Device) -> tuple[str, ...]:
    """It fails unless the results on `device` are the CPU's."""
    case, results = CASES[name], []
    for place in device, jax.devices("cpu")[0]:
        with jax.default_device(place):
            results.append(jax.device_get(case.ours(CHECKED, jnp.asarray(KEY))))
    tolerance = 1e-3 if name == "float32" else 1e-6
    jax.tree.map(functools.partial(np.testing.assert_allclose, rtol=tolerance), *results)
    with jax.default_device(device):
        calls = (jax.jit(functools.partial(x, case.members)) for x in case[:2])
        timings = time_in_turn({str(i): functools.partial(x, KEY) for i, x in enumerate(calls)}, 3)
    own, peer = (x.median for x in timings.values())
    return name, f"{own * 1e3:,.1f}", f"{peer * 1e3:,.1f}", f"{peer / own:.1f}"


def main() -> None:
    names = sys.argv[1:] or CASES
    compiled_text(jnp.negative, KEY)  # The compiler's own start-up is nobody's cost.
    print(machine(), "\nThese counts are a model of an H100, and not a timing.")
    header = "Launches", "Host round trips", "Bytes a member", "Operations a member", "Compile, s"
    print_table(("A step of", "Solver", *header), (row for x in names for row in counted(x)))
    if (device := jax.devices()[0]).platform != "cpu":
        header = "Workload", "probint_jax, ms", "plain JAX, ms", "Ratio"
        print_table(header, (timed(name, device) for name in names if CASES[name].peer))


if __name__ == "__main__":
    main()

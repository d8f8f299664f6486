"""The seven sweeps and a gradient on a GPU. Name workloads to run only those.

With a GPU, each is checked against the CPU's results and timed beside diffrax. Without one, each is
compiled for an H100, and what that gives is counted.
"""

import functools
import sys
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np

import probint_jax as pj

from ..problems.sweeps import SWEEPS, factors
from ..report import machine, print_table, time_in_turn
from .gpu_model import Counts, counts_of

MEMBERS, SAVES, CHECKED, RTOL = 2**15, 100, 256, 1e-6
GRADIENT = "lorenz-gradient"
WORKLOADS = [*SWEEPS, GRADIENT]


def _with_gradient(name: str, solve: Callable) -> Callable:
    return jax.grad(lambda x: jnp.mean(solve(x) ** 2)) if name == GRADIENT else solve


def _times(name: str) -> np.ndarray:
    return np.linspace(0, SWEEPS[name.partition("-")[0]].end, SAVES + 1)[1:]


def ours(name: str, **options: object) -> Callable[[np.ndarray], jax.Array]:
    """With all defaults, but for the `options`."""
    sweep = SWEEPS[name.partition("-")[0]]

    def solve(values: jax.Array) -> jax.Array:
        problem = sweep.problem(pj.PerMember(values))
        return pj.solve(problem, save_at=_times(name), key=0, **options).ys

    return _with_gradient(name, solve)


def counted(name: str) -> Counts:
    return counts_of(ours(name), factors(MEMBERS))


def timed(name: str, device: jax.Device) -> tuple[str, ...]:
    """It fails unless the results on `device` are the CPU's, to within their tolerance."""
    from ..peers.jax_sweeps import with_diffrax

    sweep, results = SWEEPS[name.partition("-")[0]], []
    for place in device, jax.devices("cpu")[0]:
        with jax.default_device(place):
            results.append(np.asarray(ours(name, noise=None, rtol=1e-10)(factors(CHECKED))))
    np.testing.assert_allclose(*results, atol=1e-5 * abs(results[1]).max())
    peer = with_diffrax(sweep, _times(name))
    solvers = {
        "ours": ours(name, noise=None, atol=RTOL * sweep.smallness),
        "defaults": ours(name),
        "diffrax": _with_gradient(name, lambda x: peer(x, RTOL)),
    }
    with jax.default_device(device):
        values = jnp.asarray(factors(MEMBERS))
        calls = {label: functools.partial(jax.jit(x), values) for label, x in solvers.items()}
        own, noisy, other = (x.median for x in time_in_turn(calls, 3).values())
    return name, *(f"{x * 1e3:,.1f}" for x in (own, noisy, other)), f"{other / own:.1f}"


def main() -> None:
    names, device = sys.argv[1:] or WORKLOADS, jax.devices()[0]
    print(machine())
    if device.platform != "cpu":
        header = "No noise, ms", "All defaults, ms", "diffrax, ms", "Times as fast"
        print_table((f"{MEMBERS:,} members", *header), (timed(name, device) for name in names))
        return
    print("These are counts in the code for an H100, and not timings.")
    header = "Our kernels", "XLA's", "Host loops", "Compile, s", "Registers", "Bytes spilled"
    rows = ((x, *(f"{y:,.0f}" if y is not None else "" for y in counted(x))) for x in names)
    print_table(("Workload", *header), rows)


if __name__ == "__main__":
    main()

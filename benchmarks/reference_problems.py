"""`adapt_mesh` on four standard test problems: FILE holds their spans and published ends."""

import json
import sys
from pathlib import Path
from typing import Any

import jax.numpy as jnp
import numpy as np

import probint_jax as pj

from .report import print_table


def _arenstorf(t: Any, state: Any, moon: Any) -> Any:
    x, y, vx, vy = state
    near, far = ((x + moon) ** 2 + y**2) ** -1.5, ((x - 1 + moon) ** 2 + y**2) ** -1.5
    ax = x + 2 * vy - (1 - moon) * (x + moon) * near - moon * (x - 1 + moon) * far
    return jnp.array([vx, vy, ax, y - 2 * vx - (1 - moon) * y * near - moon * y * far])


def arenstorf(*, y0: Any, span: Any) -> pj.Problem:
    return pj.Problem(_arenstorf, y0, span, 0.012277471)


CASES = {
    "ROBER": (pj.problems.robertson, pj.Radau5(), 1e-8, 1e-22),
    "HIRES": (pj.problems.hires, pj.Radau5(), 1e-8, 1e-12),
    "VDPOL_mu1000": (lambda **x: pj.problems.van_der_pol(1000.0, **x), pj.Radau5(), 1e-8, 1e-12),
    "ARENSTORF": (arenstorf, pj.Tsit5(), 1e-12, 1e-12),
}


def measure(name: str, published: dict[str, Any], members: int) -> tuple[int, float, int]:
    """The steps, the deterministic error at the end, and the members that fail under noise."""
    make, method, rtol, atol = CASES[name]
    problem = make(y0=published["y0"], span=(published["t0"], published["t_end"]))
    mesh = pj.adapt_mesh(problem, method=method, rtol=rtol, atol=atol)
    options = {"method": method, "mesh": mesh, "members": members, "key": 0, "save_at": mesh[-1:]}
    # Noise of scale zero is the deterministic method, and shares a compilation with the default.
    plain, noisy = (pj.solve(problem, noise=pj.LocalError(x), **options) for x in (0.0, 1.0))
    expected = np.array(published["y_end"], float)
    errors = abs(plain.ys[0, -1] - expected) / (abs(expected) if method.is_implicit else 1)
    return len(mesh) - 1, float(errors.max()), int((~noisy.ok).sum())


if __name__ == "__main__":
    problems = json.loads(Path(sys.argv[1]).read_text())
    results = ((name, *measure(name, problems[name], 100)) for name in CASES)
    rows = ((name, steps, f"{error:.1e}", failed) for name, steps, error, failed in results)
    print_table(("Problem", "Steps", "Error", "Failed of 100"), rows)

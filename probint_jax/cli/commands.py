"""What each subcommand computes and prints."""

import argparse
from collections.abc import Sequence

import numpy as np

from ..analysis import adapt_mesh, convergence
from ..methods import Method
from ..model.problem import Problem
from ..results import Ensemble
from ..simulate import Steps, prepare, solve
from ..simulate.steps import equal_times
from . import files
from .choices import STEPS, method_of, noise_of, problem_of, ready_name

ROWS, COLUMNS = 6, 4
# The default tolerance for a mesh, and for a method of low order.
LOOSE_RTOL = 1e-4


def run(options: argparse.Namespace) -> int:
    problem, noise = problem_of(options.problem), noise_of(options)
    if options.dt is None and (noise is None or noise.follows_error):
        method, steps = _to_a_tolerance(options)
        times = equal_times(np.array(problem.span, float))
    else:
        method, steps = _on_a_mesh(options, problem)
        times = prepare(problem, method, None, steps)[0].mesh.times
    shown = np.unique(np.linspace(0, len(times) - 1, ROWS).round().astype(int))
    keeps_all = options.plot or options.out
    ensemble = solve(
        problem,
        method=method,
        noise=noise,
        members=options.members,
        key=options.seed,
        save_at=None if keeps_all else times[shown],
        **steps._asdict(),
    )
    _print_ensemble(ensemble, shown if keeps_all else range(len(shown)))
    if options.out:
        files.write_results(options.out, ensemble)
    if options.plot:
        files.write_picture(options.plot, ensemble)
    return 0 if ensemble.ok.any() else 1


def _to_a_tolerance(options: argparse.Namespace) -> tuple[Method | None, Steps]:
    method, rtol = options.method and method_of(options), options.rtol
    if rtol is None and method is not None and method.order < 4:
        rtol = LOOSE_RTOL
    return method, Steps(rtol=rtol, atol=None if rtol is None else rtol * 1e-4)


def _on_a_mesh(options: argparse.Namespace, problem: Problem) -> tuple[Method, Steps]:
    method, dt = method_of(options), options.dt
    if dt is None and options.rtol is None:
        dt = STEPS.get(ready_name(options.problem) or "")
    if dt is not None:
        return method, Steps(dt)
    rtol = LOOSE_RTOL if options.rtol is None else options.rtol
    return method, Steps(mesh=adapt_mesh(problem, method=method, rtol=rtol, atol=rtol * 1e-4))


def _print_ensemble(ensemble: Ensemble, rows: Sequence[int] | np.ndarray) -> None:
    ok, made = np.asarray(ensemble.ok), ensemble.provenance
    least, most = (len(ensemble.mesh) - 1,) * 2
    if made.tolerances is not None:
        least, most = int(ensemble.steps.min()), int(ensemble.steps.max())
    steps = f"{most:,}" if least == most else f"{least:,} to {most:,}"
    print(
        f"{len(ok):,} members, {(~ok).sum():,} failed; {steps} steps of {made.method_names}; "
        f"noise {made.noise}"
    )
    ts, means = np.asarray(ensemble.ts), np.asarray(ensemble._means())[:, :COLUMNS]
    spreads = np.sqrt(np.asarray(ensemble._variances()))[:, :COLUMNS]
    table = [
        [f"{ts[i]:.6g}", *(f"{m:.6g} ± {s:.2g}" for m, s in zip(means[i], spreads[i], strict=True))]
        for i in rows
    ]
    _print_table(["t", *(f"{name} (mean ± sd)" for name in ensemble.names[:COLUMNS])], table)
    if len(ensemble.names) > COLUMNS:
        print(f"These are {COLUMNS} of {len(ensemble.names):,} components; --out writes them all.")


def measure_convergence(options: argparse.Namespace) -> int:
    problem = problem_of(options.problem)
    length = abs(float(problem.span[1]) - float(problem.span[0]))
    coarsest = STEPS.get(ready_name(options.problem) or "", length / 200)
    result = convergence(
        problem,
        dts=options.dts or coarsest / 2.0 ** np.arange(4),
        method=method_of(options),
        noise=noise_of(options),
        members=options.members,
        key=options.seed,
        moment=options.moment,
        continuous=options.continuous,
    )
    rows = zip(result.dts, result.errors, result.radius(0.95), strict=True)
    _print_table(["step", "error", "95% radius"], [[f"{x:.4g}" for x in row] for row in rows])
    print(result)
    if options.plot:
        files.write_picture(options.plot, result)
    return 0 if np.isfinite(result.rate) else 1


def _print_table(header: list[str], rows: list[list[str]]) -> None:
    widths = [max(map(len, column)) for column in zip(header, *rows, strict=True)]
    for row in (header, *rows):
        print("   ".join(map(str.rjust, row, widths)))

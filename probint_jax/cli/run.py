"""`probint-jax run`: solve a problem, and print its mean and spread."""

import argparse
import itertools
from collections.abc import Callable, Sequence

import numpy as np

from ..analysis import adapt_mesh
from ..checks import optional_module, warn
from ..methods import Method
from ..model.members import PerMember
from ..model.problem import Problem
from ..results import Ensemble
from ..simulate import Steps, prepare, solve
from ..simulate.steps import DEFAULT_MAX_STEPS, equal_times
from . import files, values
from .choices import LOOSE_RTOL, method_of, noise_of, problem_of, ready_name, steps_of
from .names import READY
from .tables import print_table

ROWS, MAX_ROWS, COLUMNS = 6, 40, 4
DEFAULT_SPAN = 0.0, 10.0
_SBML = tuple(f".{x}{y}" for x in ("xml", "sbml") for y in ("", ".gz", ".bz2", ".xz", ".zip"))


def main(options: argparse.Namespace) -> int:
    files.check_outputs(options, files.RESULT_KINDS)
    times = options.times and values.times_of(options.times)
    with files.sparing_inputs(options):
        (problem, of), noise = _problem(options, times), noise_of(options)
    method, steps = steps_of(options)
    if options.dt is None and noise is not None and not noise.follows_error:
        method, steps = _on_a_mesh(options, problem)
    keeps_all, rows = options.plot or options.out, MAX_ROWS
    if times is None:
        rows, times = ROWS, equal_times(np.array(problem.span, float))
        times = prepare(problem, method, None, steps)[0].mesh.times if steps.are_fixed else times
    shown = np.unique(np.linspace(0, len(times) - 1, min(rows, len(times))).round().astype(int))
    save_at = times[shown] if not keeps_all else times if options.times else None
    solver = {"method": method, "noise": noise, "key": options.seed, **steps._asdict()}
    ensemble = solve(
        problem, members=options.members, save_at=save_at, of=of, digits=options.digits, **solver
    )
    for path in options.out or ():
        files.write_results(path, ensemble)
    files.write_pictures(options.plot, ensemble.plot)
    _print(ensemble, shown if keeps_all else range(len(shown)), len(options.show or ()) or COLUMNS)
    return 0 if ensemble.ok.any() else 1


def _problem(
    options: argparse.Namespace, times: np.ndarray | None
) -> tuple[Problem, Callable | None]:
    """The problem that the options describe, and any function to show in place of its state."""
    given: dict[str, float | np.ndarray] = {**values.assignments(options.set, "--set")}
    if not options.problem.lower().endswith(_SBML):
        if options.show:
            raise ValueError("--show picks the outputs of an SBML model. Leave it out.")
        problem = problem_of(options.problem)
        given |= values.sweep_of(options.sweep, list(itertools.chain(*values.names_of(problem))))
        return values.changed(problem, options.span, options.start, given), None
    if options.start:
        raise ValueError("An SBML model's starts go by name, as in --set S1=2.")
    model = optional_module("probint_jax.formats.sbml.model", "sbml").read_sbml(options.problem)
    given |= values.sweep_of(options.sweep, sorted(model._equations.symbols))
    span = options.span or (DEFAULT_SPAN if times is None else (min(times.min(), 0), times.max()))
    if span is DEFAULT_SPAN:
        warn(f"An SBML file holds no span, so it runs to t = {span[1]:g}. Give --span for another.")
    parameters = {name: PerMember(x) if np.ndim(x) else x for name, x in given.items()}
    return model.problem(span, parameters), model.output(options.show)


def _on_a_mesh(options: argparse.Namespace, problem: Problem) -> tuple[Method, Steps]:
    method, dt = method_of(options), READY.get(ready_name(options.problem) or "")
    if dt is not None and options.rtol is options.atol is None:
        return method, Steps(dt, max_step=options.max_step, max_steps=options.max_steps)
    rtol = LOOSE_RTOL if options.rtol is None else options.rtol
    most = options.max_steps or DEFAULT_MAX_STEPS
    mesh = adapt_mesh(problem, method=method, rtol=rtol, atol=options.atol, max_steps=most)
    return method, Steps(mesh=mesh, max_step=options.max_step)


def _print(ensemble: Ensemble, rows: Sequence[int] | np.ndarray, columns: int) -> None:
    ok, made = np.asarray(ensemble.ok), ensemble.provenance
    least, most = (len(ensemble.mesh) - 1,) * 2
    if made.tolerances is not None:
        least, most = int(ensemble.steps.min()), int(ensemble.steps.max())
    steps = f"{most:,}" if least == most else f"{least:,} to {most:,}"
    print(
        f"{len(ok):,} members, {(~ok).sum():,} failed; {steps} steps of "
        f"{made.method_names}; noise {made.noise}"
    )
    ts, moments = np.asarray(ensemble.ts), (ensemble._means(), np.sqrt(ensemble._variances()))
    means, spreads = (np.asarray(x)[:, :columns] for x in moments)
    table = [
        [f"{ts[i]:.6g}", *(f"{m:.6g} ± {s:.2g}" for m, s in zip(means[i], spreads[i], strict=True))]
        for i in rows
    ]
    print_table(["t", *(f"{name} (mean ± sd)" for name in ensemble.names[:columns])], table)
    if not ok.all():
        print("From each failure on, these are the statistics of the survivors.")
    if not made.shares_inputs and ensemble._knows_error:
        print(f"The spread is the sweep's{ensemble._band().replace(', ', ', with ', 1)}.")
    if len(ensemble.names) > columns:
        print(f"These are {columns} of {len(ensemble.names):,} components; --out writes them all.")

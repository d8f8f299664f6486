"""`probint-jax fit`: calibrate a model, and write the posterior and a picture of the fit."""

import argparse
import dataclasses
import functools
import itertools
from pathlib import Path
from typing import TYPE_CHECKING

import probint_jax as pj

from ..results.files import write_whole
from . import files, values
from .choices import defined_in, noise_of, steps_of
from .names import ALGORITHMS

if TYPE_CHECKING:
    from ..inference.samplers.algorithm import Algorithm

_SIZES = "starts", "draws", "chains", "warmup", "particles", "target_accept"


def main(options: argparse.Namespace) -> int:
    is_petab = options.problem.lower().endswith((".yaml", ".yml"))
    stem = Path(options.problem.partition(".py:")[0]).stem
    options.out = options.out or [_unused(f"{stem}-posterior", ".nc")]
    options.plot = options.plot or [_unused(f"{stem}-fit", ".png")]
    files.check_outputs(options, (".nc", ".csv"))
    inference, (method, steps) = _algorithm(options, is_petab), steps_of(options)
    with files.sparing_inputs(options):
        read = pj.read_petab if is_petab else functools.partial(defined_in, kind=pj.InverseProblem)
        inverse = read(options.problem)
    posterior = pj.calibrate(
        inverse,
        method=method,
        noise=noise_of(options),
        inference=inference,
        start=values.assignments(options.start, "--start") or _nominal(inverse),
        time_limit=options.time_limit,
        key=options.seed,
        **steps._asdict(),
    )
    summary = posterior.summary()
    print(f"{summary!r}\nThe log-likelihood at the mode is {posterior.log_likelihood:.4f}.")
    print(f"{posterior.starts_at_best} of {len(posterior.optima)} starts reached it.")
    if posterior.log_evidence is not None:
        print(f"The log evidence is {posterior.log_evidence:.2f}.")
    for path in options.out:
        if path.suffix.lower() == ".csv":
            write_whole(path, summary.rename(index=files.as_text).to_csv)
        else:
            posterior.save(path)
    files.write_pictures(options.plot, posterior.plot_fit)
    if options.profile:
        print(posterior.profile())
    print(f"Wrote {', '.join(map(str, [*options.out, *options.plot]))}.")
    return 0


def _algorithm(options: argparse.Namespace, is_petab: bool) -> "Algorithm":
    word = options.inference or ("laplace" if is_petab else "nuts")
    kind = getattr(pj, ALGORITHMS[word])
    given = {name: value for name in _SIZES if (value := getattr(options, name)) is not None}
    if unused := given.keys() - {field.name for field in dataclasses.fields(kind)}:
        raise ValueError(f"--inference {word} takes no `{min(unused)}`. Leave it out.")
    return kind(**given)


def _nominal(inverse: "pj.InverseProblem") -> dict[str, float] | None:
    """The problem's nominal values that its priors allow, or None if there are none."""
    nominal = (inverse.nominal or {}).items()
    return {name: x for name, x in nominal if inverse.priors[name].support.check(x)} or None


def _unused(stem: str, suffix: str) -> Path:
    """The first path of stem, stem-2, stem-3 and so on that does not exist.

    So a default name never takes the place of an earlier result.
    """
    paths = (Path(f"{stem}{f'-{n}' * (n > 1)}{suffix}") for n in itertools.count(1))
    return next(path for path in paths if not path.exists())

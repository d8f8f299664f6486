"""From the names on a command line to problems, methods and noises."""

import argparse
import runpy
import sys
from pathlib import Path
from typing import Any

from .. import methods, noise, problems
from ..model.problem import Problem

METHODS = {
    "euler": methods.Euler,
    "heun": methods.Heun,
    "rk4": methods.RK4,
    "tsit5": methods.Tsit5,
    "dop853": methods.DOP853,
    "rosenbrock": methods.Rosenbrock,
    "implicit-euler": methods.ImplicitEuler,
    "implicit-midpoint": methods.ImplicitMidpoint,
    "radau5": methods.Radau5,
}
NOISES = {
    "local-error": noise.LocalError,
    "gaussian": noise.Gaussian,
    "uniform": noise.Uniform,
    "student-t": noise.StudentT,
    "biased": noise.Biased,
    "correlated": noise.Correlated,
    "random-step": noise.RandomStep,
    "none": None,
}
# For noises and measurements that need fixed steps.
# The stiff ready problems have no step here, and get a mesh from `adapt_mesh`.
STEPS = {
    "cubic": 0.05,
    "fitzhugh_nagumo": 0.1,
    "hodgkin_huxley": 0.025,
    "kepler": 0.05,
    "lorenz63": 0.01,
    "lorenz96": 0.01,
    "lotka_volterra": 0.1,
    "sir": 1.0,
    "van_der_pol": 0.1,
}


def ready_name(text: str) -> str | None:
    name = text.lower().replace("-", "_")
    return name if name in problems.__all__ else None


def problem_of(text: str) -> Problem:
    if name := ready_name(text):
        return getattr(problems, name)()
    file, _, name = text.rpartition(":")
    if not file:
        raise ValueError(
            f"There is no ready problem {text!r}. Give `file.py:name`, or one of "
            f"{', '.join(problems.__all__)}."
        )
    if not Path(file).is_file():
        raise ValueError(f"There is no file {file!r}. Check the path before the colon.")
    sys.path.insert(0, str(Path(file).parent))  # as when Python runs it as a script
    found = runpy.run_path(file).get(name)
    problem = found() if callable(found) else found
    if not isinstance(problem, Problem):
        raise ValueError(
            f"{file} must define {name!r} as a `Problem`, or a function that gives one."
        )
    return problem


def method_of(options: argparse.Namespace) -> methods.Method:
    """The method for fixed steps."""
    is_stiff = ready_name(options.problem) not in (None, *STEPS)
    return METHODS[options.method or ("implicit-euler" if is_stiff else "rk4")]()


def noise_of(options: argparse.Namespace) -> Any:
    kind = NOISES[options.noise]
    given = {key: value for key in ("scale", "p") if (value := getattr(options, key)) is not None}
    if (kind is None and given) or (kind is noise.LocalError and "p" in given):
        raise ValueError(
            f"`--noise {options.noise}` takes no `--{list(given)[-1]}`. "
            "Leave it out, or choose a noise such as gaussian."
        )
    return kind and kind(**{"scale": 1.0, **given})

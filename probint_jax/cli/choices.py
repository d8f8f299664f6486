"""From the words on a command line to problems, methods, noises and steps."""

import argparse
import inspect
import runpy
import sys
from pathlib import Path
from typing import TypeVar

from .. import methods, noise, problems
from ..model.problem import Problem
from ..simulate import Steps
from .names import METHODS, NOISES, READY

Kind = TypeVar("Kind")
# The default tolerance for a mesh, and for a method of low order.
LOOSE_RTOL = 1e-4


def ready_name(text: str) -> str | None:
    """The name of the ready problem that `text` spells, or None."""
    name = text.lower().replace("-", "_")
    return name if name in READY else None


def problem_of(text: str) -> Problem:
    if name := ready_name(text):
        return getattr(problems, name)()
    if ":" not in text and not text.endswith(".py") and not Path(text).is_file():
        raise ValueError(
            f"There is no ready problem {text!r}. Give a .py or .xml file, or one of "
            f"{', '.join(READY)}."
        )
    return defined_in(text, Problem)


def defined_in(text: str, kind: type[Kind]) -> Kind:
    """What `file.py:name` is or returns. A file that defines only one needs no name."""
    if not text.endswith(".py") and Path(text).is_file():
        what = (
            "a COMBINE archive. Unzip it" if text.lower().endswith(".omex") else "of no known kind"
        )
        raise ValueError(
            f"{text} is {what}. `run` takes a .py or .xml file, and `fit` a .py or .yaml file."
        )
    file, _, name = (text, "", "") if text.endswith(".py") else text.rpartition(":")
    if not Path(file).is_file():
        raise ValueError(f"There is no file {file or text!r}. Check the path.")
    sys.path.insert(0, str(Path(file).parent))  # as when Python runs it as a script
    names = runpy.run_path(file)
    if not name:
        own = {id(x): k for k, x in names.items() if isinstance(x, kind)}.values()
        fitting = list(own) or [k for k, x in names.items() if _is_maker(x) and k != "main"]
        if len(fitting) != 1:
            raise ValueError(
                f"{file} defines {len(fitting)} things that may be its `{kind.__name__}`"
                f"{''.join(f', {x}' for x in fitting)}. Name one, as in {file}:name."
            )
        (name,) = fitting
    found = names.get(name)
    found = found() if callable(found) else found
    if not isinstance(found, kind):
        raise ValueError(
            f"{file} must define {name!r} as a `{kind.__name__}`, or a function that gives one."
        )
    return found


def _is_maker(value: object) -> bool:
    """Whether `value` is a public function of the user's file that needs no arguments."""
    if (
        not inspect.isfunction(value)
        or value.__module__ != "<run_path>"
        or value.__name__[0] == "_"
    ):
        return False
    return all(x.default is not x.empty for x in inspect.signature(value).parameters.values())


def method_of(options: argparse.Namespace) -> methods.Method:
    """The method for fixed steps."""
    is_stiff = READY.get(ready_name(options.problem) or "", 0) is None
    return getattr(methods, METHODS[options.method or ("implicit-euler" if is_stiff else "rk4")])()


def noise_of(options: argparse.Namespace) -> noise.Randomisation | None:
    kind = getattr(noise, NOISES[options.noise], None)
    given = {key: value for key in ("scale", "p") if (value := getattr(options, key)) is not None}
    if (kind is None and given) or (kind is noise.LocalError and "p" in given):
        raise ValueError(
            f"`--noise {options.noise}` takes no `--{list(given)[-1]}`. "
            "Leave it out, or choose a noise such as gaussian."
        )
    return kind and kind(**{"scale": 1.0, **given})


def steps_of(options: argparse.Namespace) -> tuple[methods.Method | None, Steps]:
    method, rtol, atol = options.method and method_of(options), options.rtol, options.atol
    if options.dt is not None:
        method = method_of(options)
    elif rtol is None and method is not None and method.order < 4:
        rtol = LOOSE_RTOL
    return method, Steps(options.dt, None, rtol, atol, options.max_step, options.max_steps)

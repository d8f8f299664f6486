"""The command's options, and how it reports trouble."""

import argparse
import sys
import warnings
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import jax

from .. import problems
from ..checks import SolverWarning
from ..results.version import __version__
from . import commands, files
from .choices import METHODS, NOISES


def main(arguments: Sequence[str] | None = None) -> int:
    """Run the command. It returns 0, or 1 if the run gave no result, or 2 for bad input."""
    options = _parser().parse_args(arguments)
    try:
        for path, kinds in (options.out, files.RESULT_KINDS), (options.plot, files.PICTURE_KINDS):
            if path is not None:
                files.check_writable(path, kinds)
        with jax.enable_x64(True), warnings.catch_warnings():
            warnings.simplefilter("always", SolverWarning)
            warnings.showwarning = _show_warning
            return options.command(options)
    except BrokenPipeError:  # A reader such as `head` has seen enough.
        return 141
    except (ValueError, TypeError, ImportError, OSError, SyntaxError, RuntimeError) as error:
        print(f"probint-jax: error: {error}", file=sys.stderr)
        return 1 if isinstance(error, RuntimeError) else 2
    except KeyboardInterrupt:
        return 130


def _show_warning(message: Any, *_: Any, **__: Any) -> None:
    print(f"probint-jax: warning: {message}", file=sys.stderr)


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        prog="probint-jax",
        description="Solve an ODE with an ensemble that shows the solver's error.",
    )
    parser.add_argument("--version", action="version", version=__version__)
    subcommands = parser.add_subparsers(required=True, metavar="COMMAND")

    run = _subcommand(subcommands, "run", "solve a problem and print its mean and spread")
    run.set_defaults(command=commands.run)
    step = run.add_mutually_exclusive_group()
    step.add_argument("--dt", type=float, help="a fixed step, in place of a tolerance")
    step.add_argument("--rtol", type=float, help="the relative tolerance (default: 1e-6)")
    run.add_argument(
        "--out", type=Path, metavar="FILE", help="write statistics (.csv) or paths (.npz, .nc)"
    )

    rates = _subcommand(subcommands, "convergence", "measure the rate at which the error falls")
    rates.set_defaults(command=commands.measure_convergence, out=None)
    rates.add_argument("--dts", type=float, nargs="+", metavar="DT", help="three or more steps")
    rates.add_argument("--moment", type=float, default=2, help="of the error (default: 2)")
    rates.add_argument("--continuous", action="store_true", help="measure between steps too")
    return parser


def _subcommand(subcommands: Any, name: str, purpose: str) -> argparse.ArgumentParser:
    # An abbreviation that works today could be made ambiguous by any new option.
    parser = subcommands.add_parser(name, help=purpose, description=purpose, allow_abbrev=False)
    add = parser.add_argument
    add("problem", metavar="PROBLEM", help=f"file.py:name, or one of {', '.join(problems.__all__)}")
    add("--method", type=_among(METHODS), choices=METHODS, help="default: one that suits")
    add("--noise", type=_among(NOISES), choices=NOISES, default="local-error")
    add("--scale", type=float, help="the noise's scale (default: 1)")
    add("--p", type=float, help="the noise's exponent (default: the least that keeps the order)")
    add("--members", type=int, help="the ensemble's size (default: 100)")
    add("--seed", type=int, default=0, help="the random key (default: 0)")
    add("--plot", type=Path, metavar="FILE", help="write a picture (.png, .pdf, .svg)")
    return parser


def _among(names: Any) -> Any:
    """Lets a class's name, such as ImplicitEuler, stand for the option's own."""
    plain = {name.replace("-", ""): name for name in names}
    return lambda text: plain.get(text.lower().replace("-", "").replace("_", ""), text)

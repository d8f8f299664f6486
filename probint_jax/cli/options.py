"""The command's subcommands and their options."""

import argparse
from collections.abc import Callable, Iterable
from pathlib import Path

from ..__version__ import __version__
from .names import ALGORITHMS, METHODS, NOISES, READY

_Parser = argparse.ArgumentParser


def parser() -> _Parser:
    about = "Solve or fit an ODE, with an ensemble that shows the solver's error."
    main = _Parser(prog="probint-jax", description=about)
    main.add_argument("--version", action="version", version=__version__)
    subcommands = main.add_subparsers(required=True, metavar="COMMAND", dest="command")
    for name, fill, purpose in (
        ("run", _run, "solve a problem, and print its mean and spread"),
        ("fit", _fit, "fit a model to data, and write the posterior and a picture"),
        ("data", _data, "show how a data file is read"),
        ("convergence", _convergence, "measure the rate at which the error falls"),
    ):
        # An abbreviation that works today could be made ambiguous by any new option.
        fill(subcommands.add_parser(name, help=purpose, description=purpose, allow_abbrev=False))
    return main


def _run(parser: _Parser) -> None:
    _solver(parser, f"model.py, model.py:name, model.xml, or one of {', '.join(READY)}")
    _steps(parser)
    add = parser.add_argument
    add("--digits", type=int, help="tighten the tolerances until the answer has this many")
    add("--members", type=int, help="the ensemble's size (default: 100)")
    add("--span", type=float, nargs=2, metavar=("FIRST", "LAST"), help="default: the problem's own")
    add("--times", nargs="+", metavar="T", help="output times, each a number or FIRST:LAST:COUNT")
    add("--start", type=float, nargs="+", metavar="Y", help="the first state, an entry a number")
    add("--set", nargs="+", action="extend", metavar="NAME=VALUE", help="parameters, or starts")
    add("--sweep", type=Path, metavar="FILE", help="a table of such values, a row a member")
    add("--show", nargs="+", metavar="NAME", help="an SBML model's outputs (default: its species)")
    _outputs(parser, "write statistics (.csv) or paths (.npz, .nc)")


def _fit(parser: _Parser) -> None:
    _solver(parser, "model.py or model.py:name with an InverseProblem, or a PEtab problem.yaml")
    _steps(parser)
    add = parser.add_argument
    default = "default: nuts, or laplace for PEtab"
    add("--inference", type=_among(ALGORITHMS), choices=ALGORITHMS, help=default)
    add("--starts", type=int, help="the starts of the search for the best point")
    add("--start", nargs="+", metavar="NAME=VALUE", help="one more (default: any nominal values)")
    add("--profile", action="store_true", help="print each parameter's profile interval")
    add("--time-limit", type=float, metavar="SECONDS", help="when the search stops at the latest")
    for name in "draws", "chains", "warmup", "particles":
        add(f"--{name}", type=int, help="an option of the inference")
    add("--target-accept", type=float, help="raise it towards 1 against divergences")
    _outputs(parser, "write the posterior (.nc) or its summary (.csv); default: a new .nc file")


def _data(parser: _Parser) -> None:
    add = parser.add_argument
    add("file", type=Path, metavar="FILE", help="a text table, a workbook, or a compressed table")
    for name, purpose in {
        "time": "the column of times",
        "variable": "a long table's column that says what each row measures",
        "value": "a long table's column of measurements",
        "sheet": "a workbook's sheet",
        "encoding": "such as cp1251",
        "separator": "the character between cells",
        "decimal": "the decimal mark",
        "date-format": "such as %%d.%%m.%%Y",
        "origin": "the date or the number that is time zero",
    }.items():
        add(f"--{name}", help=purpose)
    add("--columns", nargs="+", metavar="NAME", help="the columns to read (default: all numbers)")
    add("--where", nargs="+", action="extend", metavar="NAME=VALUE", help="the rows to keep")
    add("--group", nargs="*", metavar="NAME", help="the columns of subjects, or none to pool them")
    add("--missing", nargs="*", metavar="MARK", help="more marks for a gap")
    add("--day-first", action=argparse.BooleanOptionalAction, help="whether 01/02 is in February")


def _convergence(parser: _Parser) -> None:
    _solver(parser, f"model.py, model.py:name, or one of {', '.join(READY)}")
    add = parser.add_argument
    add("--members", type=int, help="the ensemble's size (default: 100)")
    add("--dts", type=float, nargs="+", metavar="DT", help="three or more steps")
    add("--moment", type=float, default=2, help="of the error (default: 2)")
    add("--continuous", action="store_true", help="measure between steps too")


def _solver(parser: _Parser, problems: str) -> None:
    add = parser.add_argument
    add("problem", metavar="PROBLEM", help=problems)
    add("--method", type=_among(METHODS), choices=METHODS, help="default: one that suits")
    add("--noise", type=_among(NOISES), choices=NOISES, default="local-error")
    add("--scale", type=float, help="the noise's scale (default: 1)")
    add("--p", type=float, help="the noise's exponent (default: the least that keeps the order)")
    add("--seed", type=int, default=0, help="the random key (default: 0)")
    pictures = "write a picture (.png, .pdf, .svg)"
    add("--plot", type=Path, nargs=1, action="extend", metavar="FILE", help=pictures)
    add("--no-cache", action="store_true", help="neither read nor write compiled programs")


def _steps(parser: _Parser) -> None:
    step = parser.add_mutually_exclusive_group()
    step.add_argument("--dt", type=float, help="a fixed step, in place of a tolerance")
    step.add_argument("--rtol", type=float, help="the relative tolerance (default: 1e-6)")
    parser.add_argument("--atol", type=float, help="the absolute one (default: follows each size)")
    parser.add_argument("--max-step", type=float, help="the longest step")
    parser.add_argument("--max-steps", type=int, help="the most steps (default: 100,000)")


def _outputs(parser: _Parser, purpose: str) -> None:
    parser.add_argument(
        "--out",
        type=Path,
        nargs=1,
        action="extend",
        metavar="FILE",
        help=f"{purpose}; may be repeated",
    )


def _among(names: Iterable[str]) -> Callable[[str], str]:
    """An argument type that lets a class's name, such as ImplicitEuler, stand for the option's."""
    plain = {name.replace("-", ""): name for name in names}
    return lambda text: plain.get(text.lower().replace("-", "").replace("_", ""), text)

"""Output files, which are checked before the run and written whole or not at all."""

import argparse
import contextlib
import csv
import functools
import os
import re
import sys
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from ..checks import optional_module
from ..results import Ensemble
from ..results.files import draft_of, write_netcdf, write_whole

RESULT_KINDS = (".csv", ".npz", ".nc")
PICTURE_KINDS = (".png", ".pdf", ".svg")
_MODULES = {".nc": ("xarray", "h5netcdf"), **dict.fromkeys(PICTURE_KINDS, ("matplotlib",))}


def check_outputs(options: argparse.Namespace, kinds: tuple[str, ...]) -> None:
    for paths, allowed in (getattr(options, "out", None), kinds), (options.plot, PICTURE_KINDS):
        for path in paths or ():
            _check_writable(path, allowed)


@contextlib.contextmanager
def sparing_inputs(options: argparse.Namespace) -> Iterator[None]:
    """Refuses an output that is opened in this block, as the data of a user's model may be."""
    opened = _opened_files()
    opened.append(set())
    try:
        yield
    finally:
        inputs = [x for x in opened.pop() if os.path.isfile(x)]
    for path in (*(getattr(options, "out", None) or ()), *(options.plot or ())):
        if path.exists() and any(map(path.samefile, inputs)):
            raise ValueError(
                f"Cannot write {path}: it is an input of this run. Choose another path."
            )


@functools.cache
def _opened_files() -> list[set[str]]:
    """A stack of sets, of which the last collects the path of every file that Python opens."""
    listeners: list[set[str]] = []

    def note(event: str, arguments: tuple) -> None:
        if listeners and event == "open" and isinstance(arguments[0], str | bytes | os.PathLike):
            listeners[-1].add(os.path.abspath(os.fsdecode(arguments[0])))

    sys.addaudithook(note)
    return listeners


def _check_writable(path: Path, kinds: tuple[str, ...]) -> None:
    if path.suffix.lower() not in kinds:
        raise ValueError(f"Cannot write {path}: its name must end in one of {', '.join(kinds)}.")
    if path.exists() and not (path.is_file() and os.access(path, os.W_OK)):
        raise ValueError(f"Cannot write {path}: it is a folder, or read-only. Choose another path.")
    for module in _MODULES.get(path.suffix.lower(), ()):
        optional_module(module, "plot")
    try:
        draft = draft_of(path)
        draft.touch(exist_ok=False)
        draft.unlink()
    except OSError as error:
        raise ValueError(
            f"Cannot write {path}: {error.strerror}. Make the folder, or choose another path."
        ) from None


def write_results(path: Path, ensemble: Ensemble) -> None:
    writer = {".csv": _write_table, ".npz": _write_arrays, ".nc": _write_netcdf}
    write_whole(path, lambda draft: writer[path.suffix.lower()](draft, ensemble))


def write_pictures(paths: Sequence[Path] | None, draw: Callable[[], Any]) -> None:
    if paths:
        optional_module("matplotlib", "plot").use("agg")
        figure = np.ravel(draw())[0].figure
        for path in paths:
            write_whole(path, lambda draft: figure.savefig(draft, dpi=150))


def _write_table(path: Path, ensemble: Ensemble) -> None:
    statistics: list[Any] = [ensemble._means(), np.sqrt(ensemble._variances())]
    statistics += list(ensemble._quantiles(np.array([0.025, 0.5, 0.975])))
    statistics = list(map(ensemble._unless_failed, statistics))
    labels = "mean", "sd", "2.5%", "50%", "97.5%"
    header = [as_text(f"{name} {label}") for name in ensemble.names for label in labels]
    values = np.stack(statistics, axis=-1).reshape(len(ensemble.ts), -1)
    with path.open("w", newline="", encoding="utf-8") as file:
        csv.writer(file).writerows([["t", *header], *np.c_[ensemble.ts, values].tolist()])


def as_text(cell: str) -> str:
    """Escapes a CSV cell so that a spreadsheet reads it as text.

    A spreadsheet would run a cell that starts like a formula, wherever it splits the line.
    """
    return re.sub(r"""(^|[;\t\r\n])(?=[\s"]*[=+@-])""", r"\1'", cell)


def _write_arrays(path: Path, ensemble: Ensemble) -> None:
    arrays: dict[str, Any] = {
        name: getattr(ensemble, name) for name in ("ts", "mesh", "status", "failed_at", "steps")
    }
    arrays |= {"ys": ensemble._paths(), "names": ensemble.names}
    arrays |= ensemble.provenance.attributes()
    for index, times in enumerate(ensemble.event_times):
        arrays |= {
            f"event_times_{index}": times,
            f"event_counts_{index}": ensemble.event_counts[index],
        }
    np.savez(path, **arrays)


def _write_netcdf(path: Path, ensemble: Ensemble) -> None:
    write_netcdf(path, ensemble.to_xarray())

"""All of a published problem's profiles with the defaults, beside pyPESTO's.

The arguments are as for `searches`, and a number among them limits the peer's seconds. Both start
from the nominal values, on all cores. Our time is that of a fresh process, with its compilation and
the fit from there. The peer's compilation is given apart.
"""

import json
import multiprocessing
import sys
import time
import warnings
from collections.abc import Iterator, Sequence
from pathlib import Path

import numpy as np

import probint_jax as pj

from ..report import machine, print_table
from ..studies.petab_suite import published
from .searches import from_pypesto

NAMES = "Boehm", "Bruno", "Crauste"


def profiled(folder: Path, name: str) -> tuple[float, float, dict, dict]:
    """The seconds in all and for the profiles, the best point, and the values on each profile."""
    inverse, start = published(folder, name), time.perf_counter()
    with warnings.catch_warnings(action="ignore"):
        fit = pj.calibrate(inverse, inference=pj.MAP(1), start=inverse.nominal, key=0)
        fitted, profile = time.perf_counter(), fit.profile(progress=False)
    end, unreached = time.perf_counter(), np.isnan([*profile.intervals.values()]).sum()
    ends = {k: np.log10(x[[0, -1]]) for k, (x, _) in profile.curves.items()}
    return end - start, end - fitted, profile.best, ends | {"": unreached}


def rows(folder: Path, python: str, names: Sequence[str], limit: str) -> Iterator[tuple]:
    for name in names:
        with multiprocessing.get_context("spawn").Pool(1) as pool:
            whole, own, best, ends = pool.apply(profiled, (folder, name))
        peer = from_pypesto(python, folder, name, limit, json.dumps(best))
        gains = np.array([(ends[k] - x) * [-1, 1] for k, x in peer["intervals"].items()])
        yield (
            name,
            *(f"{x:.1f}" for x in (whole, own, peer["seconds"], peer["compiling"])),
            f"{peer['seconds'] / whole:.1f}",
            f"{len(peer['intervals'])} of {len(best)}",
            f"{(gains > 0.02).sum()}, {(gains < -0.02).sum()}",
            ends[""],
        )


def main(folder: str, python: str, *chosen: str) -> None:
    print(machine())
    names, limits = [x for x in chosen if not x.isdigit()], [x for x in chosen if x.isdigit()]
    header = (
        *("Problem", "Ours, s", "Its profiles", "pyPESTO, s", "Its wait", "Ratio", "It finished"),
        *("Our ends wider, narrower by 0.02", "Ours not reached"),
    )
    print_table(header, rows(Path(folder), python, names or NAMES, [*limits, "1800"][0]))


if __name__ == "__main__":
    main(*sys.argv[1:])

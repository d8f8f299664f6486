"""`MAP()` with all defaults on published problems, from their bounds alone, beside pyPESTO.

The arguments are the folder of PEtab's `benchmarks/`, the Python that has pyPESTO or "" for none,
and any problems or keys to run alone. Each of our fits has a fresh process, and its time includes
compilation. The peer gets our median time after its own compilation. Our best point is judged by a
tight solve without noise, so that it cannot gain from the solver's error.
"""

import json
import multiprocessing
import os
import statistics
import subprocess
import sys
import time
import warnings
from collections.abc import Iterator, Sequence
from pathlib import Path

import probint_jax as pj

from ..report import machine, print_table
from ..studies.petab_suite import published

NAMES = "Boehm", "Bruno", "Crauste", "Zheng", "Elowitz", "Fujita", "Weber", "Brannmark"


def fitted(folder: Path, name: str, key: int) -> tuple[float, float, float]:
    """The seconds, and the tight log-likelihoods at the best point and at the nominal one."""
    inverse, start = published(folder, name), time.perf_counter()
    with warnings.catch_warnings(action="ignore"):
        best = pj.calibrate(inverse, inference=pj.MAP(), key=key, progress=False)
    seconds = time.perf_counter() - start
    tight = pj.log_likelihood(inverse, method=pj.Rosenbrock(), noise=None, rtol=1e-9, atol=1e-18)
    return seconds, float(tight(best.mode)), float(tight(inverse.nominal))


def from_pypesto(python: str, folder: Path, name: str, *arguments: str) -> dict:
    (path,) = folder.glob(f"benchmarks/{name}*/*.yaml")
    command = [python, Path(__file__).parents[1] / "peers/pypesto_search.py", path, *arguments]
    # Each core has a process of its own, and AMICI looks for its build tools on the path.
    tools = os.pathsep.join([str(Path(python).absolute().parent), os.environ["PATH"]])
    settings = os.environ | {"OMP_NUM_THREADS": "1", "PATH": tools}
    printed = subprocess.run(command, stdout=subprocess.PIPE, check=True, env=settings).stdout
    return json.loads(printed.splitlines()[-1])


def raced(python: str, folder: Path, name: str, seconds: float) -> tuple[str, ...]:
    found = from_pypesto(python, folder, name, str(seconds))
    return f"{max(found['ends']):.2f}", str(len(found["ends"])), f"{found['compiling']:.0f}"


def rows(folder: Path, python: str, names: Sequence[str], keys: Sequence[int]) -> Iterator[tuple]:
    for name in names:
        with multiprocessing.get_context("spawn").Pool(1, maxtasksperchild=1) as pool:
            fits = [pool.apply(fitted, (folder, name, key)) for key in keys]
        times, ends, (nominal, *_) = zip(*fits, strict=True)
        ours = ", ".join(f"{x:.2f}" for x in ends), ", ".join(f"{x:.0f}" for x in times)
        peer = raced(python, folder, name, statistics.median(times)) if python else ("",) * 3
        yield name, f"{nominal:.2f}", *ours, *peer


def main(folder: str, python: str = "", *chosen: str) -> None:
    print(machine())
    names, keys = [x for x in chosen if x in NAMES], [int(x) for x in chosen if x.isdigit()]
    header = "Problem", "Nominal", "Ours, by key", "Seconds", "pyPESTO", "Its starts", "Its wait, s"
    print_table(header, rows(Path(folder), python, names or NAMES, keys or range(5)))


if __name__ == "__main__":
    main(*sys.argv[1:])

"""The wait for a first answer, each in a fresh process and without the imports.

The argument is the folder of reference data, without which the gradients are left out. Any further
ones name the rows to run. The earlier release is taken from the repository's history.
"""

import json
import subprocess
import sys
import tempfile
from collections.abc import Iterator
from pathlib import Path

from ..report import machine, print_table

RELEASE = "061038e"
SOLVES = "readme", "robertson", "van_der_pol", "hires", "pollu", "brusselator32", "lorenz", "kepler"
GRADIENTS = "Theoph", "Boehm", "Fujita", "Brannmark"


def timed(case: str, solver: str = "probint_jax", **options: object) -> dict[str, float]:
    """Seconds, by what was waited for."""
    request = json.dumps({"case": case, "solver": solver, **options}, default=str)
    command = [sys.executable, "-m", "benchmarks.races.first_calls", request]
    return json.loads(subprocess.run(command, stdout=subprocess.PIPE, check=True).stdout)


def solve_rows(cases: list[str], release: Path) -> Iterator[tuple[str, ...]]:
    for case in cases:
        with tempfile.TemporaryDirectory() as cache:
            ours, before = timed(case, has_more=True), timed(case, package=release)["first"]
            cached = [timed(case, cache=cache)["first"] for _ in range(2)]
        peers = [f"{timed(case, x)['first']:.1f}" for x in ("diffrax", "pydiffsol")]
        first = ours["first"]
        shares = first / before, ours["more"] / first, cached[1] / cached[0]
        yield case, f"{first:.1f}", f"{before:.1f}", *peers, *(f"{x:.2f}" for x in shares)


def gradient_rows(cases: list[str], release: Path, folder: str) -> Iterator[tuple[str, ...]]:
    for case in cases:
        ours, before, peer = (
            timed(case, reference=folder, **x).get("first")
            for x in ({}, {"package": release}, {"solver": "diffrax"})
        )
        yield (
            case,
            f"{ours:.1f}",
            f"{before:.1f}",
            f"{peer:.1f}" if peer else "",
            f"{ours / before:.2f}",
        )


def main(folder: str = "", *chosen: str) -> None:
    print(machine())
    solves, gradients = ([x for x in y if x in (chosen or y)] for y in (SOLVES, GRADIENTS))
    with tempfile.TemporaryDirectory() as release:
        archive = subprocess.run(["git", "archive", RELEASE], stdout=subprocess.PIPE, check=True)
        subprocess.run(["tar", "-x", "-C", release], input=archive.stdout, check=True)
        times, share = ("probint_jax", RELEASE, "diffrax"), f"Share of {RELEASE}"
        header = "First solve, s", *times, "pydiffsol", share, "Five more", "From the cache"
        print_table(header, solve_rows(solves, Path(release)))
        if folder:
            header = "First gradient, s", *times, share
            print_table(header, gradient_rows(gradients, Path(release), folder))


if __name__ == "__main__":
    main(*sys.argv[1:])

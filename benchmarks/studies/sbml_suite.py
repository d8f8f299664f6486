"""Run cases of the SBML Test Suite: FOLDER, and then any numbers of cases.

The folder holds `N.xml`, `N.csv` and `cases.json`, which has each case's tolerances.
"""

import json
import multiprocessing
import sys
import warnings
from collections import Counter
from pathlib import Path

import numpy as np
import pandas as pd

import probint_jax as pj


def outcome(path: Path) -> tuple[str, str]:
    """Whether the case passed, was refused or flagged, or is wrong, and the details."""
    case = json.loads((path.parent / "cases.json").read_text())[path.stem]
    # Read with no header, since pandas would rename an output that is itself called Time.
    cells = pd.read_csv(
        path.with_suffix(".csv"), header=None, dtype=str, na_filter=False
    ).to_numpy()
    names, table = [name.strip() for name in cells[0, 1:]], cells[1:].astype(float)
    ts, expected = table[:, 0], table[:, 1:]
    try:
        model = pj.read_sbml(path)
        of = model.output(names, amounts=case["amount"])
        options = {"noise": None, "save_at": ts, "of": of, "rtol": 1e-8, "atol": 1e-14}
        with warnings.catch_warnings(action="ignore", category=pj.SolverWarning):
            ensemble = pj.solve(model.problem((0, ts[-1])), **options)
    except ValueError as error:
        return "refused", str(error).rpartition(".xml: ")[2]
    if not ensemble.ok.all():
        return "flagged", pj.Status(int(ensemble.status[0])).name
    is_close = np.isclose(ensemble.ys[0], expected, case["relative"], case["absolute"], True)
    row, column = np.unravel_index(np.argmin(is_close), is_close.shape)
    found = f"{names[column]} is {ensemble.ys[0, row, column]:g} at t = {ts[row]:g}"
    return (
        ("passed", "") if is_close.all() else ("wrong", f"{found}, not {expected[row, column]:g}")
    )


def main(folder: Path, *numbers: str) -> int:
    cases = json.loads((folder / "cases.json").read_text())
    names, counts = numbers or list(cases), Counter()
    with multiprocessing.get_context("spawn").Pool() as pool:
        for name, (kind, detail) in zip(
            names, pool.imap(outcome, (folder / f"{x}.xml" for x in names)), strict=True
        ):
            is_required = cases[name]["required"]
            counts["required" if is_required else "other", kind] += 1
            if kind != "passed":
                print(f"{name}: {kind}: {detail}", flush=True)
    print(
        *(f"{count} {group} cases {kind}" for (group, kind), count in sorted(counts.items())),
        sep="\n",
    )
    return int(any(kind == "wrong" for _, kind in counts))


if __name__ == "__main__":
    sys.exit(main(Path(sys.argv[1]), *sys.argv[2:]))

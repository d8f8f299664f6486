"""Files of each format version open, and today's files still have all their fields and values."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import xarray

import probint_jax as pj
from probint_jax.cli import main

VERSIONS = sorted((Path(__file__).parent / "stored").iterdir())
MODEL = """
import probint_jax as pj
problem = pj.Problem(lambda t, y, args: [-y[0], y[0]], [1.0, 0.0], (0, 1), names=["a", "b"])
"""


def fields_of(dataset):
    return {name: x.values for name, x in dataset.variables.items()} | dataset.attrs


READERS = {
    "csv": lambda path: dict(pd.read_csv(path)),
    "npz": lambda path: dict(np.load(path)),
    "nc": lambda path: fields_of(xarray.load_dataset(path)),
}


def assert_holds(new, old, but=()):
    assert set(old) <= set(new)
    for name in set(old) - {"version", *but}:
        if np.asarray(old[name]).dtype.kind == "f":
            np.testing.assert_allclose(new[name], old[name], rtol=1e-10, atol=1e-15, err_msg=name)
        else:
            np.testing.assert_array_equal(new[name], old[name], err_msg=name)


@pytest.mark.parametrize("folder", VERSIONS, ids=lambda folder: folder.name)
def test_the_commands_files(folder, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.syspath_prepend(tmp_path)
    Path("model.py").write_text(MODEL)
    options = ["run", "model.py:problem", "--dt", "0.25", "--members", "3", "--method", "heun"]
    for kind, read in READERS.items():
        assert main([*options, "--out", f"run.{kind}"]) == 0
        assert_holds(read(f"run.{kind}"), read(folder / f"run.{kind}"))


@pytest.mark.parametrize("folder", VERSIONS, ids=lambda folder: folder.name)
def test_a_summarys_dataset(folder):
    problem = pj.Problem(lambda t, y, _: [-y[0], y[0]], [1.0, 0.0], (0, 1), names=["a", "b"])
    summary = pj.summarize(problem, dt=0.25, members=3, method=pj.Heun(), key=0)
    new, old = fields_of(summary.to_xarray()), READERS["nc"](folder / "summary.nc")
    assert_holds(new, old, but=["quantile", "quantile_error"])
    allowed = new["quantile_error"] + old["quantile_error"]
    assert (abs(new["quantile"] - old["quantile"]) <= allowed).all()

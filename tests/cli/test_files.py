"""The command spares its inputs, writes no formulas, and looks after its cache."""

import csv
import os
from pathlib import Path

import jax
import pytest

from probint_jax.backend.cache import disk
from probint_jax.cli import cache, main

MODEL = """
import numpy as np, probint_jax as pj
start = np.loadtxt("start.csv", ndmin=1)
problem = pj.Problem(lambda t, y, p: -p["k"] * y, start, (0, 1), {"k": 1.0}, names=["a;=2+2;"])
"""
RUN = "run m.py --method euler --dt 0.1 --members 2".split()  # noqa: SIM905


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path))
    for name, text in {"m.py": MODEL, "start.csv": "1\n", "rates.csv": "k\n1\n2\n"}.items():
        Path(name).write_text(text)


@pytest.mark.parametrize("name", ["rates.csv", "start.csv", "link.csv"])
def test_no_input_is_overwritten(name, capsys):
    Path("link.csv").symlink_to("rates.csv")
    before = Path(name).read_text()
    assert main([*RUN, "--sweep", "rates.csv", "--out", name]) == 2
    assert "is an input of this run" in capsys.readouterr().err and Path(name).read_text() == before


def test_no_name_becomes_a_formula_where_semicolons_part_cells():
    assert main([*RUN, "--out", "o.csv"]) == main([*RUN, "--out", "o.csv"]) == 0
    header = next(csv.reader(Path("o.csv").read_text().splitlines(), delimiter=";"))
    assert "'=2+2" in header and not any(cell.startswith("=") for cell in header)


def test_an_archive_is_not_called_absent(capsys):
    Path("a.omex").write_bytes(b"PK")
    assert main(["fit", "a.omex"]) == 2 and "COMBINE archive" in capsys.readouterr().err


@pytest.mark.thorough
def test_a_cut_entry_of_the_cache_is_made_anew(capsys):
    jax.clear_caches()
    assert main(RUN) == 0
    entry = max(Path("probint_jax").iterdir(), key=lambda x: x.stat().st_size)
    entry.write_bytes(entry.read_bytes()[:100])
    jax.clear_caches()
    assert main(RUN) == 0 and not capsys.readouterr().err and entry.stat().st_size > 100


def test_the_cache_drops_what_is_oldest(monkeypatch):
    monkeypatch.setattr(cache, "MAX_BYTES", 25)
    for age in range(4):
        (entry := cache.cache_folder() / str(age)).write_bytes(bytes(10))
        os.utime(entry, (1000 - age,) * 2)
    disk.trim(cache.cache_folder(), cache.MAX_BYTES)
    assert sorted(x.name for x in cache.cache_folder().iterdir()) == ["0", "1"]

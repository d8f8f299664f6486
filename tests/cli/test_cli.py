import csv

import numpy as np
import pytest
import xarray

from probint_jax import problems
from probint_jax.cli import files, main
from tests.support import approx, cases, finished, python

MODEL = """
import probint_jax as pj

def model():
    return pj.Problem(lambda t, y, args: -y, 1.0, (0, 1), names=["=1+1"])
"""


@pytest.fixture
def model(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.syspath_prepend(tmp_path)
    (tmp_path / "mine.py").write_text(MODEL)
    return "mine.py:model"


def test_importing_changes_no_setting_and_the_command_needs_no_extras():
    program = """
import sys, jax
before = dict(jax.config.values)
import probint_jax as pj
assert all(jax.config.values[name] == value for name, value in before.items())
extras = "matplotlib", "pandas", "numpyro", "xarray", "arviz"
assert not set(extras) & set(sys.modules)
sys.modules.update(dict.fromkeys(extras))
try:
    pj.calibrate
except ImportError as error:
    print(error)
from probint_jax.cli import main
sys.exit(main(["run", "lorenz63", "--dt", "0.01"]))
"""
    code, out, err = finished(python("-c", program))
    assert (code, err) == (0, "")
    assert 'pip install ".[calibration]"' in out
    assert "100 members, 0 failed; 2,000 steps of RK4" in out and "-10.0907" in out


@pytest.mark.parametrize("name", cases(problems.__all__, quick=["sir"]))
def test_the_defaults_suit_each_ready_problem(name, capsys):
    assert main(["run", name, "--members", "8"]) == 0
    out, err = capsys.readouterr()
    assert "8 members, 0 failed" in out and err == ""


def test_a_users_file_and_each_kind_of_output(model, tmp_path):
    for extra in ["--out", "a.csv", "--plot", "a.png"], ["--out", "a.npz"], ["--out", "a.nc"]:
        assert main(["run", model, "--dt", "0.1", "--method", "Heun", *extra]) == 0
    header, *rows = csv.reader((tmp_path / "a.csv").read_text().splitlines())
    assert header[:2] == ["t", "'=1+1 mean"]
    assert float(rows[-1][1]) == approx(np.exp(-1), abs=2e-3)
    with np.load("a.npz") as arrays:
        assert arrays["ys"].dtype == np.float64
        np.testing.assert_array_equal(arrays["ys"], xarray.load_dataset("a.nc").ys)
    assert (tmp_path / "a.png").read_bytes().startswith(b"\x89PNG")


def test_a_users_stiff_model_needs_no_flag(model, tmp_path, capsys):
    stiff = (
        "import probint_jax as pj\nproblem = pj.Problem(lambda t, y, _: 1e9 * (t - y), 1, (0, 5))"
    )
    (tmp_path / "stiff.py").write_text(stiff)
    assert main(["run", "stiff.py:problem"]) == 0
    out, err = capsys.readouterr()
    assert "0 failed" in out and "Rosenbrock" in out and err == ""
    assert out.splitlines()[-1].split()[:3] == ["5", "5", "±"]


def test_a_noise_of_fixed_scale_gets_a_mesh(capsys):
    assert main(["run", "cubic", "--noise", "gaussian", "--members", "2"]) == 0
    assert "steps of RK4; noise Gaussian" in capsys.readouterr().out


def test_convergence(model, capsys):
    assert main(["convergence", model, "--method", "euler", "--noise", "gaussian", "--p", "2"]) == 0
    assert "rate 1.00" in capsys.readouterr().out


@pytest.mark.parametrize(
    "arguments,message",
    [
        (["lorenz"], "one of cubic"),
        (["missing.py:model"], "no file"),
        (["mine.py:other"], "must define 'other'"),
        (["sir", "--dt", "0"], "positive"),
        (["sir", "--p", "2"], "takes no `--p`"),
        (["sir", "--out", "results.txt"], "must end in"),
        (["sir", "--dt", "0", "--out", "nowhere/results.csv"], "Cannot write nowhere"),
    ],
)
def test_bad_input_is_one_line(arguments, message, model, capsys):
    assert main(["run", *arguments]) == 2
    out, err = capsys.readouterr()
    assert out == "" and message in err and err.count("\n") == 1


def test_a_failed_write_leaves_the_old_file_whole(model, tmp_path, monkeypatch):
    def fail(path, ensemble):
        path.write_text("half")
        raise OSError("No space left on device")

    monkeypatch.setattr(files, "_write_table", fail)
    (tmp_path / "a.csv").write_text("old")
    assert main(["run", model, "--dt", "0.5", "--noise", "none", "--out", "a.csv"]) == 2
    assert (tmp_path / "a.csv").read_text() == "old"
    assert not list(tmp_path.glob(".*"))


def test_a_private_file_stays_private(model, tmp_path):
    (tmp_path / "a.csv").touch(0o600)
    assert main(["run", model, "--dt", "0.5", "--noise", "none", "--out", "a.csv"]) == 0
    assert (tmp_path / "a.csv").stat().st_mode & 0o777 == 0o600

import csv

import numpy as np
import pytest
import xarray

from probint_jax import problems
from probint_jax.cli import files, main, names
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
from probint_jax import *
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


@pytest.mark.thorough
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
        (["sir", "--set", "k=1"], "Its names are args[0], args[1], S"),
        (["sir", "--times", "200"], "--times holds 200"),
        (["sir", "--start", "1"], "the state is S, I, R"),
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


def test_help_needs_no_jax_and_knows_every_ready_problem():
    program = "import sys; sys.modules['jax'] = None; from probint_jax.cli import main; main()"
    code, out, _ = finished(python("-c", program, "run", "--help"))
    assert code == 0 and "--sweep" in out and list(names.READY) == problems.__all__


SWEPT = """
import probint_jax as pj
problem = pj.Problem(lambda t, y, p: -p["k"] * y, [1.0, 1.0], (0, 1), {"k": 1.0}, names="ab")
""".replace('"ab"', '["a", "b"]')


def test_a_file_alone_with_its_values_changed_and_several_outputs(model, tmp_path):
    (tmp_path / "swept.py").write_text(SWEPT)
    (tmp_path / "rows.csv").write_text("k,b\n1,2\n3,4\n")
    changes = "--span 1 3 --times 1:3:3 --start 5 6 --set a=7 --sweep rows.csv --atol 1e-12"
    outputs = "--noise none --method rk4 --out a.npz --out a.csv"
    assert main(["run", "swept.py", *changes.split(), *outputs.split()]) == 0
    expected = np.array([[7, 2], [7, 4]])[:, None] * np.exp(-np.outer([1, 3], [0, 1, 2]))[..., None]
    with np.load("a.npz") as arrays:
        np.testing.assert_allclose(arrays["ys"], expected, rtol=1e-4)
    assert len((tmp_path / "a.csv").read_text().splitlines()) == 4


def test_advice_names_flags(model, capsys):
    assert main(["run", "mine.py", "--method", "euler", "--noise", "none", "--max-steps", "3"]) == 1
    advice = capsys.readouterr().err
    assert "Raise --max-steps, use --method rosenbrock" in advice and "`" not in advice


@pytest.mark.thorough
def test_a_second_run_compiles_nothing(model, tmp_path):
    def run():
        options = {"XDG_CACHE_HOME": str(tmp_path), "JAX_COMPILATION_CACHE_DIR": ""}
        code, out, err = finished(python("-m", "probint_jax", "run", "mine.py", **options))
        assert (code, err) == (0, "")
        return out, sorted(x.name for x in (tmp_path / "probint_jax").iterdir())

    first = run()
    assert first[1] and run() == first


FITTED = """
import numpyro.distributions as dist
import probint_jax as pj

inverse = pj.InverseProblem(
    lambda p: pj.Problem(lambda t, y, k: -k * y, 1.0, (0, 2), p["k"]),
    {"k": dist.LogNormal()},
    lambda y, p: dist.Normal(y, 0.01),
    pj.read_observations("data.csv"),
)
"""


def test_fit_prints_and_writes_but_overwrites_nothing_unasked(model, tmp_path, capsys):
    (tmp_path / "fitted.py").write_text(FITTED)
    (tmp_path / "data.csv").write_text("date,y\n2021-02-27,1\n2021-02-28,0.6065\n2021-03-01,0.3679")
    (tmp_path / "fitted-posterior.nc").write_text("old")
    flags = "--inference laplace --starts 2 --draws 64 --noise none --dt 0.1"
    assert main(["fit", "fitted.py", *flags.split()]) == 0
    assert float(capsys.readouterr().out.splitlines()[1].split()[1]) == approx(0.5, abs=0.005)
    assert (tmp_path / "fitted-posterior.nc").read_text() == "old"
    assert xarray.load_dataset("fitted-posterior-2.nc", group="posterior").k.shape == (1, 64)
    assert (tmp_path / "fitted-fit.png").read_bytes().startswith(b"\x89PNG")


def test_data_shows_how_a_file_is_read(model, tmp_path, capsys):
    (tmp_path / "data.csv").write_text("Date;who;y\n01/02/2021;a;1,5\n02/02/2021;b;NA\n")
    assert main(["data", "data.csv"]) == 2
    assert "--day-first or --no-day-first" in capsys.readouterr().err
    assert main(["data", "data.csv", "--day-first", "--group", "who"]) == 0
    *_, first, second = map(str.split, capsys.readouterr().out.splitlines())
    assert (first, second) == (["a", "2021-02-01", "0", "1.5"], ["b", "2021-02-02", "1", "missing"])


def test_data_chooses_rows_and_an_origin(model, tmp_path, capsys):
    (tmp_path / "data.csv").write_text("t,site,y\n2001,pond,1\n2002,lake,2\n2003,pond,4\n")
    assert main(["data", "data.csv", "--where", "site=pond", "--origin", "2000"]) == 0
    assert capsys.readouterr().out.split()[-4:] == ["1", "1", "3", "4"]

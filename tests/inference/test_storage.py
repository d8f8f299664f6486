import warnings
from pathlib import Path

import numpy as np
import numpyro.distributions as dist
import pytest

import probint_jax as pj
from tests.support import decay, finished, python

STORED = Path(__file__).parent / "stored" / "version-1" / "posterior.nc"


def inverse(values=(0.6, 0.4), prior=dist.LogNormal()):  # noqa: B008
    return pj.InverseProblem(
        lambda p: pj.Problem(decay, 1.0, (0, 2), p["k/V"]),
        {"k/V": prior},
        lambda y, p: dist.Normal(y, 0.05),
        pj.Observations([1, 2], values),
    )


def fitted(**options):
    options = {"method": pj.Heun(), "noise": pj.LocalError(2.0), "dt": 0.25} | options
    return pj.calibrate(inverse(), inference=pj.Laplace(draws=8, starts=2), key=0, **options)


@pytest.mark.thorough
def test_a_new_process_predicts_the_same(tmp_path):
    posterior, path = fitted(), tmp_path / "posterior.nc"
    posterior.save(path)
    program = f"""
import benchmarks, probint_jax as pj
from tests.inference.test_storage import inverse
print(*pj.Posterior.load({str(path)!r}, inverse()).predict([3], key=1, members=8).ys[:, 0].tolist())
"""
    code, out, err = finished(python("-c", program))
    assert code == 0, err
    expected = posterior.predict([3], key=1, members=8).ys[:, 0]
    np.testing.assert_allclose(list(map(float, out.split())), expected, rtol=1e-12)


def test_a_file_of_version_one_opens_whole(tmp_path):
    posterior = pj.Posterior.load(STORED)
    assert posterior.inference == pj.Laplace(draws=8, starts=2) and len(posterior.optima) == 2
    assert posterior.samples["k/V"].shape == (1, 8) and abs(posterior.mode["k/V"] - 0.48) < 0.02
    with pytest.raises(ValueError, match="needs the model"):
        posterior.predict(key=0)
    posterior.save(tmp_path / "copy.nc")
    with warnings.catch_warnings(action="ignore"):
        import arviz

        assert arviz.from_netcdf(tmp_path / "copy.nc").log_likelihood["data"].size == 16
    ends = pj.Posterior.load(STORED, inverse()).predict([2], key=0, members=8).ys[:, 0]
    np.testing.assert_allclose(ends, np.exp(-2 * posterior.samples["k/V"][0]), rtol=0.03)


def test_another_problem_or_another_file_is_refused(tmp_path):
    for other, message in (inverse((0.6, 0.5)), "data"), (inverse(prior=dist.Normal()), "priors"):
        with pytest.raises(ValueError, match=f"The {message} of `inverse`"):
            pj.Posterior.load(STORED, other)
    (tmp_path / "half.nc").write_bytes(STORED.read_bytes()[:4000])
    with pytest.raises(ValueError, match="not a whole file"):
        pj.Posterior.load(tmp_path / "half.nc")


def test_a_failed_write_leaves_the_old_file_whole(tmp_path, monkeypatch):
    def fail(path, content):
        path.write_text("half")
        raise OSError("No space left on device")

    (path := tmp_path / "posterior.nc").write_text("old")
    monkeypatch.setattr(Path, "write_bytes", fail)
    with pytest.raises(OSError, match="No space"):
        pj.Posterior.load(STORED).save(path)
    assert [x.read_text() for x in tmp_path.iterdir()] == ["old"]


@pytest.mark.thorough
def test_code_of_ones_own_is_asked_for_again(tmp_path):
    method = pj.FlowMap(lambda f, t, y, dt, args: y + dt * f(t, y, args), 1)
    fitted(method=method, dt=0.05).save(path := tmp_path / "posterior.nc")
    with pytest.raises(ValueError, match=r"your own code.*`method=`"):
        pj.Posterior.load(path, inverse())
    assert pj.Posterior.load(path, inverse(), method=method).predict(key=0).ok.all()

import jax
import matplotlib.pyplot as plt
import numpy as np
import pytest
import xarray

import probint_jax as pj
from tests.support import approx

PROBLEM = pj.problems.fitzhugh_nagumo(span=(0, 2))
OPTIONS = {"method": pj.Euler(), "noise": pj.Gaussian(0.5), "dt": 0.1, "members": 50, "key": 7}


@pytest.fixture(autouse=True)
def close_figures():
    yield
    plt.close("all")


@pytest.fixture(scope="module")
def ensemble():
    return pj.solve(PROBLEM, **OPTIONS)


@pytest.fixture(scope="module")
def summary():
    return pj.summarize(PROBLEM, **OPTIONS)


def test_statistics_are_numpys(ensemble):
    ys = np.asarray(ensemble.ys)
    np.testing.assert_allclose(ensemble.mean(), ys.mean(0))
    np.testing.assert_allclose(ensemble.std(), ys.std(0, ddof=1))
    np.testing.assert_allclose(ensemble.cov()[5], np.cov(ys[:, 5].T))
    expected = np.quantile(ys, [0.1, 0.5], axis=0)
    np.testing.assert_allclose(ensemble.quantile([0.1, 0.5]), expected)
    np.testing.assert_allclose(jax.jit(lambda x: x.quantile(0.1))(ensemble), expected[0])
    with pytest.raises(ValueError, match="between 0 and 1"):
        ensemble.quantile(95)


def test_reprs_are_one_informative_line(ensemble, summary):
    details = (
        "50 members, 0 failed, 21 times in [0, 2], state (V, R), Euler, noise=Gaussian(scale=0.5)"
    )
    assert (repr(ensemble), repr(summary)) == (f"Ensemble({details})", f"Summary({details})")
    assert str(ensemble).startswith(f"Ensemble({details}, 95% band within ±1.7e-01")


@pytest.mark.parametrize("kind", ["ensemble", "summary"])
def test_the_round_trip_through_netcdf(kind, request, tmp_path):
    dataset = request.getfixturevalue(kind).to_xarray()
    dataset.to_netcdf(tmp_path / "run.nc")
    loaded = xarray.load_dataset(tmp_path / "run.nc")
    xarray.testing.assert_identical(loaded, dataset)
    expected = {"method": "Euler()", "noise": "Gaussian(scale=0.5)", "key": "7"}
    assert loaded.attrs == expected | {"version": pj.__version__}
    assert list(loaded.component) == ["V", "R"]


def test_bands_show_the_quantiles_under_the_states_names(ensemble, summary):
    axes = ensemble.plot(truth=ensemble.mean(), paths=3, level=0.8)
    assert [ax.get_ylabel() for ax in axes] == ["V", "R"]
    assert len(axes[1].lines) == 3 + 2
    top = axes[1].collections[0].get_paths()[0].vertices[:, 1].max()
    assert top == approx(ensemble.quantile(0.9)[:, 1].max())
    _, ax = plt.subplots()
    assert summary.plot(ax=ax) is ax
    assert [text.get_text() for text in ax.get_legend().get_texts()] == ["V", "R"]
    with pytest.raises(ValueError, match="Choose from V, R"):
        ensemble.plot(components="W")


def test_a_phase_portrait(ensemble):
    ax = ensemble.plot_phase("R", "V", paths=1)
    assert (ax.get_xlabel(), ax.get_ylabel()) == ("R", "V")
    np.testing.assert_array_equal(ax.lines[0].get_xydata(), ensemble.ys[0, :, ::-1])


def test_a_function_of_each_path_has_its_own_bands(ensemble):
    ys = np.asarray(ensemble.ys)
    peaks = ensemble.map(lambda ts, ys: ys.max(0))
    changes = ensemble.map(lambda ts, ys: ys[1:, 0] - ys[:-1, 0])
    np.testing.assert_array_equal(peaks, ys.max(1))
    np.testing.assert_allclose(peaks.quantile([0.1, 0.9]), np.quantile(ys.max(1), [0.1, 0.9], 0))
    np.testing.assert_allclose(changes.std(), np.diff(ys[..., 0]).std(0, ddof=1))
    assert np.ravel(changes.plot())[0].get_lines()[0].get_xdata()[0] == ensemble.ts[1]
    assert np.ravel(peaks.plot())[0].patches


def test_large_paths_give_the_same_statistics_a_few_times_at_once(monkeypatch):
    ensemble = pj.solve(pj.problems.sir(span=(0, 20)), method=pj.Euler(), dt=1.0, key=0)
    monkeypatch.setattr("probint_jax.results.ensemble.BLOCK", 1000)
    np.testing.assert_allclose(ensemble.mean(), np.mean(ensemble.ys, 0))
    np.testing.assert_allclose(ensemble.quantile(0.9), np.quantile(ensemble.ys, 0.9, 0))
    peak = ensemble.map(lambda ts, ys: ys[:, 1].max())
    assert f"{np.asarray(peak).mean():.6g} ± " in repr(peak) and peak.shape == (100,)

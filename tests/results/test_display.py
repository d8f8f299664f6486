"""What a result shows in a notebook."""

from xml.etree import ElementTree

import jax
import matplotlib.pyplot as plt
import numpy as np
import numpyro.distributions as dist
import pytest

import probint_jax as pj
from tests.support import approx, decay

HOSTILE = "<script>a&b</script> $x$"
PROBLEM = pj.Problem(decay, np.arange(1.0, 13), (0, 1), names=(HOSTILE, *"BCDEFGHIJKL"))


@pytest.fixture(scope="module")
def ensemble():
    yield pj.solve(PROBLEM, dt=0.1, key=0)
    plt.close("all")


def cells(result):
    tree = ElementTree.fromstring(result._repr_html_())
    assert not list(tree.iter("script"))
    return [["".join(cell.itertext()) for cell in row] for row in tree.iter("tr")]


def test_a_name_gives_that_component_s_paths(ensemble):
    assert np.array_equal(ensemble["C"], ensemble.ys[..., 2])
    with pytest.raises(KeyError, match=r"no component 'c'.* B, C"):
        ensemble["c"]
    with pytest.raises(TypeError, match="index `ys`"):
        ensemble[0]
    assert not np.iterable(ensemble)


def test_a_table_is_short_escaped_and_has_the_digits_that_are_right(ensemble):
    for result in ensemble, pj.summarize(PROBLEM, dt=0.1, key=0):
        _, first, *rest = cells(result)
        assert first[0] == HOSTILE and len(rest) == 10 and rest[-1] == ["and 2 more"]
        assert float(first[1]) == approx(ensemble.mean()[-1, 0], abs=1e-8) and len(first[1]) == 10
        assert float(first[2][1:]) == approx(1.96 * ensemble.std()[-1, 0], rel=0.05)
    assert jax.tree.map(lambda x: np.stack([x, x]), ensemble)._repr_html_() is None


@pytest.mark.thorough
def test_fit_s_table_is_escaped():
    inverse = pj.InverseProblem(
        lambda p: pj.Problem(decay, 1.0, (0, 1), p[HOSTILE]),
        {HOSTILE: dist.Uniform(0, 2)},
        lambda y, p: dist.Normal(y, 0.01),
        pj.Observations([1], [np.exp(-0.5)]),
    )
    best = pj.calibrate(inverse, inference=pj.MAP(starts=4), dt=0.1, noise=None, key=0)
    assert cells(best) == [["", "best"], [HOSTILE, "0.5"]]


def test_a_plot_says_how_wide_a_band_is_that_cannot_be_seen(ensemble):
    low, high = ensemble.quantile([0.025, 0.975])[..., 1]
    (note,) = ensemble.plot(components="B").texts
    assert f"95% band within ±{(high - low).max() / 2:.2g}" in note.get_text()
    assert not pj.solve(PROBLEM, method=pj.Euler(), dt=0.1, key=0).plot(components="B").texts


def test_the_error_plot_has_the_half_widths_on_a_logarithmic_axis(ensemble):
    low, median, high = ensemble.quantile([0.25, 0.5, 0.75])[..., 1]
    truth = np.outer(np.exp(-ensemble.ts), PROBLEM.y0)
    ax = ensemble.plot_error(components="B", level=0.5, truth=truth)
    width, error = (x.get_ydata() for x in ax.lines)
    assert ax.get_yscale() == "log" and width == approx((high - low) / 2, abs=1e-15)
    assert error == approx(abs(median - truth[:, 1]), abs=1e-15)
    with pytest.raises(ValueError, match="Solve with noise"):
        pj.solve(PROBLEM, dt=0.1, noise=None).plot_error()


@pytest.mark.parametrize("shape", [(20,), (2, 20), (20, 18)])
def test_a_grid_is_drawn_as_maps(shape):
    start = np.arange(np.prod(shape), dtype=float).reshape(shape)
    problem = pj.Problem(lambda t, y, _: -y, start, (0, 1))
    ensemble = pj.solve(problem, method=pj.Euler(), dt=0.25, members=8, key=0)
    median = np.asarray(ensemble.quantile(0.5))
    axes = ensemble.plot()
    if shape == (20, 18):
        np.testing.assert_allclose(axes[0].images[0].get_array(), median[-1])
    else:
        line = median.reshape(5, -1, 20)[:, -1]
        np.testing.assert_allclose(axes[-2].collections[0].get_array(), line.T)
    assert "95% band" in axes[-1].get_title() and len(ensemble.plot(components=range(6))) == 6
    plt.close("all")

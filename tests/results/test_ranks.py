import sys

import jax
import numpy as np
import pytest

import probint_jax as pj
from tests.support import approx, decay, still

SIZE = 20_000
LEVELS = np.array([0.001, 0.01, 0.025, 0.25, 0.45, 0.5, 0.55, 0.75, 0.975, 0.999])
RANDOM = np.random.default_rng(0)
ENSEMBLES = {
    "sorted": np.exp(-10 * np.linspace(3, 0.01, SIZE)),
    "bimodal": np.repeat([-1e3, 1.0], SIZE // 2) + 1e-6 * RANDOM.normal(size=SIZE),
    "heavy-tailed": np.sort(RANDOM.standard_cauchy(SIZE) ** 3),
    "mostly zero": np.maximum(RANDOM.normal(size=SIZE) - 1, 0),
}


def summary_of(values, first=0):
    problem = pj.Problem(still, pj.PerMember(values), (0, 1))
    return pj.summarize(problem, noise=None, dt=1, save_at=[1], first_member=first)


def assert_ranks_hold(summary, values):
    found, ordered = np.asarray(summary.quantile(LEVELS))[:, 0], np.sort(values)
    below, above = (np.searchsorted(ordered, found, side) / SIZE for side in ("left", "right"))
    assert (below - 0.01 <= LEVELS).all() and (above + 0.01 >= LEVELS).all()
    assert (abs(found - np.quantile(values, LEVELS)) <= summary.quantile_error(LEVELS)[:, 0]).all()


@pytest.mark.parametrize("name", ENSEMBLES)
def test_quantiles_are_within_a_hundredth_in_rank_whole_or_merged(name):
    values = ENSEMBLES[name]
    assert_ranks_hold(summary_of(values), values)
    parts = [summary_of(x, k * SIZE // 4) for k, x in enumerate(np.split(values, 4))]
    assert_ranks_hold(parts[2].merge(parts[0]).merge(parts[3].merge(parts[1])), values)


def test_a_sorted_sweep():
    problem = pj.Problem(decay, 1.0, (0, 10), pj.PerMember(np.linspace(3, 0.01, 3000)))
    summary = pj.summarize(problem, noise=None, dt=0.05, save_at=[10])
    assert summary.quantile([0.5, 0.975])[:, 0] == approx([2.91e-7, 0.428], rel=0.02)


def test_the_bound_holds_even_if_the_sample_misleads(monkeypatch):
    monkeypatch.setattr(sys.modules[pj.summarize.__module__], "MAX_SAMPLED", 2)
    values = ENSEMBLES["heavy-tailed"]
    summary = summary_of(values)
    gaps = abs(summary.quantile(LEVELS)[:, 0] - np.quantile(values, LEVELS))
    assert (gaps <= summary.quantile_error(LEVELS)[:, 0]).all()


def test_the_size_of_a_summary_does_not_grow_with_the_members():
    def size(count):
        return sum(x.size for x in jax.tree.leaves(summary_of(ENSEMBLES["sorted"][:count])))

    assert size(SIZE) == size(SIZE // 4)

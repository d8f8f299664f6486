import jax
import numpy as np
import pytest
from scipy import stats

import probint_jax as pj
from benchmarks.studies import petab_suite
from probint_jax.formats.petab.distributions import Measured
from tests.formats.models import CONVERSION, model_file
from tests.support import approx, cases, central_difference, shared_file

INDEX = """
format_version: 1
parameter_file: parameters.tsv
problems:
- {sbml_files: [model.xml], condition_files: [conditions.tsv],
   observable_files: [observables.tsv], measurement_files: [measurements.tsv]}
"""
TABLES = {
    "parameters": """
        parameterId|parameterScale|lowerBound|upperBound|nominalValue|estimate|objectivePriorType|objectivePriorParameters
        k|log10|0.01|100|0.5|1|parameterScaleNormal|0;0.5
        gain|lin|0|5|2|1||
        sd|lin|0|5|0.1|0||
    """,
    "conditions": "conditionId|back|B\nrest|1.5|\nrun|0|\nfresh|0|3",
    "observables": """
        observableId|observableFormula|noiseFormula|observableTransformation|noiseDistribution
        a|observableParameter1_a * A**2|noiseParameter1_a|log10|normal
        b|log(exp(B))|0.1 * b|lin|laplace
    """,
    "measurements": """
        observableId|simulationConditionId|time|measurement|observableParameters|noiseParameters
        a|run|1|0.7|gain|sd
        a|run|1|0.3|1|0.2
        b|fresh|2|3.5||
    """,
}
AT_REST = """
    observableId|preequilibrationConditionId|simulationConditionId|time|measurement
    b|rest|run|1|0.5
    b|rest|fresh|1|3.3
    b||rest|inf|0.2
"""


@pytest.fixture
def read(tmp_path):
    def read(index=INDEX, **changes):
        model_file(tmp_path / "model.xml", **CONVERSION)
        for name, text in (TABLES | changes).items():
            lines = (line.strip().replace("|", "\t") for line in text.strip().splitlines())
            (tmp_path / f"{name}.tsv").write_text("\n".join(lines))
        (tmp_path / "problem.yaml").write_text(index)
        return pj.read_petab(tmp_path / "problem.yaml")

    return read


def laplace(value, centre):
    return stats.laplace(centre, 0.1 * centre).logpdf(value)


def test_conditions_overrides_transformations_and_priors(read):
    inverse, ten = read(), np.log(10)
    square = stats.lognorm(ten * np.array([0.1, 0.2]), scale=np.exp(-1) * np.array([2, 1]))
    expected = square.logpdf([0.7, 0.3]).sum() + laplace(3.5, 4 - np.exp(-1))
    assert inverse.nominal == {"k": 0.5, "gain": 2} and inverse.data.groups == ("run", "fresh")
    found = pj.log_likelihood(inverse, method=pj.Tsit5(), noise=None)(inverse.nominal)
    assert found == approx(expected, abs=1e-5)
    prior, cut = inverse.priors["k"], stats.truncnorm(-4, 4, scale=0.5 * ten)
    assert prior.log_prob(3.0) == approx(cut.logpdf(np.log(3)) - np.log(3))
    assert not prior.support.check(101.0)


@pytest.mark.thorough
def test_pre_equilibration_and_a_measurement_at_rest_with_their_gradient(read):
    def expected(k):
        rest = k / (k + 1.5)
        made = (1 - rest) * (1 - np.exp(-k))
        return laplace(0.5, rest + made) + laplace(3.3, 3 + made) + laplace(0.2, rest)

    likelihood = pj.log_likelihood(read(measurements=AT_REST), method=pj.Tsit5(), noise=None)
    found = jax.value_and_grad(lambda k: likelihood({"k": k, "gain": 1.0}))(0.5)
    slope = central_difference(lambda x: expected(x[0]), [0.5])[0]
    assert found == approx((expected(0.5), slope), rel=1e-5)


@pytest.mark.parametrize(
    "table,old,new,message",
    [
        ("observables", "log(exp(B))", "__import__(B)", "Unknown function"),
        ("observables", "log(exp(B))", "B +", "cannot read the formula"),
        ("observables", "log(exp(B))", "ghost", "needs 'ghost'"),
        ("observables", "laplace", "cauchy", "cauchy noise"),
        ("measurements", "gain", "", "needs 'observableParameter1_a'"),
        ("measurements", "fresh", "stale", "unknown condition 'stale'"),
        ("conditions", "|3", "|three", "neither a number nor a parameter"),
        ("parameters", "0.01|100", "5|1", "no room between its bounds"),
    ],
)
def test_a_bad_table_is_explained(read, table, old, new, message):
    with pytest.raises(ValueError, match=message):
        read(**{table: TABLES[table].replace(old, new)})


@pytest.mark.parametrize(
    "old,new,message",
    [
        ("version: 1", "version: 2.0.0", "only version 1"),
        ("[model", "[no/model", "there is no file"),
    ],
)
def test_a_bad_index_is_explained(read, old, new, message):
    with pytest.raises(ValueError, match=message):
        read(INDEX.replace(old, new))


@pytest.mark.parametrize("name", cases(["0005", "0014", "0020"], []))
def test_a_sample_of_the_petab_test_suite(name):
    assert max(petab_suite.suite_errors(shared_file(f"reference/petab/suite/{name}"))) <= 1


def test_a_measurement_s_draws_and_cdf_are_scipy_s():
    family = Measured(np.full(4, 2.0), np.full(4, 0.3), *np.array([[0, 1, 0, 1], [0, 0, 1, 1]]) > 0)
    laws = stats.norm(2, 0.3), stats.lognorm(0.3, 0, 2), stats.laplace(2, 0.3)
    laws += (stats.loglaplace(1 / 0.3, 0, 2),)
    draws = np.asarray(family.sample(jax.random.key(0), (2000,)))
    for law, own, shares in zip(laws, draws.T, family.cdf(draws).T, strict=True):
        assert stats.kstest(own, law.cdf).pvalue > 0.01 and shares == approx(law.cdf(own))

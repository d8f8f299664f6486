"""What PEtab's specification says of conditions, pre-equilibration and priors."""

import gzip

import jax
import numpy as np
import pytest
from scipy import stats

import probint_jax as pj
from probint_jax.inference.optimiser import search
from tests.formats.models import model_file
from tests.formats.test_petab import INDEX
from tests.support import approx

PARAMETERS = "parameterId parameterScale lowerBound upperBound estimate|k lin 0.1 10 1"
AT_START = "observableId simulationConditionId time measurement|o c 0 0"
AFTER_REST = (
    "observableId preequilibrationConditionId simulationConditionId time measurement|o pre c 0 0"
)


def read(
    folder,
    formula="A",
    conditions="conditionId|c",
    measurements=AT_START,
    table=PARAMETERS,
    **model,
):
    """A' = 2 - k A in a compartment of size 2. Spaces part the cells, and bars the rows."""
    model = {"species": {"A": 1, "L": 1}, "parameters": {"k": 1, "a0": 7}, **model}
    model_file(folder / "model.xml", reactions=[(None, "A", "cell * (2 - k * A)")], **model)
    texts = {"conditions": conditions, "measurements": measurements, "parameters": table}
    texts["observables"] = f"observableId observableFormula noiseFormula|o {formula} 1"
    for name, text in texts.items():
        (folder / f"{name}.tsv").write_text(text.replace(" ", "\t").replace("|", "\n"))
    (folder / "problem.yaml").write_text(INDEX)
    return pj.read_petab(folder / "problem.yaml")


def at_start(inverse):
    y0 = inverse.problem(p := {"k": 1.0}).y0
    return inverse.observe(np.reshape(getattr(y0, "array", y0), (1, 1, -1)), p).simulated.item()


@pytest.mark.parametrize(
    ("formula", "conditions", "right"),
    [
        ("A", "conditionId A|c a0", 7),
        ("s*A", "conditionId s|c 3", 3),
        ("s*A", "conditionId s|c a0", 7),
    ],
)
def test_cells_and_columns_may_name_parameters(tmp_path, formula, conditions, right):
    assert at_start(read(tmp_path, formula, conditions)) == right


def test_an_id_may_look_like_a_gap_or_a_number(tmp_path):
    inverse = read(
        tmp_path,
        "NA",
        "conditionId|01",
        AT_START.replace(" c ", " 01 "),
        parameters={"k": 1, "NA": 4},
    )
    assert at_start(inverse) == 4 and inverse.nominal == {}


ONCE = {"events": [("time >= 0", {"A": "A + 10"})]}


@pytest.mark.thorough
@pytest.mark.parametrize(
    ("formula", "conditions", "measurements", "model", "right"),
    [
        ("A", "conditionId|c", AT_START.replace("c 0", "c inf"), ONCE, 2),
        ("A", "conditionId|c|pre", AFTER_REST, ONCE, 2),
        (
            "A",
            "conditionId a0|pre 0|c 9",
            AFTER_REST,
            {"events": [("a0 > 1", {"A": "A + 10"})]},
            12,
        ),
        ("L", "conditionId L|pre 5|c NaN", AFTER_REST, {}, 5),
        ("L", "conditionId L|pre 5|c 3", AFTER_REST, {}, 3),
        ("a0", "conditionId a0|pre 5|c NaN", AFTER_REST, {}, 7),
        ("A", "conditionId A|pre NaN|c 5", AFTER_REST, {"rates": {"cell": "4 - cell"}}, 5),
        ("L", "conditionId L|pre 6|c NaN", AFTER_REST, {"rates": {"cell": "4 - cell"}}, 3),
        ("L", "conditionId L|pre 6|c 1", AFTER_REST, {"rates": {"cell": "4 - cell"}}, 1),
    ],
)
def test_what_a_rest_hands_on(tmp_path, formula, conditions, measurements, model, right):
    assert at_start(read(tmp_path, formula, conditions, measurements, **model)) == approx(right)


def with_priors(row):
    kinds = (
        f"{x}Prior{y}" for x in ("objective", "initialization") for y in ("Type", "Parameters")
    )
    return f"{PARAMETERS.partition('|')[0]} {' '.join(kinds)}|k {row}"


@pytest.mark.parametrize(
    ("row", "right"),
    [
        ("lin -inf inf 1 normal 1;0.5", stats.norm(1, 0.5)),
        ("lin 1 inf 1 normal 1;0.5", stats.halfnorm(1, 0.5)),
        ("lin -inf inf 1 laplace 1;0.5", stats.laplace(1, 0.5)),
        ("lin 0 inf 1 logNormal 0;0.5", stats.lognorm(0.5)),
        ("log10 0 inf 1 parameterScaleNormal 0;0.5", stats.lognorm(0.5 * np.log(10))),
    ],
)
def test_a_prior_needs_no_finite_bounds(tmp_path, row, right):
    prior = read(tmp_path, table=with_priors(row)).priors["k"]
    assert prior.log_prob(1.7) == approx(right.logpdf(1.7))


@pytest.mark.thorough
def test_starts_follow_the_initialization_prior(tmp_path, monkeypatch):
    starts, first_runs = [], search._first_runs

    def noting(landscape, *rest):
        objective, runs = first_runs(landscape, *rest)
        starts.append(landscape.parameters(np.array([objective.x(x.z) for x in runs]))["k"])
        return objective, runs

    monkeypatch.setattr(search, "_first_runs", noting)
    measured = AT_START.replace("c 0 0", "c 1 1.6")
    inverse = read(
        tmp_path, measurements=measured, table=with_priors("log10 0.01 100 1   uniform 3;4")
    )
    best = pj.calibrate(inverse, inference=pj.MAP(8), noise=None, dt=0.1, key=0)
    assert ((starts[0] >= 3) & (starts[0] <= 4)).all() and abs(best.mode["k"] - 1) < 0.1
    draws = inverse.start_priors["k"].sample(jax.random.key(0), (500,))
    assert stats.kstest(draws, stats.uniform(3, 1).cdf).pvalue > 0.01


def test_packed_files_are_read_and_count_by_what_they_unpack_to(tmp_path):
    read(tmp_path)
    for name in "model.xml", "measurements.tsv":
        (tmp_path / f"{name}.gz").write_bytes(gzip.compress((tmp_path / name).read_bytes()))
    index = INDEX.replace(".xml", ".xml.gz").replace("ments.tsv", "ments.tsv.gz")
    (tmp_path / "problem.yaml").write_text(index)
    assert at_start(pj.read_petab(tmp_path / "problem.yaml")) == 1
    (tmp_path / "measurements.tsv.gz").write_bytes(gzip.compress(b"o\tc\t0\t0\n" * 2**17) * 300)
    with pytest.raises(ValueError, match=r"measurements.tsv.gz: it unpacks to more than the limit"):
        pj.read_petab(tmp_path / "problem.yaml")

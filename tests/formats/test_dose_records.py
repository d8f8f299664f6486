"""Dosing records, read into doses and measurements whose predictions have closed forms."""

import io
import pickle

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pandas as pd
import pytest

import probint_jax as pj
from tests.support import decay, shared_file

RATE = 0.1
TRIAL = """ID,TIME,AMT,RATE,EVID,MDV,ADDL,II,SS,WT,SEX,DV
7,0,100,.,1,1,2,12,0,70.5,F,.
7,2,.,.,0,0,.,.,.,70.5,F,8.1
7,12,.,.,0,0,.,.,.,.,F,3.25
7,13,.,.,0,1,.,.,.,70.5,F,0
7,30,.,.,0,0,.,.,.,70.5,F,5.5
3,0,50,10,1,1,0,0,0,61,M,0
3,4,.,.,0,0,.,.,.,61,M,2.5
3,6,.,.,2,1,.,.,.,61,M,0
3,10,20,.,1,1,0,8,1,61,M,0
3,11,.,.,0,0,.,.,.,61,M,1.5
5,1,10,.,1,1,0,0,0,80,M,0
"""


def fall(time):
    return np.exp(-RATE * np.asarray(time, float))


def predicted(text, y0=0.0, into=1.0, group=None, lag=0, **options):
    """Each subject's levels at its own measurements."""
    data = pj.read_observations(io.StringIO(text), group=group)
    doses = pj.read_doses(io.StringIO(text), into, group=group, lag=lag)
    ts, places = np.unique(np.nan_to_num(data.ts), return_inverse=True)
    problem = pj.Problem(decay, y0, (0, np.round(ts[-1], 4)), RATE, doses=doses)
    ys = pj.solve(problem, noise=None, method=pj.Tsit5(), rtol=1e-9, save_at=ts, **options).ys
    found = np.take_along_axis(np.asarray(ys), places.reshape(len(ys), -1), 1)
    return found[np.isfinite(data.values).reshape(found.shape)]


def test_a_trial_gives_its_measurements_and_covariates():
    data = pj.read_observations(io.StringIO(TRIAL), group="id", covariates=["WT", "SEX"])
    assert data.groups == (7, 3, 5) and data.names == ("DV",)
    assert data.values[np.isfinite(data.values)].tolist() == [8.1, 3.25, 5.5, 2.5, 1.5]
    assert data.covariates["WT"].tolist() == [70.5, 61, 80]
    assert pickle.loads(pickle.dumps(data)).covariates["SEX"].tolist() == ["F", "M", "M"]


def test_additional_doses_infusions_and_steady_states():
    first = [100 * fall(2), 100 * fall(12), 100 * fall([30, 18, 6]).sum()]
    second = [10 / RATE * (1 - fall(4)), 20 * fall(1) / (1 - fall(8))]
    np.testing.assert_allclose(predicted(TRIAL, group="ID"), first + second, rtol=1e-7)


@pytest.mark.parametrize("steps", [{}, pytest.param({"dt": 0.05}, marks=pytest.mark.thorough)])
def test_rows_at_one_time_keep_their_order(steps):
    rows = ["0,0,0,1", "0,8,1,.", "0,0,0,1", "2,4,1,.", "2,0,0,1", "2,2,1,.", "3,0,0,1", "3,1,1,."]
    rows += ["4,0,0,1", "4,0,3,.", "4,0,0,1", "4,16,1,.", "5,0,0,1", "5,3,4,.", "5,0,0,1"]
    text = "\n".join(["TIME,AMT,EVID,DV", *rows])
    data, doses = pj.read_observations(io.StringIO(text)), pj.read_doses(io.StringIO(text), 1.0)
    problem = pj.Problem(decay, 0.5, (0, 5), 0.0, doses=doses)
    found = pj.solve(problem, noise=None, save_at=data.ts, **steps).ys[0]
    np.testing.assert_allclose(found, [0.5, 8.5, 12.5, 14.5, 15.5, 0.5, 16.5, 3.5])


@pytest.mark.thorough
def test_a_reset_ends_infusions_and_cancels_pending_doses():
    text = "time,amt,rate,addl,ii,evid,dv\n0,40,2,5,3,1,.\n4,.,.,.,.,0,1\n5,7,0,0,0,4,.\n9,,,,,0,1"
    right = [2 / RATE * (2 - fall([4, 1]).sum()), 7 * fall(4)]
    np.testing.assert_allclose(predicted(text), right, rtol=1e-7)


@pytest.mark.thorough
def test_a_lag_and_a_bioavailability_by_compartment_can_be_fitted():
    text = "TIME,AMT,CMT,SS,II,DV\n0,10,1,1,6,.\n1,5,2,0,0,.\n"

    def solved(x):
        doses = pj.read_doses(io.StringIO(text), {1: [x[0], 0], 2: [0, 1]}, lag={1: x[1]})
        problem = pj.Problem(decay, [0.0, 0], (0, 4), RATE, doses=doses)
        return pj.solve(problem, noise=None, method=pj.Tsit5(), save_at=[0.5, 4]).ys[0]

    def exact(x):
        depot = 10 * x[0] * jnp.exp(-RATE * (np.array([6.5, 4]) - x[1])) / (1 - fall(6))
        return jnp.stack([depot, np.array([0, 5 * fall(3)])], 1)

    x, change = np.array([0.8, 1.5]), np.array([1.0, 2])
    np.testing.assert_allclose(
        jax.jvp(solved, (x,), (change,)), jax.jvp(exact, (x,), (change,)), 1e-5, 1e-12
    )


@pytest.mark.thorough
def test_the_moxonidine_trial_matches_the_closed_form():
    path, (ka, k) = shared_file("reference/moxo.csv"), (1.5, 0.25)
    data, doses = pj.read_observations(path, group="ID"), pj.read_doses(path, [1, 0], group="ID")
    assert np.isfinite(data.values).sum() == 1006
    assert sum(np.isfinite(x.time.array).sum() for x in doses) == 142
    ts, places = np.unique(np.nan_to_num(data.ts), return_inverse=True)
    problem = pj.Problem(
        lambda t, y, _: [-ka * y[0], ka * y[0] - k * y[1]], [0.0, 0], (0, ts[-1]), doses=doses
    )
    ys = np.asarray(pj.solve(problem, noise=None, save_at=ts).ys[..., 1])
    found = np.take_along_axis(ys, places.reshape(len(ys), -1), 1)[np.isfinite(data.values[..., 0])]
    rows = pd.read_csv(path)
    last = rows.where(rows.EVID > 0).groupby(rows.ID).ffill()[rows.EVID == 0]
    since, every = rows.TIME[last.index] - last.TIME, np.where(last.SS, last.II, np.inf)
    slow, fast = (np.exp(-x * since) / -np.expm1(-x * every) for x in (k, ka))
    np.testing.assert_allclose(found, last.AMT * ka / (ka - k) * (slow - fast), 2e-5, 1e-7)


def contents(source, **options):
    doses = pj.read_doses(source(), 1.0, group="ID", **options)
    data = pj.read_observations(source(), group="ID", covariates="WT", **options)
    return [*jax.tree.leaves(doses), data.ts, data.values, data.covariates["WT"]]


@pytest.mark.parametrize(
    "change",
    [
        str.lower,
        lambda x: x.replace(",", "\t"),
        lambda x: x.replace(",", "  "),
        lambda x: x.replace(",.", ",").replace("\n", "\r\n"),
        lambda x: x.replace(",.", ",NA").replace(",", ";").replace(".", ","),
        lambda x: "Study 12\n# as exported\n#" + x.replace("3,0,50", "\n# second subject\n3,0,50"),
        lambda x: (
            "C," + x.replace("\n", "\n.,").replace(".,5,1", "C,3,12,9,,1,1,0,0,0,,M,0\n.,5,1")[:-2]
        ),
        lambda x: pd.read_csv(io.StringIO(x), na_values="."),
    ],
)
def test_records_as_people_save_them(change):
    changed = change(TRIAL)
    found = contents(lambda: io.StringIO(changed) if isinstance(changed, str) else changed)
    for own, right in zip(found, contents(lambda: io.StringIO(TRIAL)), strict=True):
        np.testing.assert_array_equal(own, right)


@pytest.mark.parametrize(
    ("text", "options", "count"),
    [
        ("time,rate,ss,dv\n0,5,1,0\n1,0,0,2\n", {}, 6),
        ("time,amt,level\n0,5,0\n1,0,2\n", {}, 4),
        ("time,amt,dv\n0,5,1\n1,5,2\n", {}, 4),
        ("time,amt,dv\n0,5,0\n1,0,2\n", {}, 1),
        ("time,mdv,dv\n0,1,0\n1,0,2\n", {}, 1),
        ("time,amt,evid,conc,wt\n0,5,1,0,70\n1,0,0,2,70\n", {}, 2),
        (TRIAL, {"group": "ID", "columns": "AMT"}, 4),
        (TRIAL, {"group": "ID", "columns": "DV", "where": {"EVID": 1}}, 3),
        (TRIAL, {"group": "ID", "columns": "DV", "where": {"MDV": [0, 1]}}, 10),
        (TRIAL, {"group": "ID", "columns": "DV", "where": {"SEX": "M"}}, 2),
    ],
)
def test_rows_are_dropped_only_from_plain_records_and_never_if_chosen(text, options, count):
    assert np.isfinite(pj.read_observations(io.StringIO(text), **options).values).sum() == count


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("3,6,.,.,2", "3,6,.,.,101", "line 9, column 'EVID': '101' is not supported"),
        ("0,8,1,61", "0,8,3,61", "line 10, column 'SS': '3' is not supported"),
        ("0,8,1,61", "0,.,1,61", "line 10, column 'SS'.*Give II"),
        ("50,10", "50,-2", "line 7, column 'RATE': -2 leaves the duration to the model"),
        ("50,10", "0,10", "line 7, column 'RATE'.*for ever"),
        ("50,10", "50 mg,10", "line 7, column 'AMT': '50 mg' is not a number"),
        ("7,0,100", "7,0,.", "line 2, column 'AMT'"),
        ("1,2,12", "1,2,0", "line 2, column 'ADDL'.*Give II"),
        ("3,10,20", "3,0,20", "line 10, column 'TIME'.*goes back in time"),
        ("AMT", "DOSE", "no column AMT"),
    ],
)
def test_a_code_that_is_not_supported_is_refused_with_its_row(old, new, message):
    with pytest.raises(ValueError, match=message):
        pj.read_doses(io.StringIO(TRIAL.replace(old, new)), 1.0, group="ID")


def test_doses_cannot_reach_the_wrong_subject_or_compartment_or_be_lost():
    two = "TIME,AMT,CMT\n0,1,1\n1,1,central\n"
    with pytest.raises(ValueError, match="Give `group='ID'`"):
        pj.read_doses(io.StringIO(TRIAL), 1.0)
    with pytest.raises(ValueError, match="Give `into` as a dict"):
        pj.read_doses(io.StringIO(two), [1, 0])
    with pytest.raises(ValueError, match="doses whose CMT is 'central'"):
        pj.read_doses(io.StringIO(two), {1: [1, 0]})
    doses = pj.read_doses(io.StringIO(TRIAL), 1.0, group="ID")
    with pytest.raises(ValueError, match="t = 0 lies outside the span"):
        pj.solve(pj.Problem(decay, 0.0, (2, 30), RATE, doses=doses), noise=None)

    data = pj.Observations([[2], [2], [2]], [[1], [1], [1]], groups=[5, 9, 7])
    parts = {"k": dist.LogNormal()}, lambda y, p: dist.Normal(y), data
    with pytest.raises(ValueError, match=r"members=data\.groups"):
        pj.InverseProblem(lambda p: pj.Problem(decay, 0.0, (0, 2), p["k"], doses=doses), *parts)
    doses = pj.read_doses(io.StringIO(TRIAL), 1.0, group="ID", members=data.groups)
    levels = pj.solve(pj.Problem(decay, 0.0, (0, 2), 0.0, doses=doses), noise=None, dt=1.0).ys
    assert levels[:, -1].tolist() == [10, 0, 100]


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("61,M,2.5", "61,F,2.5", "line 8, column 'SEX'.*as numbers"),
        ("80,M", ".,M", "line 12.*no value"),
    ],
)
def test_a_covariate_needs_one_value_a_subject(old, new, message):
    with pytest.raises(ValueError, match=message):
        pj.read_observations(
            io.StringIO(TRIAL.replace(old, new)), group="ID", covariates=["WT", "SEX"]
        )


def test_dates_need_the_measurements_origin():
    text = "date,amt,dv\n2024-03-01 08:00,10,.\n2024-03-01 20:00,.,4.5\n2024-03-02 08:00,10,.\n"
    data = pj.read_observations(io.StringIO(text))
    with pytest.raises(ValueError, match=r"origin=data\.origin"):
        pj.read_doses(io.StringIO(text), 1.0)
    (doses,) = pj.read_doses(io.StringIO(text), 1.0, origin=data.origin)
    assert data.ts.tolist() == [0.5] and doses.time.tolist() == [0, 1]


def test_infusions_under_a_bioavailability_keep_their_rate_or_their_duration():
    text = "ID,TIME,AMT,RATE,TINF\n1,0,400,10,.\n2,0,400,.,40\n3,0,400,-1,.\n4,0,400,-2,.\n"

    def given(x):
        options = {"bioavailability": x[0], "rate": x[1], "duration": x[2]}
        doses = pj.read_doses(io.StringIO(text), 1.0, group="ID", **options)
        problem = pj.Problem(decay, 0.0, (0, 100), 0.0, doses=doses)
        return pj.solve(problem, noise=None, method=pj.Heun(), save_at=[10, 100]).ys

    def exact(x):
        return jnp.stack(
            [jnp.array([100, 100 * x[0], 10 * x[1], 4000 * x[0] / x[2]]), jnp.full(4, 400 * x[0])],
            1,
        )

    point = (np.array([0.5, 8, 25]),), (np.array([1.0, 2, 3]),)
    np.testing.assert_allclose(jax.jvp(given, *point), jax.jvp(exact, *point), 1e-9, 1e-9)


@pytest.mark.thorough
def test_steady_doses_add_up_and_a_constant_infusion_ends_with_its_row():
    text = "ID,TIME,AMT,RATE,II,SS,DV\n1,0,10,0,24,1,.\n1,12,5,0,24,2,.\n1,20,,,,,1\n"
    text += "2,0,0,3,0,1,.\n2,20,,,,,1"
    right = [(10 * fall(20) + 5 * fall(8)) / (1 - fall(24)), 3 / RATE * fall(20)]
    np.testing.assert_allclose(predicted(text, group="ID"), right, rtol=1e-6)


@pytest.mark.thorough
def test_nonmems_own_regimens():
    table = pd.read_csv(shared_file("reference/nmtest.csv"))

    def doses_of(rows):
        first = rows.groupby("id", sort=False).first()
        names = {"lag": "lagt", "bioavailability": "bioav", "rate": "rat2", "duration": "dur2"}
        options = {k: {2: pj.PerMember(first[x].to_numpy())} for k, x in names.items()}
        return pj.read_doses(rows, {1: [1, 0], 2: [0, 1]}, group="id", **options)

    undefined = table.id[(table.ss > 0) & (table.lagt > table.ii)].unique()
    for subject in undefined:
        with pytest.raises(ValueError, match=r"row \d+, column 'SS': the lag"):
            doses_of(table[table.id == subject])
    table = table[~table.id.isin(undefined)]
    data = pj.read_observations(table, group="id", columns="cp")
    assert len(data.groups) == 42 and undefined.min() > 100
    ts, places = np.unique(np.nan_to_num(data.ts), return_inverse=True)
    problem = pj.Problem(
        lambda t, y, _: [-1.5 * y[0], 1.5 * y[0] - 1.1 / 20 * y[1]],
        [0.0, 0],
        (0, 130),
        doses=doses_of(table),
    )
    ys = np.asarray(pj.solve(problem, noise=None, save_at=ts).ys[..., 1])
    found, right = 50 * np.take_along_axis(ys, places.reshape(42, -1), 1), data.values[..., 0]
    assert np.nanmax(abs(found - right) / np.nanmax(right, 1, keepdims=True)) < 1e-3

"""The columns of a trial's records: endpoints, censoring, covariates, occasions and clocks."""

import io
import pickle

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import probint_jax as pj

NAN = np.nan


def read(*rows, **options):
    return pj.read_observations(io.StringIO("\n".join(rows)), **options)


def doses_of(*rows, **options):
    """The times and amounts of one subject's doses, and the times of its resets."""
    doses = pj.read_doses(io.StringIO("\n".join(rows)), 1.0, **options)
    given = sorted(
        (t, u) for x in doses if not x.resets for t, u in zip(x.time, x.units, strict=True)
    )
    return given, [t for x in doses if x.resets for t in x.time]


@pytest.mark.parametrize("column", ["DVID", "CMT", "ytype"])
def test_endpoints_become_columns(column):
    rows = f"ID,TIME,AMT,{column},DV", "1,0,80,1,.", "1,12,.,3,61", "1,12,.,2,7.4", "1,36,.,2,3.9"
    data = read(*rows, group="ID")
    assert data.names == ("2", "3")
    assert_array_equal(data.values, [[[7.4, 61], [3.9, NAN]]])
    assert_array_equal(read(*rows, columns="DV").values, data.values[0])
    assert read(*rows, columns=[3]).values.tolist() == [[61]]
    assert read(*rows, where={column: 2}).names == ("DV",)


def test_censoring_by_each_convention():
    data = read("t,DV,CENS,LIMIT", "0,6,0,0", "1,0.5,1,0.1", "2,90,-1,.", "3,0.5,1,.")
    assert data.names == ("DV",) and data.censored.ravel().tolist() == [0, 1, -1, 1]
    assert_array_equal(data.limits.ravel(), [NAN, 0.1, NAN, NAN])
    assert "3 censored" in repr(pickle.loads(pickle.dumps(data)))
    data = read("t,conc,BLQ,LLOQ", "0,6,no,0.5", "1,<LOQ,yes,0.5", "2,0,yes,0.25")
    assert data.values.ravel().tolist() == [6, 0.5, 0.25] and data.censored.sum() == 2
    assert not read("t,DV,CENS", "0,0.5,1", columns=["DV", "CENS"]).censored.any()


def test_censoring_given_as_arrays_is_sorted_and_checked():
    assert pj.Observations([2, 1], [5, 6], censored=[1, 0]).censored.tolist() == [[0], [1]]
    for options in {"censored": [2, 0]}, {"censored": [1]}, {"censored": [1, 0], "limits": [7, 7]}:
        with pytest.raises(ValueError, match="censored"):
            pj.Observations([2, 1], [5, 6], **options)


@pytest.mark.parametrize(
    ("carry", "right"),
    [
        (None, [70, 70, 60, 60, 60]),
        ("last", [70, 70, 70, 60, 60]),
        ("linear", [70, 70, 65, 60, 60]),
    ],
)
def test_a_covariate_that_changes_is_carried_between_rows(carry, right):
    rows = "ID,TIME,AMT,DV,WT", "1,0,5,.,70", "1,2,.,1,70", "1,3,.,1,.", "1,6,.,1,60", "2,1,5,.,80"
    weight = read(*rows, group="ID", covariates="WT", carry=carry).covariates["WT"]
    assert_allclose(weight(np.tile([0.0, 2, 4, 6, 9], (2, 1))), [right, [80] * 5])


def test_outside_dosing_records_the_last_value_holds():
    assert read("t,y,pH", "0,1,7", "2,1,6", covariates="pH").covariates["pH"](1.0) == 7


@pytest.mark.parametrize(
    "rows",
    [
        ("OCC,TIME,AMT,DV", "1,0,25,.", "1,24,.,0.3", "2,0,50,.", "2,2,.,8.3"),
        ("EVID,TIME,AMT,DV", "1,0,25,.", "0,24,.,0.3", "4,0,50,.", "0,2,.,8.3"),
        ("OCC,TIME,AMT,DV", "1,0,25,.", "2,0,50,.", "1,24,.,0.3", "2,2,.,8.3"),
    ],
)
def test_periods_follow_each_other_after_a_washout(rows):
    given, resets = doses_of(*rows)
    (_, (second, _)), ts = given, read(*rows).ts
    assert [amount for _, amount in given] == [25, 50] and ts.tolist() == [24, second + 2]
    assert 24 < resets[0] <= second


def test_occasions_on_one_clock_are_left_alone_and_may_be_groups():
    rows = "ID,OCC,TIME,AMT,DV", "7,1,0,25,.", "7,1,24,.,0.3", "7,2,24,50,.", "7,2,26,.,8.3"
    assert doses_of(*rows) == ([(0, 25), (24, 50)], [])
    assert read(*rows, group=["ID", "OCC"]).groups == ((7, 1), (7, 2))
    assert pj.read_doses(io.StringIO("\n".join(rows)), 1.0, group=["ID", "OCC"])[0].groups == (
        (7, 1),
        (7, 2),
    )


@pytest.mark.parametrize(
    ("name", "first", "second", "times"),
    [
        ("DAT2", "1", "2", ("8", "9.5")),
        ("DAT1", "01/02/2024", "02/02/2024", ("08:00", "09:30")),
        ("DAT3", "2024-01-02", "2024-02-02", ("08:00", "09:30")),
        ("DATE", "2/29/24", "3/1/24", ("8:00 AM", "9:30 AM")),
        ("DATE", "2/29/24", "3/1/24", ("12:15 PM", "1:45 PM")),
    ],
)
def test_clock_times_and_days_count_in_hours(name, first, second, times):
    rows = (
        f"{name},TIME,AMT,ADDL,II,DV",
        f"{first},{times[0]},10,1,6:30,.",
        f"{second},{times[1]},.,.,.,5",
    )
    assert read(*rows).ts.tolist() == [25.5] and doses_of(*rows)[0] == [(0, 10), (6.5, 10)]


def test_a_date_beside_elapsed_times_adds_nothing():
    assert read("DATE,TIME,AMT,DV", "2024-03-01,0,10,.", "2024-03-03,48,.,5").ts.tolist() == [48]
    assert read("date,time,y", "2024-03-01,06:00,1", "2024-03-02,18:00,5").ts.tolist() == [0, 1.5]


@pytest.mark.parametrize(
    ("rows", "message"),
    [
        (("TIME,AMT,DV,BLQ", "0,5,.,0", "1,.,0,1"), "line 3.*no limit.*LLOQ"),
        (("t,a,b,CENS", "1,1,1,1"), "line 2.*any of the columns"),
        (("t,DV,CENS", "1,1,2"), "line 2, column 'CENS'"),
        (("t,DV,CENS,LIMIT", "1,1,1,3"), "line 2.*other side"),
        (("TIME,AMT,DV,DVID,CMT", "0,5,.,1,1", "1,.,2,1,2", "2,.,2,1,3"), "line 4, column 'CMT'"),
        (("TIME,AMT,DV,L2", "0,5,.,0", "1,.,2,1"), "line 3, column 'L2'.*not supported"),
        (("TIME,AMT,DV", "0,5,.", "9,.,2", "0,5,.", "2,.,1"), "line 4.*goes back.*OCC"),
        (("TIME,AMT,DV", "22:00,5,.", "06:00,.,2"), "line 3.*DATE"),
        (("DATE,TIME,AMT,DV", "2024-03-01,8,5,.", "2024-03-02,9,.,2"), "line 3.*may or may not"),
        (("ID,TIME,AMT,DV", "1,0,5,.", "2,1,.,2"), "line 3.*group='ID'"),
    ],
)
def test_what_cannot_be_honoured_is_refused_with_its_line(rows, message):
    with pytest.raises(ValueError, match=message):
        read(*rows)


def test_periods_of_plain_measurements_are_not_pooled():
    with pytest.raises(ValueError, match=r"group=\['ID', 'OCC'\]"):
        read("ID,OCC,t,y", "1,1,0,5", "1,1,2,3", "1,2,0,9", "1,2,2,6", group="ID", columns="y")


def test_a_compartment_turned_off_and_hours_beside_dates_are_refused():
    with pytest.raises(ValueError, match=r"line 3, column 'CMT'.*turns a compartment off"):
        doses_of("TIME,AMT,EVID,CMT", "0,100,1,1", "2,.,2,-1")
    with pytest.raises(ValueError, match=r"line 2, column 'II'.*hours"):
        doses_of("TIME,AMT,ADDL,II", "2024-03-01 08:00,10,3,12", origin="2024-03-01")

import copy
import dataclasses
import pickle

import numpy as np
import pytest
from numpy.testing import assert_array_equal

from probint_jax.data.observations import Observations


def test_rows_are_sorted_stably_by_time():
    data = Observations([2, 1] * 20, np.arange(40))
    assert_array_equal(data.ts, [1] * 20 + [2] * 20)
    assert_array_equal(data.values[:, 0], [*range(1, 40, 2), *range(0, 40, 2)])
    assert data.ts.dtype == data.values.dtype == np.float64


def test_names():
    assert Observations([0], [[1, 2]]).names == ("y0", "y1")
    assert Observations([0], [[1, 2]], ["a", "b"]).names == ("a", "b")
    assert Observations([0], [1], "prey").names == ("prey",)


@pytest.mark.parametrize(
    "values",
    [
        [1, None],
        [1, np.nan],
        [1, np.ma.masked],
        [[1], [np.ma.masked]],
        np.ma.masked_equal([1, -999], -999),
        np.ma.masked_invalid([1, np.inf]),
        [np.ma.array([1]), np.ma.array([2], mask=True)],
    ],
)
def test_gaps_become_nan(values):
    assert_array_equal(Observations([0, 1], values).values, [[1], [np.nan]])


def test_is_frozen_and_independent_of_its_input():
    values = np.ones(2)
    data = Observations([0, 1], values)
    values[0] = 5
    with pytest.raises(dataclasses.FrozenInstanceError):
        data.ts = values
    for same in (data, copy.deepcopy(data), pickle.loads(pickle.dumps(data))):
        assert_array_equal(same.values, [[1], [1]])
        assert not same.values.flags.writeable and not same.ts.flags.writeable


def test_repr():
    assert repr(Observations([0, 2.5], [1, None], "prey")) == (
        "Observations(2 times in [0, 2.5], names=('prey',), 1 of 2 values missing)"
    )


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (([], []), "not empty"),
        (([[0, 1]], [1, 2]), "one-dimensional"),
        (([0, None], [1, 2]), r"ts\[1\] is nan"),
        (([0, np.inf], [1, 2]), r"ts\[1\] is inf"),
        ((np.array(["2021-02-27"], "datetime64[ns]"), [1]), "read_observations"),
        (([0, 1], [1, 2, 3]), r"shape \(3,\)"),
        (([0, 1, 2], np.ones((2, 3))), "Transpose"),
        (([0], np.ones((1, 0))), "shape"),
        (([0, 1], [[1, 2], [3]]), "rectangular"),
        (([0], [1j]), "real numbers"),
        (([0], ["1.026"]), "read_observations"),
        (([0, 1], [1, -np.inf]), "infinite in row 1"),
        (([0], [[1, 2]], "ab"), "one string a column"),
        (([0], [[1, 2]], ["a", "a"]), "repeats"),
        (([0], [[1, 2]], {"a", "b"}), "no order"),
    ],
)
def test_bad_input_is_explained(arguments, message):
    with pytest.raises(ValueError, match=message):
        Observations(*arguments)

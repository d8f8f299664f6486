"""Sweep files as people save them."""

import numpy as np
import openpyxl
import pytest

from probint_jax.data.sweeps import read_sweep

NAMES = ["k", "K", "b", "args[0,1]"]


def read(folder, text, encoding="utf-8"):
    (folder / "s.csv").write_bytes(text.encode(encoding))
    return {name: x.tolist() for name, x in read_sweep(folder / "s.csv", NAMES).items()}


@pytest.mark.parametrize(
    "text",
    [
        "k,b\n1.5,2\n0.125,4000\n",
        "k;b\r\n1,5;2\r\n0,125;4000\r\n",
        "sep=;\nk;b;\n1,5;2;\n0,125;4.000;\n",
        "Values of k for the second trial\n\nk\tb\n1.5\t2\n\n\t\n0.125\t4e3\n\n",
        '\ufeff"","k","b"\n"a","1,5","2"\n"b","0,125","4000"',
        ",k, b\n0, 1.5, +2\n1,.125,4000\n",
        "# A remark\nk   b\n1.5 2\n0.125   4000\n",
    ],
)
def test_every_form_gives_the_clean_result(tmp_path, text):
    assert read(tmp_path, text) == {"k": [1.5, 0.125], "b": [2, 4000]}


@pytest.mark.parametrize(
    ("text", "right"),
    [
        ("k\n1,5\n2\n", {"k": [1.5, 2]}),
        ("k,\n1.5,\n2,\n", {"k": [1.5, 2]}),
        ("k;K\n1.026;2.500\n", {"k": [1.026], "K": [2.5]}),
        ("args[0,1]\tk\n1\t2\n", {"args[0,1]": [1], "k": [2]}),
    ],
)
def test_single_columns_points_and_odd_names(tmp_path, text, right):
    assert read(tmp_path, text) == right


def test_a_long_sweep_keeps_every_digit(tmp_path):
    values = np.random.default_rng(0).normal(size=(3000, 2)).tolist()
    found = read(tmp_path, "k,b\n" + "\n".join(f"{a!r},{b!r}" for a, b in values), "utf-16")
    assert np.array_equal(np.transpose([*found.values()]), values)


def test_a_column_of_remarks_is_left_out_with_a_warning(tmp_path):
    with pytest.warns(UserWarning, match="'note' holds no numbers"):
        assert read(tmp_path, "k,note\n1,checked\n2,\n") == {"k": [1, 2]}


def test_a_workbook(tmp_path):
    book = openpyxl.Workbook()
    for row in ["A title"], [], ["k"], [1.026], [2]:
        book.active.append(row)
    book.save(tmp_path / "s.xlsx")
    assert read_sweep(tmp_path / "s.xlsx", NAMES)["k"].tolist() == [1.026, 2]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("k;b\n1,026;2\n", "line 2, column 'k': '1,026' is ambiguous"),
        ("k,b\n1,5,2\n", "line 2 has 3 cells"),
        ("k,b\n1,\n2,3\n", "line 2, column 'b'.*Every member needs a value"),
        ("k,b\n1,inf\n", "not a finite number"),
        ("k,k\n1,2\n", "2 columns named 'k'"),
        ("rate,start\n1,2\n", "any of the names 'k', 'K'.*'rate', 'start'"),
        ("k,b\n", "no rows"),
    ],
)
def test_what_is_unclear_is_named(tmp_path, text, message):
    with pytest.raises(ValueError, match=message) as caught:
        read(tmp_path, text)
    assert "=`" not in str(caught.value)

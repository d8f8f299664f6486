import bz2
import datetime
import gzip
import io
import lzma
import zipfile
from pathlib import Path

import numpy as np
import openpyxl
import pandas as pd
import pytest
from numpy.testing import assert_array_equal

from probint_jax.data.reading import read_observations, sources

SAMPLES = Path(__file__).parents[3] / "shared" / "observations"
CLEAN = "t,prey,predator\n0,12.5,3\n1,18.25,4.5\n2,1026,\n"
VALUES = [[12.5, 3], [18.25, 4.5], [1026, np.nan]]
BOTH = {"time": "t", "columns": ["prey", "predator"]}
LONG = {"variable": "kind", "value": "y"}
PETAB = "observableId\tsimulationConditionId\tmeasurement\ttime\na\tpond\t1.026\t0\na\tlake\t2\t0\n"


@pytest.fixture
def read(tmp_path):
    def read(content, **options):
        path = tmp_path / "data.csv"
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return read_observations(path, **options)

    return read


def assert_clean(data):
    assert_array_equal(data.ts, [0, 1, 2])
    assert_array_equal(data.values, VALUES)
    assert data.names == ("prey", "predator")


def timed(*times):
    return "t;y\n" + "".join(f"{time};1\n" for time in times)


@pytest.mark.skipif(not SAMPLES.is_dir(), reason="the shared sample files are absent")
def test_samples():
    errors = {"ambiguous_dates": "day_first=", "bad_cell": "line 3, column 'predator': '<LOQ'"}
    for path in SAMPLES.glob("*.[ct][sx][vt]"):
        if path.stem in errors:
            with pytest.raises(ValueError, match=errors[path.stem]):
                read_observations(path, **BOTH)
        else:
            data = read_observations(path, **BOTH)
            assert_array_equal(data.ts, [0, 1, 2, 4, 7], path.name)
            assert_array_equal(data.values, [*VALUES, [31, 9.75], [22.5, 14]], path.name)


@pytest.mark.parametrize(
    "content",
    [
        *(CLEAN.encode(name) for name in ("utf-8-sig", "utf-16", "utf-16-be", "utf-32")),
        *(CLEAN.replace("\n", end) for end in ("\r\n", "\r", "\r\r\n", "\n\n", ",\n", "\n,,\n")),
        *(CLEAN.replace(",", mark) for mark in (";", "\t", "|", " , ")),
        *(CLEAN.replace("1026,", f"1026,{mark}") for mark in ("NA", "n/a", ".", "#N/A", "–")),
        *(CLEAN.replace("1026", text) for text in ('"1,026"', "1 026", "1'026", "1.026D+03")),
        f"Подсчёт\n{CLEAN}".encode("cp1251"),
        f'Counts over time, 5" net\nt,weekly\nsep=,\n\n{CLEAN}# the end\n',
        CLEAN.replace("t,prey,", "\u200bT , prey\u00a0,"),
        CLEAN.replace("12.5", "１２．５"),
        "t;prey;predator\n0;12,5;3\n1;18,25;4,5\n2;1.026;\n",
        "t;prey;predator\n0;12,5;3\n1;18,25;4.5\n2;1.026;\n",
        "# at time t\n# t prey predator\n0  12.5 3\n1 18.25\t4.5\n2 1026 nan\n",
        '"prey" "predator" "t"\n"1" 12.5 3 0\n"2" 18.25 4.5 1\n"3" 1026 NA 2\n',
        ',t,prey,predator,note\n0,2,1026,,"torn,\nmended"\n1,0,12.5,3,\n2,1,18.25,4.5,\n',
        'id,t,prey,predator\n#1,0,12.5,3\n#2,1,18.25,4.5\n#3,2,"1,026",\n',
    ],
)
@pytest.mark.parametrize("options", [BOTH, {}], ids=["named", "default"])
def test_untidy_files_read_as_the_clean_one(read, content, options):
    assert_clean(read(content, **options))


@pytest.mark.parametrize(
    ("times", "expected"),
    [
        (("2021-03-01", "2021/2/27"), [0, 2]),
        (("27/02/2021", "01/03/2021"), [0, 2]),
        (("2/27/21", "3/1/21"), [0, 2]),
        (("27.02.21", "1.3.21"), [0, 2]),
        (("Sat, February 27th, 2021", "01-Mar-21"), [0, 2]),
        (("20210227", "20210301"), [0, 2]),
        (("2021-02", "Mar 2021"), [0, 28]),
        (("2/27/2021 12:00 AM", "2/27/2021 6:00:00 PM"), [0, 0.75]),
        (("2021-03-28T01:00+01:00", "2021-03-28T12:00:00.0Z"), [0, 0.5]),
        (("1900", "1901,5"), [1900, 1901.5]),
    ],
)
def test_times(read, times, expected):
    assert_array_equal(read(timed(*times)).ts, expected)


@pytest.mark.parametrize(
    ("content", "message", "options", "rows"),
    [
        (timed("1/2/2021", "2/2/2021"), "line 2.*day_first=", {"day_first": True}, [0, 1]),
        (timed("1/2/2021", "2/2/2021"), "line 2.*day_first=", {"day_first": False}, [0, 31]),
        (timed("21/02/27", "21/02/28"), "date_format=", {"date_format": "%y/%m/%d"}, [0, 1]),
        (timed("06:00", "18:00"), "line 2.*date_format=", {"date_format": "%H:%M"}, [0, 0.5]),
        ("t;y\n1.026;1\n", "line 2, column 't'.*decimal=", {"decimal": ","}, [1026]),
        ('t,y\n"1,026",1\n', "line 2, column 't'.*decimal=", {"decimal": ","}, [1.026]),
        ("t,y\n0,ND\n1,2\n", "line 2, column 'y'.*missing=", {"missing": "nd"}, [0, 1]),
        ("t,заяц\n0,1\n".encode("cp1251"), "encoding=", {"encoding": "cp1251"}, [0]),
        ("t:y\n0:1\n", "separator=", {"separator": ":"}, [0]),
        ("week,y\n3,1\n", "'week', 'y'.*time=", {"time": "week"}, [3]),
        ("date,t,y\n2021-02-27,3,1\n", "time=", {"time": "t"}, [3]),
        ("t,kind,y\n0,a,1\n0,b,2\n1,a,3\n", "variable='kind'", LONG, [0, 1]),
        (PETAB, "line 3.*where=", {"where": {"simulationConditionId": "pond"}}, [0]),
    ],
)
def test_an_ambiguity_names_the_option_that_settles_it(read, content, message, options, rows):
    with pytest.raises(ValueError, match=message):
        read(content)
    assert_array_equal(read(content, **options).ts, rows)


@pytest.mark.parametrize(
    ("content", "options", "message"),
    [
        ("", {}, "empty"),
        ("t,y\n", {}, "no rows"),
        (b"PK\x03\x04", {}, "read_excel"),
        (b"t,y\n0,\xff", {"encoding": "utf-8"}, "line 2 is not valid"),
        ("t,y\n1,12,5\n2,18,25\n", {}, "line 2 has 3 cells"),
        (CLEAN.replace("1026", "1,026"), {}, "line 4 has 4 cells"),
        ("t a b\n0 1 2\n1 3\n", {}, "line 3 has 2 cells"),
        (CLEAN.replace("1026,", "1026"), {}, "line 4 has 2 cells"),
        ("t,prey,predator,\n0,12.5,3,\n1,18.25,4.5,\n2,1026,,7\n", {}, "line 4: column 4"),
        ('t,y,note\n0,1,"\n1,2,"\n', {}, "line 2 opens a quotation"),
        (CLEAN + CLEAN, {}, "line 5 repeats the header"),
        ("t,prey\n0,1\n" + CLEAN, BOTH, "line 2 looks like data"),
        (CLEAN + "Total,9,9\n", {}, "line 5, column 't': 'Total'"),
        (CLEAN + "#N/A,9,9\n", {}, "line 5.*no time"),
        ("t,y,y\n0,1,2\n", {}, "2 columns named 'y'"),
        ("t;y\n0;1,5\n1;2.5\n", {}, "line 3.*',' as the decimal mark"),
        ("t;a;b\n0.5;1,5;1.026\n", {}, "column 'b'.*ambiguous"),
        ("t,y\n0,1.5\n", {"decimal": ","}, "line 2.*',' as the decimal mark"),
        *((f"t,y\n0,{text}\n", {}, "line 2, column 'y'") for text in ("12%", "1e999", "10²")),
        (timed("13/01/2021", "01/14/2021"), {}, "line 3.*order"),
        (timed("2021-13-01"), {}, "line 2"),
        (timed("31.01.68", "31.01.69"), {}, "two-digit year"),
        (timed("2021-02-27 00:00Z", "2021-02-28"), {}, "time zone"),
        (timed("2021-02-27"), {"origin": "01/02/2021"}, "`origin` is"),
        (CLEAN, {"origin": "2021-02-27"}, "does not apply"),
        (CLEAN, {"columns": "wolf"}, "no column 'wolf'.*'predator'"),
        (CLEAN, {"variable": "prey"}, "both"),
        (CLEAN, {"where": {"prey": 5}}, "no row has 5"),
        ("t,kind,y\n0,S,1\n0,s,2\n", LONG, "line 3.*resembles 'S'"),
        ("t,kind,y\n0,a,1\n1,,2\n", LONG, "line 3, column 'kind'"),
    ],
)
def test_errors(read, content, options, message):
    with pytest.raises(ValueError, match=message):
        read(content, **options)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (CLEAN.replace("\n", "\nd,1/l,1/l\n", 1), "line 2 has no time"),
        (CLEAN + "Source: the pond\n", "line 5 has no time"),
        (CLEAN + "#3,4,5\n", "line 5: skipped as a comment"),
        ("t prey predator\n1 0 12.5 3\n2 1 18.25 4.5\n3 2 1026 NA\n", "one name fewer"),
    ],
)
def test_nothing_is_skipped_in_silence(read, content, message):
    with pytest.warns(UserWarning, match=message) as caught:
        assert_clean(read(content))
    assert caught[0].filename == __file__


def test_numbers_as_missing_marks(read):
    with pytest.raises(ValueError, match=r"line 2.*missing=\[-999\]"):
        read("t;y\n0;-999,0\n")
    assert read("t;y\n0;-999,0\n", missing=[]).values == -999
    assert read("t,y\n0,-99\n1,-70\n").values.ravel().tolist() == [-99, -70]
    data = read("t;y\n0;-999,0\n1;0\n", missing=[-999, 0])
    assert np.isnan(data.values).all() and data.ts[0] == 0


@pytest.mark.parametrize("origin", ["2021-02-20", datetime.date(2021, 2, 20)])
def test_origin(read, origin):
    assert read(timed("27 Feb 2021"), origin=origin).ts[0] == 7


def test_exact_case_tells_names_apart(read):
    for content, options in [("t,S,s\n0,1,2\n", {}), ("t,kind,y\n0,S,1\n0,s,2\n", LONG)]:
        assert_array_equal(read(content, columns=["s", "S"], **options).values, [[2, 1]])


def test_long_tables_keep_replicates(read):
    data = read("t,kind,y\n1,b,4\n0,a,1\n0,a,2\n0,b,3\n", **LONG)
    assert data.names == ("b", "a")
    assert_array_equal(data.ts, [0, 0, 1])
    assert_array_equal(data.values, [[3, 1], [np.nan, 2], [4, np.nan]])


@pytest.mark.parametrize("label", ["Prey", "pery", "*prey*"])
def test_stray_spellings_in_long_tables_are_refused(read, label):
    text = f"t,kind,y\n0,prey,1\n1,{label},2\n2,prey,3\n"
    with pytest.raises(ValueError, match=r"line 3.*resembles 'prey'.*where="):
        read(text, columns="prey", **LONG)
    assert read(text, where={"kind": ["prey"]}, **LONG).ts.tolist() == [0, 2]


def test_where_compares_numbers_by_value(read):
    data = read("t,dose,y\n0,1.0,5\n0,2.0,6\n", where={"dose": 2})
    assert data.names == ("y",) and data.values.tolist() == [[6]]


def test_the_time_column_may_carry_a_unit(read):
    for name in "Time (h)", "t[s]":
        assert_clean(read(name + CLEAN[1:]))
    assert_clean(read("Age (days)" + CLEAN[1:], time="age"))
    with pytest.raises(ValueError, match="Say which holds the times"):
        read("time (h),time (min),y\n1,60,2\n")
    with pytest.raises(ValueError, match=r"column 'Time': '0.5,2.5,3'.*time="):
        read("Time point,y,z\n0.5,2.5,3\n")


def test_dataframes():
    frame = pd.DataFrame(VALUES, columns=["prey", "predator"])
    dates = pd.date_range("2021-02-27", periods=3, tz="UTC")
    for variant in (
        frame.assign(t=[0, 1, 2], note="x"),
        frame.assign(t=[0, 1, 2]).convert_dtypes().set_index("t"),
        frame.assign(t=[0, 1, 2]).astype(str).set_axis([7, 7, 7]),
        frame.assign(date=dates.date),
        frame.assign(t=dates - dates[0]),
        frame.set_index(dates),
    ):
        before = variant.copy()
        assert_clean(read_observations(variant))
        pd.testing.assert_frame_equal(variant, before)
    assert_clean(read_observations(frame.assign(t=[0, 1, 2]), decimal=","))
    with pytest.raises(ValueError, match="row 1, column 'y': '<LOQ'"):
        read_observations(pd.DataFrame({"t": [0, 1], "y": [1, "<LOQ"]}))


@pytest.mark.parametrize(
    ("content", "options", "message"),
    [
        ("0,1.0,3\n1,2.0,4\n2,5,6\n", {"time": 0}, "Add a header"),
        ("date,y\n202011,1\n202012,2\n202101,3\n", {}, "month or a week.*date_format="),
        ("week,y\n2020-10,1\n2020-11,2\n", {"time": "week"}, "may be a week.*date_format="),
        ("t,who,y\n0,a,1\n0,b,2\n1,a,3\n", {}, "group='who'"),
        ("t,who,y\n0,a,1\n0,,2\n", {"group": "who"}, "line 3.*no group"),
        (gzip.compress(CLEAN.encode(), mtime=0)[:-9], {}, "damaged"),
        (CLEAN, {"sheet": "first"}, "not a workbook"),
    ],
)
def test_what_cannot_be_told_is_refused(read, content, options, message):
    with pytest.raises(ValueError, match=message):
        read(content, **options)


def test_months_and_weeks_once_their_layout_is_given(read):
    assert read(timed(202011, 202012, 202101), date_format="%Y%m").ts.tolist() == [0, 30, 61]
    assert read(timed("2020-53", "2021-01"), date_format="%G-%V").ts.tolist() == [0, 7]


def test_dates_as_rs_row_names(read):
    data = read('## flu\n## in a school\n"B" "day"\n"1978-01-22" 1 1\n"1978-01-23" 6 2\n')
    assert (data.ts.tolist(), data.values.tolist()) == ([1, 2], [[1], [6]])


def test_a_note_that_starts_with_a_number_is_no_measurement(read):
    assert read('t,y,note\n0,1,"62 ℃, rinsed"\n1,2,\n').names == ("y",)


SUBJECTS = "Subject,t,y\n7,0,1\n7,2,2\n3,1,5\n3,0,4\n3,3,6\n"


def test_subjects_are_kept_apart_or_named(read):
    data = read(SUBJECTS, group="subject")
    assert (data.groups, data.names) == ((7, 3), ("y",))
    assert_array_equal(data.ts, [[0, 2, np.nan], [0, 1, 3]])
    assert_array_equal(data.values[..., 0], [[1, 2, np.nan], [4, 5, 6]])
    with pytest.raises(ValueError, match=r"line 4.*another series.*group='Subject'"):
        read(SUBJECTS, columns="y")
    assert read(SUBJECTS, columns="y", group=[]).ts.tolist() == [0, 0, 1, 2, 3]
    assert read(SUBJECTS + "9,0,1\n", group="Subject", where={"Subject": [9, 7]}).groups == (7, 9)
    assert read(PETAB, group="simulationConditionId").values.ravel().tolist() == [1.026, 2]


def test_the_origin_is_kept_or_is_a_number(read):
    assert read(timed("27 Feb 2021")).origin == datetime.datetime(2021, 2, 27)
    assert read(timed(1900, 1903), origin=1900).ts.tolist() == [0, 3]


def test_archives_and_open_files(read, monkeypatch):
    with zipfile.ZipFile(zipped := io.BytesIO(), "w") as archive:
        archive.writestr("data.csv", CLEAN)
    packed = [zipped.getvalue(), *(x.compress(CLEAN.encode()) for x in (gzip, bz2, lzma))]
    for file in io.StringIO(CLEAN), io.BytesIO(CLEAN.encode()), *map(io.BytesIO, packed):
        assert_clean(read_observations(file))
    monkeypatch.setattr(sources, "MAX_UNPACKED", 10)
    for content in packed:
        with pytest.raises(ValueError, match="unpacks to more"):
            read(content)


def test_a_workbook(tmp_path):
    book, path = openpyxl.Workbook(), tmp_path / "data.xlsx"
    days = [datetime.date(2021, 2, day) for day in (1, 2, 3)]
    rows = [
        [day, *(None if x != x else x for x in row)] for day, row in zip(days, VALUES, strict=True)
    ]
    for row in ["Pond survey"], [], ["Date", "prey", "predator"], *rows:
        book.active.append(row)
    book.save(path)
    assert_clean(read_observations(path))
    book.create_sheet("sums").append(["t", "y"])
    book["sums"].append([0, "=1+1"])
    book.save(path)
    assert_clean(read_observations(path, sheet="Sheet"))
    for options, message in ({}, "'Sheet', 'sums'.*sheet="), ({"sheet": "sums"}, "formula"):
        with pytest.raises(ValueError, match=message):
            read_observations(path, **options)


@pytest.mark.parametrize("separator", [",", ";", "\t", " "])
def test_a_long_regular_file_reads_as_a_short_one_does(read, separator):
    table = np.c_[np.arange(3000), np.random.default_rng(0).normal(size=3000)]
    text = "t,a\n" + "".join(f"{t:g},{a!r}\n" for t, a in table.tolist())
    text = text.replace(",", separator).replace(".", "," if separator == ";" else ".")
    assert_array_equal(read(text).values, table[:, 1:])
    with pytest.raises(ValueError, match="line 3002, column 'a': 'oops'"):
        read(f"{text}3000{separator}oops\n")
    with pytest.raises(ValueError, match="ambiguous"):
        read("t;a\n" + "1;1.026\n" * 3000)


@pytest.mark.parametrize("separator", [",", ";", "\t", " "])
def test_a_long_file_with_a_few_odd_lines(read, separator):
    table = np.c_[np.arange(300), np.random.default_rng(0).normal(size=(300, 2))]
    lines = ["t,a,b", *(",".join(map(repr, row)) for row in table.tolist())]
    lines[100] = '"' + lines[100].replace(",", '","') + '"'
    text = "\n".join([*lines[:200], "# a break", "", *lines[200:]]).replace(",", separator)
    assert_array_equal(read(text).values, table[:, 1:])
    for row, message in ("300,1,oops", "line 304, column 'b'"), ("t,a,b", "line 304 repeats"):
        with pytest.raises(ValueError, match=message):
            read(f"{text}\n{row.replace(',', separator)}")


def test_a_row_of_totals_is_not_a_subject(read):
    text = "subject,t,a\nA,1,2\nB,2,3\nTotal,3,5\n"
    with pytest.raises(ValueError, match="line 4, column 'subject': 'Total' looks like"):
        read(text, group="subject")
    assert read(text + "Total,4,6\n", group="subject").groups == ("A", "B", "Total")

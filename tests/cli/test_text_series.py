import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_array_equal

from neuroekf_cli.errors import NeuroEKFError, warnings_to
from neuroekf_cli.io.series import Selection, read_table

TABLE = [[0, 1.5], [1, -2.25], [2, 1000.5]]


@pytest.fixture(scope="module")
def read(tmp_path_factory):
    path = tmp_path_factory.mktemp("series") / "a.csv"

    def read(text, *columns, encoding="utf-8", decimal=None, gaps=False):
        path.write_bytes(text.encode(encoding))
        with warnings_to(lambda _: None):
            return read_table(Selection(path, columns, decimal), None, gaps)

    return read


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "cp1252"])
@pytest.mark.parametrize(
    "text",
    [
        "0,1.5\n1,-2.25\n2,1000.5",
        "t,µV\r\n0, 1.5\r\n1, -2.25\r\n2, 1.0005e3\r\n",
        "t;µV\r0;1,5\r1;-2,25\r2;1.000,5\r",
        "Run 3, 12 May 2024\n\nt\tµV\ns\tV\n0\t1,5\n\n1\t-2,25\n\t\n2\t1000,5\n\t\n",
        "sep=;\nRun 3;\n;\nt;µV\n0;1,5\n1;-2,25\n2;1\u00a0000,5\n",
        '"t","µV"\n"0","1,5"\n"1","-2,25"\n"2","1000,5"\n',
        '"t","µV"\n0,1.5\n1,-2.25\n2,"1,000.5"\n',
        "# t µV\n  0   1.5\n  1  -2.25\n  2  1000.5D0\n",
        "Rate,100\nt,µV\n-,-\n0,1.5\n1,-2.25\n2,1000.5\n",
        "0 1,5\n1 -2,25\n2 1000,5\n",
        "t,µV,\n0,1.5,\n1,-2.25,\nt,µV,\n2,+1000.5,\n",
        "when,t,µV\n2024-05-01 10:00,0,1.5\n2024-05-01 10:01,1,-2.25\n2024-05-01 10:02,2,1000.5\n",
    ],
)
def test_a_table_as_people_save_it(read, text, encoding):
    assert_array_equal(read(text, encoding=encoding), TABLE)


@pytest.mark.parametrize(
    "text",
    [
        "1.5\n2.05\n3.25\n",
        "1,5\n2,05\n3,25\n",
        "1.5 2.05 3.25\n",
        "1.5,2.05,3.25,\n",
        "1,5;2,05;3,25",
        "volts\n1,5\n\n2,05\n3,25\n",
    ],
)
def test_one_series(read, text):
    assert read(text).tolist() == [[1.5], [2.05], [3.25]]


def test_columns_by_name_or_position(read):
    text = "Time (s);Volts\n0;1,5\n1;−2,25\n2;1000,5\n"
    assert_array_equal(read(text, "volts", "1"), np.fliplr(TABLE))
    assert read("# a b\n1 2\n3 4\n", "b").tolist() == [[2], [4]]


@pytest.mark.parametrize(
    ("text", "comma", "point"),
    [
        ("1,5\n2,7\n", [[1.5], [2.7]], [[1, 5], [2, 7]]),
        ("1,234;5\n2,345;6\n", [[1.234, 5], [2.345, 6]], [[1234, 5], [2345, 6]]),
    ],
)
def test_an_ambiguous_comma_is_asked_about(read, text, comma, point):
    with pytest.raises(NeuroEKFError, match=r"line 1.*ambiguous.*--decimal"):
        read(text)
    assert (read(text, decimal="comma").tolist(), read(text, decimal="point").tolist()) == (
        comma,
        point,
    )


@pytest.mark.parametrize(
    ("text", "saying"),
    [
        ("1.0\n2.0\n3.O\n4.0\n", "line 3: '3.O' is not a number"),
        ("1.0x\n2.0\n3.0\n4.0\n", "line 1"),
        ("1.0,2.0\n3.0\n4.0,5.0\n6.0,7.0\n", "line 2 has 1 cells"),
        ("1.0,2.0\n3.0,\n4.0,5.0\n", "line 2: a value is missing"),
        ("a,1.0\nb,2.0\nTotal,3.0\n", "line 3.*summary"),
        ("1.0\ninf\n2.0\n", "line 2"),
        ("a,b\ninf,1.0\n2.0,3.0\n4.0,5.0\n", "line 2: 'inf'"),
        ("a,b\nbad,1.0\n2.0,3.0\n4.0,5.0\n", "line 2: 'bad'"),
        ("#DIV/0!\n2.0\n3.0\n4.0\n", "line 1"),
        ("ca. 1.5\n2.0\n3.0\n4.0\n", "line 1"),
        ("a,b\n1.0,\n2.0,\n", "line 2: a value is missing"),
        ("only words\n", "no numbers"),
        ("", "no numbers"),
    ],
)
def test_what_cannot_be_read_names_its_line(read, text, saying):
    with pytest.raises(NeuroEKFError, match=saying):
        read(text)


@pytest.mark.parametrize(
    "text",
    [
        'note,t,V\n"new\nsensor",0,1.5\nok,1,-2.25\nok,2,1000.5\n',
        't,note,V\n0,"new\nsensor",1.5\n1,"a, b\n\n# 2",-2.25\n2,"c\r\nd",1000.5\n',
        't;V;note\n0;1,5;"3 m\n4 m"\n1;-2,25;\n2;1000,5;"say ""no""\n"\n',
        't,V,"a long\nname"\n0,1.5,x\n1,-2.25,y\n2,1000.5,z\n',
        't,V,note\n0,1.5,"\n1,-2.25,"\n2,1000.5,5" disk\n',
        '"Run 3\nt,V\n0,1.5\n1,-2.25\n2,1000.5\n',
        "t\tV\tmy note\n0\t1.5\ta b\n1\t-2.25\tc d\n2\t1000.5\te f\n",
    ],
)
def test_notes_and_quotes_cost_no_row(read, text):
    assert_array_equal(read(text, "t", "V"), TABLE)
    assert_array_equal(read(text), TABLE)


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-be", "utf-32"])
@pytest.mark.parametrize("name", ["Δx", "Значение", "値", "x ✅", "Débit m³/h"])
def test_names_in_any_script(read, name, encoding):
    text = f"t;{name}\n0;1,5\n1;−2,25\n2;1\u00a0000,5\n"
    assert_array_equal(read(text, "t", name, encoding=encoding), TABLE)


def test_a_row_longer_than_a_csv_field(read):
    assert read(" ".join(["1.5"] * 50_000)).shape == (50_000, 1)


def test_gaps(read):
    found = read("a,b\n,2.0\n,\nNA,3.5\n1.5,4.5\n", gaps=True)
    assert_array_equal(found, [[np.nan, 2], [np.nan, np.nan], [np.nan, 3.5], [1.5, 4.5]])
    assert_array_equal(read('nan\n1.0\n""\n2.0\n', gaps=True)[:, 0], [np.nan, 1, np.nan, 2])


@given(
    st.integers(0, 10**6),
    st.integers(1, 4),
    st.sampled_from([",.", ";,", ";.", "\t,", "\t.", " .", " ,"]),
    st.booleans(),
    st.sampled_from(["%.4f", "%.6g", "%.18e"]),
)
def test_random_tables_are_read_right(read, seed, width, dialect, header, form):
    cells = np.char.mod(form, np.random.default_rng(seed).normal(0, 30, (200, width)))
    rows = [[f"c{i}" for i in range(width)]] * header + np.char.replace(
        cells, ".", dialect[1]
    ).tolist()
    assert_array_equal(read("\n".join(map(dialect[0].join, rows))), cells.astype(float))

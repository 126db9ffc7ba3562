import warnings

import numpy as np
import pytest
import scipy.sparse
from hypothesis import given, settings
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays

from torch_siamp.io import load_trace

pytestmark = pytest.mark.cpu_only

TRACE = np.array([[1, 0, 0], [0, 1, 1], [1, 1, 0]], bool)


def load(path, **options):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        return load_trace(path, **options), " ".join(str(warning.message) for warning in caught)


@pytest.mark.parametrize(
    ("text", "note"),
    [
        ("1,0,0\n0,1,1\n1,1,0", ""),
        ("sep=;\n1;0;0;\n;;;\n0;1;1;\n\n1;1;0;\n", ""),
        ('"1,0","0,0","0,0"\n"0,0","1,0","1,0"\n"1,0","1,0","0,0"\n', ""),
        ("# a b c\n  1.0e+00  0.0e+00  0.0e+00\n  0 1 1\n  1 1 0\n", ""),
        ("T,F,F\nF,T,T\nT,T,F\n", ""),
        ("0,1,2\n1,0,0\n0,1,1\n1,1,0\n", "line 1 as a header"),
        ("5289,17,903\n1,0,0\n0,1,1\n1,1,0\n", "line 1 as a header"),
        (",0,1,2\n0,True,False,False\n1,False,True,True\n2,True,True,False\n", "first column"),
        ("1,0,0,9:00\n0,1,1,9:30\n1,1,0,10:00\n", "skipped column 4"),
        ("0,1,0,0\n1,0,1,1\n2,1,1,0\n", "first column"),
        ('"a" "b" "c"\n"1" 1 0 0\n"2" 0 1 1\n"3" 1 1 0\n', "first column"),
        ("Site 4\n\nday,at,a,b,c\nMon,9:00,1,0,0\nMon,9:30,0,1,1\nTue,9:00,1,1,0\n", "first 2 columns"),
    ],
)
def test_tables_as_people_save_them(tmp_path, text, note):
    (tmp_path / "trace.csv").write_text(text)
    trace, notes = load(tmp_path / "trace.csv")
    np.testing.assert_array_equal(trace, TRACE, strict=True)
    assert note in notes if note else not notes


@settings(max_examples=50, derandomize=True, deadline=None, database=None)
@given(
    trace=arrays(bool, st.tuples(st.integers(1, 6), st.integers(2, 5))),
    delimiter=st.sampled_from([",", ", ", ";", "\t", " ", "|"]),
    words=st.sampled_from([("0", "1"), ("0.0", "1.0"), ("0,0", "1,0"), ("FALSE", "TRUE"), ('"0"', '"1"')]),
    newline=st.sampled_from(["\n", "\r\n", "\r"]),
    encoding=st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252"]),
    header=st.booleans(),
    index=st.booleans(),
)
def test_any_table_reads_back(tmp_path_factory, trace, delimiter, words, newline, encoding, header, index):
    if "," in delimiter and "," in words[0]:
        delimiter = ";"
    rows = [[words[int(value)] for value in row] for row in trace]
    if index:
        rows = [
            [str(number) if header else f"2024-01-0{number + 1}", *row] for number, row in enumerate(rows)
        ]
    if header:
        rows.insert(0, ["block"] * index + [f"gerät{n}" for n in range(trace.shape[1])])
    path = tmp_path_factory.getbasetemp() / "any.csv"
    path.write_bytes("".join(delimiter.join(row) + newline for row in rows).encode(encoding))
    loaded, notes = load(path)
    np.testing.assert_array_equal(loaded, trace, strict=True)
    assert ("header" in notes, "first column" in notes) == (header, index)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("1,0,1\n0,1\n", "line 2 has 2 values but line 1 has 3"),
        ("1,0,1\n0,,1\n", "line 2, column 2 is empty"),
        ("1,0,x\n0,1,1\n", "line 1, column 3 holds 'x'"),
        ("a,b\n1,0\n0,0\n3,1\n", "line 4, column 1 holds '3'"),
        ("4,2,7\n3,9,5\n1,0,0\n", "line 2 holds '5'.*count > 0"),
        ("#DIV/0!,0,1\n0,1,1\n", "line 1, column 1 holds '#DIV/0!'"),
        ("NaN,0,1\nNaN,1,1\n", "line 1, column 1 holds 'NaN'"),
        ("a,b,c\n", "no rows of 0 and 1"),
        ("a,b,c,d\n1,0,1,\n0,1,1,\n", "header on line 1 has 4 columns"),
    ],
)
def test_bad_tables(tmp_path, text, message):
    (tmp_path / "trace.csv").write_text(text)
    with pytest.raises(ValueError, match=f"trace.csv: .*{message}"):
        load_trace(tmp_path / "trace.csv")


def test_fuzzed_tables_load_or_give_one_line(tmp_path, mutate):
    rng, path = np.random.default_rng(3), tmp_path / "trace.csv"
    text = 'time;"a";b\r\n09:00;1,0;"0"\r\n10:00;true;1\r\n11:00;0;0\r\n'
    for index in range(300):
        path.write_bytes(mutate(text.encode("utf-16" if index % 3 == 0 else "utf-8"), rng))
        try:
            trace, _ = load(path)
        except ValueError as error:
            assert str(error).startswith(str(path)) and "\n" not in str(error)
        else:
            assert trace.dtype == bool and trace.ndim == 2 and trace.size


@pytest.mark.parametrize("kind", ["npz", "v6", "v7", "v7.3", "text"])
def test_each_format_has_its_own_axis_order(save, kind):
    stored = TRACE[:2] if kind == "npz" else scipy.sparse.csc_matrix(TRACE[:2].T * 1.0)
    trace, notes = load(save(kind, true_active=stored, other=np.ones((4, 4))))
    np.testing.assert_array_equal(trace, TRACE[:2], strict=True)
    assert not notes


@pytest.mark.parametrize("kind", ["text", "v7"])
def test_logical_matrix_saved_by_octave(files, kind):
    trace = load_trace(files / f"octave_workspace_{kind}.mat")
    np.testing.assert_array_equal(trace, np.arange(1, 19).reshape(3, 6) % 4 == 0)


def test_choice_of_variable(save):
    assert "from 'arr_0'" in load(save("npz", arr_0=TRACE))[1]
    path = save("npz", active=~TRACE, true_active=TRACE)
    trace, notes = load(path)
    assert np.array_equal(trace, TRACE) and "from 'true_active'" in notes
    np.testing.assert_array_equal(load_trace(path, name="active"), ~TRACE)
    with pytest.raises(ValueError, match="could be 'a' or 'b'"):
        load_trace(save("npz", a=TRACE, b=TRACE))
    with pytest.raises(ValueError, match="holds 2, not only 0 and 1"):
        load_trace(save("npz", active=2 * TRACE))


def test_size_limit(tmp_path, save):
    (tmp_path / "trace.csv").write_text("1,0\n" * 1000)
    for path in (tmp_path / "trace.csv", save("npz compressed", active=np.ones((1000, 2), bool))):
        with pytest.raises(ValueError, match="--max-gb"):
            load_trace(path, max_gb=1e-6)

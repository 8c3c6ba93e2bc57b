"""The readers and writers, against files that other programs' conventions produce."""

import io
import pickle
from pathlib import Path

import h5py
import numpy as np
import openpyxl
import pandas as pd
import pytest
import scipy.io
import scipy.sparse

from torch_scsa import _files as files

M = np.array([[0.5, -1.25, 3e-7], [1234.5, 0.0, -0.0625]])
CSV = "0.5,-1.25,3E-07\n1234.5,0,-0.0625\n"
GERMAN = CSV.replace(",", ";").replace(".", ",")


@pytest.fixture(autouse=True)
def _in_an_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def text(contents, name="a.csv"):
    Path(name).write_bytes(contents.encode() if isinstance(contents, str) else contents)
    return name


def samples(contents, width, layout=None):
    return files.as_samples(files.open_table(text(contents)), (width, 99), -2, layout)


@pytest.mark.parametrize(
    "contents",
    [
        CSV.rstrip(),
        CSV.encode("utf-8-sig"),
        CSV.replace(",", "\t").replace("\n", "\r\n").encode("utf-16"),
        CSV.encode("utf-16-be"),
        CSV.replace("\n", "\r"),
        CSV.replace("\n", ",\n"),
        CSV.replace("-1", "−1").replace(",", ", "),
        CSV.replace("-1.25", "(1.25)"),
        CSV.replace("\n", ",checked\n"),
        CSV.replace("1234.5", '"1,234.5"'),
        "\n\n" + CSV.replace("\n", "\n\n,,\n"),
        "Run 3; gain 2, 2026-05-01,,\n\nx1,x2,x3\n" + CSV,
        "# comment, 1, 2\n% another\n" + CSV,
        ("Größe;µ;e\n" + GERMAN).encode("cp1252"),
        "sep=;\n" + GERMAN,
        GERMAN.replace("1234", "1.234"),
        GERMAN.replace(";", "\t"),
        GERMAN.replace(";", " "),
        '"0,5","-1,25","3E-07"\n"1234,5","0","-0,0625"\n',
        "   5.0e-01  -1.25e+00   3.0e-07\n   1.2345e+03   0.0e+00  -6.25e-02\n",
        '"V1" "V2" "V3"\n"1" 0.5 -1.25 3e-07\n"2" 1234.5 0 -0.0625\n',
        pd.DataFrame(M).to_csv(),
        pd.DataFrame(M, [7, 3]).to_csv(),
        pd.DataFrame(M, pd.Index([400.5, 410.0], name="wavelength (nm)")).to_csv(),
        pd.DataFrame(M, ["#1", "#2"], ["#1", "#2", "#3"]).to_csv(sep="\t"),
        pd.DataFrame(M, ["a", "b"], [400, 410, 420]).to_csv(),
        pd.DataFrame(M, pd.date_range("2026-01-01", periods=2, freq="h")).to_csv(header=False),
        pd.DataFrame(M, ["31.01.2026", "01.02.2026"]).to_csv(sep=";", decimal=",", header=False),
        pd.DataFrame(M, ["1/31/2026 9:30", "2/1/2026 9:30"]).to_csv(sep="\t", header=False),
        CSV.replace("\n", "\n#2,5,7\n", 1),
        "Run 3\n" + CSV.replace(",", " "),
        "\t# a\tnote\n#\tanother\tnote\n" + CSV.replace(",", "\t"),
        pd.DataFrame(M).to_csv(sep=" ", index_label=False),
        pd.DataFrame(M).to_csv(index=False),
        pd.DataFrame(M, columns=list("abc")).to_csv(sep=";", decimal=","),
        pd.DataFrame(M, ["first", "second"], list("abc")).to_csv(index_label="name"),
    ],
)
def test_a_table_means_the_same_however_it_was_saved(contents):
    np.testing.assert_array_equal(files.read_matrix(text(contents)).values, M)


@pytest.mark.parametrize(
    "contents", ["1+2i,0.5-1e-3i\n", " (1+2j)  (0.5-1e-3j)", "1+2i;0,5 - 1e-3i"]
)
def test_complex_text(contents):
    assert files.read_array(text(contents)).tolist() == [[1 + 2j, 0.5 - 1e-3j]]


@pytest.mark.parametrize(
    ("contents", "cause"),
    [
        ("a,b\n\n1.5,2\n3,\n", "empty cell at line 4, column 2"),
        ("1.5,2\n3,#N/A\n", "empty cell at line 2, column 2"),
        ("1.5,2\n3,inf\n", "NaN or inf at line 2, column 2"),
        ("1.5,O.5,3\n1,2,3\n", "line 1, column 2 of a.csv holds 'O.5'"),
        ("O.5,1,2\n3,4,5\n", "line 1, column 1 of a.csv holds 'O.5'"),
        ("1.5,2\n#DIV/0!,3\n", "line 2, column 1"),
        ("1.5,2,3\n1.5,2\n", "line 2 of a.csv has 2 cells, but line 1 has 3"),
        ("1.5;2\n1,5;2\n", "not a number"),
        ("1,234\t5\n2,500\t7\n", "a decimal or a thousands mark"),
        ("1,5\n2,25\n", "two numbers or one with a decimal comma"),
        ("", "holds no numbers"),
        ("a,b\n", "holds no numbers"),
        (b"PK\x03\x04\0\0\0", "is not text"),
    ],
)
def test_a_bad_table_is_refused_with_the_place(contents, cause):
    with pytest.raises(ValueError, match=cause):
        files.read_matrix(text(contents))


def test_one_column_of_decimal_commas_is_told_from_two_columns():
    assert files.read_array(text("1,5\n2,25\n"), ",").tolist() == [[1.5], [2.25]]
    assert files.read_array("a.csv", ".").tolist() == [[1, 5], [2, 25]]
    assert files.read_array(text("b\n1,5\n-0,25\n")).tolist() == [[1.5], [-0.25]]
    assert files.read_array(text("a,b\n1,5\n2,25\n")).tolist() == [[1, 5], [2, 25]]


@pytest.mark.parametrize(
    ("contents", "expected"),
    [
        ("1\n\n3\n\n", [[1, None, 3]]),
        ("1\n\n2\n\n3\n", [[1, 2, 3]]),
        ('1\n2\n""\n', [[1, 2, None]]),
        ("1.0,2,\n", [[1, 2, None]]),
        (",2.0,3,\n", [[None, 2, 3]]),
        ("1.0,2,3,\n4,,6,\n", [[1, 2, 3], [4, None, 6]]),
        ("a,b,\n1.0,4,\n2,5,\n3,6,\n", [[1, 2, 3], [4, 5, 6]]),
        ("1.0,4\n,\n3,NA\n", [[1, None, 3], [4, None, None]]),
    ],
)
def test_a_blank_is_a_missing_measurement_where_a_sample_needs_it(contents, expected):
    found = samples(contents, 3)
    empty = False if found.empty is None else found.empty
    assert np.where(empty, None, found.rows).tolist() == expected


def test_a_missing_row_does_not_hide_that_both_layouts_fit():
    with pytest.raises(ValueError, match="--samples"):
        samples("1,2,3\n,,\n4,5,6\n", 3)


def save_v73(name, variables):
    """The layout that MATLAB's `save -v7.3` writes."""

    def store(group, key, values):
        if np.iscomplexobj(values):
            values = np.rec.fromarrays([values.real, values.imag], names="real,imag")
        return group.create_dataset(key, data=values)

    with h5py.File(name, "w", userblock_size=512) as file:
        for key, value in variables.items():
            if scipy.sparse.issparse(value):
                node = file.create_group(key)
                node.attrs["MATLAB_sparse"] = np.uint64(value.shape[0])
                store(node, "data", value.data)
                node["ir"], node["jc"] = value.indices.astype("u8"), value.indptr.astype("u8")
            elif isinstance(value, str):
                node = store(file, key, np.frombuffer(value.encode("utf-16-le"), "u2")[:, None])
            else:
                node = store(file, key, value.T)
            node.attrs["MATLAB_class"] = np.bytes_("char" if isinstance(value, str) else "double")
    with open(name, "r+b") as file:
        file.write(b"MATLAB 7.3 MAT-file".ljust(124) + b"\x00\x02IM")


@pytest.mark.parametrize("save", [scipy.io.savemat, save_v73])
@pytest.mark.parametrize("sparse", [False, True])
@pytest.mark.parametrize("values", [M, M * (1 - 2j)])
def test_matlab_files(save, sparse, values):
    stored = scipy.sparse.csc_matrix(values) if sparse else values
    save("one.mat", {"Phi": stored, "note": "text"})
    assert scipy.sparse.issparse(files.read_matrix("one.mat").values) == sparse
    np.testing.assert_array_equal(files.read_array("one.mat"), values)
    save("two.mat", {"Phi": stored, "y": M.T})
    np.testing.assert_array_equal(files.read_array("two.mat:y"), M.T)
    for source in ("two.mat", "two.mat:z"):
        with pytest.raises(ValueError, match=r"two.mat:KEY with one of Phi \(2x3\), y \(3x2\)"):
            files.read_array(source)
    text(Path("two.mat").read_bytes()[:-20], "two.mat")
    with pytest.raises(ValueError, match="not a whole MATLAB file"):
        files.read_array("two.mat:y")


def test_a_field_of_a_struct():
    scipy.io.savemat("old.mat", {"run": {"A": M, "gain": 2.0}})
    save_v73("new.mat", {"run/A": M, "run/gain": np.ones((1, 1))})
    for name in ("old.mat", "new.mat"):
        np.testing.assert_array_equal(files.read_array(f"{name}:run.A"), M)


@pytest.mark.parametrize(
    "values", [np.uint8([[1, 200]]), np.int16([[-300, 2]]), np.int32([[7, 2**24 + 1]])]
)
def test_a_matlab_double_of_whole_numbers_stays_a_double(values):
    scipy.io.savemat("a.mat", {"A": values})
    assert files.read_array("a.mat").dtype == values.dtype
    # MATLAB keeps the class of a double, 6, in the array's flags, and stores the integers.
    data = bytearray(Path("a.mat").read_bytes())
    data[144] = 6
    found = files.read_array(text(bytes(data), "a.mat"))
    np.testing.assert_array_equal(found, values.astype(float), strict=True)


def test_a_matlab_single_stays_complex():
    scipy.io.savemat("a.mat", {"A": np.complex64(M * 1j)})
    np.testing.assert_array_equal(files.read_array("a.mat"), np.complex64(M * 1j), strict=True)


def test_a_workbook_and_its_sheets():
    frame = pd.DataFrame(M, pd.date_range("2026-01-01", periods=2), list("abc"))
    frame.to_excel("one.xlsx", startrow=2, startcol=1)
    table = files.read_matrix("one.xlsx")
    np.testing.assert_array_equal(table.values, M)
    assert table.labels == (["2026-01-01", "2026-01-02"], list("abc"))
    with pd.ExcelWriter("two.xlsx") as book:
        frame.to_excel(book, sheet_name="first")
        pd.DataFrame([[3.003, 1.125]]).to_excel(book, sheet_name="Run 2", header=False, index=False)
    assert files.read_array("two.xlsx:Run 2", ",").tolist() == [[3.003, 1.125]]
    for source in ("two.xlsx", "two.xlsx:third"):
        with pytest.raises(ValueError, match=r"two.xlsx:SHEET with one of first, Run 2"):
            files.read_array(source)
    with pytest.raises(ValueError, match=r"not a whole \.xlsx"):
        files.read_array(text(Path("one.xlsx").read_bytes()[:-40], "one.xlsx"))


@pytest.mark.parametrize(("cell", "cause"), [("=A1*2", "without its result"), ("#DIV/0!", "not a")])
def test_a_workbooks_cell_without_a_value_is_not_taken_for_empty(cell, cause):
    book = openpyxl.Workbook()
    for row in ([1.5, 2], [3, cell]):
        book.active.append(row)
    book.save("a.xlsx")
    with pytest.raises(ValueError, match=f"line 2, column 2 of a.xlsx .*{cause}"):
        files.open_table("a.xlsx")


def test_numpy_archives():
    np.savez_compressed("a.npz", A=M, b=M[0], note="text")
    np.testing.assert_array_equal(files.read_array("a.npz:A"), M)
    with pytest.raises(ValueError, match=r"one of A \(2x3\), b \(3\)$"):
        files.read_array("a.npz")
    scipy.sparse.save_npz("s.npz", scipy.sparse.csr_matrix(M))
    np.testing.assert_array_equal(files.read_matrix("s.npz").values.toarray(), M)


class Trap:
    def __reduce__(self):
        return open, ("unpickled", "w")


def test_nothing_is_unpickled():
    np.save("a.npy", np.array([Trap()]))
    np.savez("a.npz", A=np.array([Trap()]))
    pickles = [text(pickle.dumps(Trap()), f"b{suffix}") for suffix in (".npy", ".npz", ".mat")]
    for source in ("a.npy", "a.npz", "a.npz:A", *pickles):
        with pytest.raises(ValueError, match=source[:5]):
            files.read_array(source)
    assert not Path("unpickled").exists()


@pytest.mark.parametrize("order", "CF")
def test_a_npy_file_is_read_in_parts(order):
    values = np.arange(60, dtype=">f4").reshape(5, 3, 4).copy(order)
    np.save("a.npy", values)
    stored = files.open_table("a.npy").values
    np.testing.assert_array_equal(stored[1:4], values[1:4])
    np.testing.assert_array_equal(stored.T[2:9], values.T[2:])


@pytest.mark.parametrize("suffix", files.FORMATS)
@pytest.mark.parametrize("as_columns", [False, True])
@pytest.mark.parametrize("dtype", ["f4", "f8", "c16"])
def test_what_is_written_comes_back_exactly(suffix, as_columns, dtype):
    x = (np.vstack([M, -M]) / 3 * (1 - 1j if dtype == "c16" else 1)).astype(dtype)
    file = io.BytesIO()
    files.write_samples(file, suffix, [x[:3], x[3:]], x.shape, as_columns)
    file.seek(0)
    if suffix in files.DELIMITERS:
        back = np.loadtxt(file, dtype, delimiter=files.DELIMITERS[suffix])
    else:
        back = scipy.io.loadmat(file) if suffix == ".mat" else np.load(file)
        back = back if suffix == ".npy" else back["x"]
    np.testing.assert_array_equal(back, x.T if as_columns else x, strict=True)
    own = files.read_array(text(file.getvalue(), f"x{suffix}"))
    np.testing.assert_array_equal(own.astype(dtype), back)


def test_a_file_that_appears_meanwhile_is_kept_and_so_is_the_result():
    def write():
        with files.atomic_write(Path("x.csv"), replace=False) as file:
            file.write(b"ours")
            text("theirs", "x.csv")

    with pytest.raises(FileExistsError, match="its result is in"):
        write()
    assert Path("x.csv").read_text() == "theirs"
    assert sorted(path.read_text() for path in Path().iterdir()) == ["ours", "theirs"]

import io
import pickle

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays
from scipy.io import savemat

from design.errors import InputError
from testbed.files import tables
from tests.testbed.files.matlab import save_v73

POINTS = [[-1.5, 0], [0.25, 2], [3, -0.125]]
CHANNELS = np.array([[1 + 2j, -0.5j], [3e-5 - 4j, 2], [-1 - 1j, 0.25 + 1e-7j]])
SAVERS = {
    "t.npy": np.save,
    "t.npz": lambda path, values: np.savez_compressed(path, values, note="a label"),
    "v4.mat": lambda path, values: savemat(path, {"M": values}, format="4"),
    "v7.mat": lambda path, values: savemat(path, {"M": values, "by": "me"}, do_compression=True),
    "v73.mat": lambda path, values: save_v73(path, {"M": values, "by": "me"}),
    "t.txt": np.savetxt,
    "t.csv": lambda path, values: np.savetxt(path, values, delimiter=","),
}
seeded = settings(derandomize=True, database=None, deadline=None, max_examples=80)


@pytest.fixture(scope="module")
def saved(tmp_path_factory):
    folder = tmp_path_factory.mktemp("tables")

    def saved(content, name="table.csv"):
        (folder / name).write_bytes(content.encode() if isinstance(content, str) else content)
        return folder / name

    return saved


@pytest.mark.parametrize(
    "text",
    [
        "-1.5,0\n0.25,2\n3,-0.125",
        "x;y\r\n-1,5;0\r\n0,25;2\r\n3;-0,125\r\n",
        "Array B, 28 GHz, rev 2\n\nx,y\n-1.5,0\n,\n\n0.25,2\n3,-0.125\n,,\n",
        "sep=;\nx;y;\n-1.5e0;0;\n0,25;2;\n3;-0,125;\n",
        "x\ty\n-1,5\t0\n0,25\t2\n3\t-0,125\n",
        "% x y\n  -1.5   0\n  .25  +2.\n# moved\n 3D0  \u22121.25e-1\n",
        "Notes on the array\n-1.5 0\n0.25 2\n3 -0.125\n# end\n",
        "-1,5 0\n0,25 2\n3 -0,125\n",
        '"x","y"\n"-1,5","0"\n"0,25","2"\n"3","-0,125"\n',
        ",x,y\n0,-1.5,0\n1,0.25,2\n2,3,-0.125\n",
        "Element,Y (m),X (m),z\n1,0,-1.5,7\n2,2,0.25,7\n3,-0.125,3,7\n",
        "# y x\n0,-1.5\n2,0.25\n-0.125,3\n",
        "x_mm,y_cm\n-1500,0\n250,200\n3000,-12.5\n",
        "x [mm]  y [mm]\n-1500 0\n250 2000\n3000 -125\n",
        "no,x,y\n-,mm,mm\n1,-1500,0\n2,250,2000\n3,3000,-125\n",
        'label,x,y,Remarks\nrx1,-1.5,0,"bent; see 2"\nrx2,0.25,2,\nrx3,3,-0.125,ok\n',
        "y,x,notes\n0,-1.5,\n2,0.25,\n-0.125,3,\n",
        "x,y\n\uff0d\uff11.5,0\n0.25,2\n3,-0.125\n",
        "x;y\n-1,5;0\n0,25;2\n3;-0,125".encode("utf-16"),
        "Größe\nx;y\n-1,5;0\n0,25;2\n3;-0,125".encode("cp1252"),
    ],
)
def test_positions_as_people_save_them_give_the_clean_result(saved, text):
    np.testing.assert_allclose(tables.read_positions(saved(text), "array.file"), POINTS)


@pytest.mark.parametrize(
    "text",
    [
        "1+2i,0-0.5i\n3e-05-4i,2+0i\n-1-1i,0.25+1e-07i\n",
        " (1+2j)  (-0-0.5j)\n (3e-05+-4j)  (2+0j)\n (-1-1j)  (0.25+1e-07j)\n",
        "H =\n\n  1.0 + 2.0i   0 - 0.5i\n  3e-5 - 4i   2 + 0i\n  -1 - 1i   0.25 + 1e-7i\n",
        "1+2i;-0,5i\n3E-05-4i;2\n-1-i;0,25+1E-07i\n",
        "Lab,B,real,data\nre,im,re,im\n1,2,0,-0.5\n3e-5,-4,2,0\n-1,-1,0.25,1e-7\n",
        "re,im,re,im\n1,2,0,-0.5\n3e-5,-4,2,0\n-1,-1,0.25,1e-7\n",
        "Re(h1),Re(h2),Im(h1),Im(h2)\n1,0,2,-0.5\n3e-5,2,-4,0\n-1,0.25,-1,1e-7\n",
        "element,Q2,I2,Q1,I1\n0,-0.5,0,2,1\n1,0,2,-4,3e-5\n2,1e-7,0.25,-1,-1\n",
    ],
)
def test_channels_as_people_save_them_give_the_clean_result(saved, text):
    np.testing.assert_array_equal(tables.read_channels(saved(text), 3), CHANNELS)


@pytest.mark.parametrize("name", SAVERS)
def test_every_format_gives_the_matrix_and_makes_a_vector_a_column(tmp_path, name):
    SAVERS[name](tmp_path / name, CHANNELS)
    np.testing.assert_array_equal(tables.read_channels(tmp_path / name, 3), CHANNELS)
    SAVERS[name](tmp_path / name, np.array([-30.0, 0, 12.5]))
    assert tables.read_table(tmp_path / name, key="k").tolist() == [[-30], [0], [12.5]]
    assert tables.read_positions(tmp_path / name, "k").tolist() == [[-30, 0], [0, 0], [12.5, 0]]


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("0,5\n1,25\n", "line 1: '0,5' could be two columns, or one number"),
        ("x\ty\n1,500\t0\n250\t2\n", "thousands separator"),
        ("x;y\n1.500;0\n2,5;2\n", "mixes commas"),
        ("x,y\n1.O,2\n3,4\n", "line 2, column 1: '1.O'"),
        ("x\n~1\n3\n", "line 2, column 1: '~1'"),
        ('x\n""\n3\n4\n', "line 2, column 1"),
        ("x,y\n#N/A,#N/A\n3,4\n", "line 2, column 1"),
        ("x,y\n1,2\n3,\n", "line 3, column 2: the cell is empty"),
        ("x,y\n1,2\n3,nan\n", "'nan' is not a finite"),
        ("x,y\n1,2\n3,1e999\n", "'1e999' is not a finite"),
        ("x,y\n1,2\n(3),4\n", r"'\(3\)'"),
        ("x,y\n1,2\nTotal,2\n", "line 3, column 1: 'Total'"),
        ("x,y\n", "no row of numbers"),
        ("x\n1 0.5\n2 0.7\n", "header 'x' over 2 column"),
        ("x,y\n,0.5\n,0.7\n", "column 'x' is empty"),
        ("   1.0e-03 *\n 1.5 2.5\n 3.5 4.5\n", "common factor|line 1"),
        ("Positions in mm\nx,y\n1,2\n3,4\n", "mentions mm"),
        ("x_mm,y\n1,2\n3,4\n", "not every column"),
        ("x/lambda\n0\n0.5\n", "in wavelengths"),
        ("x (yd)\n0\n0.5\n", "in yd"),
        ("x,y,z\n0,0,0\n1,0,1\n", "third coordinate"),
        ("y\n0\n1\n", "needs x"),
        ("element,x\n2,0.5\n1,0\n", "Sort the rows"),
        ("0.0,0.5\n", "rows or columns"),
        ("1+2j\n3\n", "complex"),
    ],
)
def test_doubtful_positions_are_refused_with_the_key_the_file_and_the_cause(saved, text, cause):
    with pytest.raises(InputError, match=rf"array\.file: .*table\.csv.*({cause})"):
        tables.read_positions(saved(text), "array.file")


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("1.0,2\n3,4\n5,6\n", "no header says which are real and imaginary"),
        ("mag,phase\n1,2\n3,4\n5,6\n", "no header says"),
        ("re_1,im_2\n1,2\n3,4\n5,6\n", "do not pair"),
        ("0,5+0i\n0,5+1i\n1,5+2i\n", "one number with a decimal comma"),
        ("1j,2j,3j\n4j,5j,6j\n", "users x elements"),
        ("1j\n2j\n", "2 x 1, but the array has 3"),
        ("1j,0\n2j,0\n3j,0\n", "user 2 is all zeros"),
    ],
)
def test_doubtful_channels_are_refused_with_the_cause(saved, text, cause):
    with pytest.raises(InputError, match=cause):
        tables.read_channels(saved(text), 3)


@pytest.mark.parametrize(
    "text",
    [
        "-22.5,0,45\n",
        "Direction (°)\n-22,5\n0\n45\n",
        "-22,5;\n0;\n45;\n",
        f"angle_rad\n{-np.pi / 8}\n0\n{np.pi / 4}\n",
    ],
)
def test_directions_come_in_degrees(saved, text):
    np.testing.assert_allclose(tables.read_directions(saved(text)), [-22.5, 0, 45])


def test_a_variable_s_name_gives_its_unit_and_points_may_be_two_rows(tmp_path):
    savemat(tmp_path / "car.mat", {"outline_mm": [[0, 4000, 4000, 0], [0, 0, 2000, 2000]]})
    assert tables.read_outline(tmp_path / "car.mat").tolist() == [[0, 0], [4, 0], [4, 2], [0, 2]]


def test_gains_in_db_become_amplitudes_with_one_common_largest(saved):
    rows = [f"{code},{code - 120.0},{code - 100.0}\n" for code in range(128)]
    amplitudes = tables.read_gain_table(saved("".join(rows)))
    assert amplitudes.shape == (2, 128)
    assert amplitudes[:, [107, 127]] == pytest.approx(np.array([[0.01, 0.1], [0.1, 1]]))
    single = "code;gain (dB)\n" + "".join(f"{code};{code},5\n" for code in range(128))
    assert tables.read_gain_table(saved(single))[[107, 127]] == pytest.approx([0.1, 1])


@pytest.mark.parametrize(
    ("header", "values", "cause"),
    [
        ("gain_db", np.arange(127), "127 rows"),
        ("gain_linear", np.arange(128), "in linear"),
        ("attenuation_db", np.arange(128), "attenuation"),
        ("gain", np.linspace(0, 1, 128), "as amplitudes would"),
    ],
)
def test_a_gain_table_that_is_not_gains_in_db_is_refused(saved, header, values, cause):
    with pytest.raises(InputError, match=cause):
        tables.read_gain_table(saved("\n".join([header, *map(str, values)])))


def test_of_several_variables_only_one_named_channels_is_taken(tmp_path):
    np.savez(tmp_path / "t.npz", precoder=2 * CHANNELS, channels=CHANNELS)
    np.testing.assert_array_equal(tables.read_channels(tmp_path / "t.npz", 3), CHANNELS)
    with pytest.raises(InputError, match=r"precoder \(complex \(3, 2\)\), channels"):
        tables.read_table(tmp_path / "t.npz", key="k", complex_values=True)


def npy_bytes(values):
    file = io.BytesIO()
    np.save(file, values)
    return file.getvalue()


@pytest.mark.parametrize(
    ("name", "content", "cause"),
    [
        ("t.npy", npy_bytes(np.array([{}])), "never unpickled"),
        ("t.npy", pickle.dumps([1.0]), "pickle"),
        ("t.npy", npy_bytes(np.ones((2, 2, 2))), "shape"),
        ("t.npy", npy_bytes(np.array([1, np.nan])), "row 2, column 1"),
        ("t.npy", npy_bytes(np.zeros(tables.MAX_VALUES + 1, "u1")), "limit"),
        ("t.mat", b"1,2\n3,4\n", "ending matches"),
        ("t.csv", npy_bytes(np.ones(2)), "binary"),
        ("t.xlsx", b"PK", "as CSV"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_a_file_that_holds_no_table_is_named_for_what_it_is(saved, name, content, cause):
    with pytest.raises(InputError, match=cause):
        tables.read_table(saved(content, name), key="k")


@seeded
@given(
    arrays(
        complex,
        st.tuples(st.integers(2, 4), st.integers(1, 3)),
        elements=st.complex_numbers(max_magnitude=1e12),
    ),
    st.sampled_from([",.", ";,", "\t.", " .", "|."]),
    st.sampled_from(["{0:.17g}{1:+.17g}i", "({0:.17e}{1:+.17e}j)", "{0:.17g}{2}{1:.17g}"]),
    st.sampled_from(["", "Channels of the lab\n\n"]),
    st.sampled_from(["\n", "\r\n", "\n\n"]),
    st.sampled_from(["utf-8", "utf-8-sig", "utf-16"]),
)
def test_any_matrix_comes_back_exactly_from_any_dialect(
    saved, matrix, marks, spelling, title, newline, encoding
):
    separator, decimal = marks
    names = ["re{0}{1}im{0}" if "{2}" in spelling else "user{0}"] * matrix.shape[1]
    lines = [separator.join(name.format(n, separator) for n, name in enumerate(names))]
    for row in matrix:
        cells = (spelling.format(value.real, value.imag, separator) for value in row)
        lines.append(separator.join(cells).replace(".", decimal))
    if decimal == "," and separator not in lines[0]:
        lines = [line + separator for line in lines]
    path = saved((title + newline.join(lines)).encode(encoding))
    np.testing.assert_array_equal(tables.read_table(path, key="k", complex_values=True), matrix)


@seeded
@given(st.binary(max_size=30) | st.text('01.,;-e ij()"#\n\txy', max_size=30), st.booleans())
def test_any_content_gives_finite_numbers_or_a_message_with_the_key(saved, content, is_complex):
    try:
        values = tables.read_table(saved(content), key="users.file", complex_values=is_complex)
    except InputError as error:
        sound = str(error).startswith("users.file: ")
    else:
        sound = values.ndim == 2 and values.size > 0 and np.isfinite(values).all()
    assert sound

"""Text tables read the same however they were saved, or are refused with the reason."""

import os

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from mbga_ros.errors import MbgaError
from mbga_ros.io.clouds.point_files import read_points
from mbga_ros.io.tables import parse_table, read_matches, read_poses

POINTS = np.array([[1.5, -2.25, 3.0], [512345.678, 5412345.125, -0.001], [7.0, 0.008, 9.75]])


def saved(values, delimiter=" ", decimal=".", cell="{}"):
    rows = (
        delimiter.join(cell.format(str(value).replace(".", decimal)) for value in row)
        for row in values.tolist()
    )
    return "\n".join(rows) + "\n"


FORMS = {
    "spaces": lambda v: saved(v),
    "aligned": lambda v: saved(v, cell="{:>16}"),
    "commas": lambda v: saved(v, ","),
    "commas and spaces": lambda v: saved(v, ", "),
    "tabs": lambda v: saved(v, "\t"),
    "tabs and spaces": lambda v: saved(v, "\t").replace("\t", " ", 1),
    "semicolons": lambda v: saved(v, ";"),
    "decimal commas": lambda v: saved(v, ";", ","),
    "decimal commas and tabs": lambda v: saved(v, "\t", ","),
    "decimal commas and spaces": lambda v: saved(v, " ", ","),
    "quoted decimal commas": lambda v: saved(v, ",", ",", '"{}"'),
    "quoted": lambda v: saved(v, ",", cell='"{}"'),
    "trailing delimiter": lambda v: saved(v, ",").replace("\n", ",\n"),
    "excel hint": lambda v: "sep=;\n" + saved(v, ";", ","),
    "title": lambda v: "Scan 1 2024\n\n" + saved(v),
    "title with commas": lambda v: "Room 3, second floor, 12.5 m\n" + saved(v, ";", ","),
    "header": lambda v: ",".join("abcdefghijkl"[: v.shape[1]]) + "\n" + saved(v, ","),
    "count": lambda v: f"{len(v)}\n" + saved(v),
    "comments": lambda v: "# 1 2 3\n// 4\n% 5\n" + saved(v).replace("\n", " # 6, 7\n"),
    "empty rows": lambda v: "\n" + saved(v, ";").replace("\n", "\n;;\n  \n"),
    "labels": lambda v: "".join(f"scan{i}.ply {r}\n" for i, r in enumerate(saved(v).splitlines())),
    "fenced": lambda v: "```csv\n" + saved(v, ",") + "```\n",
    "crlf": lambda v: saved(v).replace("\n", "\r\n"),
    "cr": lambda v: saved(v).replace("\n", "\r"),
    "no last newline": lambda v: saved(v).rstrip(),
    "minus sign": lambda v: saved(v).replace("-", "\N{MINUS SIGN}"),
    "bom": lambda v: saved(v).encode("utf-8-sig"),
    "utf-16": lambda v: saved(v, "\t").encode("utf-16"),
    "utf-16 unmarked": lambda v: saved(v, "\t").encode("utf-16-be"),
    "code page": lambda v: ("Messung Süd\n" + saved(v)).encode("cp1252"),
}


def write(folder, content, name="table.TXT"):
    path = folder / name
    path.write_bytes(content if isinstance(content, bytes) else content.encode())
    return path


@pytest.mark.parametrize("form", FORMS)
def test_points_poses_and_matches_read_the_same_in_every_form(tmp_path, form):
    poses = np.tile(np.eye(4), (3, 1, 1))
    poses[:, :3, 3] = POINTS
    matches = np.array([[0, 15, 1200], [7, 8, 9]])
    save = FORMS[form]
    assert np.array_equal(read_points(write(tmp_path, save(POINTS))).points, POINTS)
    assert np.array_equal(read_points(write(tmp_path, save(POINTS[:, :2]))).points, POINTS[:, :2])
    assert np.array_equal(read_poses(write(tmp_path, save(poses[:, :3].reshape(3, 12)))), poses)
    assert np.array_equal(read_matches(write(tmp_path, save(matches))), matches)
    assert np.array_equal(read_matches(write(tmp_path, save(matches[:1]))), matches[:1])


@pytest.mark.parametrize(
    "header",
    [
        "id,Z,X,Y,Intensity",
        ",z,x,y,i",
        "# id z x y intensity",
        "//N,Z,X,Y,Scalar_Intensity",
        "Survey\nid,Z (m),X (m),Y [m],intensity\n-,m,m,m,-",
        "Point,Elevation,Easting,Northing,Reflectivity",
        '"id","pos_z","pos_x","pos_y","intensity"',
    ],
)
def test_a_header_says_which_column_is_which(tmp_path, header):
    values = np.column_stack([[5, 6, 9], POINTS[:, [2, 0, 1]], [10, 20, 30]])
    cloud = read_points(write(tmp_path, header + "\n" + saved(values, ",")))
    assert np.array_equal(cloud.points, POINTS)
    assert cloud.intensity.tolist() == [10, 20, 30]


def test_columns_without_a_header(tmp_path):
    colour = np.array([[255, 0, 10], [1, 2, 3], [40, 50, 60]])
    normals = np.array([[0, 0, -1], [0.6, 0.8, 0], [1, 0, 0]])
    intensity = [0.5, -3, 9]

    def read(*columns):
        return read_points(write(tmp_path, saved(np.column_stack([POINTS, *columns]))))

    assert read(intensity).intensity.tolist() == intensity
    assert np.array_equal(read(colour).colour, colour)
    assert np.array_equal(read(colour / 255).colour, colour)
    assert read(normals).colour is None
    both = read(intensity, colour)
    assert both.intensity.tolist() == intensity
    assert np.array_equal(both.colour, colour)


def test_row_numbers_are_not_taken_for_x(tmp_path):
    points = np.random.default_rng(0).normal(size=(20, 3))
    path = write(tmp_path, saved(np.column_stack([np.arange(1, 21), points])))
    assert np.array_equal(read_points(path).points, points)


def test_planar_poses_and_whole_matrices(tmp_path):
    planar = read_poses(write(tmp_path, "0 -1 5 1 0 6\n"))
    assert planar.tolist() == [[[0, -1, 5], [1, 0, 6], [0, 0, 1]]]
    poses = np.arange(32.0).reshape(2, 4, 4)
    assert np.array_equal(read_poses(write(tmp_path, saved(poses.reshape(8, 4)))), poses)
    assert np.array_equal(read_poses(write(tmp_path, saved(poses.reshape(2, 16)))), poses)


@pytest.mark.parametrize(
    ("read", "text", "cause"),
    [
        (read_points, "1 2 3\n4 5 6\n7 8", "line 3 has 2 numbers"),
        (read_points, "1 2\n4 5 6\n7 8 9", "line 1 has 2 numbers"),
        (read_points, "1 2 3 4\n4 5 6\n7 8 9", "line 1 has"),
        (read_points, "1 2 3\n4 5 6\n7 8 9 1\n", "line 3 has 4 numbers"),
        (read_points, "1 2.O 3\n4 5 6\n7 8 9", "line 1, column 2: '2.O'"),
        (read_points, "l.5 2 3\n4 5 6\n7 8 9", "line 1, column 1: 'l.5'"),
        (read_points, "x,y,z\n1,2,3\n4,,6\n7,8,9", "line 3, column 2"),
        (read_points, "x,y,z\n1,5,2,5,3,5\n4,5,5,5,6,5\n", "header names 3 columns"),
        (read_points, "5\n1 2 3\n4 5 6\n", "claims 5 rows"),
        (read_points, "1,234\t5,678\n9,000\t12\n", "thousands"),
        (read_points, "1.234;5,6\n7;8\n", "thousands"),
        (read_points, '"1,234.5",2.5,3.5\n"2,234.5",4.5,5.5\n', "1,234.5"),
        (read_points, "1.5m 2 3 4\n2.5m 5 6 7\n", "1.5m"),
        (read_points, "1.5\n2.5\n", "a row for each point"),
        (read_points, "x,y,z\n#VALUE!,2,3\n4,5,6\n7,8,9", "line 2, column 1: '#VALUE!'"),
        (read_points, "1 2 3\n#N/A 5 6\n7 8 9", "line 2, column 1: '#N/A'"),
        (read_points, "about 1.5,2,3\n4,5,6\n7,8,9", "line 1, column 1: 'about 1.5'"),
        (read_matches, "a b c\nnone 2 3\n4 5 6\n7 8 9", "line 2, column 1: 'none'"),
        (read_points, "1.5 n/a n/a\n4 5 6\n7 8 9", "line 1, column 2: 'n/a'"),
        (read_points, "1.5 lost lost\n4 5 6\n7 8 9", "line 1, column 2: 'lost'"),
        (read_points, "x,y,z\nNA,NA,NA\n4,5,6\n7,8,9", "line 2, column 1: 'NA'"),
        (read_matches, "1 - -\n4 5 6\n7 8 9", "line 1, column 2: '-'"),
        (read_points, "x y z\n", "no rows of numbers"),
        (read_points, "1 2 3\n\0\0\0\0", "not text"),
        (read_poses, "1 2 3 4 5 6 7\n", "rows have 7 numbers"),
        (read_matches, "1 2\n3 4.5\n", "match 2 has 4.5"),
        (read_matches, "1 nan\n", "match 1 has nan"),
    ],
)
def test_what_cannot_be_read_for_sure_is_refused(tmp_path, read, text, cause):
    with pytest.raises(MbgaError, match=r"table\.TXT") as raised:
        read(write(tmp_path, text))
    assert cause in str(raised.value)


@pytest.mark.parametrize("delimiter", ",; ")
def test_pandas_column_numbers_are_no_point(tmp_path, caplog, delimiter):
    text = delimiter.join("012") + "\n" + saved(POINTS, delimiter)
    assert np.array_equal(read_points(write(tmp_path, text)).points, POINTS)
    assert "is read as the columns' numbers" in caplog.text


def test_nor_is_its_index_a_coordinate(tmp_path):
    rows = (f"{index},{row}\n" for index, row in enumerate(saved(POINTS, ",").splitlines()))
    assert np.array_equal(read_points(write(tmp_path, ",0,1,2\n" + "".join(rows))).points, POINTS)


def test_among_whole_numbers_they_are_data_and_pointed_out(tmp_path, caplog):
    assert read_matches(write(tmp_path, "0,1\n5,7\n")).tolist() == [[0, 1], [5, 7]]
    assert "Line 1, 0 1, is read as data" in caplog.text


@pytest.mark.parametrize(
    ("read", "name"), [(read_points, "a.xyz"), (read_points, "a.pcd"), (read_matches, "a")]
)
def test_text_over_the_limit_is_refused_unread(tmp_path, read, name):
    path = write(tmp_path, saved(POINTS) * 2000, name)
    os.truncate(path, 6 * 10**9)  # sparse, so it takes no room
    with pytest.raises(MbgaError, match=r"6\.0 GB of text, and the limit is 1 GB"):
        read(path)
    path.unlink()


@settings(max_examples=400)
@given(st.text("0123456789.,;-e \t\n\"#x|[]'٣", max_size=60))
def test_any_text_gives_a_table_or_our_own_error(text):
    try:
        values, names = parse_table(text)
    except MbgaError:
        return
    assert values.ndim == 2
    assert values.size > 0
    assert names is None or len(names) == values.shape[1]

"""Input that a parser would take many minutes over, if its time grew faster than the input. Nothing here is timed."""

import pytest

from shift_edge import Config, ShiftError
from shift_edge.evaluation.reference_files import read_reference
from shift_edge.recordings.calibration import read_calibration
from shift_edge.recordings.calibration.sens_info import is_sens_info
from shift_edge.recordings.formats import netpbm, stamps, tables, yaml_files
from shift_edge.recordings.formats.vtk import read_vtk
from shift_edge.recordings.poses.pose_columns import header_with
from shift_edge.recordings.poses.pose_files import read_poses
from shift_edge.recordings.ros.tf import Tree

LONG = 1_000_000


@pytest.fixture
def file(tmp_path, monkeypatch):
    """Writes a file. The limits are lifted, so that one long line stands for a file full of them."""
    monkeypatch.setattr(tables, "_MAX_LINE_LENGTH", 4 * LONG)
    monkeypatch.setattr(yaml_files, "_MAX_BYTES", 4 * LONG)
    monkeypatch.setattr("shift_edge.config.parser._MAX_LINE_LENGTH", 4 * LONG)

    def write(text, name="a.txt"):
        (tmp_path / name).write_text(text)
        return tmp_path / name

    return write


def test_an_indent_in_settings(file):
    assert Config.load(file(f"[vehicle]\nmask_high = [\n{' ' * LONG}1, 2, 3]\n"))["vehicle.mask_high"] == (1, 2, 3)


def test_quotes_that_never_close_in_settings(file):
    with pytest.raises(ShiftError, match="not valid TOML"):
        Config.load(file("preset = " + '\\"' * (LONG // 2)))


def test_many_unknown_settings_are_all_named_and_few_compared(file):
    with pytest.raises(ShiftError) as caught:
        Config.load(file("".join(f"k{number} = 1\n" for number in range(1000))))
    assert str(caught.value).count("is not a setting") == 1000
    assert str(caught.value).count("the nearest is") == 20


def test_marks_that_start_no_comment(file):
    line = "1" + " #a" * (LONG // 3) + ".png"
    assert tables.read_lines(file(line + " # a.b"))[0].text == line


def test_separators_within_a_listed_name(file):
    name = "a" + ";" * LONG + "b.png"
    assert stamps.read_listing(file(f"1 {name};;\n"))[0][0].name == name


@pytest.mark.parametrize("filler", " (")
def test_a_heading(file, filler):
    table = tables.read_table(file(f"t [s],x{filler * LONG}y{filler}\n1,2\n"))
    assert header_with(table, "t")[1:] == (["t", "xy"], ["s", ""])


@pytest.mark.parametrize(
    "value", ["b" + ";" * LONG + "c", "'[" + "b" * LONG + ",,;]'"], ids=["semicolons", "decimal commas"]
)
def test_a_yaml_value(file, value):
    assert yaml_files.read_yaml(file(f"a: {value}\n")).get("a").text() == value.strip("'")


@pytest.mark.slow
def test_yaml_tabs_after_a_deep_indent(file):
    text = "a:\n" + " " * LONG + "b: 1\n#" + "\t" * LONG
    assert yaml_files.read_yaml(file(text)).get("a").get("b").text() == "1"


@pytest.mark.parametrize("filler", ["a", ".a"])
def test_a_label_before_a_pose(file, filler):
    assert read_poses(file(f"v{filler * (LONG // 2)}-7 5 0 0 0 0 0 1\n")).ids == [7]


@pytest.mark.parametrize("filler", [" ", "#", "#\n", "# #\r\n"])
def test_a_header_of_a_pgm_that_never_ends(file, monkeypatch, filler):
    monkeypatch.setattr(netpbm, "_MAX_HEADER_BYTES", 4 * LONG)
    with pytest.raises(ShiftError, match="no header"):
        netpbm.read_netpbm(file("P5 1" + filler * (LONG // 4)))


def test_separators_after_a_name_of_an_info_file(file):
    assert not is_sens_info(file("m_a" + " ;" * LONG + "b\n"))


def test_mappings_that_aliases_repeat(file):
    def uses(name):
        return "{" + ", ".join(f"k{key}: *{name}" for key in range(1000)) + "}"

    with pytest.raises(ShiftError, match="over 1,024 mappings"):
        read_calibration(file(f"a: &a {{x: 1}}\nb: &b {uses('a')}\nc: &c {uses('b')}\nd: {uses('c')}\n", "a.yaml"))


def test_spaces_in_the_points_of_a_vtk_file(file):
    assert read_vtk(file(f"# vtk DataFile\nASCII\nPOINTS 1 float\n1{' ' * LONG}2 3")).points.tolist() == [[1, 2, 3]]


def test_spaces_in_a_mesh(file):
    vertices = "element vertex 3\nproperty float x\nproperty float y\nproperty float z\n"
    header = f"ply\nformat ascii 1.0\n{vertices}element face 1\nproperty list uchar int vertex_indices\nend_header\n"
    assert len(read_reference(file(f"{header}0 0 0\n\n1 0 0\n0 1 0\n3{' ' * LONG}0 1 2\n", "a.ply"), 0.5).points)


@pytest.mark.slow
def test_a_long_line_of_tf_frames():
    tree, count = Tree(), LONG // 10
    for branch in "ab":
        for number in range(count):
            tree.add(f"{branch}{number - 1}" if number else "root", f"{branch}{number}", True)
    assert len(tree.links(f"a{count - 1}", f"b{count - 1}")) == 2 * count

import numpy as np
import pytest
from scipy.spatial.transform import Rotation, Slerp

from shift_edge import ShiftError
from shift_edge.recordings.formats.stamps import read_listing, read_times
from shift_edge.recordings.formats.tables import read_table
from shift_edge.recordings.poses.pose_files import read_poses
from shift_edge.recordings.poses.trajectory import Trajectory

ROWS = "1.5 1.25 -2 3 0 0 0.6 0.8\n2.5 4 5 6 0.8 0 0 0.6\n"
BLOCK = "1 0 0 5\n0 1 0 6\n0 0 1 7\n0 0 0 1\n"
FORMS = {
    "plain": lambda text: text.encode(),
    "byte-order mark": lambda text: text.encode("utf-8-sig"),
    "utf-16 and CRLF": lambda text: text.replace("\n", "\r\n").encode("utf-16"),
    "tabs": lambda text: text.replace(" ", "\t").encode(),
    "commas": lambda text: text.replace(" ", ",").encode(),
    "commas and spaces": lambda text: text.replace(" ", ", ").encode(),
    "spaces and commas": lambda text: text.replace(" ", " ,").encode(),
    "trailing separators": lambda text: text.replace(" ", ",").replace("\n", ",,\n,,,\n").encode(),
    "decimal commas": lambda text: text.replace(" ", ";").replace(".", ",").encode(),
    "decimal commas and tabs": lambda text: text.replace(" ", "\t").replace(".", ",").encode(),
    "quoted decimal commas": lambda text: ('"' + text.replace(".", ",").replace(" ", '","').replace("\n", '"\n"'))[
        :-1
    ].encode(),
    "title and comments": lambda text: ("My flight of 2024\n\n# note\n" + text.replace("\n", " # why\n\n")).encode(),
    "typographic minus": lambda text: text.replace("-", "\u2212").encode(),
    "no last newline": lambda text: text.strip().encode(),
}


def pose(position, quaternion):
    matrix = np.eye(4)
    matrix[:3, :3], matrix[:3, 3] = Rotation.from_quat(quaternion).as_matrix(), position
    return matrix


POSES = np.array([pose((1.25, -2, 3), (0, 0, 0.6, 0.8)), pose((4, 5, 6), (0.8, 0, 0, 0.6))])


@pytest.fixture
def saved(tmp_path):
    def save(content):
        (tmp_path / "file.txt").write_bytes(content if isinstance(content, bytes) else content.encode())
        return tmp_path / "file.txt"

    return save


@pytest.mark.parametrize("form", FORMS)
def test_files_read_the_same_however_they_were_saved(saved, tmp_path, form):
    found = read_poses(saved(FORMS[form](ROWS)))
    assert found.poses == pytest.approx(POSES)
    assert list(found.stamps) == [1.5, 2.5]
    assert list(read_times(saved(FORMS[form]("1.5\n2.5\n")))) == [1.5, 2.5]
    files, stamps = read_listing(saved(FORMS[form]("2.5 b/é\n1.5 b\\10\n")))
    assert (files, list(stamps)) == ([tmp_path / "b" / "10", tmp_path / "b" / "é"], [1.5, 2.5])


@pytest.mark.parametrize("form", FORMS)
def test_blocks_and_labels_read_the_same_however_they_were_saved(saved, form):
    def lines(matrix):
        return "".join(" ".join(f"{value:.12g}" for value in row) + "\n" for row in matrix)

    log = "".join(f"{number} {number} {number + 1}\n{lines(pose)}" for number, pose in zip((3, 7), POSES, strict=True))
    corners = "".join(lines(pose + np.diag([0, 0, 0, late])) for late, pose in zip((0.5, 1.5), POSES, strict=True))
    labelled = ROWS.replace("1.5 ", "v3 ").replace("2.5 ", "v7 ")
    for text, key, expected in (log, "ids", [3, 7]), (corners, "stamps", [1.5, 2.5]), (labelled, "ids", [3, 7]):
        found = read_poses(saved(FORMS[form](text)))
        assert (found.poses, list(getattr(found, key))) == (pytest.approx(POSES), expected)


@pytest.mark.parametrize(
    ("text", "numbers"),
    [
        ("120, 0, 79.5", [120, 0, 79.5]),
        ("120, 0, 80", [120, 0, 80]),
        ("120 ,5 ,80", [120, 5, 80]),
        ("120 0 79,5", [120, 0, 79.5]),
        ("120,5 0 ,5", [120.5, 0, 0.5]),
    ],
)
def test_a_comma_between_numbers_is_told_from_one_within(saved, text, numbers):
    assert read_table(saved(text)).numbers().tolist() == [numbers]


@pytest.mark.parametrize("lost", ["nan", "-inf", "-1.#INF", "-nan(ind)"])
@pytest.mark.parametrize(
    ("whole", "start"),
    [
        ("1 5 6 7 0 0 0 1\n", "{} 5 6 7 0 0 0 1\n"),
        (BLOCK, "{0} {0} {0} {0}\n" * 4),
        (BLOCK[:-8], "{0} {0} {0} {0}\n" * 3),
        ("1 " + BLOCK.replace("\n", " ") + "\n", "1" + " {0}" * 16 + "\n"),
        ("1 5 6 7 1 0 0 0" + " 0" * 9 + "\n", "1" + " {0}" * 16 + "\n"),
        ("1 1 2\n" + BLOCK, "0 0 1\n" + "{0} {0} {0} {0}\n" * 4),
    ],
    ids=["stamp", "4x4", "3x4", "stamped matrix", "EuRoC", "log"],
)
def test_a_first_pose_that_is_not_finite_changes_no_other(saved, whole, start, lost):
    found = read_poses(saved(start.format(lost) + whole * 2))
    assert found.lost_lines == [1]
    assert found.poses[1:] == pytest.approx(np.array([pose((5, 6, 7), (0, 0, 0, 1))] * 2))


@pytest.mark.parametrize(
    ("text", "said"),
    [
        (ROWS, []),
        ("t x y z qx qy qz qw\n" + ROWS, []),
        ("t x y z qw qx qy qz\n" + ROWS, ["as wxyz, as its header says; --quaternion-order xyzw"]),
        ("t[ms] x[cm] y[cm] z[cm] qx qy qz qw\n" + ROWS, ["positions are multiplied by 0.01", "stamps are mul"]),
        ("1700000000500000000,1.25,-2,3,0.8,0,0,0.6" + ",0" * 9 + "\n", ["EuRoC", "count 1e-09 s each"]),
    ],
)
def test_what_was_applied_to_the_poses_is_said(saved, text, said):
    assert all(part in note for part, note in zip(said, read_poses(saved(text)).notes, strict=True))
    assert not any("quaternion" in note for note in read_poses(saved(text), "xyzw").notes)


@pytest.mark.parametrize(
    "comment", ["poses of the camera in the world frame", "frame times and poses of the left camera"]
)
def test_a_comment_of_as_many_words_does_not_turn_stamps_into_ids(saved, comment):
    assert list(read_poses(saved(f"# {comment}\n{ROWS}")).stamps) == [1.5, 2.5]


def test_a_quoted_trailing_separator_is_no_cell(saved):
    assert read_table(saved('"1","2",""\n"3","4",""\n')).numbers().tolist() == [[1, 2], [3, 4]]
    assert list(read_times(saved('"n","time","remark"\n"0","1.5",""\n'))) == [1.5]


def test_a_listed_name_may_have_spaces_and_commas(saved, tmp_path):
    assert read_listing(saved("1.5 my depth/a, b #2.png\n"))[0] == [tmp_path / "my depth" / "a, b #2.png"]


@pytest.mark.parametrize("values", [POSES.reshape(2, 16), POSES.reshape(8, 4), POSES[:, :3].reshape(2, 12)])
def test_matrix_forms(tmp_path, values):
    np.savetxt(tmp_path / "poses.txt", values)
    assert read_poses(tmp_path / "poses.txt").poses == pytest.approx(POSES)


@pytest.mark.parametrize(
    "text",
    [
        "QW QX QY QZ Time X Y Z Remark\n0.8 0 0 0.6 1700000000.5 1.25 -2 3 good\n",
        "# clock tx ty tz qw qx qy qz\n1700000000500 1.25 -2 3 0.8 0 0 0.6\n",
        "#timestamp [ns], p_RS_R_x [m], p_RS_R_y [m], p_RS_R_z [m], q_RS_w [], q_RS_x [], q_RS_y [], q_RS_z [], v\n"
        "1700000000500000000,1.25,-2,3,0.8,0,0,0.6,9\n",
    ],
)
def test_a_header_names_the_columns(saved, text):
    found = read_poses(saved(text))
    assert found.poses == pytest.approx(POSES[:1])
    assert found.stamps == pytest.approx([1700000000.5], abs=1e-6)


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("", "no rows"),
        ("O.5 0 0 0 0 0 0 1\n" + ROWS, "line 1: 'O.5' is not a number"),
        ("#VALUE! 0 0 0 0 0 0 1\n" + ROWS, "line 1: '#VALUE!' is not a number"),
        (ROWS + "the end\n", "line 3: 'the' is not a number"),
        ("1 0 0 0 0 0 1\n" + ROWS, "line 2: it has 8 numbers, but line 1 has 7"),
        (ROWS + "3,,0,0,0,0,0,1\n", "line 3: a cell is empty"),
        (ROWS + "3.5;1,234;0;0;0;0;0;1\n", "line 3: it has both commas and points"),
        (ROWS + "3 0 0 0 0 0 0 0\n", "line 3: the quaternion has length 0"),
        ("1 0 0 0 0 0 1\n" + ROWS * 2, "line 1: it has 7 numbers, but line 2 has 8"),
        (BLOCK + BLOCK[8:] + BLOCK * 2, "line 8: a 4x4 pose must end"),
        ("0 0 1\n" + BLOCK + "1 1 2\n" + BLOCK[8:] + "2 2 3\n" + BLOCK, "line 10: it has 3 numbers; expected a row"),
        ("0 0 1\n" + BLOCK + "1 1 2\n" + BLOCK.replace("1 0 0", "2 0 0", 1), "line 6: the pose is not rigid"),
        ("0 1 60\n" + BLOCK + "0 2 60\n" + BLOCK, "line 1: its blocks are transforms between pairs"),
        (BLOCK.replace("0 0 0 1", "0 0 0 2") * 3, "line 4: a 4x4 pose must end"),
        ("1 2 3 4 5\n", "are not poses"),
        ("# order is t x y z qw qx qy qz\n" + ROWS, "line 1: qw comes first"),
    ],
)
def test_what_is_unclear_is_refused_by_line(saved, text, cause):
    with pytest.raises(ShiftError, match=rf"file\.txt.*{cause}"):
        read_poses(saved(text))


def test_interpolation_agrees_with_scipy():
    random = np.random.default_rng(0)
    stamps, positions = np.arange(30) * 0.1, random.normal(size=(30, 3)) + 5e6
    rotations = Rotation.from_rotvec(np.cumsum(random.normal(scale=0.5, size=(30, 3)), axis=0))
    poses = np.array([pose(*pair) for pair in zip(positions, rotations.as_quat(), strict=True)])
    trajectory = Trajectory(stamps[::-1], poses[::-1])
    for stamp in random.uniform(0, 2.9, 100):
        position = [np.interp(stamp, stamps, axis) for axis in positions.T]
        expected = pose(position, Slerp(stamps, rotations)(stamp).as_quat())
        assert trajectory.at(stamp) == pytest.approx(expected, rel=0, abs=1e-7)


def test_gaps_and_ends_are_not_bridged():
    trajectory = Trajectory(np.array([0, 0.1, 0.2, 0.3, 0.9, 1.0]), np.tile(np.eye(4), (6, 1, 1)))
    known = [stamp for stamp in (-0.05, 0, 0.25, 0.3, 0.32, 0.6, 0.9, 0.95, 1.05) if trajectory.at(stamp) is not None]
    assert known == [0, 0.25, 0.3, 0.9, 0.95]


@pytest.mark.parametrize(
    "text",
    [
        "1700000000500000000,1.25,-2,3,0.8,0,0,0.6" + ",0" * 9 + "\n",
        "#sec,nsec,x,y,z,qx,qy,qz,qw\n1700000000,500000000,1.25,-2,3,0,0,0.6,0.8\n",
        ",Time (ms),X (mm),Y (mm),Z (mm),qx,qy,qz,qw,remark\n0,1700000000500,1250,-2000,3000,0,0,0.6,0.8,\n",
        "x\ty\tz\trot x\trot y\trot z\trot w\tcapture time\n1.25\t-2\t3\t0\t0\t0.6\t0.8\t1700000000.5\n",
        "%time,field.header.stamp,field.header.frame_id,"
        + ",".join(
            f"field.pose.{name}" for name in [*(f"position.{a}" for a in "xyz"), *(f"orientation.{a}" for a in "xyzw")]
        )
        + "\n5,1700000000500000000,map,1.25,-2,3,0,0,0.6,0.8\n",
        "t x y z r11 r12 r13 r21 r22 r23 r31 r32 r33\n1700000000.5 1.25 -2 3 0.28 -0.96 0 0.96 0.28 0 0 0 1\n",
    ],
)
def test_other_programs_tables(saved, text):
    found = read_poses(saved(text))
    assert found.poses == pytest.approx(POSES[:1])
    assert found.stamps == pytest.approx([1700000000.5], rel=0, abs=1e-6)


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("t x y z roll pitch yaw\n1 0 0 0 0 0 1\n", "line 1: it does not name qx"),
        ("t x y z q0 q1 q2 q3\n" + ROWS, "line 1: it does not name qx"),
        ("t x[ft] y z qx qy qz qw\n" + ROWS, "line 1: the unit 'ft'"),
        ("x x y z qx qy qz qw\n" + ROWS, "line 1: two columns are named x"),
        ("1 0 0 0\n0 1 0 0\n0 0 1 0\n5 6 7 1\n", "line 4: a 4x4 pose must end in 0 0 0 1"),
        ("1 0 0 0 1 0 0 0 1 5 6 7\n", "line 1: the pose is not rigid"),
    ],
)
def test_poses_that_could_be_misread_are_refused(saved, text, cause):
    with pytest.raises(ShiftError, match=cause):
        read_poses(saved(text))


@pytest.mark.parametrize("start", [0, 2.0, 928.8, 1700.0, 1700000000.0])
@pytest.mark.parametrize("units", [1, 1e9])
def test_nanoseconds_are_told_from_seconds_on_any_clock(saved, start, units):
    stamps = start + np.arange(5) / 30
    assert read_times(saved("\n".join(map(str, stamps * units)))) == pytest.approx(stamps, rel=0, abs=1e-6)


def test_times_and_listings_may_have_named_columns(saved, tmp_path):
    assert list(read_times(saved("frame;Time [ms]\n0;500\n1;1250,0\n"))) == [0.5, 1.25]
    assert list(read_times(saved("time\n0,5\n1,25\n"))) == [0.5, 1.25]
    for text in ("file,timestamp\na b.png,1.5\n", "stamp,name,remark\n1.5,a b.png,good\n"):
        assert read_listing(saved(text)) == ([tmp_path / "a b.png"], [1.5])


@pytest.mark.parametrize("cell", ["n/a", "#DIV/0!", "about 0.5"])
def test_a_broken_first_row_is_not_taken_for_a_title(saved, cell):
    with pytest.raises(ShiftError, match="line 2"):
        read_times(saved(f"time\n{cell}\n1.5\n"))
    with pytest.raises(ShiftError, match="line 1"):
        read_listing(saved(f"{cell},a.png\n1.5,b.png\n"))

import numpy as np
import pytest
from plyfile import PlyData

from shift_edge import Mapper

FIGURES = [
    *("tsdf_rmse_cm", "mesh_to_gt_cm", "chamfer_l1_cm", "coverage_pct"),
    *("esdf_rmse_cm", "overstated_pct", "known_free_m3"),
]


@pytest.mark.slow
def test_a_saved_reference_gives_the_figures_of_its_recording(cli, room, room_map, tmp_path):
    saved = tmp_path / "truth.pcd"
    made = cli("evaluate", room_map, "--reference", room.folder, "--thin", 0.04, "--save-reference", saved, "--json")
    read = cli("evaluate", room_map, "--reference", saved, "--json").json
    assert [read[key] for key in FIGURES] == pytest.approx([made.json[key] for key in FIGURES], rel=1e-3)
    assert (read["mesh_to_gt_cm"] < 3, read["coverage_pct"] > 99, read["warnings"]) == (True, True, [])


def test_range_and_stride_choose_the_returns(cli, room, room_map):
    flags = ("--stride", 10, "--thin", 0, "--max-range", 2.5, "--json")
    result = cli("evaluate", room_map, "--reference", room.folder, *flags).json
    ranges = [np.linalg.norm(frame.points(), axis=1) for frame in list(room.flight)[::10]]
    assert 0 < result["reference_points"] == np.count_nonzero(np.concatenate(ranges) <= 2.5)


def test_the_error_mesh_is_red_where_the_reference_has_nothing(cli, room_map, tmp_path):
    vertices, triangles = Mapper.load(room_map).mesh()
    np.save(tmp_path / "half.npy", vertices[vertices[:, 0] < 0])
    summary = cli("evaluate", room_map, "--reference", tmp_path / "half.npy", "--error-mesh", tmp_path / "a.ply").out
    assert "red is 10 cm" in summary
    mesh = PlyData.read(tmp_path / "a.ply")
    right, wrong = (mesh["vertex"].data[side] for side in (vertices[:, 0] < 0, vertices[:, 0] > 0.1))
    assert mesh["face"].count == len(triangles)
    assert (right["quality"] == 0).all()
    assert (wrong["quality"] >= wrong["x"]).all()
    assert (right["blue"] > right["red"]).all()
    assert (wrong["red"] > wrong["blue"]).all()


def test_a_reference_in_another_frame_is_noticed(cli, room_map, tmp_path):
    np.save(tmp_path / "far.npy", np.full((5, 3), 100))
    result = cli("evaluate", room_map, "--reference", tmp_path / "far.npy", "--json").json
    assert result["esdf_rmse_cm"] is None
    assert "same frame" in result["warnings"][0]


@pytest.mark.parametrize(
    ("words", "cause"),
    [
        ("", "--reference"),
        ("--reference absent.ply", "cannot read absent.ply"),
        ("--reference {map}", "must end in .ply"),
        ("--reference a.npy --stride 2", "made from frames"),
        ("--reference a.npy --thin 0.1", "used as it is"),
        ("--reference a.npy --depth-scale 0.001", "describes a recording"),
        ("--reference a.npy --save-reference a.npy", "already uses"),
        ("--reference a.npy --error-limit 1", "only for --error-mesh"),
        ("--reference {room} --stride 0", "above 0"),
        ("--reference {room} --thin nan", "0 or more"),
        ("--reference {room} --thin 1e-9", "raise --thin"),
        ("--reference {room} --max-range 0.2 --save-reference b.ply", "no return"),
        ("--reference {room} --save-reference b.txt", "must end in"),
        ("--reference {room} --error-mesh absent/b.ply", "cannot write"),
    ],
)
def test_bad_input_is_named_and_writes_nothing(cli, room, room_map, tmp_path, monkeypatch, words, cause):
    monkeypatch.chdir(tmp_path)
    np.save("a.npy", np.zeros((4, 3)))
    flags = (word.format(room=room.folder, map=room_map) for word in words.split())
    assert cause in cli("evaluate", room_map, *flags, code=2).err
    assert [path.name for path in tmp_path.iterdir()] == ["a.npy"]

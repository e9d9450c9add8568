import shutil

import numpy as np
import pytest

from shift_edge import Mapper


def test_a_mapped_room_answers_with_true_distances(cli, room, room_map):
    for point, true in zip(room.flight.probes, room.flight.scene.distance(room.flight.probes), strict=True):
        answer = cli("query", "--map", room_map, *point, "--json").json
        assert answer["known"]
        assert answer["distance"] == pytest.approx(true, abs=0.05)
        assert f"distance {answer['distance']:.3f} m" in cli("query", *point, "--map", room_map).out


def test_a_blocked_query_has_a_distance_in_unseen_space(cli, room, room_map):
    unseen = cli("query", "--map", room_map, "--unknown", "blocked", 50, 0, 0, "--json").json
    assert (unseen["known"], unseen["distance"] <= 0) == (False, True)
    assert "not in space that was seen" in cli("query", "--map", room_map, "--unknown", "blocked", 50, 0, 0).out
    probe = room.flight.probes[0]
    seen = cli("query", "--map", room_map, "--unknown", "blocked", *probe, "--json").json
    assert 0 < seen["distance"] < room.flight.scene.distance(probe)[0] + 0.05


def test_scans_take_the_lidar_preset_and_say_so(cli, yard, tmp_path):
    done = cli("map", yard.folder, "-o", tmp_path / "yard.shiftmap", "--json")
    assert (done.json["frames"], done.json["preset"], done.json["lidar"]["rows"]) == (10, "lidar", 32)
    assert done.json["ms_per_frame"] > 0
    assert "lidar preset" in done.err
    distances = Mapper.load(tmp_path / "yard.shiftmap").query(yard.flight.probes).distance
    assert distances == pytest.approx(yard.flight.scene.distance(yard.flight.probes), abs=0.125)


def test_flags_choose_the_settings_and_the_lidar(cli, yard, tmp_path):
    flags = ["--config", "paper-lidar", "--set", "map.voxel_size=5e-1", "--lidar", "16,256,-1,-22.5"]
    flags += ["--set", "vehicle.mask_low=[-1e-3,-1,-1]"]
    done = cli("map", yard.folder, "-o", tmp_path / "a.shiftmap", *flags, "--json")
    assert done.json["lidar"] == {"rows": 16, "columns": 256, "fov_up_deg": -1, "fov_down_deg": -22.5}
    assert "preset" not in done.err
    info = cli("info", tmp_path / "a.shiftmap", "--json").json
    assert (info["preset"], info["voxel_size"], info["frames"]) == ("paper-lidar", 0.5, 10)
    assert info["settings"]["vehicle.mask_low"] == [-0.001, -1, -1]
    assert "map.voxel_size=0.5" in cli("info", tmp_path / "a.shiftmap").out


def test_info_gives_an_extent_that_holds_the_room(cli, room, room_map):
    bounds = cli("info", room_map, "--json").json["bounds"]
    assert (bounds["low"] < room.flight.probes).all()
    assert (room.flight.probes < bounds["high"]).all()
    assert np.subtract(bounds["high"], bounds["low"]).max() < 12


@pytest.mark.parametrize("x", ["-100", "-1e3", "-.5E+3", "nan", "-inf"])
def test_an_unseen_point_is_unknown(cli, room_map, x):
    answer = cli("query", "--map", room_map, x, "-1e-3", "0", "--json").json
    assert (answer["known"], answer["distance"], answer["point"][1]) == (False, None, -0.001)
    assert "unknown" in cli("query", "--map", room_map, x, 0, 0).out


@pytest.mark.slow
def test_the_summary_warns_of_eviction(cli, room, tmp_path):
    words = ("map", room.folder, "-o", tmp_path / "a.shiftmap", "--set", "map.voxel_size=0.04")
    assert "Warning" not in cli(*words).out
    assert "evicted" in cli(*words, "--set", "map.memory_mb=8").out
    assert "evicted" in cli("info", tmp_path / "a.shiftmap").out


def test_the_summary_warns_of_an_empty_map(cli, room, tmp_path):
    done = cli("map", room.folder, "-o", tmp_path / "a.shiftmap", "--depth-scale", "1e-6", "--json")
    assert "empty" in done.json["warnings"][0]
    assert "--depth-scale (now 1e-06)" in done.err
    assert "empty" in cli("info", tmp_path / "a.shiftmap").out
    assert "no surface" in cli("export", tmp_path / "a.shiftmap", tmp_path / "a.ply").out


def test_a_cut_last_frame_is_counted(cli, room, tmp_path):
    folder = shutil.copytree(room.folder, tmp_path / "copy")
    (folder / "frame-000023.depth.png").write_bytes(b"\x89PNG")
    summary = cli("map", folder, "-o", tmp_path / "a.shiftmap", "--json").json
    assert (summary["frames"], summary["frames_skipped"]) == (23, {"cut": 1})


def test_a_bad_pose_names_its_frame_and_leaves_the_old_map(cli, room, tmp_path):
    folder = shutil.copytree(room.folder, tmp_path / "copy")
    np.savetxt(folder / "frame-000004.pose.txt", room.flight.poses[4].T)
    (tmp_path / "a.shiftmap").write_text("old")
    error = cli("map", folder, "-o", tmp_path / "a.shiftmap", code=2).err
    assert "frame-000004" in error
    assert "transposed" in error
    assert (tmp_path / "a.shiftmap").read_text() == "old"


@pytest.mark.slow
def test_bench_with_no_recording_simulates_the_presets_sensor(cli, room):
    simulated = cli("bench", "--config", "lidar", "--json").json
    assert (simulated["recording"], simulated["frames"], simulated["lidar"]["rows"]) == (None, 20, 64)
    assert simulated["per_frame"]["returns"] > 30_000
    assert simulated.keys() ^ cli("bench", room.folder, "--json").json.keys() == {"camera", "lidar"}
    assert "none is given" in cli("bench", "--depth-scale", "0.001", code=2).err


def test_bench_gives_each_stage(cli, room):
    result = cli("bench", room.folder, "--json").json
    *stages, total = result["ms"].values()
    assert list(result["ms"]) == ["organize", "classify", "bundle", "merge", "fuse", "esdf", "total"]
    assert 0 < total["mean"] <= total["p99"] <= total["worst"]
    assert sum(stage["mean"] for stage in stages) <= total["mean"] * 1.001
    assert result["per_frame"]["returns"] > 15000
    assert "99th percentile" in cli("bench", room.folder).out


@pytest.mark.parametrize("preset", ["rgbd", "lidar"])
@pytest.mark.slow
def test_the_demo_is_right_to_half_a_voxel(cli, preset):
    result = cli("demo", "--config", preset, "--json").json
    assert len(result["points"]) == 6
    for point in result["points"]:
        assert point["distance"] == pytest.approx(point["true_distance"], abs=result["voxel_size"] / 2)


@pytest.mark.parametrize(
    ("words", "cause"),
    [
        ("", "usage"),
        ("mop", "invalid choice"),
        ("map {room}", "-o"),
        ("map nowhere -o a.shiftmap", "nowhere does not exist"),
        ("map nowhere -o absent/a.shiftmap", "cannot write absent/a.shiftmap"),
        ("map {room} -o .", "it is a folder"),
        ("map {room} -o a.ply", "shift-edge export"),
        ("map {room} -o a.shiftmap --set map.voxelsize=1", "map.voxel_size"),
        ("map {room} -o a.shiftmap --set map.voxel_size=-1e-3", "map.voxel_size must be"),
        ("map {room} -o a.shiftmap --set map.voxel_size", "KEY=VALUE"),
        ("map {room} -o a.shiftmap --config lidr", "lidar"),
        ("map {room} -o a.shiftmap --depth-scale 5000", "give 0.0002"),
        ("map {room} -o a.shiftmap --depth-scale -1e-3", "depth_scale must be above 0"),
        ("map {room} -o a.shiftmap --poses absent.txt", "cannot read absent.txt"),
        ("bench {room} --lidar 64,1024", "four numbers"),
        ("bench {room} --lidar 64,1024,-20,20", "fov_down_deg must be below"),
        ("info absent.shiftmap --json", "cannot read absent.shiftmap"),
        ("info {room}/camera-intrinsics.txt", "camera-intrinsics.txt"),
        ("query --map {map} 1 2", "required: Z"),
        ("query --map {map} 1 2 up", "invalid float"),
        ("export {map} a.obj", ".ply or .npz"),
    ],
)
def test_bad_input_is_named_and_writes_nothing(cli, room, room_map, tmp_path, monkeypatch, words, cause):
    monkeypatch.chdir(tmp_path)
    assert cause in cli(*(word.format(room=room.folder, map=room_map) for word in words.split()), code=2).err
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize(("name", "frames"), [("kitchen", 200), ("kitti_city", 15), ("mulran_kaist", 21)])
@pytest.mark.slow
def test_public_recordings_map_without_flags(cli, public_data, tmp_path, name, frames):
    summary = cli("map", public_data / name, "-o", tmp_path / "a.shiftmap", "--json").json
    assert (summary["frames"], summary["warnings"]) == (frames, [])
    assert cli("export", tmp_path / "a.shiftmap", tmp_path / "a.ply", "--json").json["triangles"] > 2000

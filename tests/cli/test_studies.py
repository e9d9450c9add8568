import pytest

from shift_edge import Config, Mapper
from shift_edge.evaluation import trials
from shift_edge.evaluation.runs import fuse_frames
from shift_edge.recordings import open_recording

QUICK = ("--repeats", 1, "--set", "map.memory_mb=16")


@pytest.mark.slow
def test_each_study_compares_the_modes_that_it_names(cli, room):
    flags = ("--study", "all", "--frames", 3, "--voxel-sizes", "0.2,0.1", "--thin", 0.05, *QUICK)
    result = cli("bench", room.folder, *flags, "--json").json
    sweep, ablation, sensitivity, frames = result["studies"].values()
    methods = ["projective", "voxfield", "shift", "flight"]
    assert [(row["voxel_size"], row["method"]) for row in sweep] == [(v, name) for v in (0.1, 0.2) for name in methods]
    assert len({row["tsdf_rmse_cm"] for row in sweep}) == 8

    for row, preset, settings in [
        (sweep[5], "paper-rgbd", {"map.voxel_size": 0.2, "method.classify": False, "method.bundle": False}),
        (sweep[3], "rgbd", {}),
        (ablation[1], "paper-rgbd", {"method.bundle": False}),
        (ablation[3], "paper-rgbd", {"method.skip_tolerance": 0}),
        (sensitivity[5], "paper-rgbd", {"method.cell_size": 16}),
    ]:
        alone = fuse_frames(Mapper(Config.load(preset, settings | {"map.memory_mb": 16})), list(room.flight)[:3])
        assert row["per_frame"] == pytest.approx(alone.mean_counts, rel=1e-3)

    _, voxfield, shift, _ = frames
    assert shift["speedup"]["tsdf"] == pytest.approx(voxfield["ms"]["tsdf"] / shift["ms"]["tsdf"])
    assert shift["ms"]["total"] == pytest.approx(sum(shift["ms"][part] for part in ("front_end", "tsdf", "esdf")))
    assert shift["compression"]["rays_cast"] > voxfield["compression"]["rays_cast"] == 1
    assert (sum(shift["labels"].values()), voxfield["labels"]["flat"]) == (pytest.approx(1), None)
    assert shift["spread_ms"]["tsdf"]["max"] == max(shift["frame_ms"]["tsdf"])
    assert [row["value"] for row in sensitivity if row["default"]] == [0.01, 12, 5]


@pytest.mark.slow
def test_the_budget_is_the_smallest_that_holds_the_map(cli, yard):
    flags = ("--study", "frames", "--frames", 2, "--repeats", 1, "--set", "map.memory_mb=8", "--json")
    flight = cli("bench", yard.folder, *flags).json["studies"]["frames"][-1]
    assert flight["budget_mb"] > 8

    def lost_blocks(memory_mb):
        mapper = Mapper(Config.load("lidar", {"map.memory_mb": memory_mb}))
        fuse_frames(mapper, open_recording(yard.folder).frames([0, 1]))
        return mapper.stats()["blocks_evicted"] + mapper.stats()["blocks_refused"]

    assert lost_blocks(flight["budget_mb"]) == 0 < lost_blocks(flight["budget_mb"] - 1)


def test_a_recording_that_is_too_long_to_hold_is_read_again(room, monkeypatch):
    monkeypatch.setattr(trials, "_MAX_CACHED_BYTES", 0)
    excerpt = trials.Excerpt(open_recording(room.folder), 3)
    assert len(excerpt) == len(list(excerpt)) == len(list(excerpt)) == 3


@pytest.mark.parametrize(
    ("words", "cause"),
    [
        ("--study swep", "not a study"),
        ("--plots out", "only for --study"),
        ("--study ablation --voxel-sizes 0.1", "only for --study sweep"),
        ("--study frames --thin 0.1", "measures no accuracy"),
        ("--study sweep --voxel-sizes 0.1,-1", "above 0"),
        ("--study sweep --voxel-sizes 5,10 --plots out", "map.voxel_size"),
        ("--study sweep --reference absent.npy --plots out", "cannot read absent.npy"),
        ("--study sweep --plots {room}/camera-intrinsics.txt", "cannot make the folder"),
    ],
)
def test_bad_input_is_named_and_writes_nothing(cli, room, tmp_path, monkeypatch, words, cause):
    monkeypatch.chdir(tmp_path)
    assert cause in cli("bench", room.folder, *(word.format(room=room.folder) for word in words.split()), code=2).err
    assert not list(tmp_path.iterdir())

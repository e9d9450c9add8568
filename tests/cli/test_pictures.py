import pytest
from PIL import Image


def test_export_draws_a_chosen_slice_or_the_one_asked_for(cli, room_map, tmp_path):
    assert "the slice at z = 1." in cli("export", room_map, tmp_path / "a.png").out
    facts = cli("export", room_map, tmp_path / "b.PNG", "--axis", "Y", "--height", "-1.23", "--json").json
    assert (facts["axis"], facts["height"]) == ("y", -1.25)
    assert 0 < facts["obstacle_cells"] < facts["known_cells"]
    assert Image.open(tmp_path / "b.PNG").format == "PNG"


@pytest.mark.slow
def test_export_writes_voxblox_blocks_of_the_size_asked_for(cli, room_map, tmp_path):
    usual = cli("export", room_map, tmp_path / "a.voxblox", "--json").json
    assert (
        cli("export", room_map, tmp_path / "a.voxblox", "--voxels-per-side", 8, "--json").json["blocks"]
        > usual["blocks"]
    )


def test_labels_draws_a_frame(cli, room, tmp_path):
    first, last = (cli("labels", room.folder, "-o", tmp_path / "a.png", "--frame", n, "--json").json for n in (0, 23))
    assert sum(last["labels"].values()) == pytest.approx(1)
    assert first["labels"] != last["labels"]
    assert Image.open(tmp_path / "a.png").format == "PNG"


@pytest.mark.slow
def test_the_demo_leaves_a_picture_when_asked(cli, tmp_path):
    assert str(tmp_path / "a.png") in cli("demo", "--picture", tmp_path / "a.png").out
    assert Image.open(tmp_path / "a.png").width > 500


@pytest.mark.parametrize(
    ("line", "cause"),
    [
        ("export {map} {out}.ply --height 1", "--height is only for .png"),
        ("export {map} {out}.png --voxels-per-side 8", "only for .voxblox"),
        ("export {map} {out}.png --height 99", "it spans"),
        ("export {map} {out}.png --height nan", "finite"),
        ("labels {room} -o {out}.png --frame 24", "from 0 to 23"),
        ("labels {room} -o {out}.jpg", "must end in .png"),
        ("demo --picture {out}.ply", "must end in .png"),
    ],
)
def test_a_mistake_is_named_and_writes_nothing(cli, room, room_map, tmp_path, line, cause):
    words = (word.format(map=room_map, room=room.folder, out=tmp_path / "a") for word in line.split())
    assert cause in cli(*words, code=2).err
    assert not list(tmp_path.iterdir())

"""A name from any input reaches the terminal as text: it cannot steer it, nor forge a line."""

import json
import pickle
import shlex
import shutil
import unicodedata

import numpy as np
import pytest
from bag_writer import BagWriter

from shift_edge import Camera, Config, Mapper, ShiftError, mapfile
from shift_edge._util.text import printable, printable_message

NAME = "é\x1b[2J\x9b\x07\u202e\r\nFORGED"
SHOWN = r"é\x1b[2J\x9b\x07\u202e\r\nFORGED"
OVERRIDES = ("LRE", "RLE", "LRO", "RLO", "PDF", "LRI", "RLI", "FSI", "PDI")
DEPTH = np.full((6, 8), 1000, np.uint16)
CAMERA = Camera(8, 6, 8, 8, 3.5, 2.5)


def lines(done):
    """The lines of a run, which must show the name, and nothing that a terminal would obey."""
    text = done.out + done.err
    assert SHOWN in text
    found = text.split("\n")
    assert all(line.isprintable() and not line.startswith("FORGED") for line in found)
    return found


def test_printable_escapes_every_control_and_no_letter():
    for character in map(chr, range(0x10000)):
        kind, direction = unicodedata.category(character), unicodedata.bidirectional(character)
        if kind in ("Cc", "Cs", "Zl", "Zp") or direction in OVERRIDES:
            assert printable(character).encode("ascii").decode("unicode_escape") == character
            assert printable(character).isprintable()
        elif kind != "Cf":
            assert printable(character) == character


def test_an_error_holds_the_name_exactly_and_keeps_its_lines_through_pickle():
    with pytest.raises(ShiftError) as caught:
        Config.load("rgbd", {NAME: 1, "other": 2})
    copy = pickle.loads(pickle.dumps(caught.value))
    assert NAME in str(copy)
    assert printable_message(copy.message).count("\n") == 2


@pytest.mark.parametrize(
    "words",
    [
        ["info", NAME],
        ["info", "x", f"--{NAME}"],
        ["map", NAME, "-o", "x.shiftmap"],
        ["export", NAME, "x.ply"],
        ["query", NAME, 0, 0, 0],
        ["demo", "--set", f"{NAME}=1"],
        ["demo", "--config", f"{NAME}.toml"],
    ],
)
def test_arguments(cli, words, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    lines(cli(*words, code=2))


@pytest.mark.slow
def test_paths_in_results(cli, room, tmp_path):
    folder = shutil.copytree(room.folder, tmp_path / f"{NAME}\udcff")
    saved = folder / "out.shiftmap"
    lines(cli("map", folder, "-o", saved))
    assert cli("info", saved, "--json").json["map"] == str(saved)
    lines(cli("export", saved, folder / "out.ply"))
    assert b"FORGED" not in (folder / "out.ply").read_bytes()
    lines(cli("labels", folder, "-o", folder / "out.png"))
    assert b"FORGED" not in (folder / "out.png").read_bytes()


@pytest.mark.filterwarnings("error")
def test_a_title_in_a_picture(tmp_path):
    from shift_edge.export import labels

    mapper = Mapper(Config.load("rgbd", {"map.memory_mb": 8}))
    mapper.integrate_depth(DEPTH, np.eye(4), CAMERA)
    labels.write(mapper, tmp_path / "a.png", NAME + "\udcff")
    labels.write(mapper, tmp_path / "b.png", SHOWN + r"\udcff")
    assert (tmp_path / "a.png").read_bytes() == (tmp_path / "b.png").read_bytes()


def test_bad_settings_have_a_line_each(cli, tmp_path):
    (path := tmp_path / "rig.toml").write_text(f"{json.dumps(NAME)} = 1\nother = 2\n")
    heading, first, second, _ = lines(cli("demo", "--config", path, code=2))
    assert heading == "shift-edge: 2 bad settings:"
    assert first.startswith(f"  {SHOWN} is not")
    assert second.startswith("  other is not")


def test_a_maps_header(cli, tmp_path):
    mapper = Mapper(Config.load("rgbd", {"map.memory_mb": 2, f"sensors.{NAME}.max_range": 3.25}))
    mapper.save(path := tmp_path / "a.shiftmap")
    lines(cli("info", path))
    head, *rest = mapper.save_chunks()
    spoiled = head.data.replace(b"3.25", b"-1").replace(b'"map.memory_mb": 2', b'"map.memory_mb": 0')
    mapfile.write(path, [head._replace(data=spoiled), *rest])
    assert len(lines(cli("info", path, code=2))) == 4


@pytest.mark.parametrize("kind", ["bag", "db3", "mcap"])
def test_a_bags_topics_and_frames(cli, tmp_path, kind):
    with BagWriter(tmp_path, kind) as bag:
        bag.camera_info(f"/{NAME}/camera_info", CAMERA, frame=NAME)
        for topic in (f"/{NAME}/depth", "/other"):
            bag.image(topic, 0, DEPTH, "16UC1", frame=NAME)
        for topic in (f"/{NAME}/pose", "/pose"):
            bag.pose(topic, 0, np.eye(4), "Odometry", child=NAME)
    output = tmp_path / "a.shiftmap"
    for words, code, flag in [
        (["info"], 0, "--topic"),
        (["map", "-o", output], 2, "--topic"),
        (["map", "-o", output, "--topic", "/none"], 2, "--topic"),
        (["info", "--topic", "/other"], 0, "--pose-topic"),
        (["map", "-o", output, "--topic", "/other"], 2, "--pose-topic"),
    ]:
        shown = lines(cli(*words, bag.path, code=code))
        assert sum(line.startswith((f"  {flag} /", f"  {flag} '/")) for line in shown) == 2
    table = lines(cli("info", bag.path))[:6]
    assert len(set(map(len, table))) == 1
    lines(cli("map", bag.path, "-o", output, "--topic", "/other", "--pose-topic", f"/{NAME}/pose"))


def test_a_suggested_flag_can_be_pasted_into_a_shell(cli, tmp_path):
    topics = ["/a b;$(c)'", "/plain"]
    with BagWriter(tmp_path, "mcap") as bag:
        for topic in topics:
            bag.image(topic, 0, DEPTH, "16UC1")
    shown = [line for line in cli("info", bag.path).out.split("\n") if line.startswith("  --topic")]
    assert [shlex.split(line)[1] for line in shown] == topics


def test_a_calibration(cli, tmp_path):
    camera = {"intrinsics": [8, 8, 3.5, 2.5], "distortion_model": NAME, "distortion_coeffs": [0.1, 0, 0, 0]}
    (path := tmp_path / "camchain.yaml").write_text(json.dumps({"cam0": camera}))
    lines(cli("info", path))


def test_the_fields_of_a_scan(cli, tmp_path):
    (path := tmp_path / "0.ply").write_bytes(
        b"ply\nformat ascii 1.0\nelement vertex 1\nproperty float \x1b[2J\x9b\nend_header\n1\n"
    )
    assert cli("info", path, code=2).err.endswith("its fields are \\x1b[2J\\x9b\n")


@pytest.mark.parametrize("shell", ["bash", "zsh", "tcsh"])
def test_a_completion_script_is_printed_unchanged(cli, shell):
    assert cli("completion", shell).out == cli("completion", shell, "--json").json["script"] + "\n"

import re

import pytest

from shift_edge import Config, ShiftError, ShiftWarning

TEXT = """\
preset = "lidar"
[map]
voxel_size = 0.25
track_returns = false
[service]
state_dir = "my/maps/new é"
[sensors.front]
position = [0.5, -0.25, 1]
"""
FORMS = {
    "title": "Settings of drone 2\n\n" + TEXT,
    "decimal commas": TEXT.replace(", ", "; ").replace("0.", "0,"),
    "trailing separators": TEXT.replace("\n", ";\n"),
    "tabs and comments": TEXT.replace(" = ", "\t=\t").replace("\n", "  # it's 1,5 = so\n; more\n"),
    "backslashes": TEXT.replace("maps/new", "maps\\\\new").replace("my/", "my\\"),
    "pasted": TEXT.replace("-", "\u2212").replace('"lidar"', "\u201clidar\u201d").replace("size ", "size\u00a0"),
    "as Python writes": TEXT.replace("false", "False").replace("= 0.25", "= .25"),
    "a list over several lines": TEXT.replace(", ", ",\n  "),
}


@pytest.mark.filterwarnings("ignore::shift_edge.ShiftWarning")
@pytest.mark.parametrize("form", FORMS)
def test_a_file_gives_the_same_settings_however_it_was_typed(tmp_path, form):
    (tmp_path / "a.toml").write_text(FORMS[form], "utf-16", newline="\r\n")
    changes = {"map.voxel_size": 0.25, "map.track_returns": False, "service.state_dir": "my/maps/new é"}
    assert Config.load(tmp_path / "a.toml") == Config.load(
        "lidar", changes | {"sensors.front.position": (0.5, -0.25, 1)}
    )


@pytest.mark.parametrize(
    ("old", "new", "cause"),
    [
        ("= 0.25", "= 1,024", "a.toml, line 3: 1,024 could be 1.024 or 1024"),
        ("= 0.25", "= -1", r"map.voxel_size must be .*a.toml, line 3\)"),
        ("voxel_size", "voxelsize", r"a.toml, line 3\)"),
        ("0.5, -0.25", "0,5, -0,25", r"three numbers.*a.toml, line 8\)"),
        ('preset = "lidar"', "preset lidar", "a.toml is not valid TOML.*line 1"),
        ('preset = "lidar"', "map.voxel_size: 0.2", "a.toml is not valid TOML.*line 1"),
        (TEXT, "just words", "a.toml is not valid TOML.*line 1"),
    ],
)
def test_what_is_unclear_is_refused_by_line(tmp_path, old, new, cause):
    (tmp_path / "a.toml").write_text(TEXT.replace(old, new), "utf-8")
    with pytest.raises(ShiftError, match=cause):
        Config.load(tmp_path / "a.toml")


@pytest.mark.parametrize("form", [form for form in FORMS if form != "a list over several lines"])
def test_each_line_that_is_repaired_or_dropped_is_named(tmp_path, form):
    (tmp_path / "a.toml").write_text(FORMS[form], "utf-8")
    with pytest.warns(ShiftWarning) as warned:
        Config.load(tmp_path / "a.toml")
    named = [int(re.search(r"a.toml, line (\d+),", str(warning.message))[1]) for warning in warned]
    lines = FORMS[form].split("\n")
    plain = [line.partition("  #")[0].replace("\t", " ") in ("", *TEXT.split("\n")) for line in lines]
    assert named == [number for number, is_plain in enumerate(plain, 1) if not is_plain]
    assert all(repr(lines[number - 1]) in str(warning.message) for number, warning in zip(named, warned, strict=True))


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(
    ("typed", "value"),
    [
        (r"'C:\maps'", r"C:\maps"),
        (r'"a\\b"', r"a\b"),
        ('"a\u2212b\u00a0;"', "a\u2212b\u00a0;"),
        ('"""\n; a = 1,5"""', "; a = 1,5"),
    ],
)
def test_valid_toml_is_never_rewritten(tmp_path, typed, value):
    (tmp_path / "a.toml").write_text(f"[service]\nstate_dir = {typed}\n", "utf-8")
    assert Config.load(tmp_path / "a.toml")["service.state_dir"] == value


def test_a_backslash_that_toml_reads_as_a_line_break_is_warned_of(tmp_path):
    (tmp_path / "a.toml").write_text('[service]\nstate_dir = "maps\\new"\n', "utf-8")
    with pytest.warns(ShiftWarning, match="line 2: service.state_dir .* control character"):
        assert Config.load(tmp_path / "a.toml")["service.state_dir"] == "maps\new"

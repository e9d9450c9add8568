import pytest

from shift_edge import Config, ShiftError

TEXT = """\
preset = "lidar"
[map]
voxel_size = 0.25
track_returns = false
[service]
state_dir = "my maps/new é"
[sensors.front]
position = [0.5, -0.25, 1]
"""
FORMS = {
    "title": "Settings of drone 2\n\n" + TEXT,
    "decimal commas": TEXT.replace(", ", "; ").replace("0.", "0,"),
    "trailing separators": TEXT.replace("\n", ";\n"),
    "tabs and comments": TEXT.replace(" = ", "\t=\t").replace("\n", "  # it's 1,5 = so\n; more\n"),
    "backslashes": TEXT.replace("/", "\\"),
    "doubled backslashes and escapes": TEXT.replace("/", "\\\\").replace("é", "\\u00e9"),
    "pasted": TEXT.replace("-", "\u2212").replace('"lidar"', "\u201clidar\u201d").replace("size ", "size\u00a0"),
    "as Python writes": TEXT.replace("false", "False").replace("= 0.25", "= .25"),
    "a list over several lines": TEXT.replace(", ", ",\n  "),
}


@pytest.mark.parametrize("form", FORMS)
def test_a_file_gives_the_same_settings_however_it_was_typed(tmp_path, form):
    (tmp_path / "a.toml").write_text(FORMS[form], "utf-16", newline="\r\n")
    changes = {"map.voxel_size": 0.25, "map.track_returns": False, "service.state_dir": "my maps/new é"}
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

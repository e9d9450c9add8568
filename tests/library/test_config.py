import json
import pickle
import re
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

from shift_edge import Config, ShiftError
from shift_edge._util import limits
from shift_edge.config import PRESETS, parse_override
from shift_edge.config.schema import SETTINGS, Setting

ROOT = Path(__file__).parents[2]


@pytest.mark.parametrize("preset", PRESETS)
def test_a_preset_sets_every_key_and_loads_as_a_file_too(preset):
    config = Config.load(preset)
    assert set(config) == set(SETTINGS)
    assert Config.load(ROOT / "configs" / f"{preset}.toml") == config == pickle.loads(pickle.dumps(config))


def test_the_stated_defaults():
    keys = ("map.voxel_size", "map.max_range", "map.memory_mb", "esdf.max_distance")
    assert [Config.load()[key] for key in keys] == [0.1, 5, 64, 2]
    assert [Config.load("lidar")[key] for key in keys] == [0.25, 50, 256, 2]


def test_the_paper_presets_have_the_supplements_values():
    supplement = {
        "cell_size": (12, 8),
        "noise_factor": (0.002, 0.0015),
        "noise_floor": (0.004, 0.004),
        "jump_floor": (0.04, 0.08),
        "jump_factor": (0.006, 0.006),
        "max_edge_fraction": (0, 0.5),
        "connectivity_angle_deg": (10, 10),
        "min_segment_cells": (6, 3),
        "flat_angle_deg": np.degrees((0.30, 0.30)),
        "crease_angle_deg": np.degrees((0.45, 0.45)),
        "planarity_tolerance": (0.01, 0.01),
        "freeze_weight": (5, 5),
        "skip_tolerance": (0.01, 0.01),
        "cell_sigmas": (1.6, 1.6),
        "coplanar_sigmas": (3, 3),
        "region_sigmas": (1.3, 1.3),
    }
    presets = Config.load("paper-rgbd"), Config.load("paper-lidar")
    for key, values in supplement.items():
        assert [config[f"method.{key}"] for config in presets] == pytest.approx(values), key
    assert [config["map.truncation_voxels"] for config in presets] == [2, 3]


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
def test_overrides_take_priority_over_a_file_and_a_file_over_its_preset(tmp_path, encoding):
    text = (
        'preset = "lidar"\r\n[map]\r\nvoxel_size = 0.5\r\nmax_range = 30\r\n[sensors.top]\r\nmethod.cell_size = 4\r\n'
    )
    (tmp_path / "a.toml").write_bytes(text.encode(encoding))
    config = Config.load(str(tmp_path / "a.toml"), {"map": {"max_range": np.float32(40)}})
    changes = {"map.voxel_size": 0.5, "map.max_range": 40, "sensors.top.method.cell_size": 4}
    assert config.as_dict() == Config.load("lidar").as_dict() | changes
    assert (config.preset, config.kind, config.sensor_names) == ("lidar", "lidar", ("top",))


def test_a_config_never_changes():
    config = Config.load()
    config.as_dict()["map.voxel_size"] = 9
    assert config.replace({"map.voxel_size": 0.2})["map.voxel_size"] == 0.2
    with pytest.raises(TypeError):
        config["map.voxel_size"] = 9
    assert config["map.voxel_size"] == 0.1


BAD_SETTINGS = [
    ("map.voxelsize", 0.1, "the nearest is map.voxel_size"),
    ("max_range", 4, "the nearest is map.max_range"),
    ("sensors.front.rpy", [0, 0, 0], "the nearest is sensors.front.rpy_deg"),
    ("method.cell_size", 2.5, "a whole number from 2 to 32, not 2.5"),
    ("method.classify", 1, "true or false, not 1"),
    ("method.noise_floor", float("nan"), "not nan"),
    ("map.truncation_voxels", True, "a number from 1 to 8, not True"),
    ("map.max_weight", "9", "not '9'"),
    ("map.memory_mb", 1, "from 2 to"),
    ("sensors.front.position", [1, 2], "three numbers"),
    ("esdf.max_distance", 30, "at most 25.6"),
    ("map.min_range", 5, "below map.max_range"),
    ("vehicle.mask_low", [1, 0, 0], "above vehicle.mask_high"),
]


def test_every_bad_setting_is_named_at_once():
    with pytest.raises(ShiftError) as raised:
        Config.load("rgbd", {key: value for key, value, _ in BAD_SETTINGS})
    lines = [line.strip() for line in str(raised.value).split("\n")]
    assert len(lines) == len(BAD_SETTINGS) + 1
    for key, _, cause in BAD_SETTINGS:
        assert any(line.startswith(key) and cause in line for line in lines), key


@pytest.mark.parametrize(
    ("overrides", "cause"),
    [
        ({"map.max_range": 500}, "map.max_range must be at most 409.6"),
        ({"sensors.a.max_range": 500}, "sensors.a.max_range must be at most 409.6"),
        ({"esdf.max_distance": 0.05}, "at least map.voxel_size"),
        (["map.voxel_size"], "must be a dict"),
    ],
)
def test_settings_are_checked_against_each_other(overrides, cause):
    with pytest.raises(ShiftError, match=cause):
        Config.load("rgbd", overrides)


def test_a_bad_source_is_named(tmp_path):
    with pytest.raises(ShiftError, match="the nearest is paper-lidar"):
        Config.load("paper_lidar")
    with pytest.raises(ShiftError, match="No such file"):
        Config.load("absent.toml")
    for text, cause in [
        ("[map]\nvoxel_size = 0.1 m", "line 2"),
        ("preset = 3", "3 is not a preset"),
        ("map = 1", "map is"),
    ]:
        (tmp_path / "a.toml").write_text(text)
        with pytest.raises(ShiftError, match=cause):
            Config.load(tmp_path / "a.toml")


@pytest.mark.parametrize(
    ("text", "value"),
    [
        ("esdf.every=3", 3),
        ("map.voxel_size = 5e-2", 0.05),
        ("method.bundle=False", False),
        ("sensors.a.position=[0.1, -2, 3]", [0.1, -2, 3]),
        ("sensors.a.position=0.1,-2,3", [0.1, -2, 3]),
        ("some.address=tcp://localhost:5?a=b", "tcp://localhost:5?a=b"),
        ("some.text=007", "007"),
        ("some.text='a b'", "a b"),
        ("service.required_sensors=front, 007", ["front", "007"]),
        ("service.required_sensors=['front', '']", ["front", ""]),
        ("service.required_sensors=", []),
    ],
)
def test_an_override_needs_no_quotes(monkeypatch, text, value):
    monkeypatch.setitem(SETTINGS, "some.text", Setting(str, "Text"))
    key, parsed = parse_override(text)
    assert (key, parsed, type(parsed)) == (text.split("=")[0].strip(), value, type(value))


def test_an_override_needs_a_key_and_a_value():
    with pytest.raises(ShiftError, match="KEY=VALUE"):
        parse_override("map.voxel_size")


@pytest.mark.parametrize("preset", PRESETS)
def test_a_sensor_of_the_other_kind_starts_from_its_own_preset(preset):
    other = Config.load(PRESETS[preset][1])
    for name in (None, "unconfigured"):
        assert Config.load(preset).sensor(name, other.kind).values == other.sensor(None, other.kind).values


def test_which_sensors_a_setting_applies_to():
    config = Config.load("rgbd", {"map.max_range": 4, "method.classify": False, "sensors.far.max_range": 9})
    sensors = [(None, "camera"), ("front", "camera"), (None, "lidar"), ("top", "lidar"), ("far", "lidar")]
    values = [config.sensor(*sensor).values for sensor in sensors]
    assert [own["max_range"] for own in values] == [4, 4, 4, 50, 9]
    assert not any(own["method.classify"] for own in values)
    assert (config["sensors.front.max_range"], config["sensors.front.position"]) == (4, (0, 0, 0))


def test_ranges_that_suit_one_kind_only_are_refused_for_the_other():
    config = Config.load("rgbd", {"sensors.top.min_range": 6})
    assert config.sensor("top", "lidar").values["min_range"] == 6
    with pytest.raises(ShiftError, match="min_range for a camera must be below"):
        config.sensor("top", "camera")


def test_extrinsics_rotate_as_documented():
    config = Config.load("rgbd", {"sensors.a.position": (1, 2, 3), "sensors.a.rpy_deg": (90, 30, 90)})
    camera, lidar = config.sensor("a", "camera").mount, config.sensor("a", "lidar").mount
    left_and_down = (0, np.sqrt(0.75), -0.5)
    np.testing.assert_allclose([camera[:3, 2], lidar[:3, 0]], [left_and_down] * 2, atol=1e-12)
    np.testing.assert_allclose(lidar[:3, 2], (1, 0, 0), atol=1e-12)
    np.testing.assert_allclose(camera[:3, :2], -lidar[:3, 1:3], atol=1e-12)
    assert camera[:, 3].tolist() == [1, 2, 3, 1]


def test_a_snapshot_outlives_the_presets_and_tolerates_other_releases():
    config = Config.load("lidar", {"map.max_range": 20, "sensors.a.position": (1, 2, 3)})
    snapshot = json.loads(json.dumps(config.snapshot()))
    assert Config.restore(snapshot) == config
    snapshot["settings"] |= {"method.cell_size": 5, "later.setting": 1}
    snapshot["other_kind"]["method.cell_size"] = 7
    del snapshot["settings"]["esdf.every"]
    restored = Config.restore(snapshot)
    assert [restored.sensor(None, kind).values["method.cell_size"] for kind in ("lidar", "camera")] == [5, 7]
    assert restored["esdf.every"] == config["esdf.every"]


def test_the_limits_equal_the_c_headers():
    defined = dict(re.findall(r"#define SHIFT_(\w+) (\d+)", (ROOT / "c_core" / "include" / "shift.h").read_text()))
    stated = {name: value for name, value in vars(limits).items() if name.isupper() and name != "MAX_GRID_CELLS"}
    assert stated == {name: int(defined[name]) for name in stated}


def test_all_but_mapper_works_without_the_core():
    program = "import sys, shift_edge.mapfile; shift_edge.Config.load(); sys.exit('_cffi_backend' in sys.modules)"
    assert subprocess.run([sys.executable, "-c", program], check=False).returncode == 0

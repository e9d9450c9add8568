"""`make bench-arm` follows the core's calls. It fails by itself if its replay makes another map than the host's."""

import json


def test_every_stage_is_counted(project, run, tmp_path):
    figures = tmp_path / "figures.json"
    run("make", "-C", project, "bench-arm", "FRAMES=2", f"ARGS=--every 5 --json {figures}")
    camera = json.loads(figures.read_text())
    (lidar,) = camera["others"]
    runs = camera["runs"] + lidar["runs"]
    assert [one["build"] for one in runs] == ["neon", "scalar"] * 2
    for millions in (one["millions"] for one in runs):
        stages = [millions[stage] for stage in ("organize", "classify", "bundle", "merge", "fuse", "esdf")]
        assert min(stages) > 0
        assert 0.98 < (sum(stages) + millions["flown"]) / millions["total"] <= 1.0001

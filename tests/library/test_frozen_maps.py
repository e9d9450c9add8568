"""Files that earlier releases saved, and the answers that they gave. Never write a released version's again.

freeze.py writes those of a new version.
"""

import json
from pathlib import Path

import numpy as np
import pytest

from shift_edge import Mapper, mapfile

FROZEN = Path(__file__).with_name("frozen")


@pytest.fixture(params=["1", "2", "3", "3-color"])
def path(request):
    return FROZEN / f"version-{request.param}.shiftmap"


def records_of(path):
    with mapfile.open_map(path) as reader:
        return np.concatenate(list(reader.records()))


def test_a_frozen_map_gives_its_answers(path):
    mapper, expected = Mapper.load(path), json.loads(path.with_suffix(".json").read_text())
    mapper.check_invariants()
    assert expected["stats"][0].items() <= mapper.stats().items()
    assert mapper.stats()["markers"] > 0
    for query in expected["queries"]:
        answer = mapper.query(query["point"])
        assert (answer.distance[0] if answer.known[0] else None) == pytest.approx(query["distance"], abs=1e-4)
        assert answer.gradient[0] == pytest.approx(query["gradient"], abs=1e-4)
    for case in expected["paths"]:
        result = mapper.check_path(case["waypoints"], case["radius"], case["unknown"])
        assert (result.clear, result.min_distance) == (case["clear"], pytest.approx(case["min_distance"], abs=1e-4))
    (vertices, triangles), (mesh,) = mapper.mesh(), expected["mesh"]
    assert (len(vertices), len(triangles)) == (mesh["vertices"], mesh["triangles"])
    assert vertices.mean(axis=0) == pytest.approx(mesh["mean"], abs=1e-4)
    assert ("colors" in expected) == mapper.config["map.color"]
    for case in expected.get("colors", ()):
        assert mapper.colors(case["vertex"])[0].tolist() == pytest.approx(case["color"], abs=1)


def test_a_frozen_map_is_saved_again_in_the_newest_version_with_the_same_records(path, tmp_path):
    version = int(path.stem.split("-")[1])
    Mapper.load(path).save(again := tmp_path / "again.shiftmap")
    assert (mapfile.read_header(path).version, mapfile.read_header(again).version) == (version, mapfile.VERSION)
    assert mapfile.read_header(path).extra == {"note": "frozen"}
    assert np.array_equal(records_of(again), records_of(path))


def test_a_full_map_opens_although_its_budget_now_holds_fewer_blocks(new_mapper, corridor_frames, camera, tmp_path):
    mapper = new_mapper({"map.memory_mb": 3})
    for depth, pose in corridor_frames[:12]:
        mapper.integrate_depth(depth, pose, camera)
    smaller = new_mapper({"map.memory_mb": 2})
    assert mapper.stats()["blocks_used"] > smaller.stats()["blocks_total"]
    mapfile.write(path := tmp_path / "full.shiftmap", [next(smaller.save_chunks()), *list(mapper.save_chunks())[1:]])
    assert np.array_equal(Mapper.load(path).arrays()["esdf"], mapper.arrays()["esdf"])

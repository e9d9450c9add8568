"""A copy that is kept by `changes` equals the map, through evictions, resets and restarts."""

import numpy as np
import pytest

from shift_edge import Camera, Client, Config, Mapper, ShiftError
from shift_edge.client._bodies import read_changes
from shift_edge.evaluation.scenes import Box, Cylinder, Plane, Scene, body_pose, camera_pose
from shift_edge.service.serving import changes
from shift_edge.wire.protocol import decode

CAMERA = Camera(96, 72, 70, 70, 47.5, 35.5)
LANE = [Plane((0, 0, 0), (0, 0, 1)), Plane((0, 2.03, 0), (0, -1, 0))]
WALL = [Box((3.03, 0, 1), (0.2, 9, 9))]
AHEAD = camera_pose((0, 0, 1))


class Copy:
    """Follows a map in this process, on a clock of its own."""

    def __init__(self, mapper, defer):
        self.mapper, self.defer, self.now = mapper, defer, 0.0
        self.log, self.blocks, self.cursor, self.fulls = changes.ChangeLog(mapper, lambda: self.now), {}, None, 0

    def ask(self, between_steps=lambda: None):
        task = self.log.answer(self.cursor, self.defer, 1)
        try:
            while True:
                next(task)
                between_steps()
        except StopIteration as stop:
            reply = read_changes(decode(stop.value.finish({"age_s": 0.0, "epoch": 1})))
        self.cursor, self.fulls = list(reply.cursor), self.fulls + reply.is_full
        apply(self.blocks, reply)
        return reply

    def catch_up(self):
        while self.ask().has_more:
            pass


def apply(blocks, reply):
    if reply.is_full:
        blocks.clear()
    for key in reply.evicted:
        blocks.pop(key, None)
    blocks.update((block.key, block) for block in reply.blocks)


def assert_equal(blocks, mapper):
    def middles(corners):
        return np.sort(corners.mean(axis=1) @ (1, 0.37, 0.11))

    vertices, triangles = mapper.mesh()
    assert sorted(blocks) == sorted(map(tuple, mapper.block_keys().tolist()))
    copied = np.concatenate([block.vertices[block.triangles] for block in blocks.values()])
    assert len(triangles) > 100
    np.testing.assert_allclose(middles(copied), middles(vertices[triangles]), atol=1e-4)


@pytest.mark.slow
@pytest.mark.parametrize("defer", [False, True])
@pytest.mark.parametrize("asks_every", [1, 500])
def test_a_copy_equals_the_map_after_a_flight_that_evicts(monkeypatch, defer, asks_every):
    """Frames come between the steps of a reply too. A client that falls too far behind starts afresh."""
    monkeypatch.setattr(changes, "_MIN_EVICTIONS_KEPT", 0)
    monkeypatch.setattr(changes, "_MAX_BLOCKS", 48)
    mapper = Mapper(Config.load("rgbd", {"map.memory_mb": 3}))
    copy, other = Copy(mapper, defer), Copy(mapper, defer)
    other.log, places = copy.log, iter([*np.arange(0, 30, 0.3), *np.arange(30, 10, -0.3)])

    def fly():
        if (x := next(places, None)) is not None:
            pose, copy.now = camera_pose((x, 0, 1), 30, 20), copy.now + 0.1
            mapper.integrate_depth(Scene(LANE).depth(pose, CAMERA, 0.002, int(x * 10)), pose, CAMERA)
        return x is not None

    copy.ask()
    for step in range(1, 500):
        if not fly():
            break
        (copy if step % asks_every == 0 else other).ask(fly if step % 5 == 0 else lambda: None)
    mapper.update_esdf()
    copy.catch_up()
    copy.now += 1.1
    copy.catch_up()
    assert mapper.stats()["blocks_evicted"] > 2 * mapper.stats()["blocks_total"]
    assert_equal(copy.blocks, mapper)
    assert copy.fulls == (1 if asks_every == 1 else 2)
    assert not len(copy.ask().blocks)


def test_noise_is_deferred_and_a_wire_that_comes_or_goes_is_not():
    mapper, random = Mapper(Config.load("rgbd", {"map.memory_mb": 8})), np.random.default_rng(0)
    copy, wire = Copy(mapper, defer=True), Cylinder((1.53, -3, 1.02), (1.53, 3, 1.02), 0.015)

    def hover(shapes):
        copy.now += 0.5
        mapper.integrate_depth(Scene(shapes).depth(AHEAD, CAMERA, 0.002, random), AHEAD, CAMERA)
        return len(copy.ask().blocks)

    def voxels_on_wire(blocks):
        return sum(np.count_nonzero(wire.distance(block.obstacles) < 0.1) for block in blocks)

    counts = [hover(WALL) for _ in range(100)]
    assert np.mean(counts[50:]) < counts[0] / 25
    assert counts[0] > 20
    hover([*WALL, wire])
    assert voxels_on_wire(copy.blocks.values()) > 10
    while voxels_on_wire(mapper.surfaces(mapper.block_keys())):
        hover(WALL)
    assert not voxels_on_wire(copy.blocks.values())


def test_over_the_wire_with_colour_a_new_frame_and_a_clean_restart(serve):
    service, blocks, cursor = serve(settings := {"map.color": "true"}), {}, None

    def follow():
        nonlocal cursor
        apply(blocks, reply := client.changes(cursor))
        cursor = reply.cursor
        return reply

    with Client(service.address, 30) as client:
        assert (follow().is_full, blocks) == (True, {})
        color = np.full((72, 96, 3), (10, 200, 30), np.uint8)
        client.integrate_depth(Scene(WALL).depth(AHEAD, CAMERA), AHEAD, CAMERA, color=color)
        client.update_esdf()
        assert not follow().is_full
        assert np.median(np.concatenate([each.colors for each in blocks.values()]), axis=0).tolist() == [
            10,
            200,
            30,
            255,
        ]
        assert not len(follow().blocks)

        client.reanchor(body_pose((5e6, 0, 0), 90))
        assert follow().is_full
        assert_equal(blocks, Mapper.load(client.save("moved")["path"]))
        obstacles = np.concatenate([each.obstacles for each in blocks.values()])
        assert obstacles[:, 1] == pytest.approx(2.95)
        assert np.abs(obstacles[:, 0] - 5e6).max() < 2.2

        epoch = follow().epoch
        service.stop()
        service = serve(settings)
        assert ((reply := follow()).epoch, reply.is_full, len(reply.blocks)) == (epoch, True, len(blocks))
        client.reset()
        assert (follow().is_full, blocks) == (True, {})
        with pytest.raises(ShiftError, match="cursor"):
            client.changes("yesterday")
    assert service.ask({"op": "changes", "since": [1, 2.5, 3]})["error"] == "bad_field"
    assert service.ask({"op": "changes", "since": [1, 2, 3]})["full"] is True

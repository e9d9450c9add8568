"""What has left a parked sensor's view fades, though only sky is behind it. What is still there stays."""

import numpy as np
import pytest
from rig import DOME, SKY, SMALL, Rig

pytestmark = pytest.mark.parametrize("noisy", [False, True])


def parked(sensor, noisy, settings=None, seed=0):
    rig = Rig(sensor, 0.1, noisy, seed, settings={"map.memory_mb": 16, "map.max_range": 5} | (settings or {}))
    rig.mapper.parked = True
    return rig, rig.floor(-0.2)


def is_taken(rig, x, y=0.0):
    rig.mapper.update_esdf()
    return not rig.is_clear((x, y, 0.2), (x, y, 0.6), radius=0.3, unknown="free")


@pytest.mark.parametrize(("sensor", "settings"), [(SMALL, {}), (SMALL, SKY), (DOME, {})], ids=["camera", "sky", "dome"])
@pytest.mark.parametrize("x", [0.35, 0.55, 2])
def test_a_person_who_has_left_fades_and_a_post_stays(sensor, settings, x, noisy):
    rig, floor = parked(sensor, noisy, settings | {"map.min_range": 0.2}, seed=round(10 * x))
    post = rig.rod((1.6, 1, -0.2), (1.6, 1, 1.5), 0.03)
    rig.hover([floor, post, *rig.person(x)], 8)
    assert is_taken(rig, x)
    rig.hover([floor, post], 40)
    assert (is_taken(rig, x), is_taken(rig, 1.6, 1)) == (False, True)


def test_nothing_fades_in_flight_or_when_blind_or_out_of_view(noisy):
    for is_parked, is_blind, yaw in ((False, False, 0), (True, True, 0), (True, False, 120)):
        rig, floor = parked(SMALL, noisy)
        rig.hover([floor, *rig.person(1)], 8)
        rig.mapper.parked = is_parked
        rig.hover([] if is_blind else [floor], 40, rig.pose(yaw=yaw))
        assert is_taken(rig, 1)


@pytest.mark.parametrize("reading", [-np.inf, 0.05])
def test_nothing_fades_behind_what_is_too_near_to_measure(reading, noisy):
    rig, floor = parked(SMALL, noisy, {"map.min_range": 0.2})
    rig.hover([floor, *rig.person(1)], 8)
    depth = rig.render([floor], rig.pose())
    depth[:60] = reading
    for _ in range(40):
        rig.fuse(depth, rig.pose())
    assert is_taken(rig, 1)


@pytest.mark.parametrize("radius", [0.01, 0.2])
def test_what_gives_a_return_in_one_frame_of_four_never_goes(radius, noisy):
    rig, floor = parked(SMALL, noisy)
    thing = rig.rod((1 + radius, 0, -0.2), (1 + radius, 0, 1.5), radius)
    rig.hover([floor, thing], 4)
    for number in range(60):
        rig.hover([floor, thing] if number % 4 == 3 else [floor], 1)
        assert is_taken(rig, 1)


def test_a_wire_that_was_seen_only_from_elsewhere_stays(noisy):
    rig, floor = parked(SMALL, noisy)
    rig.mapper.parked = False
    rig.hover([floor, rig.rod((1.5, -2, 0.4), (1.5, 2, 0.4), 0.008)], 8, rig.pose((0.8, 0, 0.2)))
    for x in np.linspace(0.8, 0, 9):
        rig.hover([floor], 1, rig.pose((x, 0, x / 4)))
    rig.mapper.parked = True
    rig.hover([floor], 40)
    assert is_taken(rig, 1.5)


def test_the_place_of_what_has_faded_is_unknown(noisy):
    rig, floor = parked(SMALL, noisy)
    rig.hover([floor, *rig.person(1.2)], 8)
    rig.hover([floor], 40)
    assert not is_taken(rig, 1.2)
    assert rig.share_free((1.3, -0.1, 0.1), (1.5, 0.1, 0.4)) == 0

import numpy as np
import pytest
from bag_writer import BagWriter, write_flight
from PIL import Image

from shift_edge import Camera, Client, Mapper
from shift_edge.cli.private_service import private_service
from shift_edge.evaluation.flights import room_flight

FLIGHT = room_flight(12, Camera(80, 60, 60, 60, 39.5, 29.5))
ORANGE = (250, 120, 10)


@pytest.fixture
def orange(tmp_path, write_recording):
    folder = write_recording("3dmatch", tmp_path / "orange", FLIGHT)
    for number in range(11):
        Image.new("RGB", (80, 60), ORANGE).save(folder / f"frame-{number:06}.color.png")
    return folder


def surface_colors(path):
    mapper = Mapper.load(path)
    rgba = mapper.colors(mapper.mesh()[0])
    return np.unique(rgba[rgba[:, 3] > 0, :3], axis=0).tolist()


@pytest.mark.slow
def test_a_bag_is_described_and_mapped(cli, tmp_path):
    bag = write_flight(tmp_path, FLIGHT, "mcap", poses="Odometry")
    info = cli("info", bag.path, "--json").json
    assert (info["frames"], info["frames_posed"], info["poses"], info["missing"]) == (12, 12, "/pose", [])
    assert info["topics"]["/pose"] == {"type": "nav_msgs/msg/Odometry", "messages": 12}
    assert (info["camera"]["fx"], info["duration_s"]) == (60, pytest.approx(11 / 30, abs=1e-5))
    done = cli("map", bag.file, "-o", tmp_path / "a.shiftmap", "--json").json
    assert (done["frames"], done["topic"], done["warnings"]) == (12, "/camera/depth/image_raw", [])
    twisted = cli("map", bag.file, "-o", tmp_path / "a.shiftmap", "--invert-poses")
    assert "do not overlap" in twisted.out


def test_info_describes_what_map_refuses(cli, tmp_path):
    (tmp_path / "a").mkdir()
    frames_only = write_flight(tmp_path / "a", FLIGHT, poses=None)
    with BagWriter(tmp_path, "db3") as poses_only:
        poses_only.pose("/odom", 0, np.eye(4), "Odometry")
    for bag, held, missing in ((frames_only, "80 x 60", "--poses FILE"), (poses_only, "/odom", "no depth images")):
        assert missing in cli("map", bag.path, "-o", tmp_path / "a.shiftmap", code=2).err
        assert missing in cli("info", bag.path, "--json").json["missing"][0]
        assert held in cli("info", bag.path).out
    (tmp_path / "k.yaml").write_text("K: [5, 0, 3, 0, -6, 2, 0, 0, 1]\n")
    assert "fx 5, fy -6" in cli("info", tmp_path / "k.yaml").out


@pytest.mark.slow
def test_map_passes_colour_on_or_says_why_not(cli, orange, room, tmp_path):
    words = ("-o", tmp_path / "a.shiftmap", "--set", "map.color=true", "--json")
    done = cli("map", orange, *words).json
    assert done["frames_colored"] == 11
    assert "only 11 of 12 frames" in done["warnings"][0]
    assert surface_colors(tmp_path / "a.shiftmap") == [pytest.approx(ORANGE, abs=4)]
    assert "gives no colour" in cli("map", room.folder, *words).json["warnings"][0]
    assert "frames_colored" not in cli("map", orange, *words[:2], "--json").json


@pytest.mark.slow
def test_replay_sends_colour_to_a_service_that_keeps_it(cli, orange):
    with private_service(["--set", "map.color=true"]) as service, Client(service.address) as client:
        assert cli("replay", orange, "--lossless", "--address", service.address, "--json").json["frames_colored"] == 11
        client.save()
        assert surface_colors(client.status()["checkpoint"]["path"]) == [pytest.approx(ORANGE, abs=4)]

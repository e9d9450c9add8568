"""What the viewer sends to a page, read through its web socket."""

import re
import signal
import socket
import time

import numpy as np
import psutil
import pytest
from viewer_process import SocketPage, running, until

from shift_edge import Client, Mapper
from shift_edge.cli import main
from shift_edge.cli.sending import integrate
from shift_edge.poses import body_pose, camera_pose

pytestmark = pytest.mark.slow
CAMERA_FRAME = np.linalg.inv(camera_pose((0, 0, 0), 0, 20))  # the world is that of a camera that looks down


@pytest.mark.parametrize(
    "world", [np.eye(4), CAMERA_FRAME, body_pose((465000, 5247000, 0))], ids=["z", "camera", "utm"]
)
def test_a_saved_map_stands_upright_without_its_ceiling_and_with_its_wire(hall, tmp_path, world):
    with running("view", hall.save(tmp_path / "hall.shiftmap", world)) as viewer, SocketPage(viewer.url) as page:
        until(lambda: "Path" in page.text and "still loading" not in page.text and len(page.thin_points()))
        until(lambda: np.ptp(page.corners().reshape(-1, 3), axis=0)[:2].min() > 5.8 and page.named("/slice"))
        time.sleep(0.6)
        heights, thin = page.corners()[..., 2], page.thin_points()
    assert heights.min() == pytest.approx(0.02, abs=0.12)
    assert 2.6 < heights.max() < 2.9
    assert np.mean(np.abs(heights - 0.02) < 0.05) > 0.15
    assert np.abs(page.corners()).max() < 100
    on_wire = thin[np.abs(thin[:, 2] - 1.22) < 0.12]
    assert np.ptp(on_wire, axis=0).max() > 3


def test_every_obstacle_below_the_cut_is_drawn(hall, tmp_path):
    path = hall.save(tmp_path / "hall.shiftmap", **{"map.voxel_size": 0.07})
    mapper = Mapper.load(path)
    obstacles = np.concatenate([block.obstacles for block in mapper.surfaces(mapper.block_keys())])
    obstacles = obstacles[obstacles[:, 2] < 2.5]

    def is_all_drawn():
        from scipy.spatial import KDTree

        drawn = np.concatenate([page.corners().reshape(-1, 3), page.thin_points()])
        return len(drawn) and KDTree(drawn).query(obstacles, p=np.inf)[0].max() < 1.51 * 0.07

    with running("view", path) as viewer, SocketPage(viewer.url) as page:
        until(is_all_drawn)
    assert np.mean(hall.wire.distance(page.thin_points()) < 0.1) > 0.3  # and the walls are not drawn twice


def test_it_asks_nothing_without_a_page_only_reads_and_follows_a_reset(hall, empty_service):
    with Client(empty_service.address, 30) as client, running("view", "--address", empty_service.address) as viewer:
        for frame in hall.frames:
            integrate(client, frame, "<img src=x onerror=alert(1)>")
        before = client.status()

        def is_quiet():
            count = client.status()["requests_received"]
            time.sleep(1.2)
            return client.status()["requests_received"] == count + 1

        assert is_quiet()
        with SocketPage(viewer.url) as page:
            until(lambda: len(page.corners()) > 5000 and "STALE DATA" in page.text and "&lt;img" in page.text)
            assert "<img" not in page.text
            assert "Clear" not in page.text
            assert all(map(page.named, ("/vehicle", "/sensors/", "/sectors/near", "/slice")))
            assert [client.status()[key] for key in ("epoch", "frames_fused")] == [before["epoch"], len(hall.frames)]
            client.reset()
            until(lambda: not page.named("/map/mesh/") and not page.named("/map/thin/") and "NO DATA" in page.text)
        until(is_quiet)


SPY_ON_TUNNEL = """
import viser._viser
viser._viser.ViserTunnel = lambda *_, **__: print("TUNNEL", flush=True)
"""
REOPEN = """
import viser, shift_edge.view.server as ours
ours._PrivateServer = viser.ViserServer
viser.infra.WebsockServer.unregister_handler = lambda *_: None
viser._viser.print_threadpool_errors = lambda _: None
"""


@pytest.mark.parametrize("is_closed", [True, False])
def test_a_page_cannot_open_the_public_tunnel(hall, tmp_path, is_closed):
    """The tunnel is a stand-in. The second case shows that this test would notice an open one."""
    prelude = SPY_ON_TUNNEL + ("" if is_closed else REOPEN)
    with running("view", hall.save(tmp_path / "a.shiftmap"), prelude=prelude) as viewer, SocketPage(viewer.url) as page:
        page.send("ShareUrlRequest")
        until(lambda: page.named("/slice") and (is_closed or "TUNNEL" in viewer.log()))
        assert ("TUNNEL" not in viewer.log()) == is_closed


@pytest.mark.parametrize("host", [None, "127.0.0.2", "0.0.0.0"])
def test_it_listens_on_loopback_unless_told_and_then_warns(host, tmp_path):
    # Even when told to listen everywhere, this test's viewer does not.
    prelude = "import shift_edge.view.server as ours; real = ours.serving\n"
    prelude += "ours.serving = lambda host, port: real(host.replace('0.0.0.0', '127.0.0.3'), port)"
    flags = ["--host", host] if host else []
    with running("view", "--address", f"ipc://{tmp_path}", *flags, prelude=prelude) as viewer:
        listening = {each.laddr.ip for each in psutil.Process(viewer.pid).net_connections() if each.status == "LISTEN"}
        assert listening == {{None: "127.0.0.1", "0.0.0.0": "127.0.0.3"}.get(host, host)}
        assert ("anyone on that network can see the map" in viewer.log()) == (host == "0.0.0.0")
        viewer.send_signal(signal.SIGINT)
        assert viewer.wait(30) == 0


def test_bad_input_is_refused(hall, tmp_path, capsys, monkeypatch):
    monkeypatch.setattr("signal.signal", lambda *_: None)
    monkeypatch.setattr("os.nice", lambda _: None)
    path = hall.save(tmp_path / "a.shiftmap")
    with socket.create_server(("127.0.0.1", 0)) as taken:
        cases = {
            "already in use": [path, "--port", taken.getsockname()[1]],
            "cannot go with a saved map": [path, "--address", f"ipc://{tmp_path}"],
            "nothing.shiftmap": [tmp_path / "nothing.shiftmap"],
        }
        for message, words in cases.items():
            assert main(["view", *map(str, words)]) == 2
            assert message in capsys.readouterr().err


def test_the_demo_flies_in_view_until_it_is_stopped():
    with running("demo", "--view") as demo, SocketPage(demo.url) as page:
        until(lambda: len(page.corners()) > 1000 and page.named("/track/") and "simulated: live" in page.text)
        (service,) = psutil.Process(demo.pid).children()
        demo.send_signal(signal.SIGINT)
        assert demo.wait(30) == 0
        assert re.search(r"Flew a simulated vehicle for \d+ frames", demo.log())
    assert not service.is_running()

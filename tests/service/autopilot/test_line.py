"""Faults of the MAVLink connection: the service keeps running, names the fault, and recovers."""

import random
import subprocess
import sys
import time

import numpy as np
import pytest
from simulated_autopilot import ATTITUDE, POSITION, Autopilot, Terminal, Udp, hover, v2

PLACE, FLIGHT = [-4, 3, 1.5], hover(north=3, east=-4)
# Shortens the link's time-outs, to keep these tests short.
SHORT_TIMEOUTS = """from shift_edge.service.autopilot import line, link, peer
line.SILENCE_S = link.SILENCE_S = peer._REPLY_TIMEOUT_S = 0.5"""


def warns(service, words):
    return service.wait_for(lambda status: any(words in warning for warning in status["warnings"]))


def gets_poses(service):
    before = service.status()["poses_received"]
    status = service.wait_for(lambda status: status["poses_received"] > before + 3)
    assert status["position"] == pytest.approx(PLACE)
    return status


@pytest.mark.slow
def test_a_missing_device_a_wrong_baud_rate_noise_and_replugging(serve, wire):
    path, noise = serve.folder / "tty", random.Random(1)
    service = serve({"mavlink.port": path}, prelude=SHORT_TIMEOUTS)
    assert warns(service, "does not exist")["autopilot"]["state"] == "closed"
    epoch = service.do(wire.wall())["epoch"]
    with Autopilot("PX4", Terminal(path), flight=FLIGHT, damage=lambda _: b"") as autopilot:
        warns(service, "nothing comes")
        autopilot.damage = lambda frame: noise.randbytes(4 * len(frame))
        assert warns(service, "mavlink.baud")["autopilot"]["state"] == "searching"

        autopilot.damage = lambda frame: frame[: noise.randrange(len(frame))] + noise.randbytes(9) + frame
        gets_poses(service)
        warns(service, "noise or cut frames")

        autopilot.damage = lambda frame: frame
        autopilot.plug(None)
        service.wait_for(lambda status: status["autopilot"]["state"] == "closed")
        autopilot.intervals = {0: 0.2}
        autopilot.plug(Terminal(path))
        status = gets_poses(service)
        assert (status["epoch"], status["autopilot"]["times_opened"]) == (epoch, 2)
        service.wait_for(lambda status: not any(str(path) in warning for warning in status["warnings"]))

        with autopilot.lock:
            autopilot.plug(None)
            autopilot.system_id = 8
            autopilot.plug(Terminal(path))
        assert service.wait_for(lambda status: status["autopilot"]["system_id"] == 8)["epoch"] > epoch


@pytest.mark.slow
def test_mavlink_1_gives_poses_from_the_plainest_messages_and_a_warning(serve):
    line = Terminal(serve.folder / "tty")
    with Autopilot("ArduPilot", line, flight=FLIGHT, version=1, offers=(POSITION, ATTITUDE)) as autopilot:
        service = serve({"mavlink.port": line.path})
        assert gets_poses(service)["autopilot"]["pose_source"] == "LOCAL_POSITION_NED and ATTITUDE"
        warns(service, "MAVLink 1")
        command = [sys.executable, "-m", "shift_edge", "status", "--address", service.address]
        shown = subprocess.run(command, capture_output=True, text=True, check=True).stdout
    assert "ArduPilot, system 7, MAVLink 1" in shown
    assert "not sent: no frames yet" in shown
    assert 331 not in [request.param1 for request in autopilot.got("COMMAND_LONG")]


@pytest.mark.slow
@pytest.mark.parametrize(("kind", "advice"), [("PX4", "sign: turn signing off"), ("ArduPilot", "use its USB port")])
def test_signed_frames_are_read_and_an_autopilot_that_wants_them_is_named(serve, kind, advice):
    line, streams = Terminal(serve.folder / "tty"), {0: 0.2, 331: 0.03}
    with Autopilot(kind, line, flight=FLIGHT, signs=True, hears=False, intervals=streams):
        service = serve({"mavlink.port": line.path}, prelude=SHORT_TIMEOUTS)
        assert gets_poses(service)["autopilot"]["signed"]
        warns(service, advice)


@pytest.mark.parametrize(("scheme", "autopilot_listens"), [("udp", False), ("udp", True)])
@pytest.mark.slow
def test_over_udp_it_keeps_to_its_autopilot_among_other_senders(serve, wire, free_port, scheme, autopilot_listens):
    other = Autopilot("PX4", flight=hover(north=50), booted=time.monotonic() - 20)
    with Autopilot("PX4", Udp(free_port, autopilot_listens), flight=FLIGHT, intervals={}) as autopilot:
        service = serve({"mavlink.port": f"{scheme}://127.0.0.1:{free_port}"}, prelude=SHORT_TIMEOUTS)

        def chatter(*senders):
            for sender, kind, maker in (((255, 190), 6, 8), ((7, 154), 26, 3), ((7, 68), 0, 0), *senders):
                autopilot.send(v2.MAVLink_heartbeat_message(kind, maker, 0, 0, 3, 3), sender)
                autopilot.send(other.message(331, time.monotonic()), sender)
            return service.status()

        status = wire.until(lambda: "no autopilot's heartbeat" in str((status := chatter())["warnings"]) and status)
        assert status["poses_received"] == 0
        autopilot.intervals = {0: 0.2}
        epoch = gets_poses(service)["epoch"]
        wire.until(lambda: "autopilots 7 and 9" in str(chatter(((9, 1), 2, 12))["warnings"]))
        assert gets_poses(service)["epoch"] == epoch


@pytest.mark.slow
def test_a_line_that_takes_no_output_blocks_nothing(serve, wire):
    line = Terminal(serve.folder / "tty")
    with Autopilot("PX4", line, flight=FLIGHT, intervals={0: 0.2, 331: 0.03}):
        service = serve({"mavlink.port": line.path, "mavlink.max_frame_age_s": 60})
        gets_poses(service)
        line.stop_output()
        service.do(wire.wall())
        warns(service, "takes no output")
        gets_poses(service)


@pytest.mark.parametrize(
    ("settings", "prelude", "words"),
    [
        ({"mavlink.port": "udp://router.invalid:14550"}, "", "numeric host"),
        ({"mavlink.port": "udp://127.0.0.1:9"}, "import sys; sys.modules['pymavlink'] = None", "shift-edge[mavlink]"),
    ],
)
def test_a_link_that_could_never_work_is_refused_in_one_line(serve, settings, prelude, words):
    assert words in serve(settings, prelude=prelude, wait=False).refusal()


def test_a_simulators_log_on_the_line_ends_at_its_last_position(serve, wire, public_data):
    data = (public_data / "mavlink" / "px4_sitl_plane.raw").read_bytes()
    parser = v2.MAVLink(None)
    parser.robust_parsing = True
    messages = parser.parse_buffer(data)
    messages = messages[[message.get_type() for message in messages].index("HEARTBEAT") :]
    positions = [message for message in messages if message.get_type() == "LOCAL_POSITION_NED"]
    line = Terminal(serve.folder / "tty")
    service = serve({"mavlink.port": line.path})
    epoch = service.wait_for(lambda status: status["autopilot"]["state"] == "searching")["epoch"]
    line.write_all(data)
    service.wait_for(lambda status: status["poses_received"] >= len(positions) - 1)
    last = np.array([positions[-1].y, positions[-1].x, -positions[-1].z])
    status = service.wait_for(lambda status: np.allclose(status["position"], last))
    line.close()
    assert (status["epoch"], status["autopilot"]["kind"]) == (epoch, "PX4")

import resource
import shutil
import subprocess
import time
from pathlib import Path

import msgpack
import numpy as np
import pytest
import zmq

from shift_edge import Mapper

OFTEN = {"service.checkpoint_interval_s": 0.05}
# The disk stalls in the middle of a file for as long as another file exists.
STALL = """
import os, time
from shift_edge import mapfile
write = mapfile.write
def stalling(chunks):
    for number, chunk in enumerate(chunks):
        while number == 2 and os.path.exists({0!r}):
            open({0!r} + "ed", "w").close()
            time.sleep(0.01)
        yield chunk
mapfile.write = lambda path, chunks: write(path, stalling(chunks))
"""
# The disk refuses to delete the checkpoint for as long as another file exists.
UNDELETABLE = """
import os, pathlib
unlink = pathlib.Path.unlink
def refusing(path, missing_ok=False):
    if path.name == "checkpoint.shiftmap" and os.path.exists({0!r}):
        raise OSError(5, "Input/output error")
    unlink(path, missing_ok)
pathlib.Path.unlink = refusing
"""
REBOOTED = "import shift_edge.service.storage.state as state\nstate._boot_id = lambda: 'another boot'"


def holds_wall(path, x):
    mapper = Mapper.load(path)
    mapper.check_invariants()
    mapper.update_esdf()
    return bool(abs(mapper.query([x, 0, 1.5]).distance[0] - 0.5) < 0.05)


def stalled_service(serve, wire):
    """It has a checkpoint of one wall, and is stuck in the middle of the next, with a second wall."""
    stall = serve.folder / "stall"
    service = serve(OFTEN, prelude=STALL.format(str(stall)))
    service.do(wire.wall())
    service.wait_for(lambda status: status["checkpoint"]["written"])
    stall.touch()
    service.do(wire.wall(pose=wire.pose(x=10)))
    wire.until((serve.folder / "stalled").exists)
    return service, stall


@pytest.mark.slow
def test_a_restart_has_the_map_its_epoch_and_its_age(serve, wire):
    started = time.monotonic()
    first = serve()
    first.do(wire.wall())
    before = first.settle(1)
    first.do(wire.wall(pose=wire.pose(x=10)))
    assert not first.checkpoint.exists()
    assert first.stop() == 0
    second = serve({"map.memory_mb": 24})
    assert [second.distance(x, 0, 1.5) for x in (0, 10)] == pytest.approx([0.5, 0.5], abs=0.05)
    after = second.status()
    assert (after["epoch"], after["checkpoint"]["restored"]) == (before["epoch"], True)
    assert after["uptime_s"] < after["age_s"] < time.monotonic() - started
    assert (after["checkpoint"]["after_crash"], after["warnings"]) == (False, [])


@pytest.mark.slow
def test_after_a_crash_the_epoch_is_new_and_status_warns_until_a_reset(serve, wire):
    service = serve()
    epochs = [service.do(wire.wall(4))["epoch"]]
    service.stop()
    for _ in range(2):  # the second crash restores the same file, which the clean stop had vouched for
        service = serve()
        epochs.append(service.do(wire.wall(2))["epoch"])
        service.kill()
    service = serve()
    status = service.status()
    assert epochs[0] == epochs[1] < epochs[2] < status["epoch"]
    assert status["checkpoint"]["after_crash"]
    assert any("after a crash" in warning for warning in status["warnings"])
    assert service.distance(0, 0, 3.5) == pytest.approx(0.5, abs=0.05)
    service.do({"op": "reset"})
    assert (service.status()["checkpoint"]["after_crash"], service.status()["warnings"]) == (False, [])


def test_a_clean_stop_does_not_vouch_for_another_file(serve, wire):
    first = serve()
    first.do(wire.wall(4))
    older = Path(first.do({"op": "save", "name": "older"})["path"])
    epoch = first.do(wire.wall(2))["epoch"]
    first.stop()
    older.replace(first.checkpoint)
    assert serve().status()["epoch"] > epoch


def test_only_a_changed_map_is_written(serve, wire):
    service = serve(OFTEN)
    service.do(wire.wall())
    written = service.wait_for(lambda status: status["checkpoint"]["written"])
    later = service.wait_for(lambda status: status["uptime_s"] > written["uptime_s"] + 0.4)
    assert later["checkpoint"]["written"] == 1
    assert holds_wall(service.checkpoint, 0)


@pytest.mark.slow
def test_kill_9_in_mid_checkpoint_leaves_the_last_one(serve, wire):
    service, _ = stalled_service(serve, wire)
    assert len(list(service.state.iterdir())) == 2
    service.kill()
    again = serve()
    assert again.distance(0, 0, 1.5) == pytest.approx(0.5, abs=0.05)
    assert np.isnan(again.distance(10, 0, 1.5))
    assert list(service.state.iterdir()) == [service.checkpoint]


@pytest.mark.slow
def test_fusion_continues_while_the_disk_stalls(serve, wire):
    service, stall = stalled_service(serve, wire)
    service.do(wire.wall(pose=wire.pose(x=20)))
    service.reads((20, 0, 1.5), 0.5)
    assert service.status()["checkpoint"]["writing"]
    stall.unlink()
    service.wait_for(lambda status: status["checkpoint"]["written"] == 3)
    assert all(holds_wall(service.checkpoint, x) for x in (0, 10, 20))


@pytest.mark.slow
def test_a_reset_discards_the_checkpoint_and_the_one_being_written(serve, wire):
    service, stall = stalled_service(serve, wire)
    epoch = service.do({"op": "reset"})["epoch"]
    assert not service.checkpoint.exists()
    stall.unlink()
    service.wait_for(lambda status: not status["checkpoint"]["writing"])
    assert not list(service.state.iterdir())
    assert service.stop() == 0
    status = serve().status()
    assert (status["map"]["blocks_used"], status["epoch"] == epoch) == (0, False)


def test_a_reset_does_not_wait_behind_its_clients_save(serve, wire):
    service, _ = stalled_service(serve, wire)
    dealer = service.connect(zmq.DEALER)
    for op in ("save", "reset"):
        dealer.send(msgpack.packb({"op": op}))
    service.wait_for(lambda status: status["map"]["blocks_used"] == 0)
    wire.until(lambda: not service.checkpoint.exists())


def undeletable_after_a_reset(serve, wire, other_name=None):
    (refusal := serve.folder / "refusal").touch()
    service = serve(prelude=UNDELETABLE.format(str(refusal)))
    service.do(wire.wall())
    service.do({"op": "save"})
    if other_name:
        other_name.hardlink_to(service.checkpoint)
    assert service.ask({"op": "reset"})["error"] == "cannot_write"
    service.wait_for(lambda status: any("cannot delete" in warning for warning in status["warnings"]))
    return service, refusal


@pytest.mark.slow
def test_a_checkpoint_that_a_reset_could_not_delete_is_deleted_later(serve, wire):
    service, refusal = undeletable_after_a_reset(serve, wire, backup := serve.folder / "backup.shiftmap")
    refusal.unlink()
    service.wait_for(lambda status: status["checkpoint"]["error"] is None)
    assert not service.checkpoint.exists()
    assert holds_wall(backup, 0)


def test_a_checkpoint_that_cannot_be_deleted_does_not_come_back(serve, wire):
    service, _ = undeletable_after_a_reset(serve, wire)
    service.kill()
    assert serve().status()["map"]["blocks_used"] == 0


def test_a_newer_checkpoint_is_not_deleted_in_place_of_the_old_one(serve, wire):
    service, refusal = undeletable_after_a_reset(serve, wire)
    service.do(wire.wall(pose=wire.pose(x=10)))
    service.do({"op": "save"})
    refusal.unlink()
    assert service.stop() == 0
    assert [holds_wall(service.checkpoint, x) for x in (0, 10)] == [False, True]


def survives_a_full_disk(service, wire, state, fill, free):
    service.do(wire.wall())
    service.do({"op": "save"})
    whole = (state / "checkpoint.shiftmap").read_bytes()
    fill()
    service.do(wire.wall(pose=wire.pose(x=10)))
    assert service.ask({"op": "save"})["error"] == "cannot_write"
    service.wait_for(
        lambda status: status["checkpoint"]["failed"] and any("cannot write" in w for w in status["warnings"])
    )
    assert [path.read_bytes() for path in state.glob("*") if path.name != "filler"] == [whole]
    service.reads((10, 0, 1.5), 0.5)
    free()
    service.do({"op": "save"})
    assert service.status()["checkpoint"]["error"] is None
    assert holds_wall(state / "checkpoint.shiftmap", 10)


def test_a_full_disk_leaves_the_last_checkpoint(serve, wire):
    state = serve.folder / "state"
    state.mkdir()
    small_disk = ["unshare", "-rm", "sh", "-c", 'mount -t tmpfs -o size=1m none "$0" && exec "$@"', str(state)]
    if not shutil.which("unshare") or subprocess.run([*small_disk, "true"], check=False).returncode:
        pytest.skip("a small disk needs a mount namespace")
    service = serve(launcher=small_disk)
    inside = Path(f"/proc/{service.process.pid}/root{state}")

    def fill():
        with pytest.raises(OSError, match="No space"):
            (inside / "filler").write_bytes(bytes(2**21))

    survives_a_full_disk(service, wire, inside, fill, (inside / "filler").unlink)
    assert "No space left" in service.log


def test_a_limit_on_file_size_leaves_the_last_checkpoint(serve, wire):
    service = serve()

    def limit(size):
        resource.prlimit(service.process.pid, resource.RLIMIT_FSIZE, (size, resource.RLIM_INFINITY))

    survives_a_full_disk(service, wire, service.state, lambda: limit(4096), lambda: limit(resource.RLIM_INFINITY))
    limit(4096)
    service.do(wire.wall())
    assert service.stop() == 1


@pytest.mark.parametrize(
    ("settings", "prelude", "damage", "reason"),
    [
        ({}, REBOOTED, False, "before this boot"),
        ({"service.restore": "never"}, "", False, "never"),
        ({"map.voxel_size": 0.2}, "", False, "map.voxel_size"),
        ({}, "", True, "corrupt"),
        ({"service.restore": "always"}, REBOOTED, False, None),
    ],
    ids=["reboot", "never", "other voxels", "damaged", "always"],
)
@pytest.mark.slow
def test_what_is_not_restored_is_kept(serve, wire, settings, prelude, damage, reason):
    first = serve()
    epoch = first.do(wire.wall())["epoch"]
    first.stop()
    saved = bytearray(first.checkpoint.read_bytes())
    saved[len(saved) // 2] ^= damage
    first.checkpoint.write_bytes(saved)
    second = serve(settings, prelude=prelude)
    if reason is None:
        assert second.distance(0, 0, 1.5) == pytest.approx(0.5, abs=0.05)
        return
    status = second.status()
    assert (status["map"]["blocks_used"], status["age_s"], status["epoch"] == epoch) == (0, np.inf, False)
    assert reason in second.log
    assert any(reason in warning and "previous.shiftmap" in warning for warning in status["warnings"])
    second.do(wire.wall())
    second.stop()
    assert (second.state / "previous.shiftmap").read_bytes() == saved

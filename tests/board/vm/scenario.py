"""Installs, operates, upgrades and removes the service, as root in the VM. Each step needs the earlier ones."""

import grp
import os
import pwd
import shutil
import signal
import sys
import tarfile
import time
import traceback
from importlib.util import find_spec
from pathlib import Path

from machine import HERE, PYTHON, UNIT, Planner, drop_in, journal, rewrite, run, unit, until

BUNDLE = Path("/root/bundle")
CONFIG, CHECKPOINT = Path("/etc/shift-edge/shift-edge.toml"), Path("/var/lib/shift-edge/checkpoint.shiftmap")
RELEASES, CURRENT = Path("/opt/shift-edge/releases"), Path("/opt/shift-edge/current")
SETTINGS = "[map]\nmemory_mb = 16\n[service]\ncheckpoint_interval_s = 1\n"
RSS_LIMIT_MB = 148  # 1.25 x 16 + 128
PILOT = {"user": 1000, "group": 1000}


def megabytes(text):
    return int(text) >> 20


class Scenario:
    def __init__(self):
        self.walls, self.planner, self.epoch, self.settings = {}, None, None, None

    def see_another_wall(self):
        x, metres = 10 * len(self.walls), 2 + 0.13 * len(self.walls)
        self.planner("show_wall", x, metres)
        self.walls[x] = metres

    def check_map(self):
        for x, metres in self.walls.items():
            distance = self.planner("distance", x, 1.5)
            assert abs(distance - (metres - 1.5)) < 0.03, (x, distance)
        assert self.planner("status")["epoch"] == self.epoch

    def survive(self, number, *signs, crashes=True):
        """Adds to the map, sends the signal, and expects one restart whose cause matches the signs."""
        self.see_another_wall()
        written = self.planner("status")["checkpoint"]
        enough = written["written"] + 1 + written["writing"]
        until(lambda: self.checkpointed(enough))
        before, since = unit(), f"--since=@{time.time():.6f}"
        os.kill(int(before["MainPID"]), number)
        until(lambda: (now := unit())["ActiveState"] == "active" and now["MainPID"] != before["MainPID"])
        assert int(unit()["NRestarts"]) == int(before["NRestarts"]) + 1
        said = journal("--unit", UNIT, since)
        assert all(sign in said for sign in (*signs, "restored")), said
        status = self.planner("status")
        assert (status["epoch"] > self.epoch, status["checkpoint"]["after_crash"]) == (crashes, crashes)
        self.epoch = status["epoch"]
        self.check_map()

    def checkpointed(self, enough):
        """The wall may be in a checkpoint already, and an unchanged map is not written again. So show it again."""
        self.planner("show_wall", *max(self.walls.items()))
        return self.planner("status")["checkpoint"]["written"] >= enough

    def refused_upgrade(self, words):
        release, settings = CURRENT.resolve(), CONFIG.read_text()
        assert words in (said := run(BUNDLE / "install", code=1)), said
        assert ([*RELEASES.iterdir()], CURRENT.resolve(), CONFIG.read_text()) == ([release], release, settings)
        assert unit()["ActiveState"] == "active"
        self.check_map()

    def step_installs_with_no_network_compiler_or_pip(self):
        assert os.listdir("/sys/class/net") == ["lo"]
        assert not any((shutil.which("cc"), shutil.which("gcc"), find_spec("pip"), find_spec("ensurepip")))
        with tarfile.open(HERE / "bundle.tar.gz") as tar:
            tar.extractall("/root/unpacked")
        next(Path("/root/unpacked").iterdir()).rename(BUNDLE)
        assert "and running" in run(BUNDLE / "install")
        now = unit()
        assert (now["ActiveState"], now["UnitFileState"]) == ("active", "enabled")
        assert Path(f"/proc/{now['MainPID']}").stat().st_uid == pwd.getpwnam("shift-edge").pw_uid != 0
        assert f"\nMemoryMax={megabytes(now['MemoryMax'])}M\n" in (BUNDLE / UNIT).read_text()
        for other in {path.name for path in BUNDLE.glob("*.service")} - {UNIT}:
            assert (unit(other)["LoadState"], unit(other)["UnitFileState"]) == ("loaded", "disabled")

    def step_units_are_sound_and_hardened(self):
        units = [path.name for path in BUNDLE.glob("*.service")]
        assert not run("systemd-analyze", "verify", "--recursive-errors=no", "--man=no", *units)
        for name in units:
            verdict = run("systemd-analyze", "security", "--threshold=30", name).splitlines()[-1]
            print("check:", verdict.partition(" ")[2])

    def step_only_members_of_the_group_can_connect(self):
        members = {**PILOT, "extra_groups": [grp.getgrnam("shift-edge").gr_gid]}
        assert "ipc:///run/shift-edge" in run("/usr/local/bin/shift-edge", "status", "--timeout", "60", **members)
        connect = "import socket; socket.socket(socket.AF_UNIX).connect('/run/shift-edge/requests')"
        assert "PermissionError" in run(sys.executable, "-c", connect, code=1, **PILOT, extra_groups=[])
        self.planner = Planner(**members)

    def step_a_bad_configuration_stops_it_with_one_line(self):
        CONFIG.write_text("[map]\nvoxel_sise = 0.1\nmemory_mb = 0\n")
        run("systemctl", "restart", UNIT, code=1)
        time.sleep(3)  # a restart would have begun
        now = unit()
        assert (now["ActiveState"], now["ExecMainStatus"], now["NRestarts"]) == ("failed", "2", "0")
        (line,) = journal(f"_SYSTEMD_INVOCATION_ID={now['InvocationID']}").splitlines()
        assert line in journal("--unit", UNIT, "--priority=err")
        assert all(word in line for word in ("voxel_sise", "map.memory_mb")), line

    def step_new_settings_apply_and_the_sandbox_admits_serial_ports(self):
        Path("/srv/open").mkdir(parents=True)
        os.chmod("/srv/open", 0o777)
        os.chmod("/dev/nvme0n1", 0o666)
        shutil.chown("/dev/ttyS0", "root", "dialout")  # as udev would
        os.chmod("/dev/ttyS0", 0o660)
        Path("/usr/local/lib/python3.11/dist-packages/built_on_the_board").mkdir(parents=True)
        drop_in("sandbox", f"ExecStartPre={PYTHON} {HERE}/sandbox.py")
        drop_in("faults", f"Environment=PYTHONPATH={HERE}/faults RSS_LIMIT_MB={RSS_LIMIT_MB}")
        linked = any(BUNDLE.glob("wheels/pymavlink-*"))  # with EXTRAS=mavlink
        CONFIG.write_text(SETTINGS + ('[mavlink]\nport = "/dev/ttyS0"\nbaud = 115200\n' if linked else ""))
        run("/usr/local/sbin/shift-edge-setup", "--apply")
        drop_in("sandbox", None)
        run("systemctl", "daemon-reload")
        assert self.planner("status")["max_rss_mb"] == RSS_LIMIT_MB
        assert megabytes(unit()["MemoryMax"]) == RSS_LIMIT_MB + 128
        until(lambda: not linked or self.planner("status")["autopilot"]["state"] == "searching")
        self.settings = CONFIG.read_text()

    def step_an_ordinary_user_gets_right_distances(self):
        status = self.planner("status")
        assert status["map"]["simd"] == "neon"
        self.epoch = status["epoch"]
        self.see_another_wall()
        self.check_map()

    def step_a_hang_is_restarted_with_its_map(self):
        self.survive(signal.SIGUSR1, "Failed with result 'watchdog'", "in hang")

    def step_a_kill_is_restarted_with_its_map(self):
        self.survive(signal.SIGKILL, "Failed with result 'signal'")

    def step_passing_its_rss_limit_is_restarted_with_its_map(self):
        self.survive(signal.SIGUSR2, "status=75", crashes=False)
        assert "over watchdog.max_rss_mb" in journal("--unit", UNIT, "--priority=err")

    def step_passing_memory_max_is_restarted_with_its_map(self):
        self.survive(signal.SIGRTMIN, "status=9/KILL")
        assert "Memory cgroup out of memory" in journal("--dmesg")

    def step_a_damaged_bundle_changes_nothing(self):
        wheel, pid = next(BUNDLE.glob("wheels/cffi-*")), unit()["MainPID"]
        whole = wheel.read_bytes()
        wheel.write_bytes(whole[:-1])
        self.refused_upgrade(f"{wheel.name} is missing or damaged")
        wheel.write_bytes(whole)
        assert unit()["MainPID"] == pid

    def step_an_upgrade_that_does_not_start_is_taken_back(self):
        good = (BUNDLE / UNIT).read_text()
        rewrite(BUNDLE, UNIT, good.replace("[Service]", "[Service]\nExecStartPre=/bin/ls /absent"))
        self.see_another_wall()
        self.refused_upgrade("cannot access '/absent'")
        rewrite(BUNDLE, UNIT, good)

    def step_an_upgrade_keeps_the_configuration_and_the_map(self):
        old = CURRENT.resolve()
        rewrite(BUNDLE, "extra.service", "[Service]\nExecStart=/bin/sleep 999\n[Install]\nWantedBy=multi-user.target\n")
        self.see_another_wall()
        assert "extra.service is off" in run(BUNDLE / "install")
        assert [*RELEASES.iterdir()] == [CURRENT.resolve()] != [old]
        assert str(CURRENT.resolve()) in Path(f"/proc/{unit()['MainPID']}/cmdline").read_text()
        assert CONFIG.read_text() == self.settings
        self.check_map()

    def step_uninstalls_and_purges(self):
        run("systemctl", "enable", "--now", "extra.service")
        run("/usr/local/sbin/shift-edge-setup", "--uninstall")
        for name in (UNIT, "extra.service"):
            assert (unit(name)["LoadState"], unit(name)["MainPID"]) == ("not-found", "0")
        places = (Path("/usr/local"), Path("/etc/systemd/system/multi-user.target.wants"))
        assert not [path for place in places for name in ("shift-edge*", "extra*") for path in place.rglob(name)]
        assert (RELEASES.parent.exists(), CONFIG.read_text(), CHECKPOINT.exists()) == (False, self.settings, True)
        run(BUNDLE / "install", "--purge")
        assert (CONFIG.parent.exists(), CHECKPOINT.parent.exists()) == (False, False)


def main():
    scenario, passed, failed = Scenario(), 0, 0
    print()
    for name, step in vars(Scenario).items():
        if name.startswith("step_"):
            start, title = time.monotonic(), name.removeprefix("step_").replace("_", " ")
            try:
                step(scenario)
            except Exception:
                print(f"{traceback.format_exc()}\ncheck: FAILED {title}")
                failed = 1
                break
            print(f"check: ok {title} ({time.monotonic() - start:.0f} s)")
            passed += 1
    print(journal("--unit", UNIT, "--output=short-monotonic"))
    print(f"check: {passed} passed, {failed} failed")


main()

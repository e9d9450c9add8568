"""What shows only in a process of its own: streams, signals and a plain install."""

import fcntl
import os
import pty
import re
import shutil
import signal
import struct
import subprocess
import sys
import termios

import pytest

PROGRAM = [sys.executable, "-m", "shift_edge"]
TOOLS = ["PIL", "matplotlib", "plyfile", "pypcd4", "rosbags", "scipy", "shtab", "tqdm", "yaml"]
WITHOUT_TOOLS = f"""
import sys

class Absent:
    def find_spec(name, path=None, target=None):
        if name in {TOOLS}:
            raise ModuleNotFoundError(name, name=name)

sys.meta_path.insert(0, Absent)
from shift_edge.cli import main
sys.exit(main())
"""


def run_plain(*words):
    return subprocess.run([sys.executable, "-c", WITHOUT_TOOLS, *map(str, words)], capture_output=True, text=True)


@pytest.mark.slow
def test_a_plain_install_runs_the_demo_and_reads_maps(room_map, tmp_path):
    for words in (
        ["demo"],
        ["info", room_map],
        ["export", room_map, tmp_path / "a.ply"],
        ["labels", "-h"],
        ["completion", "-h"],
        ["map", "--help"],
    ):
        done = run_plain(*words)
        assert (done.returncode, done.stderr) == (0, "")
    assert re.fullmatch(r"shift-edge \d+\.\d+\.\d+\n", run_plain("--version").stdout)


def test_a_missing_extra_gives_one_line_with_the_command(room, tmp_path):
    done = run_plain("map", room.folder, "-o", tmp_path / "a.shiftmap")
    assert done.returncode == 1
    assert re.fullmatch(r".*shift-edge\[tools\].* -m pip install .*Pillow.*\n", done.stderr)


def test_completion_without_shtab_names_its_extra():
    done = run_plain("completion", "bash")
    assert (done.returncode, done.stdout) == (1, "")
    assert re.fullmatch(r".*shift-edge\[completion\].* -m pip install .*\n", done.stderr)


@pytest.mark.parametrize("unbuffered", ["", "1"])
def test_a_closed_pipe_ends_quietly(room_map, unbuffered):
    reader, writer = os.pipe()
    os.close(reader)
    env = {**os.environ, "PYTHONUNBUFFERED": unbuffered}
    done = subprocess.run([*PROGRAM, "info", room_map], stdout=writer, stderr=subprocess.PIPE, env=env)
    os.close(writer)
    assert (done.returncode, done.stderr) == (1, b"")


def test_ctrl_c_leaves_no_traceback_and_no_file(room, tmp_path):
    folder = shutil.copytree(room.folder, tmp_path / "copy")
    (folder / "frame-000009.depth.png").unlink()
    os.mkfifo(folder / "frame-000009.depth.png")  # holds the program in mid-recording
    with subprocess.Popen(
        [*PROGRAM, "map", folder, "-o", tmp_path / "a.shiftmap"],
        stderr=subprocess.PIPE,
        text=True,
        preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL),  # a background job inherits it as ignored
    ) as process:
        assert "24 frames" in process.stderr.readline()
        process.send_signal(signal.SIGINT)
        assert process.stderr.read() == "shift-edge: interrupted\n"
    assert process.returncode == 1
    assert list(tmp_path.iterdir()) == [folder]


@pytest.mark.slow
def test_a_terminal_gets_a_progress_bar(room):
    screen, terminal = pty.openpty()
    fcntl.ioctl(terminal, termios.TIOCSWINSZ, struct.pack("4H", 24, 80, 0, 0))
    done = subprocess.run([*PROGRAM, "bench", room.folder], stdout=subprocess.PIPE, stderr=terminal)
    shown = os.read(screen, 65536)
    os.close(screen)
    os.close(terminal)
    assert b"0/24" in shown
    assert b"0/24" not in done.stdout

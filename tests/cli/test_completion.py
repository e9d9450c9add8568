"""The scripts of `shift-edge completion`, run in real shells."""

import re
import shutil
import subprocess

import pytest

# Calls the registered function as bash does when Tab is pressed after the last argument.
PRESS_TAB = """
source "$0"
function=$(complete -p shift-edge | sed -E 's/.*-F ([^ ]+).*/\\1/')
COMP_WORDS=(shift-edge "$@") COMP_CWORD=$#
"$function"
printf '%s\\n' "${COMPREPLY[@]}"
"""


@pytest.fixture
def press_tab(cli, tmp_path):
    (tmp_path / "script").write_text(cli("completion", "bash").out)

    def offered(*words):
        command = ["bash", "-c", PRESS_TAB, tmp_path / "script", *words]
        return set(subprocess.run(command, cwd=tmp_path, capture_output=True, text=True, check=True).stdout.split())

    return offered


@pytest.fixture
def flags_by_command(cli):
    """What --help lists."""
    commands = re.findall(r"(?m)^    (\w+)", cli("--help").out)
    assert {"map", "serve", "completion"} < set(commands)
    return {name: set(re.findall(r"(?m)^  (?:-\w[^,\n]*, )?(--[\w-]+)", cli(name, "--help").out)) for name in commands}


def test_bash_offers_every_command_and_all_its_flags(press_tab, flags_by_command):
    assert press_tab("") == set(flags_by_command)
    assert {name: press_tab(name, "--") for name in flags_by_command} == flags_by_command


def test_bash_offers_choices_and_file_names(press_tab, tmp_path):
    (tmp_path / "hall.shiftmap").touch()
    assert press_tab("map", "--quaternion-order", "") == {"xyzw", "wxyz"}
    assert press_tab("info", "ha") == press_tab("serve", "--config", "ha") == {"hall.shiftmap"}
    assert press_tab("query", "--timeout", "ha") == set()


@pytest.mark.parametrize("shell", ["zsh", "tcsh"])
def test_other_shells_get_every_flag(cli, flags_by_command, shell):
    words = set(re.findall(r"\w[\w-]*", cli("completion", shell).out))
    assert {flag[2:] for flags in flags_by_command.values() for flag in flags} <= words


@pytest.mark.skipif(not shutil.which("zsh"), reason="zsh is not installed")
def test_zsh_parses_and_registers_the_script(cli, tmp_path):
    (tmp_path / "_shift-edge").write_text(cli("completion", "zsh").out)
    commands = "zsh -n _shift-edge; fpath=($PWD $fpath); autoload -U compinit; compinit -u -D; echo $_comps[shift-edge]"
    done = subprocess.run(["zsh", "-f", "-c", commands], cwd=tmp_path, capture_output=True, text=True)
    assert (done.stdout, done.stderr) == ("_shift-edge\n", "")


def test_an_unknown_shell_is_refused(cli):
    assert "bash" in cli("completion", "cmd", code=2).err

"""What a user is told, with or without the Ouster SDK."""

import sys

import pytest

from shift_edge import ShiftError
from shift_edge.feeds.ouster.files import metadata_beside


@pytest.mark.parametrize("start", [b"\xd4\xc3\xb2\xa1", b"\x0a\x0d\x0d\x0a", b"4\0\0\0\x14\0\0\0OSF$"])
@pytest.mark.parametrize("command", [["map", "-o", "a.shiftmap"], ["info"], ["bench"]])
def test_commands_that_open_recordings_point_to_the_feed(shift_edge, tmp_path, monkeypatch, start, command):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "my flight").write_bytes(start + bytes(100))
    assert "shift-edge feed ouster --file 'my flight'" in shift_edge(*command, "my flight", code=2).err


def test_without_the_sdk_the_error_names_the_clash_and_the_way_out(shift_edge, monkeypatch):
    for name in [name for name in sys.modules if name.startswith(("ouster", "shift_edge.feeds.ouster"))]:
        monkeypatch.delitem(sys.modules, name)
    monkeypatch.delattr("shift_edge.feeds.ouster", raising=False)
    monkeypatch.setitem(sys.modules, "ouster", None)
    error = shift_edge("feed", "ouster", "--file", "x.pcap", code=1).err
    assert all(words in error for words in ("clashes with the extra tools", "-m venv", "install '.[ouster]'"))


@pytest.mark.parametrize(
    ("words", "message"),
    [
        ("ouster", "give either --host"),
        ("ouster --host 127.0.0.1 --file x", "give either --host"),
        ("ouster --host 127.0.0.1 --poses slam", "are for an Ouster's --file"),
        ("ouster --file x --rate 10", "--rate is for `feed realsense`"),
        ("realsense --file x --poses slam", "--poses is for `feed ouster`"),
    ],
)
def test_flags_that_do_not_go_together_are_refused(shift_edge, words, message):
    assert message in shift_edge("feed", *words.split(), code=2).err


@pytest.mark.parametrize(
    ("names", "chosen"),
    [
        ("run1_a run1 run1_a_0", "run1_a"),
        ("run1 run2", "run1"),
        ("run1_a_0 run1_b", "run1_a_0"),
        ("run1_a_0 run1_a_1", None),
        ("run run1_b run1_ab", None),
        ("", None),
    ],
)
def test_a_pcaps_metadata_is_found_by_name_and_never_guessed(tmp_path, names, chosen):
    for name in names.split():
        (tmp_path / f"{name}.json").touch()
    if chosen:
        assert metadata_beside(tmp_path / "run1_a.pcap").stem == chosen
    else:
        with pytest.raises(ShiftError, match="name it with --metadata"):
            metadata_beside(tmp_path / "run1_a.pcap")

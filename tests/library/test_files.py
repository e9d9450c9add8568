import os
import stat

import pytest

from shift_edge import ShiftError
from shift_edge._util.files import atomic_write, read_text

TEXT = "# 20° up\nname = 'größe'\n"


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32"])
@pytest.mark.parametrize("ending", ["\n", "\r\n", "\r"])
def test_text_reads_the_same_however_it_was_saved(tmp_path, encoding, ending):
    (tmp_path / "a").write_bytes(TEXT.replace("\n", ending).encode(encoding))
    assert read_text(tmp_path / "a") == TEXT


def test_a_code_page_passes_in_a_comment_only(tmp_path):
    (tmp_path / "a").write_bytes("# 20°\n1 2 3\n".encode("cp1252"))
    assert read_text(tmp_path / "a").split("\n")[1] == "1 2 3"
    (tmp_path / "a").write_bytes(TEXT.encode("cp1252"))
    with pytest.raises(ShiftError, match="line 2, is not UTF-8"):
        read_text(tmp_path / "a")


@pytest.mark.parametrize(
    ("data", "cause"), [(bytes(range(256)), "not a text file"), (TEXT.encode("utf-16")[:-1], "cut")]
)
def test_what_is_not_text_is_refused(tmp_path, data, cause):
    (tmp_path / "a").write_bytes(data)
    with pytest.raises(ShiftError, match=cause):
        read_text(tmp_path / "a")


def test_bad_paths_are_named(tmp_path):
    for path, cause in [(tmp_path / "absent", "No such file"), (tmp_path, "directory"), (0, "not a file's path")]:
        with pytest.raises(ShiftError, match=cause):
            read_text(path)
    for path, cause in [(tmp_path / "absent" / "a", "No such file"), (tmp_path, "directory")]:
        with pytest.raises(ShiftError, match=cause), atomic_write(path):
            pass


@pytest.mark.parametrize(
    ("raised", "seen"), [(OSError(28, "No space"), ShiftError), (KeyboardInterrupt, KeyboardInterrupt)]
)
def test_a_failed_write_leaves_the_old_file_and_nothing_else(tmp_path, raised, seen):
    def write():
        with atomic_write(tmp_path / "a") as file:
            file.write(b"new")
            raise raised

    (tmp_path / "a").write_bytes(b"old")
    with pytest.raises(seen):
        write()
    assert [(path.name, path.read_bytes()) for path in tmp_path.iterdir()] == [("a", b"old")]


def test_modes_and_links_are_as_for_a_plain_write(tmp_path):
    (tmp_path / "plain").touch()
    (tmp_path / "private").touch(0o600)
    (tmp_path / "link").symlink_to("private")
    for name in ("new", "link"):
        with atomic_write(tmp_path / name) as file:
            file.write(b"x")
    assert (tmp_path / "new").stat().st_mode == (tmp_path / "plain").stat().st_mode
    assert (tmp_path / "link").is_symlink()
    assert (tmp_path / "private").read_bytes() == b"x"
    assert stat.S_IMODE((tmp_path / "private").stat().st_mode) == 0o600


def test_a_pipe_is_written_to_and_not_replaced(tmp_path):
    os.mkfifo(tmp_path / "pipe")
    reader = os.open(tmp_path / "pipe", os.O_RDONLY | os.O_NONBLOCK)
    with atomic_write(tmp_path / "pipe") as file:
        file.write(b"x")
    assert os.read(reader, 9) == b"x"
    os.close(reader)

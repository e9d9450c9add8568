import os
import stat

import pytest
import zmq.auth

from shift_edge import ShiftError
from shift_edge.wire.keys import create_keys, read_key_pair, read_public_key


def test_pyzmq_reads_our_files_and_we_read_its(tmp_path):
    for public, secret in (create_keys(tmp_path / "new" / "a.b"), zmq.auth.create_certificates(tmp_path, "theirs")):
        assert read_key_pair(secret) == zmq.auth.load_certificate(secret)
        assert (read_public_key(public), None) == zmq.auth.load_certificate(public)
    assert sorted(os.listdir(tmp_path / "new")) == ["a.b.key", "a.b.key_secret"]


def test_a_secret_is_private_whatever_the_umask(tmp_path):
    before = os.umask(0)
    try:
        _, secret = create_keys(tmp_path / "a")
    finally:
        os.umask(before)
    assert stat.S_IMODE(secret.stat().st_mode) == 0o600


@pytest.mark.parametrize("existing", ["a.key", "a.key_secret"])
def test_nothing_is_overwritten_and_no_half_pair_is_left(tmp_path, existing):
    (tmp_path / existing).write_text("old")
    with pytest.raises(ShiftError, match="never overwritten"):
        create_keys(tmp_path / "a")
    assert {path.name: path.read_text() for path in tmp_path.iterdir()} == {existing: "old"}


def test_a_file_saved_on_windows_is_read(tmp_path):
    _, secret = create_keys(tmp_path / "a")
    pair = read_key_pair(secret)
    secret.write_bytes(secret.read_text().replace("\n", "\r\n").encode("utf-16"))
    assert read_key_pair(secret) == pair


@pytest.mark.parametrize(
    ("damage", "cause"),
    [
        (lambda public, secret: f'public-key = "{public}"', "no secret key"),
        (lambda public, secret: f'public-key = "{public}"\nsecret-key = "{secret[:30]}', "40 characters"),
        (lambda public, secret: f'public-key = "{public}"\nsecret-key = "{"#" * 40}"', "40 characters"),
        (lambda public, secret: f'public-key = "{secret}"\nsecret-key = "{public}"', "do not belong"),
    ],
)
def test_a_damaged_file_is_named_and_its_secret_is_not_shown(tmp_path, damage, cause):
    public, secret = (key.decode() for key in zmq.curve_keypair())
    (tmp_path / "a").write_text(damage(public, secret))
    with pytest.raises(ShiftError, match=cause) as caught:
        read_key_pair(tmp_path / "a")
    assert secret[:30] not in str(caught.value)


def test_many_blank_lines_are_read_in_linear_time_and_a_huge_file_is_refused(tmp_path, monkeypatch):
    public, _ = create_keys(tmp_path / "a")
    key = read_public_key(public)
    public.write_text("\n" * 1_000_000 + "# a search from each line would take hours\n" + public.read_text())
    with pytest.raises(ShiftError, match="too large"):
        read_public_key(public)
    monkeypatch.setattr("shift_edge.wire.keys._MAX_FILE_BYTES", 1 << 21)
    assert read_public_key(public) == key

import msgpack
import pytest

from shift_edge.service.sockets import Inbox, read_body


def test_an_empty_socket_proves_nothing_just_after_a_stall():
    inbox = Inbox(None)
    start = inbox.arrival
    inbox.was_empty(start + 0.02)
    assert inbox.arrival == start + 0.02
    for moment in (0.7, 0.71, 1.5, 1.51):  # a second stall gives ZeroMQ's thread no time either
        inbox.was_empty(start + moment)
        assert inbox.arrival == start + 0.02
    inbox.was_empty(start + 1.53)
    assert inbox.arrival == start + 1.53


POINTS = bytes(range(256)) * 6000
DECOY = msgpack.packb({"points": POINTS})[1:]


@pytest.mark.parametrize(
    ("body", "is_in_place"),
    [
        ({"op": "query", "points": POINTS, "id": 7}, True),
        ({"points": POINTS, "dtype": "f8", "op": "query"}, True),
        ({"op": "scan", "points": POINTS}, False),
        ({"op": "query", "other": DECOY, "points": b"a"}, False),
        ({"op": "query", "other": {"points": POINTS}, "points": b"a"}, False),
    ],
)
def test_a_large_query_is_read_in_place_and_means_the_same(body, is_in_place):
    read = read_body([memoryview(msgpack.packb(body))])
    assert read == body
    assert isinstance(read["points"], memoryview) == is_in_place

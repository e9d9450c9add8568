from shift_edge.service.sockets import Inbox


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

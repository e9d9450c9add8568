from shift_edge.service.sockets import Inbox


def test_an_empty_socket_proves_nothing_just_after_a_stall():
    inbox = Inbox(None)
    start = inbox.arrival
    inbox.was_empty(start + 0.02)
    assert inbox.arrival == start + 0.02
    for moment in (0.7, 0.71):
        inbox.was_empty(start + moment)
        assert inbox.arrival == start + 0.02
    inbox.was_empty(start + 0.74)
    assert inbox.arrival == start + 0.74

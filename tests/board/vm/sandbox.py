"""Runs inside the unit's sandbox, as its user. Fails unless it can use a serial port, and cannot leave its folders."""

import errno
import os

import built_on_the_board  # noqa: F401  # the scenario puts it among the system's packages
import serial


def refusal(path):
    try:
        os.close(os.open(path, os.O_WRONLY | os.O_CREAT))
    except OSError as error:
        return error.errno


with serial.Serial("/dev/ttyS0", 115200) as port:
    assert port.write(b"hello") == 5
# The scenario has opened both of these to every user.
assert refusal("/srv/open/file") == errno.EROFS
assert refusal("/dev/nvme0n1") == errno.EPERM

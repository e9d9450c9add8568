"""The exception that all bad input raises, and the warning for doubtful input."""


class ShiftError(Exception):
    """An error caused by bad input. The message names the cause.

    Attributes:
        code: A stable identifier for programs to act on, such as "bad_pose" or "timeout".
        message: The text. Names stand in it as they were given, with any control characters.
    """

    def __init__(self, message: str, code: str = "bad_input") -> None:
        super().__init__(message)
        self.message, self.code = message, code


class ShiftWarning(UserWarning):
    """The category of the library's warnings: input was repaired or partly ignored, and the call went on."""

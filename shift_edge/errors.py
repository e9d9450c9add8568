"""The one exception that bad input causes."""


class ShiftError(Exception):
    """Bad input, named in the message. `code` is a stable word for programs to act on."""

    def __init__(self, message: str, code: str = "bad_input") -> None:
        super().__init__(message)
        self.code = code

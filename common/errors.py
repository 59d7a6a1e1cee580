"""The two errors that end a command with a message: InputError with exit 2, and Failure with exit 1."""


class Failure(Exception):
    """The input was sound, but the work could not be done."""

    def __init__(self, cause: str, remedy: str = "") -> None:
        super().__init__(f"{cause}; {remedy}" if remedy else cause)
        self.cause, self.remedy = cause, remedy


class InputError(Exception):
    """Something that the user gave is wrong. The message says where, why, and what to do."""

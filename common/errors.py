"""The two errors that end a command with one message and no traceback."""


class _ErrorWithRemedy(Exception):
    """An error whose message is `cause; remedy`. The parts are kept, so that nobody has to cut the message up."""

    def __init__(self, cause: str, remedy: str = "") -> None:
        super().__init__(f"{cause}; {remedy}" if remedy else cause)
        self.cause = cause
        self.remedy = remedy


class InputError(_ErrorWithRemedy):
    """The user's input is wrong, so the command exits with 2. The message says where, why, and what to do.

    Examples
    --------
    >>> error = InputError("log.csv: has no rows", "export it again")
    >>> str(error), error.remedy
    ('log.csv: has no rows; export it again', 'export it again')
    """


class Failure(_ErrorWithRemedy):
    """The input was valid but the work could not be done, so the command exits with 1."""

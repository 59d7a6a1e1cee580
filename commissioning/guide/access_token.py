"""The secret in the guide's link, without which the guide shows and changes nothing."""

import hmac
import secrets
from pathlib import Path

from ...common.errors import InputError
from ...common.files import atomic_write_text

_TOKEN_BYTES = 24
_MIN_LENGTH = 22  # of a token in a file: 128 bits in base 64


class AccessToken:
    """A fresh token for one run of the guide, or the one in a file, which can be renewed while the guide runs."""

    def __init__(self, path: Path | None = None) -> None:
        self._path = path
        self._fresh = secrets.token_urlsafe(_TOKEN_BYTES)

    def read(self) -> str:
        """Return the token. Raise InputError if its file has none that is long enough."""
        if self._path is None:
            return self._fresh
        remedy = "make one with --new-token"
        try:
            token = self._path.read_text("ascii").strip()
        except OSError as error:
            raise InputError(f"{self._path}: {error.strerror}", f"check its permissions, or {remedy}") from None
        except UnicodeDecodeError:
            token = ""
        if len(token) < _MIN_LENGTH or not token.replace("-", "").replace("_", "").isalnum():
            raise InputError(f"{self._path}: has no token of at least {_MIN_LENGTH} letters and digits", remedy)
        return token

    def matches(self, given: str) -> bool:
        """Return whether a request has the right token. While the file is unusable, none has."""
        try:
            return hmac.compare_digest(given.encode(errors="replace"), self.read().encode())
        except InputError:
            return False


def renew_token_file(path: Path) -> None:
    """Write a new token. The file keeps its permissions, and a new one is for its owner alone."""
    path.touch(0o600)
    atomic_write_text(path, f"{secrets.token_urlsafe(_TOKEN_BYTES)}\n", permissions_of=path)

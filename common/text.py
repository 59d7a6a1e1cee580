"""Turning the bytes of a user's file into text."""

from charset_normalizer import from_bytes

# Python's name of each encoding that is detected, and its name in messages.
ENCODING_NAMES = {
    "utf_8": "UTF-8",
    "cp1252": "Windows-1252",
    "utf_16": "UTF-16",
    "utf_16_le": "UTF-16-LE",
    "utf_16_be": "UTF-16-BE",
    "utf_32": "UTF-32",
}


def detect_encoding(data: bytes) -> str | None:
    """Return the key of `ENCODING_NAMES` that fits these bytes best, or None if they are no text in any of them."""
    # Tables and settings are no prose, so the library's usual limit on odd characters would refuse some.
    matches = from_bytes(data, cp_isolation=list(ENCODING_NAMES), threshold=1.0, preemptive_behaviour=False)
    # It ranks them by their likeness to a language, and so would read the UTF-8 header "u (1σ)" as "u (1Ïƒ)".
    match = next((match for match in matches if match.encoding == "utf_8"), matches.best())
    return match.encoding if match else None

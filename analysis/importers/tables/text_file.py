"""Delimited text of any size, in pieces, as columns of strings with their line numbers."""

import codecs
import gzip
import re
import zlib
from collections.abc import Iterator

import numpy as np
import polars as pl

from ....common.errors import InputError
from ....common.toml_files import text_encoding
from .header import SPACES, records, split
from .input_files import File, NoTable

PIECE_BYTES = 4 * 2**20
MAX_LINE_BYTES = 2**20


class TextFile:
    def __init__(self, file: File, max_line_bytes: int = MAX_LINE_BYTES, encoding: str | None = None) -> None:
        (path, self._location), self._max_line_bytes = file, max_line_bytes
        self.path = path
        self.share_read = 0.0
        self.cut_line: int | None = None  # the last line, if it breaks off
        head = next(self._raw(2**16), b"")
        self.encoding = text_encoding(head)
        # A campaign may mix files in Unicode, which show what they are, with those in the encoding given.
        is_utf8 = (
            self.encoding == "utf-8-sig" and not head.isascii() and "\ufffd" not in head.decode(errors="replace")[:-1]
        )
        if encoding and not (is_utf8 or self.encoding.startswith(("utf-16", "utf-32"))):
            self.encoding = encoding
        self.head = text = head.decode(self.encoding, errors="replace").replace("\0", "")
        if not text.strip("\ufeff \t\r\n") and not head.strip(b"\xff\xfe\xef\xbb\xbf \t\r\n"):
            raise NoTable(f"{path}: the file is empty; export it again")
        if len(re.findall("[\x01-\x08\x0e-\x19\x1c-\x1f]", text)) > 2 + len(text) / 100 or not text.strip():
            raise NoTable(f"{path}: binary data, not a table; give CSV, TSV, text, gzip, xlsx or Parquet")

    def _raw(self, size: int) -> Iterator[bytes]:
        with self._location.open("rb") as file:
            total, is_gzip = max(self._location.stat().st_size, 1), file.peek(2)[:2] == b"\x1f\x8b"
            stream = gzip.GzipFile(fileobj=file) if is_gzip else file
            try:
                while data := stream.read(size):
                    self.share_read = file.tell() / total
                    yield data
            except (EOFError, zlib.error, gzip.BadGzipFile):
                raise InputError(f"{self.path}: the gzip file is cut off or damaged; copy it again") from None

    def pieces(self, size: int = PIECE_BYTES) -> Iterator[bytes]:
        """UTF-8, in whole lines that end in LF. Only the file's last line may lack one."""
        decoder = codecs.getincrementaldecoder(self.encoding)(errors="replace")
        rest = b""
        for data in self._raw(size):
            if self.encoding != "utf-8-sig" or not data.isascii():
                data = decoder.decode(data).encode()
            data = rest + data
            if b"\0" in data or b"\x1a" in data:  # what a power cut leaves, and the old end mark
                data = data.translate(None, b"\0\x1a")
            # A CR at the very end may be half of a CR LF.
            end = max(data.rfind(b"\n"), data.rfind(b"\r", 0, len(data.rstrip(b"\r")))) + 1
            data, rest = data[:end], data[end:]
            if len(rest) > self._max_line_bytes:
                raise InputError(f"{self.path}: has a line of over {self._max_line_bytes >> 20} MiB; is this a table?")
            if data:
                yield _with_lf(data)
        if rest:
            yield _with_lf(rest)

    def first_lines(self, count: int) -> list[str]:
        lines: list[str] = []
        for piece in self.pieces(2**16):
            lines += piece.decode().removesuffix("\n").split("\n")
            if len(lines) >= count:
                break
        return lines[:count]

    def frames(
        self, separator: str, width: int, skip: int, columns: list[int], size: int | None = None
    ) -> Iterator[pl.DataFrame]:
        """The columns by their index as a string, `line`, and `spill` for rows with more cells than the header."""
        line, previous = 1, b""
        for piece in self.pieces(size) if size else self.pieces():
            first_line, line = line, line + _count_lines(piece)
            if not piece.endswith(b"\n"):
                if first_line > skip + 1 and _breaks_off(piece.decode(), previous.decode(errors="replace"), separator):
                    self.cut_line = first_line
                    return
                piece += b"\n"
            previous = piece[-4096:]
            if first_line <= skip:
                *skipped, piece = piece.split(b"\n", skip + 1 - first_line)
                first_line += len(skipped)
            if piece:
                frame = _parse(piece, separator, width, columns)
                spill = pl.col(str(width)).str.strip_chars().fill_null("") != ""
                yield frame.select(*map(str, columns), line=pl.col("line") + first_line, spill=spill)


def _count_lines(piece: bytes) -> int:
    return int(np.count_nonzero(np.frombuffer(piece, np.uint8) == 10))  # several times as fast as bytes.count


def _with_lf(data: bytes) -> bytes:
    if b"\r" not in data:
        return data
    return data.replace(b"\r\r\n", b"\n").replace(b"\r\n", b"\n").replace(b"\r", b"\n")


def _breaks_off(last: str, before: str, separator: str) -> bool:
    """Whether a last line with no line end is incomplete, going by the lines before it."""
    cells, earlier = split(last, separator), [split(line, separator) for line in before.split("\n")[-4:-1]]
    if not any(cells) or not any(earlier):
        return False
    if len(cells) < min(map(len, earlier)) or last.count('"') % 2:
        return True
    # "5" after "56.25": a number that has lost digits before its decimal mark.
    whole = [len(re.split("[.,]", row[-1])[0]) for row in earlier if row]
    return bool(re.fullmatch(r"-?\d*", cells[-1])) and len(cells[-1]) < min(whole)


def _parse(piece: bytes, separator: str, width: int, columns: list[int]) -> pl.DataFrame:
    if separator == SPACES:
        piece = re.sub(rb"(?m)^ | $|(?<=\d) (?=[AP]M\b)", b"", re.sub(rb"[ \t]+", b" ", piece))
    schema = {str(column): pl.String for column in range(width + 1)}
    has_quotes = b'"' in piece
    if not (has_quotes and separator != SPACES and f'{separator} "'.encode() in piece):
        try:
            frame = pl.read_csv(
                separator.join(schema).encode() + b"\n" + piece,
                separator=separator,
                quote_char='"' if has_quotes else None,
                infer_schema=False,
                columns=sorted({*columns, width}),
                truncate_ragged_lines=True,
            )
            if not has_quotes or len(frame) == _count_lines(piece):
                return frame.with_columns(line=pl.int_range(len(frame)))
        except pl.exceptions.PolarsError:
            pass
    # The slow way, for odd quoting.
    rows = [
        [*(cells + [None] * width)[:width], "".join(cells[width:]), at]
        for at, cells in records(piece.decode().split("\n")[:-1], separator)
    ]
    return pl.DataFrame(rows, schema | {"line": pl.Int64}, orient="row")

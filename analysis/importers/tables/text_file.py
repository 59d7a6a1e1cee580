"""Read delimited text of any size in chunks, as columns of strings with their line numbers."""

import codecs
import gzip
import re
import zlib
from collections.abc import Iterator

import numpy as np
import polars as pl

from ....common.errors import InputError
from ....common.text import detect_encoding
from .header import BLANK_SEPARATOR, split_line, split_rows
from .input_files import InputFile, NoTableError

CHUNK_BYTES = 4 * 2**20
MAX_LINE_BYTES = 2**20
ENCODING_REMEDY = "give --encoding, such as cp1250, cp1251, cp850, gbk or shift_jis"
_HEAD_BYTES = 2**16  # from which the encoding is found


class TextFile:
    """A text file, possibly packed with gzip, and its encoding. Raises NoTableError if it is empty or binary."""

    def __init__(self, file: InputFile, max_line_bytes: int = MAX_LINE_BYTES, encoding: str | None = None) -> None:
        path, self._location = file
        self._max_line_bytes = max_line_bytes
        self.path = path
        self.share_read = 0.0
        self.truncated_line: int | None = None  # the last line, if it breaks off
        head = next(self._read_bytes(_HEAD_BYTES), b"")
        if not head.strip(b"\xff\xfe\xef\xbb\xbf \t\r\n"):  # byte order marks and blanks
            raise NoTableError(f"{path}: the file is empty; export it again")
        self.encoding = encoding or detect_encoding(_without_damage(head)) or ""
        if not self.encoding:
            raise NoTableError(
                f"{path}: is binary data, or text in neither Unicode nor Windows-1252; "
                f"if it is a table, {ENCODING_REMEDY}"
            )
        self._is_utf8 = codecs.lookup(self.encoding).name in ("utf-8", "utf-8-sig")
        self.head = text = self._new_decoder().decode(head).replace("\0", "")
        control_characters = len(re.findall("[\x01-\x08\x0e-\x19\x1c-\x1f]", text))
        if control_characters > 2 + len(text) / 100 or not text.strip():
            raise NoTableError(f"{path}: binary data, not a table; give CSV, TSV, text, gzip, xlsx or Parquet")

    def _new_decoder(self) -> codecs.IncrementalDecoder:
        # A damaged byte must cost only its own row, which is then reported as unreadable.
        return codecs.getincrementaldecoder("utf-8-sig" if self._is_utf8 else self.encoding)(errors="replace")

    def _read_bytes(self, size: int) -> Iterator[bytes]:
        with self._location.open("rb") as file:
            file_bytes = max(self._location.stat().st_size, 1)
            is_gzip = file.peek(2)[:2] == b"\x1f\x8b"
            stream = gzip.GzipFile(fileobj=file) if is_gzip else file
            try:
                while data := stream.read(size):
                    self.share_read = file.tell() / file_bytes
                    yield data
            except (EOFError, zlib.error, gzip.BadGzipFile):
                raise InputError(f"{self.path}: the gzip file is cut off or damaged; copy it again") from None

    def chunks(self, chunk_bytes: int = CHUNK_BYTES) -> Iterator[bytes]:
        """Yield the text as UTF-8, in whole lines that end in LF. Only the file's last line may lack one."""
        decoder = self._new_decoder()
        remainder = b""
        for data in self._read_bytes(chunk_bytes):
            if not (self._is_utf8 and data.isascii()):
                data = decoder.decode(data).encode()
            data = remainder + data
            if b"\0" in data or b"\x1a" in data:  # what a power cut leaves, and DOS's end-of-file mark
                data = data.translate(None, b"\0\x1a")
            # A CR at the very end may be half of a CR LF.
            end = max(data.rfind(b"\n"), data.rfind(b"\r", 0, len(data.rstrip(b"\r")))) + 1
            data, remainder = data[:end], data[end:]
            if len(remainder) > self._max_line_bytes:
                raise InputError(f"{self.path}: has a line of over {self._max_line_bytes >> 20} MiB; is this a table?")
            if data:
                yield _normalise_line_ends(data)
        if remainder:
            yield _normalise_line_ends(remainder)

    def first_lines(self, count: int) -> list[str]:
        """Return the first lines, without their line ends."""
        lines: list[str] = []
        for chunk in self.chunks(2**16):
            lines += chunk.decode().removesuffix("\n").split("\n")
            if len(lines) >= count:
                break
        return lines[:count]

    def frames(
        self, separator: str, width: int, skip_lines: int, columns: list[int], chunk_bytes: int | None = None
    ) -> Iterator[pl.DataFrame]:
        """Yield a frame for each chunk after the first `skip_lines` lines. The header has `width` columns.

        A frame has the wanted columns, each named by its index as a string. It also has `line`, the line number, and
        `spill`, which is true for rows with more cells than the header.
        """
        next_line = 1
        previous = b""
        for chunk in self.chunks(chunk_bytes) if chunk_bytes else self.chunks():
            first_line = next_line
            next_line += _count_lines(chunk)
            if not chunk.endswith(b"\n"):
                if first_line > skip_lines + 1 and _is_truncated(chunk, previous, separator):
                    self.truncated_line = first_line
                    return
                chunk += b"\n"
            previous = chunk
            if first_line <= skip_lines:
                *skipped, chunk = chunk.split(b"\n", skip_lines + 1 - first_line)
                first_line += len(skipped)
            if chunk:
                frame = _parse_chunk(chunk, separator, width, columns)
                spill = pl.col(str(width)).str.strip_chars().fill_null("") != ""
                yield frame.select(*map(str, columns), line=pl.col("line") + first_line, spill=spill)


def _without_damage(head: bytes) -> bytes:
    """Return a file's first bytes without a character that the cut has split, and without the zeros of a power cut.

    Bytes go four at a time, so that the characters of UTF-16 and UTF-32 stay whole.
    """
    if len(head) == _HEAD_BYTES:
        while not head[-1:].isascii():
            head = head[:-4]
    return head.replace(bytes(4), b"")


def _count_lines(chunk: bytes) -> int:
    return int(np.count_nonzero(np.frombuffer(chunk, np.uint8) == 10))  # several times as fast as bytes.count


def _normalise_line_ends(data: bytes) -> bytes:
    if b"\r" not in data:
        return data
    return data.replace(b"\r\r\n", b"\n").replace(b"\r\n", b"\n").replace(b"\r", b"\n")


def _is_truncated(last_line: bytes, text_before: bytes, separator: str) -> bool:
    """Return whether a last line with no line end is incomplete, judging by the lines before it."""
    cells = split_line(last_line.decode(), separator)
    earlier_rows = [split_line(line.decode(), separator) for line in text_before.rsplit(b"\n", 4)[-4:-1]]
    if not any(cells) or not any(earlier_rows):
        return False
    if len(cells) < min(map(len, earlier_rows)) or last_line.count(b'"') % 2:
        return True
    # "5" after "56.25": a number that has lost digits before its decimal mark.
    integer_digits = [len(re.split("[.,]", row[-1])[0]) for row in earlier_rows if row]
    return bool(re.fullmatch(r"-?\d*", cells[-1])) and len(cells[-1]) < min(integer_digits)


def _parse_chunk(chunk: bytes, separator: str, width: int, columns: list[int]) -> pl.DataFrame:
    """Split whole lines into columns of strings. One more column, `width`, takes what lies beyond the header."""
    if separator == BLANK_SEPARATOR:
        chunk = re.sub(rb"(?m)^ | $|(?<=\d) (?=[AP]M\b)", b"", re.sub(rb"[ \t]+", b" ", chunk))
    schema = {str(column): pl.String for column in range(width + 1)}
    has_quotes = b'"' in chunk
    if not (has_quotes and separator != BLANK_SEPARATOR and f'{separator} "'.encode() in chunk):
        try:
            frame = pl.read_csv(
                separator.join(schema).encode() + b"\n" + chunk,
                separator=separator,
                quote_char='"' if has_quotes else None,
                infer_schema=False,
                columns=sorted({*columns, width}),
                truncate_ragged_lines=True,
            )
            if not has_quotes or len(frame) == _count_lines(chunk):
                return frame.with_columns(line=pl.int_range(len(frame)))
        except pl.exceptions.PolarsError:
            pass
    # polars cannot handle this quoting, so split line by line, which is slow.
    rows = [
        [*(cells + [None] * width)[:width], "".join(cells[width:]), index]
        for index, cells in split_rows(chunk.decode().split("\n")[:-1], separator)
    ]
    return pl.DataFrame(rows, schema | {"line": pl.Int64}, orient="row")

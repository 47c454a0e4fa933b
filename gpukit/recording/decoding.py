"""Bytes to text, for every header, sidecar and table."""

import math
import re
from functools import partial
from itertools import islice
from pathlib import Path

from charset_normalizer import CharsetMatch, from_bytes

from gpukit.errors import InputError
from gpukit.recording.source import MAX_HEADER_BYTES

# Latin-1 has the five bytes that Windows-1252 lacks, so any bytes can be read.
_ENCODINGS = ["utf_8", "utf_16", "utf_32", "cp1252", "latin_1"]
_PADDING = re.compile("[\0\x1a\ufeff]")
_LIMIT = f"the limit is {MAX_HEADER_BYTES >> 20} MiB"


def best_reading(data: bytes) -> CharsetMatch:
    """The encoding that a byte-order mark names, else UTF-8 if valid, else Windows-1252."""
    # Scores for language mislead on labels and numbers, so a sample of one byte levels them.
    return from_bytes(
        data,
        steps=1,
        chunk_size=1,
        threshold=math.inf,
        cp_isolation=_ENCODINGS,
        preemptive_behaviour=False,
    )[0]


def decode_text(data: bytes) -> str:
    r"""Text in UTF-8, UTF-16 or Windows-1252, without its byte-order mark or NUL characters.

    Examples
    --------
    >>> decode_text(b"\xb5V"), decode_text(b"\xc2\xb5V")
    ('µV', 'µV')
    """
    return str(best_reading(data)).replace("\0", "")


def read_text(path: Path) -> str:
    """A header, sidecar or small table, whole, with Unix line ends."""
    try:
        if path.stat().st_size > MAX_HEADER_BYTES:
            raise InputError(f"{path.name} is too large: {_LIMIT}.")
        return re.sub("\r\n?", "\n", _PADDING.sub("", decode_text(path.read_bytes())))
    except OSError as error:
        raise InputError(f"{path} cannot be read: {error.strerror}.") from error


def lines_of(path: Path, at: int, count: int, most: float = math.inf) -> tuple[list[str], int]:
    """`count` lines from position `at`, or about `most` characters; the next position, or 0."""
    with path.open("rb") as head:
        # The sample must not end inside a character.
        encoding = best_reading(head.read(2**16).rstrip(bytes(range(128, 256)))).encoding
    with path.open(encoding=encoding, errors="replace") as file:
        file.seek(at)
        lines: list[str] = []
        for line in islice(iter(partial(file.readline, MAX_HEADER_BYTES), ""), count):
            if len(line) == MAX_HEADER_BYTES:
                raise InputError(f"{path.name} has a line that is too long: {_LIMIT}.")
            lines.append(_PADDING.sub("", line))
            if (most := most - len(line)) < 0 and len(lines) > 4:
                break
        at = file.tell()
        return lines, at if file.read(64).strip() or file.read(1) else 0

"""Bytes to text, for every header, sidecar and table."""

import math

from charset_normalizer import CharsetMatch, from_bytes

# Latin-1 has the five bytes that Windows-1252 lacks, so any bytes can be read.
_ENCODINGS = ["utf_8", "utf_16", "utf_32", "cp1252", "latin_1"]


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

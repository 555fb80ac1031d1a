"""Reading a user's file, in whichever encoding it was saved."""

import codecs
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from mbga_ros.errors import MbgaError

# UTF-32's little-endian mark begins with UTF-16's, so it comes first.
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8-sig",
}
_SAMPLE_BYTES = 64
_LOOKALIKES = {
    "\r\n": "\n",
    "\r": "\n",
    "\N{MINUS SIGN}": "-",
    "\N{NO-BREAK SPACE}": " ",
    "\N{ZERO WIDTH SPACE}": "",
    "\N{ZERO WIDTH NO-BREAK SPACE}": "",  # the mark of a second file, joined to the first
    "\x1a": "",  # DOS's end of file
}


@contextmanager
def naming(path: Path) -> Iterator[None]:
    """Put the file's name before the message of whatever goes wrong in reading it."""
    try:
        yield
    except MbgaError as error:
        raise MbgaError(f"{path}: {error}") from error
    except OSError as error:
        raise MbgaError(f"{path}: {error.strerror or error}. Check the path") from error


def marked_encoding(data: bytes) -> str | None:
    """The encoding that the first bytes give away, if they do."""
    for mark, encoding in _MARKS.items():
        if data.startswith(mark):
            return encoding
    even, odd = data[0:_SAMPLE_BYTES:2], data[1:_SAMPLE_BYTES:2]
    if odd and all(even) and not any(odd):
        return "utf-16-le"
    if odd and all(odd) and not any(even):
        return "utf-16-be"
    return None


def decode_text(data: bytes) -> str:
    """Text of numbers, with plain line ends. Numbers are ASCII, so a code page does not matter."""
    text = data.decode(marked_encoding(data) or "utf-8", errors="replace")
    if "\0" in text:
        raise MbgaError("it is not text, or it is damaged. Save it again as plain text")
    for odd, plain in _LOOKALIKES.items():
        text = text.replace(odd, plain)
    return text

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
MAX_TEXT_BYTES = 10**9  # reading text takes several times its size in memory
_HEAD_BYTES = 1 << 16  # binary numbers have a zero byte among so many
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


def read_bytes(path: Path, may_be_binary: bool = False) -> bytes:
    """A whole file. Text that is too large is refused before it is read."""
    if (size := path.stat().st_size) > MAX_TEXT_BYTES:
        with path.open("rb") as file:
            if not may_be_binary or is_text(file.read(_HEAD_BYTES)):
                raise MbgaError(
                    f"it is {size / 1e9:.1f} GB of text, and the limit is 1 GB. Thin it, or save "
                    "it as binary PCD, PLY, LAS or .npy"
                )
    return path.read_bytes()


def is_text(data: bytes) -> bool:
    """Whether these bytes can be text."""
    return bool(marked_encoding(data)) or b"\0" not in data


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

"""Files that appear whole or not at all."""

import os
import uuid
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import BinaryIO

from mbga_ros.errors import MbgaError


@contextmanager
def atomic_file(path: Path) -> Iterator[BinaryIO]:
    """A binary file that replaces `path` if the block ends well. Raises MbgaError, not OSError."""
    partial = path.with_name(f".{path.name}.{uuid.uuid4().hex[:8]}.partial")
    try:
        with partial.open("xb") as file:
            yield file
            file.flush()
            # Without this a power cut can leave the new name on an empty file.
            os.fsync(file.fileno())
        partial.replace(path)
    except OSError as error:
        raise MbgaError(
            f"cannot write {path}: {error.strerror or error}. "
            "Choose a folder that can be written and has room"
        ) from error
    finally:
        with suppress(OSError):
            partial.unlink()


def write_atomically(path: Path, content: str | bytes) -> None:
    """Write text as UTF-8, or bytes, through `atomic_file`."""
    with atomic_file(path) as file:
        # A file name that is not valid Unicode may be quoted in the text.
        file.write(
            content.encode(errors="backslashreplace") if isinstance(content, str) else content
        )

"""Reads a run's report.json, in which a user may have typed a georeference."""

import json
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from mbga_ros.errors import MbgaError
from mbga_ros.io.text import decode_text, naming, read_bytes


@contextmanager
def saved_report(file: Path, cure: str) -> Iterator[dict[str, Any]]:
    """Its content. What fails in the block becomes an MbgaError, which ends with `cure`."""
    with naming(file):
        try:
            yield json.loads(decode_text(read_bytes(file)), object_pairs_hook=_filled_in)
        except MbgaError:
            raise
        except (ValueError, LookupError, TypeError, AttributeError) as error:
            raise damaged(error, cure) from None


def damaged(error: Exception, cure: str) -> MbgaError:
    """For what a use of the content has raised."""
    why = f"it lacks {error}" if isinstance(error, KeyError) else str(error)[:100]
    return MbgaError(f"it is damaged ({why}). Mend it, or {cure}")


def _filled_in(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    """A georeference that a user has added counts, though the run's own `null` is still there."""
    return dict(pairs) | {key: value for key, value in pairs if value is not None}

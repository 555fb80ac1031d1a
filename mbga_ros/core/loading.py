"""Loading libraries and kernels quickly and quietly."""

import gc
import logging
import os
import sys
from collections.abc import Iterator
from contextlib import contextmanager

_RARELY = 1_000_000  # new objects between two collections; Python's own is 700


@contextmanager
def loading() -> Iterator[None]:
    """numba and scipy make a million objects that stay. No later collection walks them either."""
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")  # others would start, spin and be stopped
    os.environ.setdefault("NUMPY_MADVISE_HUGEPAGE", "0")  # each stalls the scan that first uses it
    usual = gc.get_threshold()
    gc.set_threshold(_RARELY, *usual[1:])
    modules: dict[str, object] = sys.modules  # type: ignore[assignment]
    is_hidden = modules.setdefault("coverage", None) is None  # numba would import it, unused
    try:
        yield
    finally:
        if is_hidden:
            modules.pop("coverage", None)
        gc.freeze()
        gc.set_threshold(*usual)


@contextmanager
def unlogged(name: str) -> Iterator[None]:
    """Hush a logger: what it says of a warm-up's points would be taken for news of the user's."""
    log = logging.getLogger(name)
    level = log.level
    log.setLevel(logging.ERROR)
    try:
        yield
    finally:
        log.setLevel(level)

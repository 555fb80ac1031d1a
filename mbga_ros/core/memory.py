"""Giving freed memory back to the system."""

import ctypes
import sys

_LIBC = ctypes.CDLL(None) if sys.platform == "linux" else None


def give_back() -> None:
    """glibc keeps what one thread has freed from the others, so each stage's peak would add up."""
    if trim := getattr(_LIBC, "malloc_trim", None):
        trim(0)

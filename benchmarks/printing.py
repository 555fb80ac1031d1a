"""Markdown for the manual, printed a row at a time."""

import os
import platform
import re
from importlib.metadata import version
from pathlib import Path


def heading(*columns: str) -> None:
    """Start a table."""
    print()
    row(*columns)
    print("|---" * len(columns) + "|")


def row(*cells: object) -> None:
    """Add a row to it."""
    print("| " + " | ".join(map(str, cells)) + " |", flush=True)


def length(metres: float) -> str:
    """Three digits, in millimetres or metres."""
    return f"{1000 * metres:.3g} mm" if metres < 0.1 else f"{metres:.3g} m"


def met(is_met: bool) -> str:
    """The last column of a row with a bar."""
    return "yes" if is_met else "**no**"


def machine(*packages: str) -> None:
    """Say what the figures were measured on."""
    model = re.search(r"model name\s*: (.*)", Path("/proc/cpuinfo").read_text())
    versions = ", ".join(f"{name} {version(name)}" for name in ("numba", *packages))
    print(
        f"{len(os.sched_getaffinity(0))} cores of {model[1] if model else platform.machine()}; "
        f"Python {platform.python_version()}, {versions}."
    )

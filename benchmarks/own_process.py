"""Measuring in a process of its own, so that its peak memory is that of one run."""

import re
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context
from pathlib import Path
from typing import TypeVar

Figures = TypeVar("Figures")


def afresh(measure: Callable[..., Figures], *arguments: object) -> Figures:
    """Call `measure` in a new interpreter."""
    with ProcessPoolExecutor(1, get_context("spawn")) as process:
        return process.submit(measure, *arguments).result()


def peak_megabytes() -> float:
    """Not from getrusage, which also counts the parent before the exec."""
    return int(re.findall(r"VmHWM:\s*(\d+)", Path("/proc/self/status").read_text())[0]) * 1024 / 1e6

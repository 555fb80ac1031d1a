"""Ctrl-C and SIGTERM, kept from landing in the middle of a scan or a save."""

import signal
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any


class StopRequests:
    """Inside `with`, a signal is only noted, for the caller to act on when it is safe."""

    def __init__(self) -> None:
        self.exit_status = 0  # as a shell reports the first signal; 0 while there was none
        self._may_interrupt = False
        self._before: dict[int, Any] = {}

    def __enter__(self) -> "StopRequests":
        if threading.current_thread() is threading.main_thread():
            for number in (signal.SIGINT, signal.SIGTERM):
                self._before[number] = signal.signal(number, self._note)
        return self

    def __exit__(self, *_: object) -> None:
        for number, handler in self._before.items():
            signal.signal(number, handler)

    @contextmanager
    def interruptible(self) -> Iterator[None]:
        """In here, the first signal also raises KeyboardInterrupt."""
        self._may_interrupt = True
        try:
            yield
        finally:
            self._may_interrupt = False

    def _note(self, number: int, _: object) -> None:
        if not self.exit_status:
            self.exit_status = 128 + number
            if self._may_interrupt:
                raise KeyboardInterrupt

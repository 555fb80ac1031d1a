"""Ctrl-C and SIGTERM, kept from landing in the middle of a scan or a save."""

import _thread
import signal
import sys
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

_RETRY = 0.01  # seconds


class StopRequests:
    """Inside `with`, a signal is only noted, for the caller to act on when it is safe."""

    def __init__(self) -> None:
        self.exit_status = 0  # as a shell reports the first signal; 0 while there was none
        self._may_interrupt = False
        self._retry: threading.Timer | None = None  # of an interrupt that was swallowed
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
        report = sys.unraisablehook

        def swallowed(event: Any) -> None:
            """No exception leaves a finaliser, or a callback such as those that load kernels."""
            if event.exc_type is not KeyboardInterrupt:
                report(event)
                return
            self._retry = threading.Timer(_RETRY, _thread.interrupt_main)
            self._retry.start()

        self._may_interrupt, sys.unraisablehook = True, swallowed
        try:
            yield
        finally:
            self._may_interrupt, sys.unraisablehook = False, report
            if self._retry:
                self._retry.cancel()

    def _note(self, number: int, _: object) -> None:
        if not self.exit_status or self._retry:
            self.exit_status, self._retry = self.exit_status or 128 + number, None
            if self._may_interrupt:
                raise KeyboardInterrupt

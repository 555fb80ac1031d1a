"""The package's log on rosout, and warnings that do not flood it."""

import logging
import math
import time
from collections.abc import Hashable
from typing import Any

_REPEAT_AFTER = 10.0  # seconds


class RosoutHandler(logging.Handler):
    """Hands records to a node's logger."""

    def __init__(self, logger: Any) -> None:
        super().__init__()
        self._logger = logger

    def emit(self, record: logging.LogRecord) -> None:
        # One call for each severity: on Humble a call site cannot change its own.
        text = self.format(record)
        if record.levelno >= logging.CRITICAL:
            self._logger.fatal(text)
        elif record.levelno >= logging.ERROR:
            self._logger.error(text)
        elif record.levelno >= logging.WARNING:
            self._logger.warning(text)
        else:
            self._logger.info(text)


class Throttle:
    """Warns of each subject at once, and then only now and again."""

    def __init__(self, log: logging.Logger) -> None:
        self._log = log
        self._said: dict[Hashable, float] = {}

    def warn(self, subject: Hashable, text: str) -> None:
        """Log `text`, unless `subject` came up a moment ago."""
        now = time.monotonic()
        if now - self._said.get(subject, -math.inf) >= _REPEAT_AFTER:
            self._said[subject] = now
            self._log.warning("%s", text)

"""Signals that land where Python drops exceptions."""

import ctypes
import signal
import time

import pytest

from mbga_ros.cli.signals import StopRequests


def test_a_signal_inside_a_callback_still_interrupts():
    callback = ctypes.CFUNCTYPE(None)(lambda: signal.raise_signal(signal.SIGTERM))
    with StopRequests() as stop, pytest.raises(KeyboardInterrupt), stop.interruptible():
        callback()
        for _ in range(1000):
            time.sleep(0.01)
    assert stop.exit_status == 128 + signal.SIGTERM

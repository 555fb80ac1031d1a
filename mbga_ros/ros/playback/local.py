"""A node in a child process, on a DDS domain of its own that stays on this machine."""

import fcntl
import os
import signal
import subprocess
import sys
import tempfile
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from mbga_ros.errors import MbgaError
from mbga_ros.io.config.yaml_files import yaml_text

# Their ports lie above Linux's ephemeral ones, and robots seldom use them.
_DOMAINS = range(215, 232)
_WAYS_OUT = ("ROS_STATIC_PEERS", "ROS_DISCOVERY_SERVER")
_STOP_TIMEOUT = 60.0  # seconds to save and exit


def stay_on_this_machine() -> None:
    """Keep DDS discovery local, for this process and its children."""
    for name in _WAYS_OUT:
        os.environ.pop(name, None)
    if os.environ.get("ROS_DISTRO") == "humble":
        os.environ["ROS_LOCALHOST_ONLY"] = "1"
    os.environ["ROS_AUTOMATIC_DISCOVERY_RANGE"] = "LOCALHOST"


@contextmanager
def private_domain() -> Iterator[int]:
    """A domain id that neither the user's robot nor another caller has."""
    for domain in (d for d in _DOMAINS if str(d) != os.environ.get("ROS_DOMAIN_ID")):
        name = Path(tempfile.gettempdir(), f"mbga_ros-{os.getuid()}-domain-{domain}.lock")
        with name.open("a") as lock:
            try:
                fcntl.flock(lock, fcntl.LOCK_EX | fcntl.LOCK_NB)
            except BlockingIOError:
                continue
            yield domain
            return
    raise MbgaError("too many demos or tests are running on this machine; wait for one to end")


def node_arguments(parameters: Mapping[str, Any]) -> list[str]:
    """The node's command-line arguments for these parameters."""
    assignments = [f"{name}:={yaml_text(value)}" for name, value in parameters.items()]
    return ["--ros-args", *(word for each in assignments for word in ("-p", each))]


@contextmanager
def running_node(
    domain: int,
    arguments: Sequence[str],
    command: Sequence[str] = (sys.executable, "-m", "mbga_ros.ros.main"),
    **options: Any,
) -> Iterator["subprocess.Popen[bytes]"]:
    """Start the node, and at the end stop it as Ctrl-C would. `options` are Popen's."""
    environment = {**os.environ, "ROS_DOMAIN_ID": str(domain)}
    process = subprocess.Popen([*command, *arguments], env=environment, **options)
    try:
        yield process
    finally:
        process.send_signal(signal.SIGINT)
        try:
            process.wait(_STOP_TIMEOUT)
        finally:
            process.kill()
